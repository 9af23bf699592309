"""Forward and backward Euler-Maruyama: u ← ξ u + ξ^δ ΔL.

Forward has ξ = 1 - r h and δ = 0; backward has ξ = 1 / (1 + r h) and δ = 1.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sphxr.core import limits
from sphxr.equations.modes import Decay
from sphxr.noise.source import Response, Substeps
from sphxr.simulate.schemes.base import InitialValueProblem
from sphxr.simulate.schemes.markov import MarkovScheme, Operator, Span

_SLACK = 1e-9  # rounding in the times must not add a substep
_AT_ONCE = 1024  # substeps


def substep_counts(lengths: np.ndarray, dt: float | None) -> np.ndarray:
    """Return the number of equal substeps, none longer than dt, in each step."""
    if dt is None:
        return np.ones(np.shape(lengths), np.int64)
    counts = np.maximum(np.ceil(lengths / dt * (1 - _SLACK)), 1)
    limits.substep_count(counts.max())
    return counts.astype(np.int64)


@dataclass(frozen=True, eq=False)
class EulerRule:
    """The factors of one scheme. Degrees `index` and substeps `h` broadcast."""

    modes: Decay
    backward: bool
    dt: float | None = None

    def counts(self, lengths: np.ndarray) -> np.ndarray:
        """Return the number of substeps in each step."""
        return substep_counts(lengths, self.dt)

    def loss(self, index: np.ndarray, h: np.ndarray) -> np.ndarray:
        """Return 1 - ξ."""
        x = self.modes.rates[index] * h
        return x / (1 + x) if self.backward else x

    def factor(self, index: np.ndarray, h: np.ndarray) -> np.ndarray:
        """Return ξ."""
        x = self.modes.rates[index] * h
        return 1 / (1 + x) if self.backward else 1 - x

    def gain(self, index: np.ndarray, h: np.ndarray) -> np.ndarray:
        """Return the factor of ΔL."""
        factor = self.factor(index, h)
        return self.modes.gains[index] * (factor if self.backward else np.ones_like(factor))

    def power(self, index: np.ndarray, h: np.ndarray, n: np.ndarray) -> np.ndarray:
        """Return ξ^n."""
        factor = self.factor(index, h)
        sign = np.where((factor < 0) & (n % 2 == 1), -1.0, 1.0)
        return np.where(n == 1, factor, sign * np.exp(self.log_power(index, h, n)))

    def propagator(self, index: np.ndarray, length: np.ndarray) -> np.ndarray:
        """Return the factor over all substeps of a step of that `length`: (..., 1, 1)."""
        counts = self.counts(length)
        return self.power(index, length / counts, counts)[..., None, None]

    def geometric(self, index: np.ndarray, h: np.ndarray, n: np.ndarray) -> np.ndarray:
        """Return 1 + ξ + ... + ξ^(n-1)."""
        loss = self.loss(index, h)
        lost = np.where(
            loss < 1, -np.expm1(self.log_power(index, h, n)), 1 - self.power(index, h, n)
        )
        return np.where(loss == 0, n, lost / np.where(loss == 0, 1, loss))

    def check_stability(self, h: float) -> None:
        """Refuse a substep on which the scheme blows up."""
        rates = self.modes.rates
        if self.backward and -rates.min() * h >= 1:
            raise ValueError(
                f"backward Euler is singular for a step of {h:g}, as l = {rates.argmin()} grows "
                f"at the rate {-rates.min():g}; use dt below {-1 / rates.min():g}"
            )
        if not self.backward and rates.max() * h > 2 * (1 + 10 * _SLACK):
            unit = 10.0 ** (math.floor(math.log10(2 / rates.max())) - 5)
            largest = math.floor(2 / rates.max() / unit + 1e-6) * unit
            raise ValueError(
                f"forward Euler is unstable for a step of {h:g}, as l = {rates.argmax()} decays "
                f"at the rate {rates.max():g}; the largest dt that works is {largest:.6g}. "
                "Or use method='backward-euler' or 'exact', or a lower lmax"
            )

    def log_power(self, index: np.ndarray, h: np.ndarray, n: np.ndarray) -> np.ndarray:
        x = self.modes.rates[index] * h
        with np.errstate(divide="ignore"):
            log = -np.log1p(x) if self.backward else np.log1p(np.where(x < 1, -x, x - 2))
        return n * np.maximum(log, -800.0)  # ξ = 0 must still have ξ^0 = 1


class EulerScheme(MarkovScheme):
    """Euler substeps between the output times. They are summed in a kernel, never stored."""

    def __init__(
        self, initial_value_problem: InitialValueProblem, backward: bool, dt: float | None = None
    ) -> None:
        super().__init__(initial_value_problem)
        assert isinstance(self.modes, Decay)
        self.rule = EulerRule(self.modes, backward, dt)
        counts = self.rule.counts(self.steps.lengths)
        self.rule.check_stability(float((self.steps.lengths / counts).max()))
        self.effort = max(1.0, counts.mean() / 8)  # a substep moves no memory

    @property
    def propagator(self) -> Operator:
        return self.rule.propagator

    def response(self, span: slice, active: np.ndarray) -> Response:
        numbers, lengths = np.array(self.steps.numbers[span]), self.steps.lengths[span]
        return EulerResponse(self.layout, numbers, lengths, active, self.rule)

    def ramps(self, lengths: np.ndarray, widths: np.ndarray, lags: np.ndarray) -> np.ndarray:
        # Each substep takes the forcing's integral over it as its ΔL.
        rule, degrees, counts = self.rule, self.layout.degrees, self.rule.counts(lengths)
        ramps = np.zeros((widths.size, degrees.size, 2))
        for ramp, h, width, lag in zip(ramps, lengths / counts, widths, lags, strict=True):
            stop = math.ceil((lag + width) / h) if width else 0
            for first in range(int(lag / h), stop, _AT_ONCE):
                later = np.arange(first, min(first + _AT_ONCE, stop) + 1)[:, None]
                left = 1 - np.clip((later * h - lag) / width, 0, 1)
                effects = width * rule.gain(degrees, h) * rule.power(degrees, h, later[:-1])
                for power in (1, 2):
                    ramp[:, power - 1] -= (effects * np.diff(left**power, axis=0)).sum(0) / power
        return ramps[..., None]


class DrivenScheme(EulerScheme):
    """Euler steps along a stored path, whose values (steps, rows, size) are the one input."""

    def start(self, initial: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return initial, np.zeros((initial.shape[0], initial.shape[2]))

    def advance(  # type: ignore[override]
        self, state: tuple[np.ndarray, np.ndarray], span: slice, inputs: Sequence[np.ndarray]
    ) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
        (values, before), (path,) = state, inputs
        path = np.broadcast_to(path, (len(path), *before.shape))
        lengths = self.steps.lengths[span, None]
        gains = self.rule.gain(self.layout.degrees, lengths) * (lengths > 0)
        block = np.diff(path, axis=0, prepend=before[None])
        block *= self.layout.spread(gains)[:, None]
        values, block = self.propagate(values, span, np.ascontiguousarray(block[:, :, None]))
        return (values, path[-1].copy()), block


@dataclass(frozen=True)
class EulerResponse(Span):
    """The response of the scheme: a jump counts with the substep it falls in."""

    rule: EulerRule

    def jump(self, step: np.ndarray, degree: np.ndarray, lag: np.ndarray) -> np.ndarray:
        counts = self.rule.counts(self.lengths)
        h = (self.lengths / counts)[step]
        later = np.minimum(lag // h, counts[step] - 1)
        return (self.rule.gain(degree, h) * self.rule.power(degree, h, later))[..., None]

    def steady(self) -> np.ndarray:
        plan, degrees = self.substeps(), self.layout.degrees
        h, whole, part = plan.widths[:, None], plan.whole[:, None], plan.part[:, None]
        total = h * self.rule.geometric(degrees, h, whole) + part * self.rule.power(
            degrees, h, whole
        )
        return plan.gain[..., 0] * total[..., None]

    def substeps(self) -> Substeps:
        counts = self.rule.counts(self.lengths)
        widths = self.lengths / counts
        whole, part = np.divmod(self.active, np.where(widths > 0, widths, 1))
        throughout = (self.active > 0) & ((self.active == self.lengths) | (whole >= counts))
        degrees, h = self.layout.degrees, widths[:, None]
        return Substeps(
            counts=counts,
            widths=widths,
            whole=np.where(throughout, counts, whole).astype(np.int64),
            part=np.where(throughout, 0.0, part),
            carry=self.rule.factor(degrees, h),
            gain=self.rule.gain(degrees, h)[..., None, None],
        )
