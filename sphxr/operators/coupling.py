"""How a mask mixes the degrees of a spectrum, and the way back (after Hivon and others, 2002).

A window is the measure ω = area · weight at a mesh's points. The coefficients of ω·(f - mean),
with the mean taken under ω, have a pseudo-spectrum whose expectation is M A. Since M is that of
the points themselves, this is exact on any mesh, for fields without power past `top_degree`.
"""

from __future__ import annotations

import threading
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from dask.base import tokenize

from sphxr.core import Floats
from sphxr.core.layout import Layout
from sphxr.grids.mesh import Cells, Healpix, Mesh
from sphxr.grids.voronoi import in_holes, unit_vectors

MAX_DEGREE = 4096
_TAPER = np.deg2rad(10)
_lock = threading.Lock()


def top_degree(mesh: Mesh, lmax: int) -> int:
    """Return the degree to solve up to: power that the mesh can hold leaks into what we report."""
    top = 3 * mesh.nside - 1 if isinstance(mesh, Healpix) else max(lmax, mesh.limit or 0)
    if top > MAX_DEGREE:
        raise ValueError(
            f"this grid holds degrees up to {top:,}, past the limit of {MAX_DEGREE:,} for a "
            "spectrum under a mask; coarsen the field first"
        )
    return top


@dataclass(frozen=True, eq=False)
class Window:
    """Weights at the distinct points of a mesh, flat and in its standard order."""

    mesh: Mesh
    weights: Floats

    @cached_property
    def measure(self) -> Floats:
        """ω, scaled so that a taper counts as a plain mask of the same effective area."""
        areas, weights = cell_areas(self.mesh), self.weights / self.weights.max()
        return areas * weights * np.sqrt((areas * weights**2).sum() / (areas * weights**4).sum())

    def split(self, field: np.ndarray, lmax: int, threads: int = 1) -> tuple[complex, np.ndarray]:
        """Return a flat field's mean under the window, and the coefficients of ω·(f - mean)."""
        from sphxr.transforms.engines import fitted, on_real_and_imaginary

        field = np.where(self.weights > 0, field, 0)
        mean = (self.measure * field).sum() / self.measure.sum()
        adjoint = fitted.transform(self.mesh, lmax, threads=threads).adjoint
        return mean, on_real_and_imaginary(adjoint, (self.measure * (field - mean))[None])[0]

    @cached_property
    def _token(self) -> str:
        return tokenize(self.mesh, self.weights)

    def __hash__(self) -> int:
        return hash(self._token)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Window) and self._token == other._token


@lru_cache(maxsize=4)
def tapered(window: Window, top: int) -> Window:
    """Return a plain mask faded out towards its gaps, as widely as leaves half of it.

    Through sharp edges, the large scales of a steep field such as a temperature swamp its high
    degrees. M removes that leak on average, but in one field it can be off thirtyfold.
    """
    from scipy.spatial import KDTree

    mesh, valid = window.mesh, window.weights > 0
    if np.ptp(window.weights[valid]):  # graded weights are the user's own taper
        return window
    holes = (
        unit_vectors(*in_holes(mesh)) if isinstance(mesh, Cells) and mesh.hole else np.empty((0, 3))
    )
    if valid.all() and not holes.size:
        return window
    widest = max(_TAPER, 4 * np.pi / max(top, 8))
    points = mesh.to_standard(np.moveaxis(unit_vectors(*mesh.angles()), -1, 0)).reshape(3, -1).T
    gaps = KDTree(np.concatenate([points[~valid], holes]), balanced_tree=False)
    distances = np.zeros(valid.size)
    distances[valid] = gaps.query(points[valid], eps=0.2, distance_upper_bound=2 * widest)[0]
    for width in widest / 2 ** np.arange(6):
        soft = Window(mesh, np.sin(np.pi / 2 * np.minimum(distances / width, 1)) ** 2)
        if soft.measure.sum() >= window.measure.sum() / 2:
            return soft
    return window


def cell_areas(mesh: Mesh) -> Floats:
    """Return the areas of a mesh's distinct points, flat and in its standard order."""
    shares = mesh.areas()
    areas = mesh.to_standard(shares)
    if areas.size < shares.size:  # a repeated column shares its area with its twin
        areas = np.broadcast_to(areas.max(axis=1, keepdims=True), areas.shape)
    return areas.ravel()


@dataclass(frozen=True, eq=False)
class Coupling:
    """What two windows, or one with itself, do to a spectrum."""

    matrix: Floats
    """M, whose row and column of degree 0 vanish with the mean."""
    into_mean: Floats
    """What each degree adds to 4π times the product of the two means."""
    share: float
    """The part of the sphere that the windows amount to."""


def coupling(first: Window, second: Window, top: int) -> Coupling:
    """Return the coupling of the degrees up to `top`. A series with one mask pays once."""
    with _lock:
        return _coupling(first, second, top)


@lru_cache(maxsize=4)
def _coupling(first: Window, second: Window, top: int) -> Coupling:
    from scipy.special import roots_legendre

    from sphxr.transforms.engines import fitted

    wide, layout = Layout(2 * top), Layout(top)
    modes = {
        window: fitted.transform(window.mesh, wide.lmax).adjoint(window.measure[None])[0]
        for window in {first, second}
    }
    power = wide.sum_orders(modes[first] * modes[second])  # (2L + 1) W_L
    x, weights = roots_legendre(2 * top + 1)
    legendre = np.polynomial.legendre.legvander(x, wide.lmax)
    correlation = legendre @ power / (4 * np.pi)
    legendre, power = legendre[:, : top + 1], power[: top + 1]
    sums = (legendre.T * (weights * correlation / 2)) @ legendre
    sums *= np.outer(layout.counts, layout.counts)

    areas = first.measure.sum() * second.measure.sum()
    # The mean's removal costs a transform for each degree, and matters where the mask has power.
    own = np.max([wide.sum_orders(w**2) / w[0] ** 2 for w in modes.values()], axis=0) / wide.counts
    low = 1 + min(32, top if top < 128 else np.flatnonzero(own[:33] > 5e-4).max())
    removal = np.outer(power[:low], power) / areas
    for window, other in {(first, second), (second, first)}:
        overlaps = _overlaps(window, modes[other][: layout.size], layout, low)
        removal -= (2 if first == second else 1) * overlaps / other.measure.sum()
    sums[:low] += removal
    sums[low:, :low] += removal[:, low:].T
    matrix = sums / layout.counts[:, None]
    return Coupling(matrix, 4 * np.pi * power / areas, float(np.sqrt(areas) / (4 * np.pi)))


def _overlaps(window: Window, modes: Floats, layout: Layout, low: int) -> Floats:
    """Return ∫ ω w_l w_l' for l below `low`, where w_l is the part of degree l of `modes`."""
    from sphxr.transforms.engines import fitted

    adjoint = fitted.transform(window.mesh, layout.lmax).adjoint
    rows = []
    for l in range(low):
        part = np.append(np.zeros(l * l), modes[l * l : (l + 1) ** 2])
        values = fitted.transform(window.mesh, l).synthesis(part[None])
        rows.append(layout.sum_orders(adjoint(window.measure * values)[0] * modes))
    return np.array(rows)
