"""Looking a field up at the places of pixels, on any grid."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sphxr.grids.labelled import LabelledMesh

Neighbours = list[tuple[np.ndarray, np.ndarray]]
"""For each neighbour of a point, its index and its weight."""


@dataclass(frozen=True)
class Stencil:
    """Which of some places the grid covers, and the cells that give their values."""

    on_globe: np.ndarray
    inside: np.ndarray
    index: np.ndarray
    weight: np.ndarray

    @cached_property
    def _nearest(self) -> np.ndarray:
        return np.take_along_axis(self.index, self.weight.argmax(axis=0)[None], axis=0)[0]

    def __call__(self, field: np.ndarray, smooth: bool) -> np.ndarray:
        """Return the field at the places: NaN outside, and exactly where its cells are NaN."""
        flat = np.ma.filled(np.ma.masked_invalid(field).astype(np.float64), np.nan).ravel()
        found = flat[self._nearest]
        if smooth:
            # Steps away from the nearest value leave a constant exact, and skip masked cells.
            steps = flat[self.index] - found
            steps[np.isnan(steps)] = 0
            found = found + np.einsum("kp,kp->p", steps, self.weight)
        values = np.full(self.inside.shape, np.nan)
        values[self.inside] = found
        return values


class Sampler:
    """The geometry of a grid, for drawing."""

    def __init__(self, grid: LabelledMesh) -> None:
        self.lat, self.lon = (np.asarray(angle, dtype=np.float64) for angle in grid.points())
        self.healpix = grid.kind == "healpix"
        lat, lon = self.lat, self.lon
        self.rectilinear = lat.ndim == 2 and (lat == lat[:, :1]).all() and (lon == lon[:1]).all()
        self.regional = grid.lmax is None
        if not self.healpix and (lat.ndim != 2 or min(lat.shape) < 2):
            raise ValueError(
                f"a map needs HEALPix or at least 2 × 2 cells, but the shape is {lat.shape}; "
                "draw scattered points with ax.scatter, and a line with xarray's .plot()"
            )
        self._last: tuple[Any, Stencil] | None = None

    def stencil(self, lat: np.ndarray, lon: np.ndarray) -> Stencil:
        """Return the stencil at places in degrees, which are NaN off the globe."""
        on_globe = np.isfinite(lon) & (abs(lat) <= 90)
        locate = self._rectilinear if self.rectilinear else self._curvilinear
        locate = self._healpix if self.healpix else locate
        covered, neighbours = locate(lat[on_globe], lon[on_globe])
        inside = on_globe.copy()
        inside[on_globe] = covered
        index = np.array([index[covered] for index, _ in neighbours], dtype=np.int32)
        weight = np.array([weight[covered] for _, weight in neighbours], dtype=np.float32)
        return Stencil(on_globe, inside, index, weight)

    def remembered(self, key: Any, places: Any) -> Stencil:
        """Return the stencil at `places()`, reusing the last if `key` is the same.

        Panels and frames share their pixels, and finding those is most of the work.
        """
        if self._last is None or self._last[0] != key:
            self._last = key, self.stencil(*places())
        return self._last[1]

    def _rectilinear(self, lat: np.ndarray, lon: np.ndarray) -> tuple[np.ndarray, Neighbours]:
        rows, row_covered = _bracket(self.lat[:, 0], lat, periodic=False)
        columns, column_covered = _bracket(self.lon[0], lon, periodic=True)
        return row_covered & column_covered, _product(rows, columns, self.lat.shape[1])

    def _healpix(self, lat: np.ndarray, lon: np.ndarray) -> tuple[np.ndarray, Neighbours]:
        """Interpolate along the two rings around a place, with its own cell foremost."""
        from ducc0.healpix import Healpix_Base

        base = Healpix_Base(round(np.sqrt(self.lat.size / 12)), "RING")

        def cell(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
            return base.ang2pix(np.radians(np.stack([90 - lat, lon % 360], axis=-1)))

        position = np.argsort(cell(self.lat, self.lon))  # of each ring-ordered cell in the data
        info = base.sht_info()
        rings, _ = _bracket(90 - np.degrees(info["theta"]), lat, periodic=False)
        neighbours = []
        for ring, ring_weight in rings:
            count, start = (info[key].astype(np.int64)[ring] for key in ("nphi", "ringstart"))
            steps = (np.radians(lon) - info["phi0"][ring]) * count / (2 * np.pi)
            for step, weight in _either_side(steps):
                neighbours.append((position[start + step % count], ring_weight * weight))
        # The nearest value is taken from the heaviest neighbour, and adds no step to itself.
        neighbours.append((position[cell(lat, lon)], np.full(lat.shape, 2.0)))
        return np.ones(lat.shape, bool), neighbours

    def _curvilinear(self, lat: np.ndarray, lon: np.ndarray) -> tuple[np.ndarray, Neighbours]:
        """Find the nearest node, then the offset from it in units of the grid's own steps."""
        tree, nodes, tangents, reach = self._mesh
        places = unit_vectors(lat, lon)
        distance, found = tree.query(places, distance_upper_bound=reach)
        covered = np.isfinite(distance)
        found = np.where(covered, found, 0)
        down, across = tangents[:, nodes[found]]
        offset = places - tree.data[found]
        normal = np.cross(down, across)
        area = np.maximum(np.einsum("pi,pi->p", normal, normal), 1e-300)
        sides = []
        for index, size, turned in zip(
            np.unravel_index(nodes[found], self.lat.shape),
            self.lat.shape,
            (np.cross(offset, across), np.cross(down, offset)),
            strict=True,
        ):
            shift = np.nan_to_num(np.einsum("pi,pi->p", turned, normal) / area)
            # A little over half a cell, so that the two edges of a cyclic grid meet.
            covered &= (index + shift > -0.6) & (index + shift < size - 0.4) & (abs(shift) < 2)
            steps = _either_side(np.clip(index + shift, 0, size - 1))
            sides.append([(np.minimum(step, size - 1), weight) for step, weight in steps])
        return covered, _product(sides[0], sides[1], self.lat.shape[1])

    @cached_property
    def _mesh(self) -> tuple[Any, np.ndarray, np.ndarray, float]:
        from scipy.spatial import KDTree

        vectors = unit_vectors(self.lat, self.lon)
        tangents = np.reshape(np.gradient(vectors, axis=(0, 1)), (2, -1, 3))
        nodes = np.flatnonzero(np.isfinite(vectors).all(axis=-1))
        reach = float(np.nanmax(np.linalg.norm(tangents, axis=-1)))
        return KDTree(vectors.reshape(-1, 3)[nodes]), nodes, tangents, reach


def unit_vectors(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """Return (..., 3) from degrees."""
    lat, lon = np.radians(lat), np.radians(lon)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def _either_side(position: np.ndarray) -> Neighbours:
    below = np.floor(position).astype(np.int64)
    return [(below, 1 - (position - below)), (below + 1, position - below)]


def _product(rows: Neighbours, columns: Neighbours, width: int) -> Neighbours:
    return [(i * width + j, u * v) for i, u in rows for j, v in columns]


def _bracket(nodes: np.ndarray, at: np.ndarray, periodic: bool) -> tuple[Neighbours, np.ndarray]:
    """Return the nodes, in any order, on either side of each place, and where they cover."""
    ordered, index = np.unique(nodes % 360 if periodic else nodes, return_index=True)
    closed = False
    if periodic:
        # Start after the widest gap, which is the outside of a regional grid.
        gaps = np.diff(ordered, append=ordered[0] + 360)
        shift = int(gaps.argmax()) + 1
        ordered, index = np.roll(ordered, -shift), np.roll(index, -shift)
        ordered = ordered[0] + (ordered - ordered[0]) % 360
        closed = gaps.size > 1 and gaps.max() < 1.5 * np.sort(gaps)[-2]
        if closed:
            ordered, index = np.append(ordered, ordered[0] + 360), np.append(index, index[0])
    first, last = np.diff(ordered)[[0, -1]] if ordered.size > 1 else (1.0, 1.0)
    low, high = ordered[0] - (0 if closed else first / 2), ordered[-1] + last / 2
    if periodic:
        at = low + (at - low) % 360
    else:  # a row within a step of a pole stands for the cap
        low = -90 if ordered[0] - 1.01 * first <= -90 else low
        high = 90 if ordered[-1] + 1.01 * last >= 90 else high
    sides = _either_side(np.interp(at, ordered, np.arange(ordered.size)))
    neighbours = [(index[np.minimum(i, index.size - 1)], weight) for i, weight in sides]
    return neighbours, (at >= low) & (at <= high)
