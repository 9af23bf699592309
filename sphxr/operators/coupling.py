"""How a mask mixes the degrees of a spectrum, and the way back (after Hivon and others, 2002).

A window is the measure ω = area · weight at a mesh's points. The coefficients of ω·(f - mean),
with the mean taken under ω, have a pseudo-spectrum whose expectation is M A. Since M is that of
the points themselves, this is exact on any mesh, for fields without power past `top_degree`.
"""

from __future__ import annotations

import threading
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from dask.base import tokenize

from sphxr.core import Floats, checks
from sphxr.core.layout import Layout
from sphxr.grids.mesh import Cells, Healpix, Mesh
from sphxr.grids.voronoi import in_holes, unit_vectors
from sphxr.transforms.engines import ducc, on_real_and_imaginary
from sphxr.transforms.engines.least_squares import cell_areas

MAX_DEGREE = 4096
_TAPER = np.deg2rad(10)
_lock = threading.Lock()

Edges = tuple[int, ...]
"""Band i holds the degrees from edge i up to, but without, edge i + 1."""

_MOST_VARIANCE = 100  # times that of the same estimate on the whole sphere
_MOST_BIAS = 0.03
_SLOPES = np.array([1, 2, 3])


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
        field = np.where(self.weights > 0, field, 0)
        mean = (self.measure * field).sum() / self.measure.sum()
        adjoint = ducc.Transform(self.mesh, lmax, threads=threads).adjoint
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

    wide, layout = Layout(2 * top), Layout(top)
    modes = {
        window: ducc.Transform(window.mesh, wide.lmax).adjoint(window.measure[None])[0]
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
    adjoint = ducc.Transform(window.mesh, layout.lmax).adjoint
    rows = []
    for l in range(low):
        part = np.append(np.zeros(l * l), modes[l * l : (l + 1) ** 2])
        values = ducc.Transform(window.mesh, l).synthesis(part[None])
        rows.append(layout.sum_orders(adjoint(window.measure * values)[0] * modes))
    return np.array(rows)


def edges_of(bins: Any, lmax: int) -> Edges:
    """Return the argument `bins` as whole degrees, without the bands past `lmax`."""
    if bins is None:
        return tuple(range(lmax + 2))
    given = np.asarray(bins)
    if given.ndim != 1 or given.size < 2 or given.dtype.kind not in "iuf":
        raise TypeError(
            f"bins must list two or more edges, as range(2, {lmax + 2}, 4) does, "
            f"but got {checks.describe(bins)}"
        )
    given = given.astype(np.float64)
    if not (given[0] >= 0 and (np.diff(given) > 0).all()):
        raise ValueError(f"bins must increase from 0 or more, but got {checks.describe(bins)}")
    if given[0] > lmax:
        raise ValueError(f"bins start at {given[0]:g}, but the last degree is {lmax}")
    # Edges that hold no whole degree between them, as the first of np.geomspace do, are one.
    edges = np.unique(np.ceil(np.minimum(given, lmax + 1))).astype(int)
    if edges.size < 2:
        raise ValueError(f"bins={checks.describe(bins)} hold no whole degree")
    return tuple(edges.tolist())


def band_means(values: np.ndarray, edges: Edges) -> np.ndarray:
    """Return the mean over each band of `values`, whose last axis runs from l = 0."""
    return np.add.reduceat(values[..., : edges[-1]], edges[:-1], axis=-1) / np.diff(edges)


def estimator(coupling: Coupling, edges: Edges) -> Floats:
    """Return the matrix that takes a pseudo-spectrum to A_l in bands, or say what the mask allows.

    Entry 0 of the pseudo-spectrum is 4π times the product of the means.
    """
    if (found := find_estimator(coupling, edges)) is not None:
        return found
    end = edges[-1]
    width = 2
    while (
        2 * width <= end and find_estimator(coupling, tuple(range(width, end + 1, width))) is None
    ):
        width *= 2
    advice = (
        f"ask for wider bins, such as bins=range({width}, {end + 1}, {width})"
        if 2 * width <= end
        else "no choice of bins can tell the degrees apart"
    )
    raise ValueError(
        f"the valid part amounts to {100 * coupling.share:.2g}% of the sphere, which is too "
        f"little for {'single degrees' if max(np.diff(edges)) == 1 else 'these bins'}; {advice}"
    )


@lru_cache(maxsize=4)
def find_estimator(coupling: Coupling, edges: Edges) -> Floats | None:
    """Return `estimator`, or None if each would be too noisy or biased.

    It solves degree by degree where the mask allows it. Otherwise it solves for a smooth spectrum,
    with the closest knots that will do, and checks the result on power laws.
    """
    matrix = coupling.matrix
    l = np.arange(len(matrix))
    target = band_means(np.eye(l.size), edges).T
    laws = (l[1:, None] + 1.0) ** -_SLOPES
    wanted, is_mean = target[:, 1:], target[:, 0] == 1
    for spacing in (2**k for k in range(int(max(np.diff(edges))).bit_length())):
        with np.errstate(all="ignore"):
            inverse = _inverse(matrix[1:, 1:], spacing)
            rows = wanted @ inverse
            response = rows @ matrix[1:, 1:]
            # For white noise, the covariance of the pseudo-spectrum is 2 M / (2l' + 1).
            noise, least = ((x / (2 * l[1:] + 1)) for x in (response * rows, wanted**2))
            is_quiet = np.abs(noise.sum(axis=1)) <= _MOST_VARIANCE * least.sum(axis=1)
            is_true = np.abs(response @ laws - wanted @ laws) <= _MOST_BIAS * (wanted @ laws)
        if (is_mean | (is_quiet & is_true.all(axis=1))).all():
            rows -= np.outer(target[:, 0], coupling.into_mean[1:] @ inverse)
            return np.column_stack([target[:, 0], rows])
    return None


def _inverse(matrix: Floats, spacing: int) -> np.ndarray:
    """Invert M from l = 1 on, for (l + 1)² A_l that is a spline in log(l + 1)."""
    from scipy.interpolate import make_interp_spline

    l = np.arange(1, len(matrix) + 1)
    try:
        if spacing == 1 or l.size < 3 * spacing:
            return np.linalg.inv(matrix)
        knots = np.log1p(np.linspace(1, l[-1], 1 + l.size // spacing))
        splines = make_interp_spline(knots, np.eye(knots.size))(np.log1p(l))
        basis, tests = splines / (l[:, None] + 1) ** 2, splines.T * (l + 1) ** 2
        return basis @ np.linalg.solve(tests @ matrix @ basis, tests)
    except np.linalg.LinAlgError:
        return np.full(matrix.shape, np.nan)
