"""What the kernels read, for rings that are symmetric about the equator.

The recurrence
    For one order m, write P_l = scale_l·p_l. The scales are chosen so that the recurrence is
    p_(l+1) = slope_l·x·p_l - p_(l-1), and they are folded into the coefficients. Only the first
    half of the rings is computed, in tiles of as many rings as a vector has lanes.

    x = cos θ comes in two rows: the nearest of -1, 0 and 1, and the rest. Rounded to one number,
    it would move the rings near a pole by the same error at every degree.

The weights of analysis
    On Gaussian and Driscoll-Healy rings an integral over latitude is a weighted sum. Evenly spaced
    rings resolve twice the degree that such a sum can integrate, so there the trigonometric
    interpolant is integrated instead. That is a matrix of weights, which depends only on the
    parities of m and of l - m. It differs from the trapezoidal rule by a matrix of low rank.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from ducc0.sht import get_gridweights

from sphxr.grids import latitudes
from sphxr.grids.mesh import Rings

_INTERPOLATED = ("CC", "F1")
_NEGLIGIBLE_WEIGHT = 2e-15
_NEGLIGIBLE_VALUE = 1e-18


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
        ready = (np.abs(now) > _NEGLIGIBLE_VALUE).any(axis=1)
        firsts[tile[ready], m[ready]] = k
        starts[tile[ready], m[ready]] = np.stack([before[ready], now[ready]], axis=1)
        going = ~ready & (m + k + 2 < orders.size)
        tile, m, before, now, x = (array[going] for array in (tile, m, before, now, x))
        before = slopes[m, k, None] * x * now - before
        now = slopes[m, k + 1, None] * x * before - now
    return firsts, starts


class Weights(NamedTuple):
    """The matrices diag(diagonal) + left @ right, over the first half of the rings."""

    diagonal: np.ndarray
    """(ring,)"""
    left: np.ndarray
    """(parity of m, parity of l - m, ring, rank)"""
    right: np.ndarray
    """(parity of m, parity of l - m, rank, ring)"""


def has_weights(mesh: Rings) -> bool:
    """Tell whether `rule_weights` analyses as ducc0 does, also fields that are not band-limited."""
    if mesh.rule in _INTERPOLATED:  # with fewer longitudes, ducc0 integrates to a lower degree
        return mesh.lmax == latitudes.exact_degree(mesh.rule, mesh.theta.size)
    return mesh.rule in latitudes.QUADRATURES


def folded(weights: np.ndarray, padded: int) -> Weights:
    """Return the weights of a plain sum over symmetric rings, for `padded` folded rings."""
    shares = _shares(weights.size, padded)
    return Weights(shares * weights[:padded], *map(np.zeros, _shapes(padded, 0)))


@lru_cache(maxsize=4)
def rule_weights(rule: str, colatitudes: bytes, nlon: int, padded: int) -> Weights:
    """Return the weights of a rule on symmetric rings in any order."""
    theta = np.frombuffer(colatitudes)
    order = np.argsort(np.argsort(theta))
    if rule == "DH":  # with its missing pole put back; both poles have no weight
        return folded(np.append(get_gridweights(rule, theta.size - 1), 0)[order] / nlon, padded)
    if rule in latitudes.QUADRATURES:
        return folded(get_gridweights(rule, theta.size)[order] / nlon, padded)

    intervals = theta.size - (rule == "CC")
    halves = 2 * order + (rule == "F1")  # θ in half intervals
    halves = np.minimum(halves, 2 * intervals - halves)
    scale = 2 * np.pi / nlon
    sines = np.sin(np.pi / (2 * intervals) * halves)
    diagonal = folded(scale * np.pi / intervals * sines, padded).diagonal
    shares = _shares(theta.size, padded)
    sides = np.where(theta[:padded] > np.pi / 2, -1, 1)
    terms = {}
    for odd_order, odd in np.ndindex(2, 2):
        # The frequencies of the cosines (even m) or sines (odd m) with this symmetry.
        k = np.arange(odd + odd_order - 2 * odd * odd_order, intervals + 1, 2)
        matrix = _gram(k, odd_order, halves[:padded], intervals, shares * sides**odd)
        rest = scale * matrix - np.diag(diagonal)
        terms[odd_order, odd] = list(_outer_products(rest, _NEGLIGIBLE_WEIGHT * diagonal.max()))
    rank = 8 * math.ceil(max(map(len, terms.values())) / 8)
    result = Weights(diagonal, *map(np.zeros, _shapes(padded, rank)))
    for parities, pairs in terms.items():
        for index, (column, row) in enumerate(pairs):
            result.left[parities][:, index], result.right[parities][index] = column, row
    return result


def _outer_products(matrix: np.ndarray, tolerance: float) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield columns and rows whose products add up to `matrix`: elimination with full pivoting."""
    while True:
        i, j = np.unravel_index(np.abs(matrix).argmax(), matrix.shape)
        if abs(matrix[i, j]) <= tolerance:
            return
        column, row = matrix[:, j] / matrix[i, j], matrix[i]
        yield column, row.copy()
        matrix = matrix - np.outer(column, row)


def _shapes(rings: int, rank: int) -> tuple[tuple[int, ...], ...]:
    return (2, 2, rings, rank), (2, 2, rank, rings)


def _shares(rings: int, padded: int) -> np.ndarray:
    """Return 1 for the first half, 1/2 for an equator, which is its own mirror image, then 0."""
    return np.clip(rings / 2 - np.arange(padded), 0, 1)


def _gram(
    k: np.ndarray, sine: int, halves: np.ndarray, intervals: int, shares: np.ndarray
) -> np.ndarray:
    """Return the matrix of ∫ f g sin θ dθ, between values of f and folded values of g.

    Both are sums of cosines or of sines with the frequencies `k`, which are orthogonal under
    the trapezoidal rule.
    """
    # Reduced in integers, the angles keep the precision that the low rank depends on.
    turns = (np.outer(k, halves) - sine * intervals) % (4 * intervals)
    basis = np.cos(np.pi / (2 * intervals) * turns)
    weighted = basis * shares * np.where(halves == 0, 0.5, 1)
    norms = np.abs(basis * weighted).sum(axis=1)
    present = norms > 0.25  # at the highest frequency, one of the two vanishes on every ring
    k, fit = k[present], weighted[present] / norms[present, None]
    integrals = 1 / (1 - (k[:, None] - k) ** 2) + (-1) ** sine / (1 - (k[:, None] + k) ** 2)
    return np.asarray(fit.T @ integrals @ fit / 2)
