"""Eigenvalues, multiplicities and area of the unit sphere S^n."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

EARTH_RADIUS = 6_371_000.0
"""The Earth's mean radius in metres."""


def eigenvalue(l: ArrayLike, dimension: int = 2) -> NDArray[np.float64]:
    """Return l(l + n - 1), the eigenvalue of -Δ on the unit sphere."""
    degree = np.asarray(l, dtype=np.float64)
    return degree * (degree + (dimension - 1))


def multiplicity(l: ArrayLike, dimension: int = 2) -> NDArray[np.float64]:
    """Return h(l), the number of harmonics of degree l, as floats (l may be fractional)."""
    degree = np.asarray(l, dtype=np.float64)
    if dimension == 1:
        return np.where(degree == 0, 1.0, 2.0)
    count = 2 * degree + (dimension - 1)
    for k in range(1, dimension - 1):
        count = count * (degree + k) / k
    return count / (dimension - 1)


def harmonics_up_to(lmax: int, dimension: int = 2) -> int:
    """Return h(0) + ... + h(lmax), exactly."""
    if lmax < 0:
        return 0
    return math.comb(lmax + dimension, dimension) + math.comb(lmax + dimension - 1, dimension)


def area(dimension: int = 2) -> float:
    """Return the surface measure of the unit sphere: 2π, 4π, 2π², ..."""
    if dimension == 2:
        return 4 * math.pi
    half = (dimension + 1) / 2
    return 2 * math.exp(half * math.log(math.pi) - math.lgamma(half))
