"""Compiled sums over R_l(cos θ), the Gegenbauer polynomial of S^n scaled to R_l(1) = 1.

The recurrence runs on the differences R_l - R_(l-1), in terms of 1 - cos θ measured from
the nearer pole. The usual form in cos θ loses half the digits at small angles.
"""

from __future__ import annotations

import numpy as np

from sphxr.compiled.jit import inline, kernel

_BLOCK = 256


@inline
def _start(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    side = np.where(theta > np.pi / 2, -1.0, 1.0)
    gap = 2 * np.sin(np.minimum(theta, np.pi - theta) / 2) ** 2
    return side, gap, np.ones(theta.size), np.zeros(theta.size)


@inline
def _factors(l: int, dimension: int) -> tuple[float, float]:
    keep = l / (l + dimension - 1) if l else 0.0
    return keep, 1 + keep


@kernel
def series(weights: np.ndarray, theta: np.ndarray, dimension: int) -> np.ndarray:
    """Return Σ_l weights[l] R_l(cos θ) at each θ in [0, π]."""
    total = np.zeros(theta.size)
    for first in range(0, theta.size, _BLOCK):
        out = total[first : first + _BLOCK]
        side, gap, value, step = _start(theta[first : first + _BLOCK])
        for l in range(weights.size):
            keep, pull = _factors(l, dimension)
            weight = weights[l]
            for i in range(out.size):
                out[i] += weight * value[i]
                change = keep * step[i] - pull * gap[i] * value[i]
                step[i] = side[i] * change
                value[i] = side[i] * (value[i] + change)
    return total


@kernel
def projections(weights: np.ndarray, theta: np.ndarray, dimension: int, lmax: int) -> np.ndarray:
    """Return Σ_i weights[i] R_l(cos θ_i) for l = 0 .. lmax."""
    total = np.zeros(lmax + 1)
    for first in range(0, theta.size, _BLOCK):
        part = weights[first : first + _BLOCK]
        side, gap, value, step = _start(theta[first : first + _BLOCK])
        for l in range(lmax + 1):
            keep, pull = _factors(l, dimension)
            partial = 0.0
            for i in range(part.size):
                partial += part[i] * value[i]
                change = keep * step[i] - pull * gap[i] * value[i]
                step[i] = side[i] * change
                value[i] = side[i] * (value[i] + change)
            total[l] += partial
    return total
