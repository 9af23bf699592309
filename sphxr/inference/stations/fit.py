"""Maximum likelihood for a spectrum, a mean and a measurement error, from stations.

The likelihood is a product over blocks, each the density of some stations given some others. One
block with nothing given is exact. Vecchia's approximation gives each block only the nearest of
the stations in earlier blocks. Whitening by a block's factor turns K into the identity, and a
derivative of K into a matrix M. Every term is then a sum over M, less the same over the given
stations' corner. Fisher scoring then finds the maximum in about ten factorisations, where SciPy's
bounded optimisers take two or three times as many.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy
from scipy.linalg import blas

from sphxr.core import Floats, checks
from sphxr.inference.fit_spectrum import Parametric, inverse, parameters_of, shaped
from sphxr.inference.stations.covariance import SAME_PLACE, CovarianceTable, Factor
from sphxr.inference.stations.observations import (
    Observed,
    Stations,
    by_network,
    first_at_place,
    read_observations,
    warn_of_outliers,
)
from sphxr.spectra import PowerLaw, Spectrum

_NARROW = 0.1  # relative errors below which the likelihood is a parabola in all parameters
_GROUP, _NEIGHBOURS = 64, 256
MAX_EXACT = 2500
_STRIP = 256  # rows of M that are formed at once
_PILOT = 1000  # stations that are enough to come near the maximum
_LEAST_NOISE = 1e-10  # of the variance: it keeps a smooth field's matrix positive definite
_STEP = 1e-6  # in the log of a parameter, for derivatives
_DROP = 2  # of the log-likelihood, two standard errors from its maximum


def fit_stations(obj: Observed, model: type[Parametric], *, radius: float = 1.0) -> Spectrum:
    """Return the spectrum of the class `model` under which the observations are most likely."""
    names, radius = parameters_of(model), checks.positive("radius", radius)
    fields = _without_copies(read_observations(obj, error=1).fields)
    values = np.concatenate([stations.values for stations in fields])
    points = np.concatenate([stations.points for stations in fields])
    points = points[np.unique(first_at_place(points))]
    most = max(np.unique(first_at_place(stations.points)).size for stations in fields)
    if values.size <= len(names) + 2 or most < 3:
        raise ValueError(
            f"too few stations: the fit has {len(names) + 2} parameters, and needs more values "
            f"than that, from 3 or more places at once, but has {values.size} from {most}"
        )
    if not np.ptp(values):
        raise ValueError(f"all the observations are {values[0]:g}, so there is nothing to fit")
    centre, unit = values.mean(), values.std()
    networks = [
        Conditional(
            fields[group[0]].points,
            (np.column_stack([fields[i].values for i in group]) - centre) / unit,
        )
        for group in by_network(fields)
    ]
    family = Family(model, points)
    best, blocks = most_likely(family, networks)

    def parameters(point: Point) -> dict[str, float]:
        shape = family.spectrum(point.shape, radius)
        return {name: getattr(shape, name) for name in names[:-1]} | {
            names[-1]: point.variance * unit**2,
            "mean": centre + unit * point.likelihood.mean,
            "error": unit * math.sqrt(point.noise),
        }

    fitted, found = parameters(best), best.likelihood
    relative = np.sqrt(inverse(found.information).diagonal())
    sizes = [fitted[name] - 2 * (name == "alpha") for name in names]
    errors = dict(zip(names, sizes * relative[:-1], strict=True))
    errors["mean"] = unit * found.mean_error
    # To first order this is half the variance's relative error, and it stays finite at error = 0.
    errors["error"] = fitted["error"] * (math.sqrt(1 + relative[-1]) - 1)
    for point, spare in far_ends(family, blocks, best) if relative[:-1].max() > _NARROW else ():
        for name, value in parameters(point).items():
            beyond = spare * unit * point.likelihood.mean_error * (name == "mean")
            errors[name] = max(errors[name], (abs(value - fitted[name]) + beyond) / 2)

    spectrum = family.spectrum(best.shape, radius, fitted[names[-1]])
    for name, attribute in {
        "mean": float(fitted["mean"]),
        "error": float(fitted["error"]),
        "log_likelihood": float(found.value - values.size * math.log(unit)),
        "standard_errors": {name: float(value) for name, value in errors.items()},
    }.items():
        object.__setattr__(spectrum, name, attribute)

    at_end = np.abs(family.bounds - best.shape[:, None]).min(axis=1) < 0.1
    if loose := [name for name, x in zip(names, at_end | (relative[:-2] > 3), strict=False) if x]:
        checks.warn(
            f"these stations do not determine {' and '.join(loose)} in {spectrum!r}, so its "
            "standard errors mean little; they may be too few or too far apart, or another "
            "model may suit them"
        )
    # A code for gaps would hide in a spread that it widens, so the two extreme values are left out.
    if (usual := np.unique(values)[1:-1]).size >= 10:
        centre, unit = usual.mean(), usual.std()
    for stations in fields:
        if warn_of_outliers(stations, (stations.values - centre) / unit, "mean"):
            break
    _warn_of_memory(fields)
    return spectrum


def _without_copies(fields: list[Stations]) -> list[Stations]:
    """Merge duplicates if all of them agree: they are copies, and would prove an error of 0."""
    pairs = [(stations, first_at_place(stations.points)) for stations in fields if len(stations)]
    copies = not any(stations.differ_from(first).any() for stations, first in pairs)
    return [stations[np.unique(first)] if copies else stations for stations, first in pairs]


def _warn_of_memory(fields: list[Stations]) -> None:
    """Warn if the pattern over the stations plainly lasts from one field to the next."""
    correlations = []
    for pair in itertools.pairwise(fields):
        before, after = (stations.lat + 1j * stations.lon for stations in pair)
        _, *rows = np.intersect1d(before, after, return_indices=True)
        a, b = (stations.values[row] for stations, row in zip(pair, rows, strict=True))
        if a.size > 2 and np.ptp(a) and np.ptp(b):
            correlations.append(np.corrcoef(a, b)[0, 1])
    if correlations and (found := np.mean(correlations)) > 0.5 + 1 / math.sqrt(len(correlations)):
        checks.warn(
            f"successive fields have the correlation {found:.2f} over the stations, but are taken "
            "to be independent, so standard_errors are too small; subtract each station's "
            "climatology, and keep only times that lie far enough apart"
        )


class Conditional(NamedTuple):
    """Unit vectors and their values, a column for each field. The first `given` are given."""

    points: Floats
    values: Floats
    given: int = 0


def approximated(block: Conditional) -> Iterator[Conditional]:
    """Split an exact block into Vecchia's, from a coarse sample of the stations to all of them."""
    # Sorted first, so that the order of the input plays no part.
    order = np.random.default_rng(0).permutation(np.lexsort(block.points.T))
    points, values = block.points[order], block.values[order]
    done = np.arange(min(len(points), _GROUP + _NEIGHBOURS))
    yield Conditional(points[done], values[done])
    while done.size < len(points):
        for group in _compact(points, np.arange(done.size, min(2 * done.size, len(points)))):
            closeness = (points[group] @ points[done].T).max(axis=0)
            rows = np.append(done[np.argpartition(-closeness, _NEIGHBOURS)[:_NEIGHBOURS]], group)
            yield Conditional(points[rows], values[rows], _NEIGHBOURS)
            done = np.append(done, group)


def _compact(points: Floats, rows: np.ndarray) -> list[np.ndarray]:
    """Halve a set of stations across its longest side, until the groups are small."""
    if rows.size <= _GROUP:
        return [rows]
    along = points[rows, np.ptp(points[rows], axis=0).argmax()]
    halves = np.array_split(rows[np.argsort(along, kind="stable")], 2)
    return [group for half in halves for group in _compact(points, half)]


class Likelihood(NamedTuple):
    """The log-likelihood at the best `mean`, and with K multiplied by the best `factor`.

    Derivatives are by the shape's parameters, then the logs of the field's and error's variances.
    """

    value: float
    mean: float
    mean_error: float
    factor: float
    gradient: Floats
    information: Floats


def likelihood(
    blocks: Sequence[Conditional],
    table: CovarianceTable,
    slopes: Sequence[CovarianceTable],
    noise: float,
) -> Likelihood | None:
    """Evaluate for a covariance, its derivatives and the error's variance; None if singular."""
    # SciPy's BLAS alone is used: together with NumPy's, two pools of threads would compete.
    size = len(slopes) + 2
    count, log_determinant = 0, 0.0
    # Quadratic forms of (y, 1), so that the mean can be chosen afterwards.
    forms, traces, products = np.zeros((size, 2, 2)), np.zeros(size), np.zeros((size, size))
    for points, values, given in blocks:
        factor = Factor(table, points, np.full(len(points), math.sqrt(noise)), pivot=False)
        if not factor.complete:
            return None
        fields, scale = values.shape[1], factor.scale[0]
        count += fields * (len(points) - given)
        log_determinant += 2 * fields * np.log(factor.lower.diagonal()[given:] / scale).sum()
        white = factor.whiten(np.column_stack([values, np.ones(len(points))]))
        changes = [slope.between(points).T for slope in slopes]
        for start in range(given, len(points), _STRIP):
            stop = min(start + _STRIP, len(points))
            lower, unit = (
                np.asfortranarray(factor.lower[:stop, :stop]),
                np.eye(stop - start, stop, start),
            )
            own = blas.dtrsm(1, lower, unit, side=1, lower=1)  # these rows of L⁻¹
            # These rows of M, up to the diagonal block. The last two matrices are for the error's
            # variance, and for a factor on all of K.
            halves = [blas.dsymm(1, x[:stop, :stop], own, side=1, lower=1) for x in changes]
            rows = [
                blas.dtrsm(scale**2, lower, x, side=1, lower=1, trans_a=1)
                for x in (*halves, noise * own)
            ]
            strips = np.array([x.T for x in (*rows, unit)])
            twice = strips * np.where(np.arange(stop) < start, 2, 1)[:, None]  # for the transpose
            traces += fields * np.einsum("kii->k", strips[:, start:])
            products += fields * np.einsum("kij,lij->kl", twice, strips)
            for i, strip in enumerate(twice):
                forms[i] += _form(white[start:stop], blas.dgemm(1, strip.T, white[:stop]))
    mean = forms[-1, 0, 1] / forms[-1, 1, 1]
    squares = forms @ [1, -mean] @ [1, -mean]
    best = squares[-1] / count
    if not best > 0:
        return None
    value = -(log_determinant + count * (1 + math.log(2 * math.pi * best))) / 2
    # The field's part of K is the whole less the error's.
    basis = np.eye(size)
    basis[-2:, -2:] = [[-1, 1], [1, 0]]
    gradient, information = basis @ (squares / best - traces) / 2, basis @ products @ basis.T / 2
    return Likelihood(value, mean, math.sqrt(best / forms[-1, 1, 1]), best, gradient, information)


def _form(left: Floats, right: Floats) -> Floats:
    """Return the symmetric product of (y, 1) with itself, over fields; 1 is the last column."""
    fields = left.shape[1] - 1
    mixed = (left[:, :-1].sum(axis=1) @ right[:, -1] + right[:, :-1].sum(axis=1) @ left[:, -1]) / 2
    ones = fields * left[:, -1] @ right[:, -1]
    return np.array([[np.sum(left[:, :-1] * right[:, :-1]), mixed], [mixed, ones]])


class Family:
    """A model's covariances of unit scale, by the logs of nu and length_scale, or of alpha - 2."""

    def __init__(self, model: type[Parametric], points: Floats) -> None:
        gaps = scipy.spatial.KDTree(points).query(points, [2])[0]
        self.model, self.nearest = model, max(gaps.min() / 2, SAME_PLACE)
        spacing, extent = max(np.median(gaps), SAME_PLACE), np.linalg.norm(np.ptp(points, axis=0))
        ranges = {
            "alpha": ((0.01, 30), (0.3, 1, 3)),
            "nu": ((0.02, 50), (1,)),
            "length_scale": (
                (self.nearest / 5, min(100, 1000 * extent)),
                np.geomspace(spacing, extent / 2, 5),
            ),
        }
        bounds, starts = zip(*(ranges[name] for name in parameters_of(model)[:-1]), strict=True)
        self.bounds, self.starts = np.log(bounds), np.log(list(itertools.product(*starts)))

    def spectrum(self, shape: Floats, radius: float = 1.0, scale: float = 1.0) -> Parametric:
        return shaped(self.model, np.exp(shape) + 2 * (self.model is PowerLaw), radius, scale)

    def table(self, shape: Floats) -> CovarianceTable:
        return CovarianceTable.whole(self.spectrum(shape), self.nearest)

    def slopes(self, shape: Floats, table: CovarianceTable) -> list[CovarianceTable]:
        return [self.table(shape + h).slope(table, _STEP) for h in _STEP * np.eye(shape.size)]


class Point(NamedTuple):
    """Parameters: the shape, the factor on its covariance, and the error's variance."""

    shape: Floats
    variance: float
    noise: float
    least_noise: float
    likelihood: Likelihood


def _evaluate(
    family: Family, blocks: Sequence[Conditional], shape: Floats, ratio: float, slopes: bool = True
) -> Point | None:
    """Evaluate a shape, with `ratio` times its scale as the error's variance."""
    table = family.table(shape)
    least = _LEAST_NOISE * table.variance
    ratio = min(max(ratio, least), 1e6 * table.variance)
    found = likelihood(blocks, table, family.slopes(shape, table) if slopes else [], ratio)
    return found and Point(shape, found.factor, ratio * found.factor, least * found.factor, found)


def most_likely(family: Family, networks: list[Conditional]) -> tuple[Point, list[Conditional]]:
    """Return the maximum, and the blocks of its likelihood. A cheap part is climbed first."""
    split = [list(approximated(network)) for network in networks]
    blocks = [
        block
        for network, parts in zip(networks, split, strict=True)
        for block in (parts if len(network.points) > MAX_EXACT else [network])
    ]
    count = sum(len(network.points) for network in networks)
    pilot = list(itertools.chain(*split))[:: max(1, count // _PILOT)]
    if count <= _PILOT or not any(np.ptp(block.values[block.given :]) for block in pilot):
        pilot = blocks
    starts = (_evaluate(family, pilot, shape, 0.1, slopes=False) for shape in family.starts)
    point = max(filter(None, starts), key=lambda point: point.likelihood.value)
    if pilot is not blocks:
        point, _ = _climb(family, pilot, point, 0.3)
    point, arrived = _climb(family, blocks, point, 1e-4)
    if not arrived:
        checks.warn(
            "the search for the most likely parameters stopped short of a maximum, so they and "
            "their standard errors are uncertain; another model may suit the stations"
        )
    return point, blocks


def _climb(
    family: Family, blocks: Sequence[Conditional], start: Point, tolerance: float
) -> tuple[Point, bool]:
    """Score within a trust region, until the log-likelihood can gain less than `tolerance`."""
    point = _evaluate(family, blocks, start.shape, start.noise / start.variance)
    if point is None:  # the pilot's blocks were better conditioned
        point = _evaluate(family, blocks, start.shape, 0.1)
    assert point is not None
    reach, curvature = 1.0, point.likelihood.information
    for _ in range(60):
        old = point.likelihood
        step, gain = _step(family, point, curvature, reach)
        if gain < tolerance:
            break
        trial = _moved(family, blocks, point, step)
        gained = trial.likelihood.value - old.value if trial else -math.inf
        if gained < gain / 4:
            reach = _shortened(reach, step)
        elif gained > gain / 2:
            reach = min(1.0, 2 * reach)
        if trial is None or gained <= 0:
            continue
        new, grown = trial.likelihood, trial.noise / point.noise
        curvature = new.information
        # Where the model is not quite true, the information is not quite the curvature. Near the
        # top, the change in the gradient corrects it (the update of BFGS).
        step[-2:] = math.log(trial.variance / point.variance), 1 - 1 / grown
        change = old.gradient * [*np.ones(step.size - 1), grown] - new.gradient
        expected = curvature @ step
        if gain < 3 and 0.1 * (expected @ step) < change @ step < 10 * (expected @ step):
            curvature = curvature + np.outer(change, change) / (change @ step)
            curvature -= np.outer(expected, expected) / (expected @ step)
        point = trial
    return point, _step(family, point, point.likelihood.information, 0.1)[1] < 0.1


def far_ends(
    family: Family, blocks: Sequence[Conditional], best: Point
) -> Iterator[tuple[Point, float]]:
    """Yield points out to the long ends of the parameters' profile-likelihood intervals.

    With each comes the number of standard errors of the mean that its likelihood has to spare.
    One field's fit errs towards a short scale, a small variance and a large error, and then looks
    too sure of itself. So those are followed the other way (Venzon and Moolgavkar 1988).
    """
    level = best.likelihood.value - _DROP
    for axis, sign in (-3, 1 - 2 * (family.model is PowerLaw)), (-2, 1), (-1, -1):
        point, reach = best, 1.0
        for _ in range(8):
            found = point.likelihood
            spread, spare = inverse(found.information), found.value - level
            room = max(0, 2 * spare + found.gradient @ spread @ found.gradient)
            pull = sign * math.sqrt(room / spread[axis, axis]) * np.eye(len(spread))[axis]
            step, _ = _step(family, point, found.information, reach, pull)
            if abs(spare) < 0.5 and abs(step[axis]) < 0.3 * math.sqrt(spread[axis, axis]):
                break
            trial = _moved(family, blocks, point, step)
            spare = trial.likelihood.value - level if trial else -math.inf
            if trial is None or spare < -_DROP:
                reach = _shortened(reach, step)
                continue
            point = trial
            if spare > -0.5:
                yield point, math.sqrt(2 * max(spare, 0))


def _moved(
    family: Family, blocks: Sequence[Conditional], point: Point, step: Floats
) -> Point | None:
    ratio = point.noise * (1 + step[-1]) / (point.variance * math.exp(step[-2]))
    return _evaluate(family, blocks, point.shape + step[:-2], ratio)


def _shortened(reach: float, step: Floats) -> float:
    return min(reach, np.abs(step / [*np.ones(step.size - 2), 4, 4]).max()) / 3


def _step(
    family: Family, point: Point, curvature: Floats, reach: float, pull: Floats | float = 0.0
) -> tuple[Floats, float]:
    """Return the best step under a quadratic model with `pull` added to its slope, and its gain.

    The error's variance moves by a multiple of itself and not in its log, so that it can reach 0.
    """
    gradient = point.likelihood.gradient + pull
    sizes = np.sqrt(np.abs(curvature.diagonal())) + 1e-100
    low, high = np.clip(family.bounds.T - point.shape, -reach, reach)
    fall, rise = min(0, point.least_noise / point.noise - 1), max(4, 1 / sizes[-1])
    low = np.array([*low, -4 * reach, max(fall, -4 * reach)])
    high = np.array([*high, 4 * reach, rise * reach])
    values, vectors = np.linalg.eigh(curvature / np.outer(sizes, sizes))
    roots = np.sqrt(np.maximum(values, 1e-10))
    target, bounds = (gradient / sizes) @ vectors / roots, (low * sizes, high * sizes)
    step = scipy.optimize.lsq_linear((vectors * roots).T, target, bounds, "bvls").x / sizes
    return step, float(step @ gradient - step @ curvature @ step / 2)
