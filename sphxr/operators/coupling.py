"""How a mask mixes the degrees of a spectrum, and the way back (after Hivon and others, 2002).

A window is the measure ω = area · weight at a mesh's points. The coefficients of ω·(f - mean),
with the mean taken under ω, have a pseudo-spectrum whose expectation is M A. Since M is that of
the points themselves, this is exact on any mesh, for fields without power past `top_degree`.
Noise that is independent from point to point has power there too, which small holes move into
all degrees. Its level is one more unknown, which a few degrees past the top determine.
"""

from __future__ import annotations

import threading
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import cast

import numpy as np
import scipy
from dask.base import tokenize
from numpy.typing import ArrayLike
from scipy.special import roots_legendre

from sphxr.core import Floats, checks
from sphxr.core.layout import Layout
from sphxr.grids.mesh import Cells, Healpix, Mesh
from sphxr.grids.voronoi import in_holes, unit_vectors
from sphxr.transforms.engines import ducc, on_real_and_imaginary
from sphxr.transforms.engines.least_squares import cell_areas

MAX_DEGREE = 4096
_TAPER = np.deg2rad(10)
_lock = threading.Lock()

Bins = ArrayLike | None
Edges = tuple[int, ...]
"""Band i holds the degrees from edge i up to, but without, edge i + 1."""

_MOST_VARIANCE = 100  # times that of the same estimate on the whole sphere
_MOST_BIAS = 0.03
_SLOPES = np.array([1, 2, 3])
_LIKELY = 0.25  # the chance of a bias from which to warn
_NEGLIGIBLE = 0.003  # of a band's value, for white noise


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
    def density(self) -> Floats:
        """The weights, scaled so that a taper counts as a plain mask of the same effective area."""
        areas, weights = cell_areas(self.mesh), self.weights / self.weights.max()
        return weights * np.sqrt((areas * weights**2).sum() / (areas * weights**4).sum())

    @cached_property
    def measure(self) -> Floats:
        """The measure ω, at each point."""
        return cell_areas(self.mesh) * self.density

    def adjoint(self, values: np.ndarray, lmax: int) -> np.ndarray:
        """Return Σ values · Y_lm over the points."""
        return on_real_and_imaginary(ducc.Transform(self.mesh, lmax).adjoint, values[None])[0]

    def synthesis(self, modes: Floats, lmax: int) -> Floats:
        """Return the values of packed coefficients at the points."""
        return ducc.Transform(self.mesh, lmax).synthesis(modes[None])[0]

    def split(self, field: np.ndarray, lmax: int) -> tuple[complex, np.ndarray]:
        """Return a flat field's mean under the window, and the coefficients of ω·(f - mean)."""
        field = np.where(self.weights > 0, field, 0)
        mean = (self.measure * field).sum() / self.measure.sum()
        return mean, self.adjoint(self.measure * (field - mean), lmax)

    @cached_property
    def _token(self) -> str:
        return tokenize(self.mesh, self.weights)

    def __hash__(self) -> int:
        return hash(self._token)

    def __eq__(self, other: object) -> bool:
        is_alike = isinstance(other, Window) and self.mesh.token == other.mesh.token
        return is_alike and np.array_equal(self.weights, cast(Window, other).weights)


@lru_cache(maxsize=4)
def tapered(window: Window, top: int) -> Window:
    """Return a plain mask faded out towards its gaps, as widely as leaves half of it.

    Through sharp edges, the large scales of a steep field such as a temperature swamp its high
    degrees. M removes that leak on average, but in one field it can be off thirtyfold.
    """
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
    gaps = scipy.spatial.KDTree(np.concatenate([points[~valid], holes]), balanced_tree=False)
    distances = np.zeros(valid.size)
    distances[valid] = gaps.query(points[valid], eps=0.2, distance_upper_bound=2 * widest)[0]
    for width in widest / 2 ** np.arange(6):
        soft = Window(mesh, np.sin(np.pi / 2 * np.minimum(distances / width, 1)) ** 2)
        if soft.measure.sum() >= window.measure.sum() / 2:
            return soft
    return window


@dataclass(frozen=True, eq=False)
class MaskCoupling:
    """What two windows, or one with itself, do to a spectrum."""

    windows: tuple[Window, Window]
    matrix: Floats
    """M, whose row and column of degree 0 vanish with the mean. Its rows may go past the top."""
    into_mean: Floats
    """What each degree adds to 4π times the product of the two means."""
    white: Floats
    """What white noise of level 1 adds to each row, from its degrees past the top."""
    share: float
    """The part of the sphere that the windows amount to."""

    @cached_property
    def of_squares(self) -> Floats:
        """M of the squared weights, from l = 1, on which the variance of an estimate depends."""
        top = self.into_mean.size - 1
        a, b = (w.adjoint(w.measure * w.density, 2 * top) for w in self.windows)
        return _mixing(Layout(2 * top).sum_orders(a * b))[1:, 1:]


def last_row(top: int) -> int:
    """Return the degree up to which a pseudo-spectrum is taken, to measure white noise."""
    return top + 2 + top // 16


def coupling(first: Window, second: Window, top: int, last: int | None = None) -> MaskCoupling:
    """Return how degrees up to `top` reach those up to `last`. A series with one mask pays once."""
    with _lock:
        return _coupling(first, second, top, last or top)


@lru_cache(maxsize=4)
def _coupling(first: Window, second: Window, top: int, last: int) -> MaskCoupling:
    wide, layout = Layout(2 * last), Layout(last)
    modes = {window: window.adjoint(window.measure, wide.lmax) for window in {first, second}}
    power = wide.sum_orders(modes[first] * modes[second])  # (2L + 1) W_L
    matrix, power, white = _mixing(power), power[: last + 1], np.zeros(last + 1)
    if first.mesh.token == second.mesh.token:
        flat = first.measure @ second.density / (4 * np.pi)
        white[1:] = flat - matrix[1:, : top + 1].sum(axis=1)

    areas = first.measure.sum() * second.measure.sum()
    # The mean's removal costs a transform for each degree, and matters where the mask has power.
    own = np.max([wide.sum_orders(w**2) / w[0] ** 2 for w in modes.values()], axis=0) / wide.counts
    low = 1 + min(32, last if top < 128 else np.flatnonzero(own[:33] > 5e-4).max())
    removal = np.outer(power[:low], power) / areas
    for window, other in {(first, second), (second, first)}:
        overlaps = _overlaps(window, modes[other][: layout.size], layout, low)
        removal -= (2 if first == second else 1) * overlaps / other.measure.sum()
    matrix[:low] += removal / layout.counts[:low, None]
    matrix[low:, :low] += (removal / layout.counts)[:, low:].T
    into_mean, share = 4 * np.pi * power[: top + 1] / areas, float(np.sqrt(areas) / (4 * np.pi))
    return MaskCoupling((first, second), matrix[:, : top + 1], into_mean, white, share)


def _mixing(power: Floats) -> Floats:
    """Return M up to half the last degree of a window's (2L + 1) W_L, by Gauss's quadrature."""
    x, weights = roots_legendre(power.size)
    legendre = np.polynomial.legendre.legvander(x, power.size - 1)
    correlation, layout = legendre @ power / (4 * np.pi), Layout(power.size // 2)
    legendre = legendre[:, : layout.lmax + 1]
    return (legendre.T * (weights * correlation / 2)) @ legendre * layout.counts


def _overlaps(window: Window, modes: Floats, layout: Layout, low: int) -> Floats:
    """Return ∫ ω w_l w_l' for l below `low`, where w_l is the part of degree l of `modes`."""
    rows = []
    for l in range(low):
        values = window.synthesis(np.append(np.zeros(l * l), modes[l * l : (l + 1) ** 2]), l)
        rows.append(layout.sum_orders(window.adjoint(window.measure * values, layout.lmax) * modes))
    return np.array(rows)


def edges_of(bins: Bins, lmax: int) -> Edges:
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


def estimator(coupling: MaskCoupling, edges: Edges) -> Floats:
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
def find_estimator(coupling: MaskCoupling, edges: Edges) -> Floats | None:
    """Return `estimator`, or None if each would be too noisy or biased.

    It solves degree by degree where the mask allows it. Otherwise it solves for a smooth spectrum,
    with the closest knots that will do, and checks the result on power laws.
    """
    l = np.arange(1, coupling.into_mean.size)
    matrix, target = coupling.matrix[l, 1:], band_means(np.eye(l.size + 1), edges).T
    laws = (l[:, None] + 1.0) ** -_SLOPES
    wanted, is_mean = target[:, 1:], target[:, 0] == 1
    most = _MOST_VARIANCE * wanted**2 @ (1 / (2 * l + 1))

    def is_quiet(rows: Floats, response: Floats) -> np.ndarray:
        # For white noise, the covariance of the pseudo-spectrum is 2 M[weights²] / (2l' + 1).
        return is_mean | (np.abs((response * rows) @ (1 / (2 * l + 1))) <= most)

    for spacing in (2**k for k in range(int(max(np.diff(edges))).bit_length())):
        with np.errstate(all="ignore"):
            inverse = _inverse(matrix, spacing)
            rows = wanted @ inverse
            response = rows @ matrix
            is_true = np.abs(response @ laws - wanted @ laws) <= _MOST_BIAS * (wanted @ laws)
            # M itself stands in for that of the squares, unless the weights are rough.
            if is_true[~is_mean].all() and (
                is_quiet(rows, response).all() or is_quiet(rows, rows @ coupling.of_squares).all()
            ):
                rows -= np.outer(target[:, 0], coupling.into_mean[1:] @ inverse)
                return _without_white(coupling, np.column_stack([target[:, 0], rows]), inverse)
    return None


def _without_white(coupling: MaskCoupling, rows: Floats, inverse: Floats) -> Floats:
    """Extend an estimator to the rows past the top, which tell it what white noise has added."""
    count = len(coupling.matrix) - rows.shape[1]
    rows = np.pad(rows, [(0, 0), (0, count)])
    # This is the power past the top, less what the degrees up to the top explain.
    explained = coupling.matrix[-count:, 1:].sum(axis=0) @ inverse
    excess, bias = np.concatenate([[0], -explained, np.ones(count)]), rows @ coupling.white
    if (signal := excess @ coupling.white) > 0.01 * count * coupling.share:
        rows -= np.outer(bias * (np.abs(bias) > _NEGLIGIBLE), excess / signal)
    return rows


def warn_if_too_steep(response: Floats, edges: Edges, soft: MaskCoupling, pseudo: Floats) -> None:
    """Warn if an estimator may well be off by a tenth, for a spectrum like the fields' own.

    `response` takes A_l to the expected estimate. `pseudo` has a row for each field under `soft`.
    """
    l = np.arange(response.shape[1])
    slopes, knees = np.meshgrid(np.arange(0, 9, 0.25), 2.0 ** np.arange(l.size.bit_length()))
    laws = (1 + (l / knees.reshape(-1, 1)) ** 2) ** (-slopes.reshape(-1, 1) / 2)
    biases = np.abs(laws @ response.T / band_means(laws, edges) - 1)[:, int(edges[0] == 0) :]
    freedom, power = (2 * l[1:] + 1) * soft.share, np.abs(pseudo[:, l[1:]]).mean(axis=0)
    if not biases.size or not power.all():
        return
    ratios = power / np.abs(laws @ soft.matrix[l[1:]].T)
    misfits = freedom.sum() * np.log(ratios @ freedom) - np.log(ratios) @ freedom
    # One field leaves its slope in doubt, so each law counts by its likelihood.
    chances = scipy.special.softmax(-len(pseudo) * misfits / 2)
    if chances @ (biases.max(axis=1) > 0.1) > _LIKELY:
        checks.warn(
            f"the spectrum falls too steeply for a mask that leaves {100 * soft.share:.2g}% of the "
            "sphere: its large scales leak into the other bands, and some are likely off by over "
            "a tenth; use a larger region, or subtract a climatology or the large scales first"
        )


def _inverse(matrix: Floats, spacing: int) -> np.ndarray:
    """Invert M from l = 1 on, for (l + 1)² A_l that is a spline in log(l + 1)."""
    l = np.arange(1, len(matrix) + 1)
    try:
        if spacing == 1 or l.size < 3 * spacing:
            return np.linalg.inv(matrix)
        knots = np.log1p(np.linspace(1, l[-1], 1 + l.size // spacing))
        splines = scipy.interpolate.make_interp_spline(knots, np.eye(knots.size))(np.log1p(l))
        basis, tests = splines / (l[:, None] + 1) ** 2, splines.T * (l + 1) ** 2
        return basis @ np.linalg.solve(tests @ matrix @ basis, tests)
    except np.linalg.LinAlgError:
        return np.full(matrix.shape, np.nan)
