"""The relaxation E_alpha(-λt^alpha) as a short sum of decaying exponentials.

For alpha < 1 it is exactly ∫ exp(-rt)·g(x) dx over x = log(r / λ^(1/alpha)), with

    g(x) = sin(alpha·π) / (2π·(cosh(alpha·x) + cos(alpha·π))) > 0.

The trapezoidal rule turns that into a sum with positive weights. Time is measured in
units of the whole run, so the sum has to hold for 0 ≤ t ≤ 1.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sphxr.core import Floats
from sphxr.equations.fractional.covariance import e_folds_to_relaxation
from sphxr.equations.fractional.mittag_leffler import mittag_leffler

FORGOTTEN = 19.0
"""A mode keeps nothing over a step of more than FORGOTTEN / rate: e^-19 is 6e-9."""

# The rule's error falls like exp(-π² / _SPACING).
_SPACING = 0.5
# Rates this many e-folds beyond every scale of the run count as zero, or are left out.
_DEPTH = 21.0
# The rule crowds its nodes at rates below _SLOW, and around x = 0 as alpha nears 1. Gauss
# rules of these sizes stand in for the two crowds, to 1e-8.
_SLOW, _SLOW_NODES = 4.0, 6
_PEAK, _PEAK_NODES = 1.0, 8
# Stands for zero, so that (1 - exp(-rt)) / r needs no special case.
_STILL = 1e-18


class Mixture(NamedTuple):
    """The modes of one degree. Those that every step forgets are summed in advance."""

    rates: Floats
    """The rates, ascending, of the modes that some step remembers."""
    weights: Floats
    """Their weights."""
    coupling: Floats
    """The covariance of each of them with the weighted sum of the forgotten modes."""
    white: float
    """The variance of that sum."""


def mixture(alpha: float, log_lambda: float, shortest: float) -> Mixture:
    """Return the modes for a run of length 1 that has no step below `shortest`."""
    rates, weights = exponentials(alpha, log_lambda, shortest)
    kept = np.count_nonzero(rates * shortest < FORGOTTEN)
    # Sums, not matrix products: BLAS may round differently with the number of threads.
    coupling = (weights[kept:] / (rates[:, None] + rates[kept:])).sum(axis=1)
    white = float((weights[kept:] * coupling[kept:]).sum())
    return Mixture(rates[:kept], weights[:kept], coupling[:kept], white)


def exponentials(alpha: float, log_lambda: float, shortest: float) -> tuple[Floats, Floats]:
    """Return ascending rates and weights with E_alpha(-λt^alpha) ≈ Σ weight·exp(-rate·t).

    It holds for `shortest` ≤ t ≤ 1, and in the mean square from 0 to `shortest`.
    """
    if alpha == 1 or log_lambda == -math.inf:
        return np.array([max(math.exp(min(log_lambda, 700.0)), _STILL)]), np.ones(1)
    log_step = math.log(shortest)
    beyond = float(e_folds_to_relaxation(alpha, log_lambda + alpha * log_step, _DEPTH))
    log_rates, weights = _trapezoid(alpha, log_lambda, min(beyond - log_step + _DEPTH, 700.0))
    rates = np.exp(log_rates)

    # What the sum lacks at t = 1 is the weight of the rates too slow to list.
    rest = float(mittag_leffler(log_lambda, alpha)) - (weights * np.exp(-rates)).sum()
    rates, weights = np.append(_STILL, rates), np.append(max(rest, 0.0), weights)

    if alpha > 2 / 3:
        peak = np.abs(np.log(rates) - log_lambda / alpha) < _PEAK
        rates, weights = _thin(rates, weights, peak & (rates >= _SLOW), _PEAK_NODES)
    return _thin(rates, weights, rates < _SLOW, _SLOW_NODES)


def _trapezoid(alpha: float, log_lambda: float, top: float) -> tuple[Floats, Floats]:
    """Return the rule's log rates from -_DEPTH to `top`, and its weights."""
    gap = math.pi * (1 - alpha)
    if alpha <= 2 / 3:
        log_rates = np.arange(-_DEPTH, top, _SPACING)
        alpha_x, stretch = alpha * log_rates - log_lambda, np.ones(1)
    else:
        # The poles of g, at ±i·gap/alpha, would spoil the rule. It is taken in s instead,
        # with sinh x = sin(gap/alpha)·sinh s, which moves them out to ±iπ/2.
        centre, squeeze = log_lambda / alpha, math.sin(gap / alpha)
        shift = -math.log(squeeze)
        first, last = -_DEPTH - centre - shift, top - centre + shift
        s = _SPACING * np.arange(math.floor(first / _SPACING), math.ceil(last / _SPACING))
        bent = np.clip(s, -100.0, 100.0)  # further out the map is a plain shift
        x = np.arcsinh(squeeze * np.sinh(bent))
        stretch = squeeze * np.cosh(bent) / np.cosh(x)
        x += s - bent
        wanted = (centre + x >= -_DEPTH) & (centre + x < top)
        log_rates, alpha_x, stretch = centre + x[wanted], alpha * x[wanted], stretch[wanted]
    # g, written so that it neither overflows nor cancels.
    decay = np.exp(-np.abs(alpha_x))
    spread = np.expm1(-np.abs(alpha_x)) ** 2 + 4 * decay * math.sin(gap / 2) ** 2
    density = math.sin(math.pi * min(alpha, 1 - alpha)) / math.pi * decay / spread
    return log_rates, _SPACING * stretch * density


def _thin(
    rates: Floats, weights: Floats, crowd: NDArray[np.bool_], size: int
) -> tuple[Floats, Floats]:
    """Replace the adjacent modes in `crowd` by the Gauss rule for their weights."""
    (where,) = np.nonzero(crowd)
    if where.size <= size:
        return rates, weights
    first, stop = where[0], where[-1] + 1
    low, high = rates[first], rates[stop - 1]
    unit = (rates[first:stop] - low) / (high - low)
    # QR stays orthogonal when nearly all the weight sits on one rate; Lanczos would not.
    powers = np.cos(np.arccos(2 * unit - 1)[:, None] * np.arange(size))
    basis, _ = np.linalg.qr(np.sqrt(weights[first:stop, None]) * powers)
    nodes, vectors = np.linalg.eigh(np.einsum("ki,k,kj->ij", basis, unit, basis))
    few_rates = low + (high - low) * np.clip(nodes, 0.0, 1.0)
    few_weights = weights[first:stop].sum() * vectors[0] ** 2
    return (
        np.concatenate([rates[:first], few_rates, rates[stop:]]),
        np.concatenate([weights[:first], few_weights, weights[stop:]]),
    )
