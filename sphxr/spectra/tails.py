"""Sums of slowly converging series over all degrees past a given one.

The first terms are added one by one. Gregory's formula turns the rest into an integral,
taken on panels that double in width until the terms follow a pure power of l, whose
integral to infinity is known.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy.special import erfc

from sphxr.core import Floats

Weight = Callable[[Floats], Floats]
"""A function of real degrees."""

_DIRECT_TERMS = 512
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
# Σ f(N + k) = ∫ f from N, plus these times the forward differences of f at N.
_GREGORY = (1 / 2, -1 / 12, 1 / 24, -19 / 720, 3 / 160, -863 / 60480, 275 / 24192)


def tail_sum(term: Weight, after: int, *, excess: float | None = None, far: float = 1e18) -> float:
    """Return the sum of `term(l)` over the integers l > `after`, or inf if it diverges.

    `term` maps a 1-D float array to one of the same length. Past the first 512 terms it
    is called at fractional l, and must be smooth there: no oscillation, one sign in the
    end. By l = `far` it must have vanished or have settled to l^-(1 + excess). `excess`
    is measured there unless it is given.
    """
    start = float(after + 1 + _DIRECT_TERMS)
    doublings = math.ceil(math.log2(max(far, 2.0**20 * start) / 64))
    edges = start + np.append(0.0, 64 * 2.0 ** np.arange(doublings + 1))
    nodes, weights = gauss_panels(edges)
    with np.errstate(all="ignore"):
        first = term(after + 1 + np.arange(_DIRECT_TERMS + len(_GREGORY), dtype=np.float64))
        panels = (term(nodes.ravel()).reshape(nodes.shape) * weights).sum(axis=1)
        at_edges = term(edges)

    # A factor of the term may overflow long after the product has settled.
    usable = int(np.cumprod(np.isfinite(panels) & np.isfinite(at_edges[1:])).sum())
    if np.isnan(first).any():
        raise ValueError(f"the series is NaN at l = {after + 1 + np.isnan(first).argmax()}")
    if usable < 4 or np.isinf(first).any():
        return math.inf
    ends = [c * np.diff(first[_DIRECT_TERMS:], k)[0] for k, c in enumerate(_GREGORY)]
    total = math.fsum([*first[:_DIRECT_TERMS], *ends, *panels[:usable]])
    return total + _beyond(edges[: usable + 1], at_edges[: usable + 1], total, excess)


def _beyond(edges: Floats, values: Floats, total: float, excess: float | None) -> float:
    """Return the integral from the last edge to infinity."""
    moment = float(edges[-1]) * float(values[-1])
    if moment == 0 or (excess is None and abs(moment) < 1e-25 * abs(total)):
        return 0.0
    if excess is None:
        with np.errstate(all="ignore"):
            slopes = -np.diff(np.log(np.abs(values[-4:]))) / np.diff(np.log(edges[-4:]))
        excess, drift = float(slopes[-1] - 1), float(np.ptp(slopes))
        if not excess > 1e-9:
            return math.copysign(math.inf, moment)
        if abs(moment) * drift / excess**3 > 1e-6 * abs(total + moment / excess):
            raise ValueError(
                "the series diverges, or converges too slowly to be summed: its terms follow "
                f"no power of l even at l = {edges[-1]:.0e}; stop it at a finite degree"
            )
    return moment / excess if excess > 0 else math.copysign(math.inf, moment)


def gauss_panels(edges: Floats) -> tuple[Floats, Floats]:
    """Return Gauss-Legendre nodes and weights, with a row for each interval."""
    half = np.diff(edges)[:, None] / 2
    return edges[:-1, None] + half * (1 + _NODES), half * _WEIGHTS


def window(x: Floats) -> Floats:
    """Return a smooth step from 1 at x ≤ 0 to 0 at x ≥ 1, both to rounding."""
    return erfc(12 * (x - 0.5)) / 2


def log_multiplicity(l: Floats, dimension: int) -> Floats:
    """Return log h(l), which stays finite far out on spheres of high dimension."""
    if dimension == 1:
        return np.where(l == 0, 0.0, math.log(2))
    total = np.log1p(2 * l / (dimension - 1))
    for k in range(1, dimension - 1):
        total += np.log1p(l / k)
    return total
