"""The search for the most likely parameters of stations, and for the ends of their intervals.

Fisher scoring needs some ten factorisations, where a search without derivatives needs hundreds.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from sphxr.core import Floats, checks
from sphxr.inference.covariance_table import SAME_PLACE, CovarianceTable
from sphxr.inference.fit_spectrum import parameters_of
from sphxr.inference.likelihood import Block, Likelihood, approximated, likelihood
from sphxr.spectra import PowerLaw

MAX_EXACT = 2500
_PILOT = 1000  # stations that are enough to come near the maximum
_LEAST_NOISE = 1e-10  # of the variance: it keeps a smooth field's matrix positive definite
_DROP = 2  # of the log-likelihood, two standard errors from its maximum


class Family:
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


class Point(NamedTuple):
    """Parameters: the shape, the factor on its covariance, and the error's variance."""

    shape: Floats
    variance: float
    noise: float
    least_noise: float
    likelihood: Likelihood


def _evaluate(
    family: Family, blocks: Sequence[Block], shape: Floats, ratio: float, slopes: bool = True
) -> Point | None:
    """Evaluate a shape, with `ratio` times its scale as the error's variance."""
    table = family.table(shape)
    least = _LEAST_NOISE * table.variance
    ratio = min(max(ratio, least), 1e6 * table.variance)
    found = likelihood(blocks, table, family.slopes(shape) if slopes else [], ratio)
    return found and Point(shape, found.factor, ratio * found.factor, least * found.factor, found)


def most_likely(family: Family, networks: list[Block]) -> tuple[Point, list[Block]]:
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
    family: Family, blocks: Sequence[Block], start: Point, tolerance: float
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


def far_ends(family: Family, blocks: Sequence[Block], best: Point) -> Iterator[tuple[Point, float]]:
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
            spread, spare = covariance(found.information), found.value - level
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


def _moved(family: Family, blocks: Sequence[Block], point: Point, step: Floats) -> Point | None:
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
    from scipy.optimize import lsq_linear

    gradient = point.likelihood.gradient + pull
    sizes = np.sqrt(np.abs(curvature.diagonal())) + 1e-100
    low, high = np.clip(family.bounds.T - point.shape, -reach, reach)
    fall, rise = min(0, point.least_noise / point.noise - 1), max(4, 1 / sizes[-1])
    low = np.array([*low, -4 * reach, max(fall, -4 * reach)])
    high = np.array([*high, 4 * reach, rise * reach])
    values, vectors = np.linalg.eigh(curvature / np.outer(sizes, sizes))
    roots = np.sqrt(np.maximum(values, 1e-10))
    target, bounds = (gradient / sizes) @ vectors / roots, (low * sizes, high * sizes)
    step = lsq_linear((vectors * roots).T, target, bounds, "bvls").x / sizes
    return step, float(step @ gradient - step @ curvature @ step / 2)


def covariance(information: Floats) -> Floats:
    """Return the inverse of an information matrix, which may be singular to rounding."""
    sizes = np.sqrt(np.abs(information.diagonal())) + 1e-100
    values, vectors = np.linalg.eigh(information / np.outer(sizes, sizes))
    vectors /= sizes[:, None]
    return vectors / np.maximum(values, 1e-16) @ vectors.T
