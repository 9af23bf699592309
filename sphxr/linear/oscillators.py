"""Closed forms for waves and for undamped turning. Both rest on g(s) = sin(ωs)/ω."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from sphxr.linear.by_degree import ByDegree, Spiral
from sphxr.linear.matrices import matrix, mean_decay

_SERIES = [(-1) ** k / math.factorial(2 * k + 3) for k in range(9, -1, -1)]


def _sinc(x: np.ndarray) -> np.ndarray:
    """Return sin(x)/x. NumPy's own rescales by π, which costs digits at large x."""
    return np.divide(np.sin(x), x, out=np.ones(np.shape(x)), where=x != 0)


def _forced(omega: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the integrals of g and of g' from 0 to h."""
    return (h * _sinc(omega * h / 2)) ** 2 / 2, h * _sinc(omega * h)


def _covariance(omega: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the integrals of g², g g' and g'² from 0 to h.

    They are (2ωh - sin 2ωh)/(4ω³), sin²(ωh)/(2ω²) and (2ωh + sin 2ωh)/(4ω). The first
    cancels for small ωh, where its series takes over.
    """
    x = 2 * omega * h
    ratio = _sinc(x)
    series = np.polyval(_SERIES, np.minimum(x, 1) ** 2)
    cubic = np.where(x < 1, series, (1 - ratio) / np.maximum(x, 1) ** 2)
    return 2 * h * h * h * cubic, (h * _sinc(x / 2)) ** 2 / 2, h * (1 + ratio) / 2


@dataclass(frozen=True, eq=False)
class Oscillator(ByDegree):
    """(position, velocity) with undamped `frequencies` ω and `damping` γ."""

    frequencies: np.ndarray
    damping: float

    @property
    def drift(self) -> np.ndarray:
        ones = np.ones_like(self.frequencies)
        return matrix([0 * ones, ones], [-(self.frequencies**2), -self.damping * ones])

    @property
    def noise_input(self) -> np.ndarray:
        return np.broadcast_to([[0.0], [1.0]], (self.frequencies.size, 2, 1))

    @property
    def speeds(self) -> np.ndarray:
        return np.maximum(self.frequencies, self.damping)

    def propagator(self, index: np.ndarray, h: np.ndarray) -> np.ndarray:
        omega, half = self.frequencies[index], self.damping / 2
        split = np.sqrt(np.abs((omega - half) * (omega + half)))
        envelope = np.exp(-half * h)
        sine = envelope * h * _sinc(split * h)
        cosine = envelope * np.cos(split * h)
        first, last = cosine + half * sine, cosine - half * sine
        if np.any(over := omega < half):
            # Two decay rates, written so that nothing cancels near or far from critical.
            fast = half + split
            slow = omega**2 / fast
            lasting = np.exp(-slow * h)
            sine = np.where(over, lasting * h * mean_decay(2 * split * h), sine)
            first = np.where(over, lasting + slow * sine, first)
            last = np.where(over, np.exp(-fast * h) - slow * sine, last)
        return matrix([first, sine], [-(omega**2) * sine, last])

    def forced(self, index: np.ndarray, h: np.ndarray) -> np.ndarray:
        if self.damping:
            return super().forced(index, h)
        return np.stack(_forced(self.frequencies[index], h), axis=-1)

    def covariance(self, index: np.ndarray, h: np.ndarray) -> np.ndarray:
        if self.damping:
            return super().covariance(index, h)
        position, cross, velocity = _covariance(self.frequencies[index], h)
        return matrix([position, cross], [cross, velocity])


@dataclass(frozen=True, eq=False)
class Rotation(Spiral):
    """Undamped turning, where a unit jump leaves (sin λs, -cos λs) after a time s."""

    def forced(self, index: np.ndarray, h: np.ndarray) -> np.ndarray:
        frequency = self.drifts.imag[index]
        position, velocity = _forced(frequency, h)
        return np.stack([frequency * position, -velocity], axis=-1)

    def covariance(self, index: np.ndarray, h: np.ndarray) -> np.ndarray:
        frequency = self.drifts.imag[index]
        position, cross, velocity = _covariance(frequency, h)
        return matrix([frequency**2 * position, -frequency * cross], [-frequency * cross, velocity])
