"""Bands of degrees, and the estimate of a spectrum in them from a pseudo-spectrum."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from sphxr.core import Floats, checks
from sphxr.operators.coupling import Coupling

Edges = tuple[int, ...]
"""Band i holds the degrees from edge i up to, but without, edge i + 1."""

_MOST_VARIANCE = 100  # times that of the same estimate on the whole sphere
_MOST_BIAS = 0.03
_SLOPES = np.array([1, 2, 3])


def edges_of(bins: Any, lmax: int) -> Edges:
    """Return the argument `bins` as whole degrees, without the bands past `lmax`."""
    if bins is None:
        return tuple(range(lmax + 2))
    given = np.asarray(bins)
    if given.ndim != 1 or given.size < 2 or given.dtype.kind not in "iuf":
        raise TypeError(
            f"bins must list two or more edges, as range(2, {lmax + 2}, 4) does, "
            f"but got {checks.describe(bins)}"
        )
    given = given.astype(np.float64)
    if not (given[0] >= 0 and (np.diff(given) > 0).all()):
        raise ValueError(f"bins must increase from 0 or more, but got {checks.describe(bins)}")
    if given[0] > lmax:
        raise ValueError(f"bins start at {given[0]:g}, but the last degree is {lmax}")
    # Edges that hold no whole degree between them, as the first of np.geomspace do, are one.
    edges = np.unique(np.ceil(np.minimum(given, lmax + 1))).astype(int)
    if edges.size < 2:
        raise ValueError(f"bins={checks.describe(bins)} hold no whole degree")
    return tuple(edges.tolist())


def band_means(values: np.ndarray, edges: Edges) -> np.ndarray:
    """Return the mean over each band of `values`, whose last axis runs from l = 0."""
    return np.add.reduceat(values[..., : edges[-1]], edges[:-1], axis=-1) / np.diff(edges)


def estimator(coupling: Coupling, edges: Edges) -> Floats:
    """Return the matrix that takes a pseudo-spectrum to A_l in bands, or say what the mask allows.

    Entry 0 of the pseudo-spectrum is 4π times the product of the means.
    """
    if (found := find_estimator(coupling, edges)) is not None:
        return found
    end = edges[-1]
    width = 2
    while (
        2 * width <= end and find_estimator(coupling, tuple(range(width, end + 1, width))) is None
    ):
        width *= 2
    advice = (
        f"ask for wider bins, such as bins=range({width}, {end + 1}, {width})"
        if 2 * width <= end
        else "no choice of bins can tell the degrees apart"
    )
    raise ValueError(
        f"the valid part amounts to {100 * coupling.share:.2g}% of the sphere, which is too "
        f"little for {'single degrees' if max(np.diff(edges)) == 1 else 'these bins'}; {advice}"
    )


@lru_cache(maxsize=4)
def find_estimator(coupling: Coupling, edges: Edges) -> Floats | None:
    """Return `estimator`, or None if each would be too noisy or biased.

    It solves degree by degree where the mask allows it. Otherwise it solves for a smooth spectrum,
    with the closest knots that will do, and checks the result on power laws.
    """
    matrix = coupling.matrix
    l = np.arange(len(matrix))
    target = band_means(np.eye(l.size), edges).T
    laws = (l[1:, None] + 1.0) ** -_SLOPES
    wanted, is_mean = target[:, 1:], target[:, 0] == 1
    for spacing in (2**k for k in range(int(max(np.diff(edges))).bit_length())):
        with np.errstate(all="ignore"):
            inverse = _inverse(matrix[1:, 1:], spacing)
            rows = wanted @ inverse
            response = rows @ matrix[1:, 1:]
            # For white noise, the covariance of the pseudo-spectrum is 2 M / (2l' + 1).
            noise, least = ((x / (2 * l[1:] + 1)) for x in (response * rows, wanted**2))
            is_quiet = np.abs(noise.sum(axis=1)) <= _MOST_VARIANCE * least.sum(axis=1)
            is_true = np.abs(response @ laws - wanted @ laws) <= _MOST_BIAS * (wanted @ laws)
        if (is_mean | (is_quiet & is_true.all(axis=1))).all():
            rows -= np.outer(target[:, 0], coupling.into_mean[1:] @ inverse)
            return np.column_stack([target[:, 0], rows])
    return None


def _inverse(matrix: Floats, spacing: int) -> np.ndarray:
    """Invert M from l = 1 on, for (l + 1)² A_l that is a spline in log(l + 1)."""
    from scipy.interpolate import make_interp_spline

    l = np.arange(1, len(matrix) + 1)
    try:
        if spacing == 1 or l.size < 3 * spacing:
            return np.linalg.inv(matrix)
        knots = np.log1p(np.linspace(1, l[-1], 1 + l.size // spacing))
        splines = make_interp_spline(knots, np.eye(knots.size))(np.log1p(l))
        basis, tests = splines / (l[:, None] + 1) ** 2, splines.T * (l + 1) ** 2
        return basis @ np.linalg.solve(tests @ matrix @ basis, tests)
    except np.linalg.LinAlgError:
        return np.full(matrix.shape, np.nan)
