"""Square roots F of many small covariances C = F Fᵀ, each with the same bits in any batch."""

from __future__ import annotations

import numpy as np

_TOLERANCE = 1e-9  # of an entry of C, relative to the two standard deviations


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
