"""Products and roots whose values hang neither on batches nor on LAPACK's choice of vectors."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sphxr.lazy import threads

Matrix = Any
"""A NumPy array, a sparse one of SciPy's, or for `product` also `Panels`."""

_ROUNDING = 1e-13  # of the largest eigenvalue of a matrix of correlations
_FAINT = 1e-8  # of the largest variance
_THREADED = 2**27  # multiplications, from which threads pay


@dataclass(frozen=True, eq=False)
class Panels:
    """A dense matrix in the order in which `product` reads it."""

    values: np.ndarray
    """(panels, rows, 16) of its columns, and zeros."""
    width: int


def panels(matrix: Matrix) -> Matrix:
    """Return a matrix for `product` alone, which saves time if it is used again and again."""
    if not isinstance(matrix, np.ndarray):
        return matrix
    inner, width = matrix.shape
    padded = np.pad(matrix, ((0, 0), (0, -width % 16))) if width % 16 else matrix
    return Panels(padded.reshape(inner, -1, 16).swapaxes(0, 1).astype(float, order="C"), width)


def product(rows: np.ndarray, matrix: Matrix) -> np.ndarray:
    """Return rows @ matrix, where a row has the same bits in any batch, as it has not in BLAS."""
    from sphxr.simulate.dense.kernels import multiply_rows

    flat, matrix = rows.reshape(-1, rows.shape[-1]), panels(matrix)
    if not isinstance(matrix, Panels):
        return (flat @ matrix).reshape(*rows.shape[:-1], -1)
    (count, inner), values = flat.shape, np.require(matrix.values, requirements="W")
    # Rows that lie a power of two apart would evict each other from the cache.
    padded = np.zeros((count + -count % 8, inner + 8))
    padded[:count, :inner] = flat
    out = np.empty((len(padded), 16 * len(values)))
    with threads.share(count * values.size > _THREADED) as share:
        step = 8 * math.ceil(count / 8 / share)
        threads.in_pieces(lambda i: multiply_rows(out[i], padded[i], values), count, step, share)
    return out[:count, : matrix.width].reshape(*rows.shape[:-1], -1)


def matrix_of(operator: Callable[[np.ndarray], np.ndarray], size: int) -> np.ndarray:
    """Return the matrix of a linear function of rows of packed coefficients."""
    matrix = np.empty((size, size))
    for first in range(0, size, 32):
        rows = matrix[first : first + 32]
        rows[...] = operator(np.eye(len(rows), size, first))
    return matrix


def root(covariance: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return R with RᵀR = `covariance`, of any rank: the symmetric root, after scaling.

    `variances` are roughly its diagonal, with a row for each entry of the state. Scaling by them
    keeps the digits of faint degrees. Eigenvalues fade out as they come down to rounding, so
    that R has no jumps, and adds nothing in directions that the noise does not reach.
    """
    deviations = np.sqrt(np.abs(variances) + _FAINT * variances.max(axis=1, keepdims=True)).ravel()
    divisors = np.where(deviations > 0, deviations, 1.0)
    values, vectors = np.linalg.eigh(covariance / divisors / divisors[:, None])
    floor = _ROUNDING * values[-1]
    kept = values > floor
    values, vectors = values[kept], vectors[:, kept]
    vectors *= np.sqrt(np.sqrt(values) * np.minimum(values / floor - 1, 1))
    return vectors @ vectors.T * deviations
