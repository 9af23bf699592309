"""Square roots of covariances. Seeds rest on which root is taken, so none stands in for another.

The small ones come in batches, and have the same bits in any batch.
"""

from __future__ import annotations

import numpy as np

_TOLERANCE = 1e-9  # of an entry of C, relative to the two standard deviations

_ROUNDING = 1e-13  # of the largest eigenvalue of a matrix of correlations
_FAINT = 1e-8  # of the largest variance


def cholesky(covariance: np.ndarray) -> np.ndarray:
    """Return the lower factor, skipping pivots that vanish. One that is only rounding spoils it."""
    rest = covariance
    noise_floor = 1e-15 * np.diagonal(rest, axis1=-2, axis2=-1)
    lower = np.zeros_like(rest)
    for j in range(rest.shape[-1]):
        alive = rest[..., j, j] > noise_floor[..., j]
        root = np.sqrt(np.where(alive, rest[..., j, j], np.inf))
        lower[..., j:, j] = rest[..., j:, j] / root[..., None]
        rest = rest - lower[..., :, j, None] * lower[..., None, :, j]
    return lower


def merged(*roots: np.ndarray) -> np.ndarray:
    """Return a square root of the sum of the covariances that `roots` stand for."""
    return np.matrix_transpose(np.linalg.qr(np.concatenate(roots, axis=-1).mT, mode="r"))


def confirmed(factor: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Return `factor` where it has the covariance of `root`, and elsewhere one that has.

    That one is the standard deviations times the symmetric root of the correlations. Unlike a
    triangular factor it moves only by rounding when `root` does, as on another processor.
    """
    deviations = np.hypot.reduce(root, axis=-1, keepdims=True, initial=0)
    scale = np.where(deviations > 0, deviations, np.finfo(float).tiny)
    right, found = root / scale, factor / scale
    agrees = (np.abs(found @ found.mT - right @ right.mT) <= _TOLERANCE).all(axis=(-2, -1))
    vectors, values, _ = np.linalg.svd(right)
    symmetric = (vectors * values[..., None, :]) @ vectors.mT
    return np.where(agrees[..., None, None], factor, deviations * symmetric)


def symmetric(covariance: np.ndarray, variances: np.ndarray) -> np.ndarray:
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
