"""The Gaussian likelihood of stations, and the search for its maximum.

The likelihood is a product over blocks, each the density of some stations given some others. One
block with nothing given is exact. Vecchia's approximation gives each block only the nearest of
the stations in earlier blocks. Whitening by a block's factor turns K into the identity, and a
derivative of K into a matrix M. Every term is then a sum over M, less the same over the given
stations' corner. Fisher scoring then finds the maximum in about ten factorisations, where SciPy's
bounded optimisers take two or three times as many.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy
from scipy.linalg import blas, lapack

from sphxr.core import Floats
from sphxr.inference.fit_spectrum import inverse
from sphxr.inference.stations.covariance import CovarianceTable
from sphxr.inference.stations.models import compact_groups, shuffled

_STRIP = 256  # rows of M that are formed at once
_DROP = 2  # of the log-likelihood, two standard errors from its maximum


class Conditional(NamedTuple):
    """Sites and their values, a column for each field. The first `given` are given."""

    points: Floats
    values: Floats
    given: int = 0


def approximated(
    block: Conditional, metric: Floats, size: int, neighbours: int
) -> Iterator[Conditional]:
    """Split an exact block into Vecchia's, from a coarse sample of the stations to all of them."""
    order = shuffled(block.points)
    sites, values = block.points[order], block.values[order]
    points, start = sites * metric, min(len(sites), size + neighbours)
    yield Conditional(sites[:start], values[:start])
    done = np.arange(len(sites)) < start
    while start < len(sites):
        stop = min(2 * start, len(sites))
        earlier, tree = scipy.spatial.KDTree(points[:start]), scipy.spatial.KDTree(points[:stop])
        for group in compact_groups(points, np.arange(start, stop), size):
            # This ball about one member holds all that can be among the nearest to any member.
            centre = points[group[group.size // 2]]
            radius = earlier.query(centre, [neighbours])[0][0] * (1 + 1e-9)
            radius += np.linalg.norm(points[group] - centre, axis=1).max()
            near = np.array(tree.query_ball_point(centre, radius))
            near = near[done[near]]
            distances = scipy.spatial.distance.cdist(points[group], points[near]).min(axis=0)
            rows = np.append(near[np.argpartition(distances, neighbours - 1)[:neighbours]], group)
            yield Conditional(sites[rows], values[rows], neighbours)
            done[group] = True
        start = stop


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
    mean_slopes: Floats | float = 0.0
    """The gradient of log(`mean_error`)."""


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
        matrix = table.between(points).T
        np.fill_diagonal(matrix, table.variance + noise)
        factor, failed = lapack.dpotrf(matrix, lower=1, overwrite_a=1)
        if failed:
            return None
        fields = values.shape[1]
        count += fields * (len(points) - given)
        log_determinant += 2 * fields * np.log(factor.diagonal()[given:]).sum()
        white = blas.dtrsm(1, factor, np.column_stack([values, np.ones(len(points))]), lower=1)
        changes = [slope.between(points).T for slope in slopes]
        for start in range(given, len(points), _STRIP):
            stop = min(start + _STRIP, len(points))
            lower = np.asfortranarray(factor[:stop, :stop])
            unit = np.eye(stop - start, stop, start)
            own = blas.dtrsm(1, lower, unit, side=1, lower=1)  # these rows of L⁻¹
            # These rows of M, up to the diagonal block. The last two matrices are for the error's
            # variance, and for a factor on all of K.
            halves = [blas.dsymm(1, x[:stop, :stop], own, side=1, lower=1) for x in changes]
            rows = [
                blas.dtrsm(1, lower, x, side=1, lower=1, trans_a=1) for x in (*halves, noise * own)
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
    ones = forms[:, 1, 1]  # the last is the information on the mean
    mean_error, mean_slopes = math.sqrt(best / ones[-1]), basis @ ones / ones[-1] / 2
    return Likelihood(value, mean, mean_error, best, gradient, information, mean_slopes)


def _form(left: Floats, right: Floats) -> Floats:
    """Return the symmetric product of (y, 1) with itself, over fields; 1 is the last column."""
    fields = left.shape[1] - 1
    mixed = (left[:, :-1].sum(axis=1) @ right[:, -1] + right[:, :-1].sum(axis=1) @ left[:, -1]) / 2
    ones = fields * left[:, -1] @ right[:, -1]
    return np.array([[np.sum(left[:, :-1] * right[:, :-1]), mixed], [mixed, ones]])


class Point(NamedTuple):
    """Parameters: the shape, the factor on its covariance, and the error's variance."""

    shape: Floats
    variance: float
    noise: float
    least_noise: float
    likelihood: Likelihood

    def restricted(self) -> Point:
        """Return it with the mean integrated out of the likelihood (Harville 1974)."""
        found = self.likelihood
        value, slopes = found.value + math.log(found.mean_error), found.gradient + found.mean_slopes
        return self._replace(likelihood=found._replace(value=value, gradient=slopes))


@dataclass(frozen=True)
class Search:
    """A likelihood between `bounds` on the shape. It is None where it cannot be evaluated."""

    bounds: Floats
    evaluate: Callable[[Floats, float], Point | None]
    """Takes a shape, and the ratio of the error's variance to the factor on its covariance."""

    def climb(self, start: Point, tolerance: float) -> tuple[Point, bool]:
        """Score within a trust region, until the log-likelihood can gain less than `tolerance`."""
        point = self.evaluate(start.shape, start.noise / start.variance)
        if point is None:  # the pilot's blocks were better conditioned
            point = self.evaluate(start.shape, 0.1)
        assert point is not None
        reach, curvature = 1.0, point.likelihood.information
        for _ in range(60):
            old = point.likelihood
            step, gain = self._step(point, curvature, reach)
            if gain < tolerance:
                break
            trial = self._moved(point, step)
            gained = trial.likelihood.value - old.value if trial else -math.inf
            if gained < gain / 4:
                reach = _shortened(reach, step)
            elif gained > gain / 2:
                reach = min(1.0, 2 * reach)
            if trial is None or gained <= 0:
                continue
            new, grown = trial.likelihood, trial.noise / point.noise
            curvature = new.information
            # Where the model is not quite true, the information is not quite the curvature. Near
            # the top, the change in the gradient corrects it (the update of BFGS).
            step[-2:] = math.log(trial.variance / point.variance), 1 - 1 / grown
            change = old.gradient * [*np.ones(step.size - 1), grown] - new.gradient
            expected = curvature @ step
            if gain < 3 and 0.1 * (expected @ step) < change @ step < 10 * (expected @ step):
                curvature = curvature + np.outer(change, change) / (change @ step)
                curvature -= np.outer(expected, expected) / (expected @ step)
            point = trial
        return point, self._step(point, point.likelihood.information, 0.1)[1] < 0.1

    def far_ends(
        self, best: Point, directions: Sequence[tuple[int, int]], restricted: bool
    ) -> Iterator[tuple[Point, float]]:
        """Yield points out to the long ends of the parameters' profile-likelihood intervals.

        `directions` are axes with signs (Venzon and Moolgavkar 1988). With each point comes the
        number of standard errors of the mean that its likelihood has to spare. The intervals may
        be those of the `restricted` likelihood, which allows for what fitting the mean hides.
        """
        best = best.restricted() if restricted else best
        level = best.likelihood.value + self._step(best, best.likelihood.information, 1)[1] - _DROP
        for axis, sign in directions:
            point, reach = best, 1.0
            for _ in range(8):
                found = point.likelihood
                spread, spare = inverse(found.information), found.value - level
                room = max(0, 2 * spare + found.gradient @ spread @ found.gradient)
                pull = sign * math.sqrt(room / spread[axis, axis]) * np.eye(len(spread))[axis]
                step, _ = self._step(point, found.information, reach, pull)
                is_there = abs(spare) < 0.5 and abs(step[axis]) < 0.3 * spread[axis, axis] ** 0.5
                if is_there or abs(step[axis]) < 1e-6:  # or at a bound
                    break
                trial = self._moved(point, step)
                trial = trial.restricted() if trial and restricted else trial
                spare = trial.likelihood.value - level if trial else -math.inf
                if trial is None or spare < -_DROP:
                    reach = _shortened(reach, step)
                    continue
                point = trial
                if spare > -0.5:
                    yield point, math.sqrt(2 * max(spare, 0))

    def _moved(self, point: Point, step: Floats) -> Point | None:
        ratio = point.noise * (1 + step[-1]) / (point.variance * math.exp(step[-2]))
        return self.evaluate(point.shape + step[:-2], ratio)

    def _step(
        self, point: Point, curvature: Floats, reach: float, pull: Floats | float = 0.0
    ) -> tuple[Floats, float]:
        """Return the best step under a quadratic model whose slope gains `pull`, and its gain.

        The error's variance moves by a multiple of itself, not in its log, so that it can reach 0.
        """
        gradient = point.likelihood.gradient + pull
        sizes = np.sqrt(np.abs(curvature.diagonal())) + 1e-100
        low, high = np.clip(self.bounds.T - point.shape, -reach, reach)
        fall, rise = min(0, point.least_noise / point.noise - 1), max(4, 1 / sizes[-1])
        low = np.array([*low, -4 * reach, max(fall, -4 * reach)])
        high = np.array([*high, 4 * reach, rise * reach])
        values, vectors = np.linalg.eigh(curvature / np.outer(sizes, sizes))
        roots = np.sqrt(np.maximum(values, 1e-10))
        target, bounds = (gradient / sizes) @ vectors / roots, (low * sizes, high * sizes)
        step = scipy.optimize.lsq_linear((vectors * roots).T, target, bounds, "bvls").x / sizes
        return step, float(step @ gradient - step @ curvature @ step / 2)


def _shortened(reach: float, step: Floats) -> float:
    return min(reach, np.abs(step / [*np.ones(step.size - 2), 4, 4]).max()) / 3
