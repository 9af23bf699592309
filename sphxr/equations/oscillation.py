"""Integrals of g(s) = sin(ωs)/ω over a step, shared by the wave and Schrödinger equations."""

from __future__ import annotations

import math

import numpy as np

_SERIES = [(-1) ** k / math.factorial(2 * k + 3) for k in range(9, -1, -1)]


def sinc(x: np.ndarray) -> np.ndarray:
    """Return sin(x)/x. NumPy's own rescales by π, which costs digits at large x."""
    return np.divide(np.sin(x), x, out=np.ones(np.shape(x)), where=x != 0)


def forced(omega: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the integrals of g and of g' from 0 to h."""
    return (h * sinc(omega * h / 2)) ** 2 / 2, h * sinc(omega * h)


def covariance(omega: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the integrals of g², g g' and g'² from 0 to h.

    They are (2ωh - sin 2ωh)/(4ω³), sin²(ωh)/(2ω²) and (2ωh + sin 2ωh)/(4ω). The first
    cancels for small ωh, where its series takes over.
    """
    x = 2 * omega * h
    ratio = sinc(x)
    series = np.polyval(_SERIES, np.minimum(x, 1) ** 2)
    cubic = np.where(x < 1, series, (1 - ratio) / np.maximum(x, 1) ** 2)
    return 2 * h * h * h * cubic, (h * sinc(x / 2)) ** 2 / 2, h * (1 + ratio) / 2
