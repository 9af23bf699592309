"""Closed forms for waves and for undamped turning. Both rest on g(s) = sin(ωs)/ω."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sphxr.linear.by_degree import ByDegree, Spiral
from sphxr.linear.matrices import matrix, mean_decay

_SERIES = [(-1) ** k / math.factorial(2 * k + 3) for k in range(9, -1, -1)]


def _sinc(x: np.ndarray) -> np.ndarray:
    """Return sin(x)/x. NumPy's own rescales by π, which costs digits at large x."""
    return np.divide(np.sin(x), x, out=np.ones(np.shape(x)), where=x != 0)


def _undamped(omega: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the `moments` of (g, g').

    The integrals of g², g g' and g'² are (2ωh - sin 2ωh)/(4ω³), sin²(ωh)/(2ω²) and
    (2ωh + sin 2ωh)/(4ω). The first cancels for small ωh, where its series takes over.
    """
    x = 2 * omega * h
    ratio = _sinc(x)
    series = np.polyval(_SERIES, np.minimum(x, 1) ** 2)
    cubic = np.where(x < 1, series, (1 - ratio) / np.maximum(x, 1) ** 2)
    g = h * _sinc(x / 2)
    mean = np.stack([(h * _sinc(x / 4)) ** 2 / 2, g], axis=-1)
    return mean, matrix([2 * h * h * h * cubic, g**2 / 2], [g**2 / 2, h * (1 + ratio) / 2])


@dataclass(frozen=True, eq=False)
class Oscillator(ByDegree):
    """(position, velocity) with one damping for all degrees, and noise on the velocity."""

    most_radians = 1e11

    @cached_property
    def frequencies(self) -> np.ndarray:
        """ω, as it would be without damping."""
        return np.sqrt(-self.drift[:, 1, 0])

    @cached_property
    def speeds(self) -> np.ndarray:
        return np.maximum(self.frequencies, -self.drift[0, 1, 1])

    def propagator(self, index: np.ndarray, h: np.ndarray) -> np.ndarray:
        omega, half = self.frequencies[index], -self.drift[0, 1, 1] / 2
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

    def moments(self, index: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.drift[0, 1, 1]:
            return super().moments(index, h)
        return _undamped(self.frequencies[index], h)


@dataclass(frozen=True, eq=False)
class Rotation(Spiral):
    """Undamped turning, where a unit jump leaves (sin λs, -cos λs) after a time s."""

    def moments(self, index: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        frequency = self.drift[index, 1, 0]
        mean, square = _undamped(frequency, h)
        scale = np.stack([frequency, np.full_like(frequency, -1)], axis=-1)
        return scale * mean, scale[..., None] * scale[..., None, :] * square
