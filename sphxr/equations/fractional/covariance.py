"""Second moments of ∫ f(t - s) dβ(s), where f(r) = E_alpha(-λr^alpha).

The arguments broadcast. Times count from the onset of the noise, and none is negative.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.polynomial.legendre import leggauss
from numpy.typing import ArrayLike

from sphxr.core import Floats
from sphxr.equations.fractional.mittag_leffler import log, mittag_leffler

# In log r the integrands are analytic within π/2 of the real axis: on panels of this width
# the rule is good to 1e-12. So is leaving out r below e^-_DEPTH of the shortest scale.
_PANEL = 2.0
_NODES, _WEIGHTS = leggauss(12)
_DEPTH = 28.0
_BATCH = 4096


def covariance(alpha: float, log_lambda: ArrayLike, time: ArrayLike, lag: ArrayLike) -> Floats:
    """Return K(time + lag, time) = ∫_0^time f(r)·f(r + lag) dr."""
    if not np.any(lag):
        return _integrate(lambda f, _: f * f, alpha, log_lambda, time, lag, lagged=False)
    return _integrate(np.multiply, alpha, log_lambda, time, lag)


def increment_variance(
    alpha: float, log_lambda: ArrayLike, time: ArrayLike, lag: ArrayLike
) -> Floats:
    """Return ∫_0^lag f(r)² dr + ∫_0^time (f(r) - f(r + lag))² dr.

    These are the noise that arrives during the lag and the relaxation of the noise before
    it. Rounding in the difference is small beside the first term, however short the lag.
    """
    fresh = covariance(alpha, log_lambda, lag, 0.0)
    return fresh + _integrate(lambda f, later: (f - later) ** 2, alpha, log_lambda, time, lag)


def e_folds_to_relaxation(alpha: float, log_x: ArrayLike, depth: float) -> Floats:
    """Return how far below a time t, in log r, f² still carries weight; x is λt^alpha.

    That is down to the time scale λ^(-1/alpha). But above that scale f² ~ r^(-2·alpha),
    so for alpha < 1/2 the weight falls by e^-depth within a bounded distance.
    """
    furthest = 2 * alpha * depth / (1 - 2 * alpha) if alpha < 0.5 else np.inf
    return np.clip(log_x, 0.0, alpha * furthest) / alpha


def _integrate(
    integrand: Callable[[Floats, Floats], Floats],
    alpha: float,
    log_lambda: ArrayLike,
    time: ArrayLike,
    lag: ArrayLike,
    lagged: bool = True,
) -> Floats:
    """Return ∫_0^time integrand(f(r), f(r + lag)) dr, by Gauss-Legendre panels in log r."""
    arrays = np.broadcast_arrays(log_lambda, log(time), log(lag))
    log_lambda, log_time, log_lag = (array.ravel() for array in arrays)
    started = np.flatnonzero(log_time > -np.inf)
    total = np.zeros(log_time.size)
    for first in range(0, started.size, _BATCH):
        rows = started[first : first + _BATCH]
        depth = _DEPTH + e_folds_to_relaxation(
            alpha, log_lambda[rows] + alpha * log_time[rows], _DEPTH
        )
        # A short lag sets a scale of its own.
        depth += np.where(log_lag[rows] > -np.inf, np.maximum(log_time[rows] - log_lag[rows], 0), 0)
        for top in np.arange(0.0, depth.max(), _PANEL):
            live = rows[depth > top]
            log_r = log_time[live, None] - (top + _PANEL * (_NODES + 1) / 2)
            f = later = mittag_leffler(log_lambda[live, None] + alpha * log_r, alpha)
            if lagged:
                log_later = np.logaddexp(log_r, log_lag[live, None])
                later = mittag_leffler(log_lambda[live, None] + alpha * log_later, alpha)
            terms = integrand(f, later) * np.exp(log_r) * (_WEIGHTS * _PANEL / 2)
            total[live] += terms.sum(axis=-1)
    return total.reshape(arrays[0].shape)
