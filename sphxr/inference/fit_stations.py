"""Maximum likelihood for a spectrum, a mean and a measurement error, from stations.

Fisher scoring needs some ten factorisations, where a search without derivatives needs hundreds.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sphxr.core import checks
from sphxr.inference.covariance_table import SAME_PLACE, CovarianceTable
from sphxr.inference.fit_spectrum import parameters_of
from sphxr.inference.likelihood import Block, Likelihood, approximated, likelihood
from sphxr.inference.observations import read_observations
from sphxr.inference.stations import Stations, by_network, first_at_place, warn_of_outliers
from sphxr.spectra import PowerLaw, Spectrum
from sphxr.spectra.tails import Floats

MAX_EXACT = 2500
_PILOT = 1000  # stations that are enough to come near the maximum
_LEAST_NOISE = 1e-10  # of the variance: it keeps a smooth field's matrix positive definite


def fit_stations(obj: Any, model: Any, *, radius: float = 1.0) -> Spectrum:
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
        Block(
            fields[group[0]].points,
            (np.column_stack([fields[i].values for i in group]) - centre) / unit,
        )
        for group in by_network(fields)
    ]
    family = _Family(model, points)
    best = _most_likely(family, networks)

    found, shape = best.likelihood, family.spectrum(best.shape, radius)
    spectrum = dataclasses.replace(shape, **{names[-1]: best.variance * unit**2})
    mean, error = centre + unit * found.mean, unit * math.sqrt(best.noise)
    relative = _relative_errors(found.information)
    sizes = [getattr(spectrum, name) - 2 * (name == "alpha") for name in names]
    # One field's scales come out too small more often than too large, and their errors with them.
    # So two standard errors reach as far as two of the logarithm's do on the upper side.
    is_scale, share = ~np.isin(names, ["nu", "alpha"]), relative[:-1]
    share = np.maximum(share, is_scale * np.expm1(2 * share.clip(max=3)) / 2)
    errors = dict(zip(names, sizes * share, strict=True))
    # To first order this is half the variance's relative error, and it stays finite at error = 0.
    errors |= {"mean": unit * found.mean_error, "error": error * (math.sqrt(1 + relative[-1]) - 1)}
    for name, value in {
        "mean": float(mean),
        "error": float(error),
        "log_likelihood": float(found.value - values.size * math.log(unit)),
        "standard_errors": {name: float(value) for name, value in errors.items()},
    }.items():
        object.__setattr__(spectrum, name, value)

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


class _Family:
    """A model's covariances of unit scale, by the logs of nu and length_scale, or of alpha - 2."""

    def __init__(self, model: Any, points: Floats) -> None:
        from scipy.spatial import KDTree

        gaps = KDTree(points).query(points, [2])[0]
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

    def spectrum(self, shape: Floats, radius: float = 1.0) -> Any:
        *others, last = np.exp(shape)
        if self.model is PowerLaw:
            return PowerLaw(2 + last)
        return self.model(*others, length_scale=last * radius, radius=radius)

    def table(self, shape: Floats) -> CovarianceTable:
        return CovarianceTable.whole(self.spectrum(shape), self.nearest)

    def slopes(self, shape: Floats) -> list[CovarianceTable]:
        step = 1e-4
        pairs = ((self.table(shape + h), self.table(shape - h)) for h in step * np.eye(shape.size))
        return [CovarianceTable((a.pieces - b.pieces) / (2 * step), a.count) for a, b in pairs]


class _Point(NamedTuple):
    """Parameters: the shape, the factor on its covariance, and the error's variance."""

    shape: Floats
    variance: float
    noise: float
    least_noise: float
    likelihood: Likelihood


def _evaluate(
    family: _Family, blocks: Sequence[Block], shape: Floats, ratio: float, slopes: bool = True
) -> _Point | None:
    """Evaluate a shape, with `ratio` times its scale as the error's variance."""
    table = family.table(shape)
    least = _LEAST_NOISE * table.variance
    ratio = min(max(ratio, least), 1e6 * table.variance)
    found = likelihood(blocks, table, family.slopes(shape) if slopes else [], ratio)
    return found and _Point(shape, found.factor, ratio * found.factor, least * found.factor, found)


def _most_likely(family: _Family, networks: list[Block]) -> _Point:
    """Climb on a cheap part of the likelihood first, so that few steps are left for the whole."""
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
    return point


def _climb(
    family: _Family, blocks: Sequence[Block], start: _Point, tolerance: float
) -> tuple[_Point, bool]:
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
        ratio = point.noise * (1 + step[-1]) / (point.variance * math.exp(step[-2]))
        trial = _evaluate(family, blocks, point.shape + step[:-2], ratio)
        gained = trial.likelihood.value - old.value if trial else -math.inf
        if gained < gain / 4:
            reach = min(reach, np.abs(step / [*np.ones(step.size - 2), 4, 4]).max()) / 3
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


def _step(family: _Family, point: _Point, curvature: Floats, reach: float) -> tuple[Floats, float]:
    """Return the best step under a quadratic model, and its gain.

    The error's variance moves by a multiple of itself and not in its log, so that it can reach 0.
    """
    from scipy.optimize import lsq_linear

    gradient, sizes = point.likelihood.gradient, np.sqrt(np.abs(curvature.diagonal())) + 1e-100
    low, high = np.clip(family.bounds.T - point.shape, -reach, reach)
    fall, rise = min(0, point.least_noise / point.noise - 1), max(4, 1 / sizes[-1])
    low = np.array([*low, -4 * reach, max(fall, -4 * reach)])
    high = np.array([*high, 4 * reach, rise * reach])
    values, vectors = np.linalg.eigh(curvature / np.outer(sizes, sizes))
    roots = np.sqrt(np.maximum(values, 1e-10))
    target, bounds = (gradient / sizes) @ vectors / roots, (low * sizes, high * sizes)
    step = lsq_linear((vectors * roots).T, target, bounds, "bvls").x / sizes
    return step, float(step @ gradient - step @ curvature @ step / 2)


def _relative_errors(information: Floats) -> Floats:
    sizes = np.sqrt(np.abs(information.diagonal())) + 1e-100
    values, vectors = np.linalg.eigh(information / np.outer(sizes, sizes))
    return np.sqrt(vectors**2 @ (1 / np.maximum(values, 1e-16))) / sizes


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
