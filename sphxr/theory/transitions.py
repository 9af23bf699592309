"""What an equation without memory does to the mean and covariance over a stretch of time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sphxr.core.layout import Layout
from sphxr.equations import Equation
from sphxr.equations.base import modes_of, tabulate
from sphxr.equations.modes import Decay, MatrixModes, Modes, Spiral, mean_decay
from sphxr.simulate.schemes.euler import EulerResponse, EulerRule


@dataclass(frozen=True, eq=False)
class Transition:
    """u ← Φ u + what each noise adds, over (times, degrees). A complex u is one entry."""

    propagator: np.ndarray
    """Φ: (times, degrees, k, k)."""
    change: np.ndarray
    """Φ - 1, without cancellation."""
    forced: list[np.ndarray]
    """For each noise, the response to a unit mean: (times, degrees, k)."""
    covariance: list[np.ndarray]
    """For each noise, the covariance that a unit variance adds: (times, degrees, k, k)."""

    def __getitem__(self, times: np.ndarray | slice) -> Transition:
        forced, covariance = [f[times] for f in self.forced], [c[times] for c in self.covariance]
        return Transition(self.propagator[times], self.change[times], forced, covariance)

    def then(self, later: Transition) -> Transition:
        """Return this scalar transition followed by another."""
        factor = later.propagator
        return Transition(
            factor * self.propagator,
            factor * self.change + later.change,
            [factor[..., 0] * a + b for a, b in zip(self.forced, later.forced, strict=True)],
            [factor**2 * a + b for a, b in zip(self.covariance, later.covariance, strict=True)],
        )


def exact_transition(
    equation: Equation,
    l: np.ndarray,
    dimension: int,
    lengths: np.ndarray,
    active: list[np.ndarray],
    with_change: bool = False,
) -> Transition:
    """Return the equation's own transitions, with each noise on for the last `active` of them."""
    modes, index, h = modes_of(equation, l, dimension), np.arange(l.size), lengths[:, None]
    propagator = modes.propagator(index, h)
    integrals = [_integrals(modes, index, span[:, None]) for span in active]
    forced, covariance = [pair[0] for pair in integrals], [pair[1] for pair in integrals]
    if modes.is_complex:
        propagator = propagator[..., :1, :1] + 1j * propagator[..., 1:, :1]
        forced = [f[..., :1] + 1j * f[..., 1:] for f in forced]
        covariance = [c[..., :1, :1] + c[..., 1:, 1:] for c in covariance]
    change = propagator - np.eye(propagator.shape[-1])
    if with_change:
        times, degrees = np.nonzero(modes.speeds * h < 0.5)
        exponent = _drifts(equation, modes, l, dimension)[degrees] * lengths[times, None, None]
        change[times, degrees] = _expm1(exponent)
    return Transition(propagator, change, forced, covariance)


def _integrals(modes: Modes, index: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(modes, MatrixModes):  # one costly pass gives both
        return modes.integrals(index, h)
    return modes.forced(index, h), modes.covariance(index, h)


def _drifts(equation: Equation, modes: Modes, l: np.ndarray, dimension: int) -> np.ndarray:
    if isinstance(modes, Decay):
        return -modes.rates[:, None, None]
    if isinstance(modes, Spiral):
        return modes.drifts[:, None, None]
    return tabulate(equation, "drift", l.astype(np.float64), dimension, (modes.size, modes.size))


def _expm1(exponent: np.ndarray) -> np.ndarray:
    """Return exp(X) - 1 for matrices with small eigenvalues, by Taylor's series."""
    total = np.zeros_like(exponent)
    for order in range(16 + exponent.shape[-1], 0, -1):
        total = (exponent + exponent @ total) / order
    return total


def euler_transition(
    rule: EulerRule, layout: Layout, lengths: np.ndarray, active: list[np.ndarray]
) -> Transition:
    """Return the scheme's transitions, each in as many substeps as the sampler takes."""
    counts, l = rule.counts(lengths)[:, None], layout.degrees
    h = lengths[:, None] / counts
    rule.check_stability(float(h.max()))
    log_square = -2 * rule.log_power(l, h, np.ones_like(counts))
    forced, covariance = [], []
    for span in active:
        response = EulerResponse(layout, counts[:, 0], lengths, span, rule)
        plan = response.substeps()
        whole, part = plan.whole[:, None], plan.part[:, None]
        squares = whole * mean_decay(whole * log_square) / mean_decay(log_square)
        total = h * squares + part * rule.power(l, h, whole) ** 2
        forced.append(response.steady())
        covariance.append(plan.gain**2 * total[..., None, None])
    change = -rule.loss(l, h) * rule.geometric(l, h, counts)
    propagator = rule.power(l, h, counts)
    return Transition(propagator[..., None, None], change[..., None, None], forced, covariance)


def spanning(steps: Transition, first: np.ndarray, counts: np.ndarray) -> Transition:
    """Join `counts` scalar steps from each of `first` on. The last of `steps` does nothing."""
    nothing = len(steps.propagator) - 1
    joined = steps[np.full(first.size, nothing)]
    for bit in range(int(counts.max()).bit_length()):
        # Each entry of `steps` now spans 2^bit of the original ones.
        taken = counts & 1 << bit
        joined, first = joined.then(steps[np.where(taken, first, nothing)]), first + taken
        steps = steps.then(steps[np.minimum(np.arange(nothing + 1) + (1 << bit), nothing)])
    return joined
