"""The weights of analysis, for rings that the kernels fold about the equator.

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

from sphxr.grids import latitudes
from sphxr.grids.mesh import Rings

_INTERPOLATED = ("CC", "F1")
_NEGLIGIBLE = 2e-15


class Weights(NamedTuple):
    """The matrices diag(diagonal) + left @ right, over the first half of the rings."""

    diagonal: np.ndarray
    """(ring,)"""
    left: np.ndarray
    """(parity of m, parity of l - m, ring, rank)"""
    right: np.ndarray
    """(parity of m, parity of l - m, rank, ring)"""


def covers(mesh: Rings) -> bool:
    """Tell whether `weights` gives ducc0's analysis, also of fields that are not band-limited."""
    if mesh.rule in _INTERPOLATED:  # with fewer longitudes, ducc0 integrates to a lower degree
        return mesh.lmax == latitudes.exact_degree(mesh.rule, mesh.theta.size)
    return mesh.rule in latitudes.QUADRATURES


def folded(weights: np.ndarray, padded: int) -> Weights:
    """Return the weights of a plain sum over symmetric rings, for `padded` folded rings."""
    shares = _shares(weights.size, padded)
    return Weights(shares * weights[:padded], *map(np.zeros, _shapes(padded, 0)))


@lru_cache(maxsize=4)
def weights(rule: str, colatitudes: bytes, nlon: int, padded: int) -> Weights:
    """Return the weights of a rule on symmetric rings in any order."""
    from ducc0.sht import get_gridweights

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
        terms[odd_order, odd] = list(_outer_products(rest, _NEGLIGIBLE * diagonal.max()))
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
