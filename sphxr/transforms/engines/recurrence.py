"""The recurrence of the Legendre functions, on rings that are symmetric about the equator.

For one order m, write P_l = scale_l·p_l. The scales are chosen so that the recurrence is
p_(l+1) = slope_l·x·p_l - p_(l-1), and they are folded into the coefficients. Only the first
half of the rings is computed, in tiles of as many rings as a vector has lanes.

x = cos θ comes in two rows: the nearest of -1, 0 and 1, and the rest. Rounded to one number,
it would move the rings near a pole by the same error at every degree.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

_NEGLIGIBLE = 1e-18


class Recurrence(NamedTuple):
    """What the kernels need to run the recurrence on any tile, for any order."""

    x: np.ndarray
    """(2, ring)"""
    slopes: np.ndarray
    """(m, l - m)"""
    scales: np.ndarray
    """(m, l - m)"""
    firsts: np.ndarray
    """(tile, m): the first even l - m at which the function is not negligible."""
    starts: np.ndarray
    """(tile, m, 2, ring): p just before that degree, and at it."""


def symmetric(theta: np.ndarray) -> tuple[np.ndarray, int]:
    """Return mirror-symmetric colatitudes that hold `theta`, if any, and where it starts."""
    return _symmetric(theta.tobytes())


@lru_cache(maxsize=8)
def _symmetric(colatitudes: bytes) -> tuple[np.ndarray, int]:
    theta = np.frombuffer(colatitudes)
    for before, after in (([], []), ([np.pi - theta[-1]], []), ([], [np.pi - theta[0]])):
        rows = np.concatenate([before, theta, after])  # a grid may lack one pole
        if np.abs(rows + rows[::-1] - np.pi).max() < 2e-15:
            return rows, len(before)
    return np.empty(0), 0


@lru_cache(maxsize=4)
def recurrence(lmax: int, colatitudes: bytes, lanes: int) -> Recurrence:
    """Return the recurrence for whole tiles of rings."""
    half = np.frombuffer(colatitudes)
    whole = np.round(np.cos(half))
    rests = [-2 * np.sin(half / 2) ** 2, 2 * np.cos(half / 2) ** 2]
    x = np.array([whole, np.select([whole > 0, whole < 0], rests, np.cos(half))])
    slopes, scales = _slopes_and_scales(lmax)
    return Recurrence(x, slopes, scales, *_starts(half.reshape(-1, lanes), slopes))


def _slopes_and_scales(lmax: int) -> tuple[np.ndarray, np.ndarray]:
    m = np.arange(lmax + 1.0)[:, None]
    l = m + np.arange(1, lmax + 3)
    above = np.sqrt((l * l - m * m) / (4 * l * l - 1))
    scales = np.ones((lmax + 1, lmax + 3))
    scales[:, 2:] = above[:, :-1] / above[:, 1:]
    for parity in (0, 1):
        scales[:, parity::2] = np.cumprod(scales[:, parity::2], axis=1)
    return scales[:, :-1] / (scales[:, 1:] * above), scales


def _starts(theta: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Run the recurrence on the tiles `theta`, for each order until its values matter."""
    orders = np.arange(len(slopes))
    growth = np.sqrt(1 + 0.5 / np.maximum(orders, 1))[:, None] * np.sin(theta)[:, None]
    growth[:, 0] = 1 / math.sqrt(4 * math.pi)
    with np.errstate(under="ignore"):
        diagonal = np.cumprod(growth, axis=1)
    diagonal[diagonal < 1e-290] = 0  # it cannot grow back in time, and subnormals are slow
    starts = np.stack([np.zeros_like(diagonal), diagonal], axis=2)
    firsts = np.full(starts.shape[:2], orders.size)
    tile, m = np.nonzero(diagonal.any(axis=2))
    before, now, x = starts[tile, m, 0], starts[tile, m, 1], np.cos(theta)[tile]
    for k in range(0, orders.size, 2):
        ready = (np.abs(now) > _NEGLIGIBLE).any(axis=1)
        firsts[tile[ready], m[ready]] = k
        starts[tile[ready], m[ready]] = np.stack([before[ready], now[ready]], axis=1)
        going = ~ready & (m + k + 2 < orders.size)
        tile, m, before, now, x = (array[going] for array in (tile, m, before, now, x))
        before = slopes[m, k, None] * x * now - before
        now = slopes[m, k + 1, None] * x * before - now
    return firsts, starts
