"""The Gaussian likelihood of stations, with its gradient and its Fisher information.

It is a product over blocks, each the density of some stations given some others. One block with
nothing given is exact. Vecchia's approximation gives each block only the nearest of the stations
in earlier blocks. Whitening by a block's factor turns K into the identity, and a derivative of
K into a matrix M. Every term is then a sum over M, less the same over the given stations' corner.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sphxr.core import Floats
from sphxr.inference.covariance_table import CovarianceTable
from sphxr.inference.factor import Factor

_GROUP, _NEIGHBOURS = 64, 256


class Block(NamedTuple):
    """Unit vectors and their values, a column for each field. The first `given` are given."""

    points: Floats
    values: Floats
    given: int = 0


def approximated(block: Block) -> Iterator[Block]:
    """Split an exact block into Vecchia's, from a coarse sample of the stations to all of them."""
    # Sorted first, so that the order of the input plays no part.
    order = np.random.default_rng(0).permutation(np.lexsort(block.points.T))
    points, values = block.points[order], block.values[order]
    done = np.arange(min(len(points), _GROUP + _NEIGHBOURS))
    yield Block(points[done], values[done])
    while done.size < len(points):
        for group in _compact(points, np.arange(done.size, min(2 * done.size, len(points)))):
            closeness = (points[group] @ points[done].T).max(axis=0)
            rows = np.append(done[np.argpartition(-closeness, _NEIGHBOURS)[:_NEIGHBOURS]], group)
            yield Block(points[rows], values[rows], _NEIGHBOURS)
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
    blocks: Sequence[Block],
    table: CovarianceTable,
    slopes: Sequence[CovarianceTable],
    noise: float,
) -> Likelihood | None:
    """Evaluate for a covariance, its derivatives and the error's variance; None if singular."""
    from scipy.linalg import blas, lapack  # alone: with NumPy's, two pools of threads compete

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
        # The last two are for the error's variance, and for a factor on all of K.
        changes = [slope.between(points) for slope in slopes] + [noise * np.eye(len(points))]
        # The own rows of M's lower triangle, whose entries off the diagonal count twice.
        rows = [lapack.dsygst(x.T, factor.lower, lower=1, overwrite_a=1)[0] for x in changes]
        rows = [np.asfortranarray(x[given:]) for x in rows]
        diagonals = np.array([x.diagonal(given) * scale**2 for x in rows])
        diagonals = np.vstack([diagonals, np.ones(len(points) - given)])
        traces += fields * diagonals.sum(axis=1)
        products += fields * (diagonals @ diagonals.T)
        for i, diagonal in enumerate(diagonals):
            moved = diagonal[:, None] * white[given:]
            if i < len(rows):
                np.fill_diagonal(rows[i][:, given:], 0)
                moved += blas.dgemm(2 * scale**2, rows[i], white)
                for j in range(i + 1):
                    overlap = 2 * fields * scale**4 * np.einsum("ij,ij", rows[i], rows[j])
                    products[[i, j], [j, i]] += overlap
            forms[i] += _form(white[given:], moved)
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
