"""The error of an Euler scheme in closed form, free of cancellation.

A coefficient is u = Φ u(0) + ∫ f(s) dL(t - s). The equation has f(s) = b exp(-rs), and a
scheme holds f constant within each step. The differences are found first and squared then,
since the squares themselves would agree in all their digits.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from sphxr.equations.base import modes_of
from sphxr.equations.modes import Decay, mean_decay
from sphxr.simulate.schemes.euler import EulerRule
from sphxr.theory.error_measure import ErrorMeasure
from sphxr.theory.initial_value_problem import InitialValueProblem

_SMALL = 0.1
# Taylor series, highest power first: (x - log(1 + x)) / x², (exp(-x) - 1 + x) / x², and in
# x², ((x/2) coth(x/2) - 1) / x².
_LOG = [(-1) ** k / (k + 2) for k in range(16, -1, -1)]
_EXP = [(-1) ** k / math.factorial(k + 2) for k in range(10, -1, -1)]
_COTH = [1 / 47900160, -1 / 1209600, 1 / 30240, -1 / 720, 1 / 12]


@dataclass(frozen=True, eq=False)
class Gap:
    """By degree, how a reference f and a scheme g respond to one input."""

    mean: np.ndarray
    """∫ f."""
    bias: np.ndarray
    """∫ (f - g)."""
    square: np.ndarray
    """∫ (f - g)²."""
    excess: np.ndarray
    """∫ (f² - g²)."""


@dataclass(frozen=True, eq=False)
class Stepping:
    """One scheme over a whole run, in `count` equal steps."""

    rule: EulerRule
    length: float
    count: int

    @property
    def h(self) -> np.ndarray:
        return np.asarray(self.length / self.count)

    @property
    def degrees(self) -> np.ndarray:
        return np.arange(self.rule.modes.rates.size)

    def weights(self, ages: np.ndarray) -> np.ndarray:
        """Return g at times before the end that lie inside steps, as (degrees, ages)."""
        later, which = np.unique(np.minimum(ages // self.h, self.count - 1), return_inverse=True)
        l = self.degrees[:, None]
        return (self.rule.gain(l, self.h) * self.rule.power(l, self.h, later))[:, which]

    def power(self, n: int) -> np.ndarray:
        """Return ξ^n."""
        return self.rule.power(self.degrees, self.h, np.asarray(n))

    def shortfall(self, n: int) -> np.ndarray:
        """Return exp(-rnh) - ξ^n."""
        x = self.rule.modes.rates * self.h
        small = np.clip(x, -_SMALL, _SMALL) * (1 if self.rule.backward else -1)
        drift = n * small**2 * np.polyval(_LOG, small) * (1 if self.rule.backward else -1)
        close = (np.abs(x) < _SMALL) & (np.abs(drift) < 1)
        exact = np.exp(-n * x)
        return np.where(close, -exact * np.expm1(np.clip(drift, -1, 1)), exact - self.power(n))


def stepping(ivp: InitialValueProblem, lmax: int, backward: bool, count: int) -> Stepping:
    """Return a scheme for the problem, if it is stable."""
    modes = modes_of(ivp.equation, np.arange(lmax + 1), ivp.dimension)
    assert isinstance(modes, Decay)
    scheme = Stepping(EulerRule(modes, backward), float(ivp.line.elapsed[0]), count)
    scheme.rule.check_stability(float(scheme.h))
    return scheme


def scatter(x: np.ndarray) -> np.ndarray:
    """Return the variance of exp(-xs) for s uniform in [0, 1]."""
    square, mean = np.minimum(np.abs(x), _SMALL) ** 2, mean_decay(x)
    series = mean**2 * square * np.polyval(_COTH, square)
    return np.where(np.abs(x) < _SMALL, series, mean_decay(2 * x) - mean**2)


def common_grid(counts: list[int]) -> np.ndarray:
    """Return the ends of the steps of all schemes, as fractions of the run."""
    return np.unique(np.concatenate([np.arange(1, count + 1) / count for count in counts]))


def error_contributions(
    ivp: InitialValueProblem, scheme: Stepping
) -> tuple[np.ndarray, np.ndarray]:
    """Return what the variances and the means add to the squared strong error, by input."""
    gaps = _gaps(ivp, scheme, None)
    squares, biases = [gap.square[:, None] for gap in gaps], [gap.bias[:, None] for gap in gaps]
    return ivp.by_input(scheme.degrees, squares, biases)


def error_of(
    ivp: InitialValueProblem, scheme: Stepping, finer: Stepping | None, measure: ErrorMeasure
) -> float:
    """Return the closed form of the error, against the exact solution or a `finer` scheme."""
    gaps = _gaps(ivp, scheme, finer)
    l, biases = scheme.degrees, [gap.bias[:, None] for gap in gaps]
    if measure.power == 2:
        total = ivp.inner_means(l, biases, [(2 * g.mean - g.bias)[:, None] for g in gaps])
        total += ivp.sum_variances(l, [gap.excess[:, None] for gap in gaps])
        return abs(float(total.sum()))
    total = ivp.inner_means(l, biases)
    if measure.kind != "mean":
        total += ivp.sum_variances(l, [gap.square[:, None] for gap in gaps])
    return math.sqrt(total.sum())


def _gaps(ivp: InitialValueProblem, scheme: Stepping, finer: Stepping | None) -> list[Gap]:
    gaps = []
    for source in ivp.inputs:
        since = max(float(ivp.since(source)[0]), 0.0)
        if source.term is None:
            gaps.append(_initial_gap(scheme, finer))
        else:
            gaps.append(_exact_gap(scheme, since) if finer is None else _gap(scheme, finer, since))
    return gaps


def _initial_gap(scheme: Stepping, finer: Stepping | None) -> Gap:
    left, bias = np.exp(-scheme.rule.modes.rates * scheme.length), scheme.shortfall(scheme.count)
    if finer is not None:
        left, bias = finer.power(finer.count), bias - finer.shortfall(finer.count)
    return Gap(left, bias, bias**2, bias * (2 * left - bias))


def _exact_gap(scheme: Stepping, since: float) -> Gap:
    """Sum over the steps, counted back from the end, with the noise on for the time `since`.

    In step j, f has the mean p_j = p_0 exp(-rjh) and exceeds g by d_j on average. The pair
    obeys a linear recursion, so its sums double in length from one pass to the next.
    """
    rule, h = scheme.rule, float(scheme.h)
    rates, gains = rule.modes.rates, rule.modes.gains
    whole, part = (scheme.count, 0.0) if since >= scheme.length else divmod(since, h)
    first = _first_step(scheme, h)

    def over(n: int) -> np.ndarray:
        decay = np.exp(-rates * h * n)
        return np.array([[decay, 0 * decay], [scheme.shortfall(n), scheme.power(n)]])

    def moved(n: int, squares: np.ndarray) -> np.ndarray:
        return np.einsum("ijl,jkl,mkl->iml", over(n), squares, over(n))

    squares, n = np.zeros((2, 2, rates.size)), 0
    for bit in bin(int(whole))[2:]:
        squares, n = squares + moved(n, squares), 2 * n
        if bit == "1":
            squares, n = first[:, None] * first + moved(1, squares), n + 1
    p, d = np.einsum("ijl,jl->il", over(n), _first_step(scheme, part))

    within = h * scatter(rates * h) * n * mean_decay(2 * rates * h * n) / mean_decay(2 * rates * h)
    within += part * scatter(rates * part) * np.exp(-2 * rates * h * n)
    square = h * squares[1, 1] + part * d**2
    cross = h * squares[0, 1] + part * p * d
    # Over whole steps both f and g integrate to (1 - what is left) / r.
    bias = part * d - scheme.shortfall(n) / np.where(rates == 0, 1, rates)
    mean = since * mean_decay(rates * since)
    excess = within + 2 * cross - square
    return Gap(gains * mean, gains * bias, gains**2 * (within + square), gains**2 * excess)


def _first_step(scheme: Stepping, span: float) -> np.ndarray:
    """Return the means of f and of f - g over the last `span` of a step, for b = 1."""
    rule = scheme.rule
    x, step = rule.modes.rates * span, rule.modes.rates * scheme.h
    mean = mean_decay(x)
    direct = mean - (rule.factor(scheme.degrees, scheme.h) if rule.backward else 1)
    series = -x * np.polyval(_EXP, np.clip(x, -_SMALL, _SMALL))
    series += rule.loss(scheme.degrees, scheme.h) if rule.backward else 0
    return np.array([mean, np.where(np.abs(step) < _SMALL, series, direct)])


def _gap(scheme: Stepping, finer: Stepping, since: float) -> Gap:
    """Sum over the stretches on which both schemes are constant."""
    edges = np.append(0, common_grid([scheme.count, finer.count])) * scheme.length
    ages, widths = (edges[1:] + edges[:-1]) / 2, np.diff(np.minimum(edges, since))
    sums = np.zeros((4, scheme.degrees.size))
    block = max(1, 2**19 // scheme.degrees.size)
    for first in range(0, ages.size, block):
        span = slice(first, first + block)
        f = finer.weights(ages[span])
        d = f - scheme.weights(ages[span])
        sums += np.array([f, d, d * d, d * (2 * f - d)]) @ widths[span]
    return Gap(*sums)
