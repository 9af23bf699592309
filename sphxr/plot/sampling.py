"""Looking a field up at the places of pixels, on any grid."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy.spatial import KDTree

from sphxr.grids import voronoi
from sphxr.grids.grid import LabelledMesh
from sphxr.grids.mesh import Gathered, Healpix, Points, ReducedRings, base_of, chosen_copies
from sphxr.grids.voronoi import vectors_at
from sphxr.plot import locators
from sphxr.plot.locators import Locator

# Triangles take too long for more cells, which are smaller than the pixels of a global map.
_MOST_TRIANGULATED = 500_000
_FEWEST_CELLS = 50
_MOST_JUDGED = 50_000
_STATION_DIMS = ("station", "site", "obs")


@dataclass(frozen=True)
class Stencil:
    """Which of some places the grid covers, and the cells that give their values."""

    on_globe: np.ndarray
    inside: np.ndarray
    drawn: np.ndarray
    """A hole in a global grid is drawn as missing data, but the outside of a region is blank."""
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
        self.grid = grid
        self.lat, self.lon = (np.asarray(angle, dtype=np.float64) for angle in grid.points())
        self.healpix = isinstance(grid.mesh, Healpix)
        self._last: tuple[Any, Stencil] | None = None
        grid.refuse_repeats()

    @cached_property
    def outline(self) -> tuple[np.ndarray, np.ndarray]:
        """Enough of the grid's latitudes and longitudes to show how far it reaches."""
        if not self._is_sheet:
            return self.lat.ravel(), self.lon.ravel()
        picks = np.ix_(*(np.linspace(0, n - 1, min(n, 200)).astype(int) for n in self.lat.shape))
        return self.lat[picks].ravel(), self.lon[picks].ravel()

    @cached_property
    def worldwide(self) -> bool:
        """Whether the grid spans most of the globe, though it may have holes."""
        if not isinstance(self.grid.mesh, Points):
            return True
        lat, lon = self.outline
        return bool(np.ptp(lat) > 110 and go_round(lon, 60))

    @cached_property
    def stations(self) -> bool:
        """Whether the positions are those of observations, with no field between them."""
        if not isinstance(self.grid.mesh, Points) or self._is_sheet:
            return False
        if any(str(dim).lower().startswith(_STATION_DIMS) for dim in self.grid.dims):
            return True
        return self._stacked is None and not _evenly_spread(vectors_at(*self.outline))

    @cached_property
    def locator(self) -> Locator:
        """What finds the cells around a place. Only triangles need the mesh to be set up."""
        mesh, shape = self.grid.mesh, self.lat.shape
        if isinstance(mesh, Healpix):
            return locators.Pixels(mesh)
        if isinstance(rows := base_of(mesh), ReducedRings):
            cells = mesh.chosen if isinstance(mesh, Gathered) else np.arange(self.lat.size)
            return locators.Rows(rows, cells)
        if self._is_rectilinear:
            if min(shape) < 2:
                raise ValueError(
                    f"a map needs at least 2 × 2 cells, but the shape is {shape}; draw a line "
                    "with xarray's .plot(), or markers with kind='scatter'"
                )
            whole = self.grid.coverage == "whole"
            return locators.RowsAndColumns(self.lat[:, 0], self.lon[0], whole)
        small = self.lat.size <= _MOST_TRIANGULATED
        if self._is_sheet and len(shape) == 2 and not (small and self.worldwide):
            return locators.Sheet(vectors_at(self.lat, self.lon))
        if self._stacked is not None:
            return self._stacked
        if small:
            return locators.Triangles(cast(Gathered, self.grid.cells))
        return locators.Cloud(vectors_at(self.lat, self.lon))

    def stencil(self, lat: np.ndarray, lon: np.ndarray) -> Stencil:
        """Return the stencil at places in degrees, which are NaN off the globe."""
        on_globe = np.isfinite(lon) & (abs(lat) <= 90)
        covered, neighbours = self.locator(lat[on_globe], lon[on_globe])
        inside = on_globe.copy()
        inside[on_globe] = covered
        index = np.array([index[covered] for index, _ in neighbours], dtype=np.int32)
        weight = np.array([weight[covered] for _, weight in neighbours], dtype=np.float32)
        return Stencil(on_globe, inside, on_globe if self.worldwide else inside, index, weight)

    def remembered(self, key: Any, places: Any) -> Stencil:
        """Return the stencil at `places()`, reusing the last if `key` is the same.

        Panels and frames share their pixels, and finding those is most of the work.
        """
        if self._last is None or self._last[0] != key:
            self._last = key, self.stencil(*places())
        return self._last[1]

    @cached_property
    def _is_rectilinear(self) -> bool:
        lat, lon = self.lat, self.lon
        return bool(lat.ndim == 2 and (lat == lat[:, :1]).all() and (lon == lon[:1]).all())

    @cached_property
    def _is_sheet(self) -> bool:
        """Whether neighbours in the last two dims are neighbours on the globe, unlike drifters."""
        if self._is_rectilinear or self.lat.ndim < 2 or min(self.lat.shape[-2:]) < 2:
            return self._is_rectilinear
        middle = tuple(slice(max(n // 2 - 50, 0), n // 2 + 50) for n in self.lat.shape)
        vectors = vectors_at(self.lat[middle], self.lon[middle])
        return all(
            np.median(np.linalg.norm(np.diff(vectors, 2, axis), axis=-1))
            <= np.median(np.linalg.norm(np.diff(vectors, 1, axis), axis=-1))
            for axis in (-2, -3)
            if vectors.shape[axis] > 2
        )

    @cached_property
    def _stacked(self) -> Locator | None:
        """The rows and columns that the positions list, perhaps without those on land or sea."""
        lat, row = np.unique(self.lat.round(9).ravel(), return_inverse=True)
        lon, column = np.unique((self.lon % 360).round(9).ravel(), return_inverse=True)
        if lat.size * lon.size > 20 * self.lat.size:
            return None
        places = row * lon.size + column
        chosen = chosen_copies(places.reshape(self.lat.shape))
        table = np.full((lat.size, lon.size), -1)
        table.ravel()[places[chosen]] = chosen
        known = table >= 0
        # Stations with rounded positions lie on rows and columns too, but not side by side.
        pairs = (known[1:] & known[:-1]).sum(), (known[:, 1:] & known[:, :-1]).sum()
        if min(pairs) < chosen.size / 2:
            return None
        return locators.RowsAndColumns(lat, lon, not isinstance(self.grid.mesh, Points), table)


def go_round(lon: np.ndarray, gap: float) -> bool:
    """Tell whether longitudes go all round the globe, less than `gap` apart."""
    lon = np.unique(lon % 360)
    return bool(np.diff(lon, append=lon[0] + 360).max() < gap)


def _evenly_spread(vectors: np.ndarray) -> bool:
    """Tell the cells of a mesh from stations and tracks, by the distances to their neighbours.

    In a mesh, the nearest is nearly as far as the second and the fifth. Among random points it
    is on average 2/3 as far as the second, and along a track 1/3 as far as the fifth.
    """
    if len(vectors) > _MOST_JUDGED:  # a patch tells as much
        vectors = vectors[np.argpartition(-vectors @ vectors[len(vectors) // 2], _MOST_JUDGED)]
    vectors = vectors[:_MOST_JUDGED]
    vectors = vectors[np.unique(voronoi.distinct(vectors), return_index=True)[1]]
    if len(vectors) < _FEWEST_CELLS:
        return False
    some = vectors[:: len(vectors) // 2000 | 1]
    first, second, fifth = KDTree(vectors, balanced_tree=False).query(some, [2, 3, 6])[0].T
    return bool(np.mean(first / second) > 0.8 and np.mean(first / fifth) > 0.42)
