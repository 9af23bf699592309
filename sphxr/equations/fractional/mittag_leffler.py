"""The Mittag-Leffler function on the negative axis, for many arguments at once.

pymittagleffler takes microseconds for a value, and a covariance needs hundreds of values
for each degree. So its values are interpolated, once for each order.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev, polynomial
from numpy.typing import ArrayLike, NDArray

# (1 + x)·E(-x) is constant to rounding outside |log x| < _REACH.
_REACH = 40.0
_PIECE = 0.25
_NODES = 12
# From here on the asymptotic series is exact to rounding, in relative terms too.
_LARGE = 64.0


def relaxation(alpha: float, log_lambda: ArrayLike, time: ArrayLike) -> NDArray[np.float64]:
    """Return E_alpha(-λt^alpha)."""
    return mittag_leffler(np.add(log_lambda, alpha * log(time)), alpha)


def forced(alpha: float, log_lambda: ArrayLike, time: ArrayLike) -> NDArray[np.float64]:
    """Return the integral of `relaxation` from 0 to t, which is t·E_{alpha,2}(-λt^alpha)."""
    return np.multiply(time, mittag_leffler(np.add(log_lambda, alpha * log(time)), alpha, 2))


def log(values: ArrayLike) -> NDArray[np.float64]:
    """Return the logarithm, which is -inf at zero, without a warning."""
    with np.errstate(divide="ignore"):
        return np.log(np.asarray(values, dtype=np.float64))


def mittag_leffler(log_x: ArrayLike, alpha: float, beta: int = 1) -> NDArray[np.float64]:
    """Return E_{alpha,beta}(-x) for 0 < alpha ≤ 1 and beta = 1 or 2.

    The argument is log x, because x = λt^alpha can leave the range of floats when
    neither factor does.
    """
    log_x = np.asarray(log_x, dtype=np.float64)
    x = np.exp(np.clip(log_x, -700.0, 700.0))
    if alpha == 1:
        return np.exp(-x) if beta == 1 else -np.expm1(-x) / x
    table = _table(alpha, beta)
    inside = np.clip(log_x, -_REACH, _REACH) / _PIECE
    left = np.minimum(np.floor(inside), _REACH / _PIECE - 1)
    piece, offset = (left + _REACH / _PIECE).astype(np.intp), 2 * (inside - left) - 1
    value = table[-1].take(piece)
    for row in table[-2::-1]:
        value *= offset
        value += row.take(piece)
    return np.where(log_x < -_REACH, 1.0, value / (1 + x))


@lru_cache(maxsize=64)
def _table(alpha: float, beta: int) -> NDArray[np.float64]:
    """Return the polynomials of (1 + x)·E(-x) in log x, as (power, piece)."""
    from pymittagleffler import mittag_leffler as reference
    from scipy.special import rgamma

    nodes = chebyshev.chebpts1(_NODES)
    x = np.exp(np.arange(-_REACH, _REACH, _PIECE) + _PIECE * (nodes[:, None] + 1) / 2)
    small = x < _LARGE
    values = np.empty_like(x)
    values[small] = reference(-x[small], alpha, float(beta)).real
    series = np.append(0.0, -rgamma(beta - alpha * np.arange(1, 31)))
    values[~small] = polynomial.polyval(-1 / x[~small], series)
    return np.linalg.solve(polynomial.polyvander(nodes, _NODES - 1), (1 + x) * values)
