"""The factor F of a covariance matrix C = F Fᵀ. A seed's values depend on which one it is.

F is the standard deviations times the symmetric root of the correlations. It exists for a
singular C, and follows a change of units or of the order of the fields. It is a function of C
alone, whichever eigenvectors LAPACK picks, and is continuous where the variances are positive.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from sphxr.core import Floats

# The root of an eigenvalue that is only rounding would be 1e-8, and differ between machines.
# So eigenvalues fade out between twice this share of the largest, and this share.
_FLOOR = 1e-13


def factors_of(matrices: np.ndarray, what: Callable[[int], str]) -> Floats:
    """Return the factor of each of (count, n, n) matrices. `what` names one in a refusal."""
    tolerance = max(1e-10, 4 * float(np.finfo(matrices.dtype).eps)) * matrices.shape[-1]
    factors = np.empty(matrices.shape)
    for index, matrix in enumerate(matrices):
        if not np.isfinite(matrix).all():
            raise ValueError(f"{what(index)} has entries that are NaN or infinite")
        if (least := matrix.diagonal().min()) < 0:
            raise ValueError(
                f"{what(index)} is not positive semidefinite: it has the variance {least:g}"
            )
        deviations, correlations = _correlations(matrix)
        if np.abs(correlations - correlations.T).max() > tolerance:
            raise ValueError(f"{what(index)} is not symmetric; fill in both of its triangles")
        values, vectors = np.linalg.eigh((correlations + correlations.T) / 2)
        if values[0] < -tolerance:
            raise ValueError(
                f"{what(index)} is not positive semidefinite: its correlations have the "
                f"eigenvalue {values[0]:.3g}, so no fields have these covariances"
            )
        floor = _FLOOR * max(values[-1], 1)
        roots = np.sqrt(values.clip(0)) * np.clip(values / floor - 1, 0, 1)
        factors[index] = deviations[:, None] * ((vectors * roots) @ vectors.T)
    return factors


def nearest_valid(matrix: Floats) -> Floats:
    """Return a matrix with the same variances, and no negative eigenvalue of its correlations."""
    deviations, correlations = _correlations(matrix)
    values, vectors = np.linalg.eigh(correlations)
    _, correlations = _correlations((vectors * values.clip(0)) @ vectors.T)
    return deviations[:, None] * correlations * deviations


def _correlations(matrix: np.ndarray) -> tuple[Floats, Floats]:
    """Return the standard deviations, and the matrix divided by them."""
    variances = matrix.diagonal().astype(np.float64)
    # Entries that have underflowed have lost digits, which must not look like correlations.
    scale = np.sqrt(variances + float(np.finfo(matrix.dtype).tiny))
    with np.errstate(over="ignore"):
        correlations = np.clip(matrix / scale / scale[:, None], -1e100, 1e100)
    return np.where(variances > 0, scale, 0), correlations
