"""Packed real coefficients, and the complex a_lm of ducc0 and healpy.

Those are stored order after order for m ≥ 0, with the Condon-Shortley phase:
a_l0 = c_l0 and a_lm = (-1)^m (c_lm - i c_l,-m)/√2.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray


@lru_cache(maxsize=4)
def _sources(lmax: int) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """Return the packed position and the factor of each real and imaginary part."""
    m, l = np.triu_indices(lmax + 1)
    centre = l * (l + 1)
    factor = np.where(m % 2, -np.sqrt(0.5), np.sqrt(0.5))
    factors = np.column_stack([factor, -factor])
    factors[: lmax + 1] = 1, 0
    return np.column_stack([centre + m, centre - m]).ravel(), factors.ravel()


@lru_cache(maxsize=4)
def _targets(lmax: int, stored: int) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """Return the part of a_lm up to degree `stored`, and the factor, of each packed position."""
    l = np.repeat(np.arange(lmax + 1), 2 * np.arange(lmax + 1) + 1)
    signed = np.arange(l.size) - l * (l + 1)
    m, sine = np.abs(signed), signed < 0
    factors = np.where((m + sine) % 2, -np.sqrt(2), np.sqrt(2))
    factors[m == 0] = 1
    return m * (2 * stored + 1 - m) + 2 * l + sine, factors


def to_alm(modes: np.ndarray, lmax: int) -> np.ndarray:
    """Turn real (..., (lmax + 1)²) into complex a_lm of the same precision."""
    positions, factors = _sources(lmax)
    parts = np.take(modes, positions, axis=-1)
    parts *= factors
    return parts.view(np.result_type(parts.dtype, np.complex64))


def from_alm(alm: np.ndarray, lmax: int, stored: int | None = None) -> np.ndarray:
    """Undo `to_alm`. The a_lm may go on to the degree `stored`, for the orders up to `lmax`."""
    positions, factors = _targets(lmax, lmax if stored is None else stored)
    modes = np.take(np.ascontiguousarray(alm).view(alm.real.dtype), positions, axis=-1)
    modes *= factors
    return modes
