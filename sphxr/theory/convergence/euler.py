"""The error of an Euler scheme: in closed form, and by runs on one realisation of the noise.

A coefficient is u = Φ u(0) + ∫ f(s) dL(t - s). The equation has f(s) = b exp(-rs), and a
scheme holds f constant within each step. The differences are found first and squared then,
since the squares themselves would agree in all their digits.

Jumps have the same times and sizes under every method, so those runs are coupled as they are.
Other noises are drawn on the steps of all schemes together, as `noise.path` draws them, and each
scheme weighs those increments. The exact solution is their conditional mean plus an independent
Gaussian for what happens within the finest steps.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sphxr.core.layout import Layout
from sphxr.equations.heat import Heat
from sphxr.equations.terms import model_of
from sphxr.labels.timeline import timeline
from sphxr.lazy.schedulers import load
from sphxr.linear.euler import Euler, increments
from sphxr.linear.matrices import mean_decay
from sphxr.linear.system import Span
from sphxr.noise.base import Drive
from sphxr.random.stream import Stream, normals
from sphxr.simulate.discretisation import discretise
from sphxr.simulate.ensemble import ensemble
from sphxr.simulate.problem import EULER, InitialValueProblem
from sphxr.simulate.run import Run
from sphxr.theory.convergence.monte_carlo import Batch, Runs, in_blocks, rows_per_block, solution
from sphxr.theory.convergence.study import ErrorMeasure
from sphxr.theory.superposition import Superposition

_MAX_DRAWS = 10**12
_LEAST_STEPS_PER_BLOCK = 32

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

    rule: Euler
    length: float
    count: int

    @property
    def h(self) -> np.ndarray:
        return np.asarray(self.length / self.count)

    @property
    def degrees(self) -> np.ndarray:
        return np.arange(self.rule.rates.size)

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
        x = self.rule.rates * self.h
        small = np.clip(x, -_SMALL, _SMALL) * (1 if self.rule.backward else -1)
        drift = n * small**2 * np.polyval(_LOG, small) * (1 if self.rule.backward else -1)
        close = (np.abs(x) < _SMALL) & (np.abs(drift) < 1)
        exact = np.exp(-n * x)
        return np.where(close, -exact * np.expm1(np.clip(drift, -1, 1)), exact - self.power(n))


def stepping(ivp: Superposition, lmax: int, count: int) -> Stepping:
    """Return the problem's scheme in so many steps, if it is stable."""
    rule = Euler.of(ivp.system(np.arange(lmax + 1)), ivp.problem.method == "backward-euler")
    scheme = Stepping(rule, float(ivp.line.elapsed[0]), count)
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


def error_contributions(ivp: Superposition, scheme: Stepping) -> tuple[np.ndarray, np.ndarray]:
    """Return what the variances and the means add to the squared strong error, by input."""
    gaps = _gaps(ivp, scheme, None)
    squares, biases = [gap.square[:, None] for gap in gaps], [gap.bias[:, None] for gap in gaps]
    return ivp.by_input(scheme.degrees, squares, biases)


def error_of(
    ivp: Superposition, scheme: Stepping, finer: Stepping | None, measure: ErrorMeasure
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


def _gaps(ivp: Superposition, scheme: Stepping, finer: Stepping | None) -> list[Gap]:
    gaps = []
    for source in ivp.inputs:
        since = max(float(ivp.since(source)[0]), 0.0)
        if source.drive is None:
            gaps.append(_initial_gap(scheme, finer))
        else:
            gaps.append(_exact_gap(scheme, since) if finer is None else _gap(scheme, finer, since))
    return gaps


def _initial_gap(scheme: Stepping, finer: Stepping | None) -> Gap:
    left, bias = np.exp(-scheme.rule.rates * scheme.length), scheme.shortfall(scheme.count)
    if finer is not None:
        left, bias = finer.power(finer.count), bias - finer.shortfall(finer.count)
    return Gap(left, bias, bias**2, bias * (2 * left - bias))


def _exact_gap(scheme: Stepping, since: float) -> Gap:
    """Sum over the steps, counted back from the end, with the noise on for the time `since`.

    In step j, f has the mean p_j = p_0 exp(-rjh) and exceeds g by d_j on average. The pair
    obeys a linear recursion, so its sums double in length from one pass to the next.
    """
    rule, h = scheme.rule, float(scheme.h)
    rates, gains = rule.rates, rule.gains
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
    x, step = rule.rates * span, rule.rates * scheme.h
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


def coupled_runs(
    ivp: Superposition,
    schemes: Sequence[Stepping],
    finer: Stepping | None,
    labels: np.ndarray,
    seed: int,
) -> Iterator[Batch]:
    """Yield all schemes beside the exact solution, or beside a `finer` one of the highest lmax."""
    layouts = [Layout(scheme.degrees.size - 1, ivp.dimension) for scheme in schemes]
    top = max(layouts, key=lambda layout: layout.lmax)
    driven = [p for p in ivp.inputs if p.drive and p.drive.is_random and not p.drive.has_jumps]
    others = tuple(p.drive for p in ivp.inputs if p.drive is not None and p not in driven)
    # From here on time is a number that counts from the start.
    length = schemes[0].length
    drives = tuple(
        replace(p.drive, onset=length - float(ivp.since(p)[0])) for p in driven if p.drive
    )
    path = _Path(drives, top, schemes, finer, seed, labels.size) if drives else None
    plans = [replace(ivp.problem, drives=others, dt=float(x.h)) for x in (finer, *schemes) if x]
    plans = plans if finer else [replace(plans[0], method="exact", dt=None), *plans]

    rows = rows_per_block(top.size * max(len(plans), _LEAST_STEPS_PER_BLOCK if path else 0))
    for some in in_blocks(labels, rows):
        runs = [np.zeros((some.size, 1, layout.size)) for layout in (top, *layouts)]
        if len(driven) < len(ivp.inputs):
            levels = zip(plans, (top, *layouts), strict=True)
            lazy = [solution(ivp, Run(*level, seed, some, {"sample": -1})) for level in levels]
            runs = load(lazy, "stepping")
        if path is not None:
            sums = path.sums(some)
            runs = [run + sums[i, :, None, : run.shape[-1]] for i, run in enumerate(runs)]
        pairs = zip(runs[1:], layouts, strict=True)
        yield Runs([(runs[0][..., : layout.size], run, layout) for run, layout in pairs])


class _Path:
    """Noises with a draw in every step, and what the reference and the schemes make of them."""

    def __init__(
        self,
        drives: tuple[Drive, ...],
        layout: Layout,
        schemes: Sequence[Stepping],
        finer: Stepping | None,
        seed: int,
        members: int,
    ) -> None:
        self.layout, self.schemes, self.finer = layout, schemes, finer
        counts = [scheme.count for scheme in (*schemes, finer) if scheme is not None]
        if (draws := max(counts) * layout.size * members) > _MAX_DRAWS:
            raise ValueError(
                f"this study takes {draws:.3g} random numbers, past the limit of "
                f"{_MAX_DRAWS:.0e}; use larger steps or a lower lmax, or leave samples= out "
                "for the closed form"
            )
        line = timeline(common_grid(counts) * schemes[0].length)
        problem = InitialValueProblem(model_of(Heat(0)), drives, line, method=EULER[0])
        self.run, (posed, _) = Run(problem, layout, seed), discretise(problem, layout)
        self.steps, self.sources = posed.steps, posed.sources
        self.rule = max(schemes, key=lambda scheme: scheme.degrees.size).rule

    def sums(self, labels: np.ndarray) -> np.ndarray:
        """Return the reference and then each scheme, from zero: (runs, members, size)."""
        layout, rows, steps = self.layout, ensemble(labels), self.steps
        sums = np.zeros((1 + len(self.schemes), labels.size, layout.size))
        length = rows_per_block(max(sums[0].size, len(sums) * (layout.lmax + 1)))
        offsets, keys = layout.offsets, self.run.keys(rows)
        for index, (source, active) in enumerate(zip(self.sources, steps.active, strict=True)):
            unseen = np.zeros(layout.lmax + 1)
            for first in range(0, active.size, length):
                span = slice(first, min(first + length, active.size))
                block = np.zeros((span.stop - first, labels.size, 1, layout.size))
                own = Span(layout, np.array(steps.numbers[span]), steps.lengths[span], active[span])
                source.add_to(block, increments(own), keys[index])
                weights, variance = self._weights(span, active[span])
                unseen += variance
                for l, of_degree in enumerate(weights):
                    orders = slice(offsets[l], offsets[l + 1])
                    by_member = block[:, :, 0, orders].swapaxes(0, 1)
                    sums[..., orders] += (of_degree @ by_member).swapaxes(0, 1)
            if self.finer is None:
                within = rows.keys(Stream(self.run.seed, f"within steps/{index}"))
                size = source.amplitudes.packed(layout) * layout.spread(np.sqrt(unseen))
                sums[0] += size * normals(within, layout.size)
        return sums

    def _weights(self, span: slice, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the increments' weights (degrees, runs, steps), and the variance they miss."""
        ages = self.steps.elapsed[-1] - self.steps.elapsed[span]
        middles = ages + self.steps.lengths[span] / 2
        weights = np.zeros((self.layout.lmax + 1, 1 + len(self.schemes), ages.size))
        for index, scheme in enumerate(self.schemes, 1):
            weights[: scheme.degrees.size, index] = scheme.weights(middles)
        if self.finer is not None:
            weights[:, 0] = self.finer.weights(middles)
            return weights, np.zeros(len(weights))
        rates = self.rule.rates[:, None]
        left = self.rule.gains[:, None] * np.exp(-rates * ages)
        weights[:, 0] = left * mean_decay(rates * active)
        return weights, (left**2 * scatter(rates * active)) @ active
