"""Products and roots whose values hang neither on batches nor on LAPACK's choice of vectors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

Matrix = Any
"""A NumPy array, or a sparse one of SciPy's."""

_ROUNDING = 1e-13  # of the largest eigenvalue of a matrix of correlations
_FAINT = 1e-8  # of the largest variance


def product(rows: np.ndarray, matrix: Matrix) -> np.ndarray:
    """Return rows @ matrix, where a row has the same bits in any batch, as it has not in BLAS."""
    from sphxr.simulate.dense.kernels import TILE, multiply_rows

    flat, width = rows.reshape(-1, rows.shape[-1]), matrix.shape[1]
    if not isinstance(matrix, np.ndarray):
        return (flat @ matrix).reshape(*rows.shape[:-1], width)
    count = len(flat)
    if count % TILE[0]:
        flat = np.concatenate([flat, np.zeros((-count % TILE[0], flat.shape[1]))])
    out = np.empty((len(flat), width + -width % TILE[1]))
    multiply_rows(out, *(np.require(x, np.float64, ["C", "W"]) for x in (flat, matrix)))
    return out[:count, :width].reshape(*rows.shape[:-1], width)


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
