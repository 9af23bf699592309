"""Forward and backward Euler-Maruyama, as a system with a rational propagator.

A substep is u ← ξ u + ξ^δ b ΔL. Forward has ξ = 1 - r h and δ = 0; backward has
ξ = 1 / (1 + r h) and δ = 1. Substeps are summed in a kernel, and never stored.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from sphxr.core import limits
from sphxr.core.layout import Layout
from sphxr.linear.by_degree import ByDegree, DegreeResponse, Substeps, propagate
from sphxr.linear.knots import Pieces
from sphxr.linear.matrices import mean_decay
from sphxr.linear.system import LinearSystem, Span, Transition

_SLACK = 1e-9  # rounding in the times must not add a substep
_AT_ONCE = 1024  # substeps


def substep_counts(lengths: np.ndarray, dt: float | None, name: str = "dt") -> np.ndarray:
    """Return the number of equal substeps, none longer than dt, in each step."""
    if dt is None:
        return np.ones(np.shape(lengths), np.int64)
    counts = np.maximum(np.ceil(lengths / dt * (1 - _SLACK)), 1)
    limits.substep_count(counts.max(), name)
    return counts.astype(np.int64)


@dataclass(frozen=True, eq=False)
class Euler(LinearSystem):
    """`Decay` in substeps no longer than `dt`. Degrees `index` and substeps `h` broadcast."""

    rates: np.ndarray
    gains: np.ndarray
    backward: bool = False
    dt: float | None = None

    @classmethod
    def of(cls, system: ByDegree, backward: bool, dt: float | None = None) -> Euler:
        """Return the scheme for a system of one real entry."""
        rates, gains = -system.drift[:, 0, 0], system.noise_input[:, 0, 0]
        return cls(rates, gains, backward, dt, feeds=system.feeds)

    def transition(self, step: ArrayLike, active: Sequence[ArrayLike] | None = None) -> Transition:
        """Return it as (steps, degrees, ...), for noises of unit variance in each degree."""
        lengths, layout = np.atleast_1d(step), Layout(self.rates.size - 1, 1)
        counts, l = self.counts(lengths)[:, None], layout.degrees
        h = lengths[:, None] / counts
        self.check_stability(float(h.max()))
        log_square = -2 * self.log_power(l, h, np.ones_like(counts))
        means, covariances = [], []
        for on in [lengths] * len(self.feeds) if active is None else active:
            response = self.response(0, Span(layout, counts[:, 0], lengths, np.atleast_1d(on)))
            plan = response.substeps
            whole, part = plan.whole[:, None], plan.part[:, None]
            squares = whole * mean_decay(whole * log_square) / mean_decay(log_square)
            total = h * squares + part * self.power(l, h, whole) ** 2
            means.append(response.steady)
            covariances.append(plan.gain**2 * total[..., None, None])
        change = (-self.loss(l, h) * self.geometric(l, h, counts))[..., None, None]
        return Transition(self.propagator(l, lengths[:, None]), (*covariances,), (*means,), change)

    def response(self, noise: int, span: Span) -> EulerResponse:
        return EulerResponse(span, self)

    def propagate(self, block: np.ndarray, x: np.ndarray, span: Span) -> None:
        propagate(block, x, self.propagator, span)

    def counts(self, lengths: np.ndarray) -> np.ndarray:
        """Return the number of substeps in each step."""
        return substep_counts(lengths, self.dt)

    def loss(self, index: np.ndarray, h: np.ndarray) -> np.ndarray:
        """Return 1 - ξ."""
        x = self.rates[index] * h
        return x / (1 + x) if self.backward else x

    def factor(self, index: np.ndarray, h: np.ndarray) -> np.ndarray:
        """Return ξ."""
        x = self.rates[index] * h
        return 1 / (1 + x) if self.backward else 1 - x

    def gain(self, index: np.ndarray, h: np.ndarray) -> np.ndarray:
        """Return the factor of ΔL."""
        factor = self.factor(index, h)
        return self.gains[index] * (factor if self.backward else np.ones_like(factor))

    def power(self, index: np.ndarray, h: np.ndarray, n: np.ndarray) -> np.ndarray:
        """Return ξ^n."""
        factor = self.factor(index, h)
        sign = np.where((factor < 0) & (n % 2 == 1), -1.0, 1.0)
        return np.where(n == 1, factor, sign * np.exp(self.log_power(index, h, n)))

    def log_power(self, index: np.ndarray, h: np.ndarray, n: np.ndarray) -> np.ndarray:
        """Return the logarithm of |ξ|^n."""
        x = self.rates[index] * h
        with np.errstate(divide="ignore"):
            log = -np.log1p(x) if self.backward else np.log1p(np.where(x < 1, -x, x - 2))
        return n * np.maximum(log, -800.0)  # ξ = 0 must still have ξ^0 = 1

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
        rates = self.rates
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


@dataclass(frozen=True, eq=False)
class EulerResponse(DegreeResponse):
    """The response of the scheme: a jump counts with the substep it falls in."""

    rule: Euler

    def impulse(self, step: np.ndarray, degree: np.ndarray, lag: np.ndarray) -> np.ndarray:
        h = self.substeps.widths[step]
        later = np.minimum(lag // h, self.substeps.counts[step] - 1)
        return (self.rule.gain(degree, h) * self.rule.power(degree, h, later))[..., None]

    def phi(self, pieces: Pieces) -> np.ndarray:
        # Each substep takes the forcing's integral over it as its ΔL.
        rule, degrees = self.rule, self.span.layout.degrees
        substeps = self.substeps.widths[pieces.steps]
        phi = np.zeros((2, substeps.size, degrees.size))
        for i, (h, width, lag) in enumerate(zip(substeps, pieces.widths, pieces.lags, strict=True)):
            stop = math.ceil((lag + width) / h) if width else 0
            for first in range(int(lag / h), stop, _AT_ONCE):
                later = np.arange(first, min(first + _AT_ONCE, stop) + 1)[:, None]
                left = 1 - np.clip((later * h - lag) / width, 0, 1)
                effects = width * rule.gain(degrees, h) * rule.power(degrees, h, later[:-1])
                for power in (1, 2):
                    phi[power - 1, i] -= (effects * np.diff(left**power, axis=0)).sum(0) / power
        return phi[..., None]

    @cached_property
    def steady(self) -> np.ndarray:
        plan, rule, l = self.substeps, self.rule, self.span.layout.degrees
        h, whole, part = plan.widths[:, None], plan.whole[:, None], plan.part[:, None]
        total = h * rule.geometric(l, h, whole) + part * rule.power(l, h, whole)
        return plan.gain[..., 0] * total[..., None]

    @cached_property
    def substeps(self) -> Substeps:
        lengths, active = self.span.lengths, self.span.active
        counts = self.rule.counts(lengths)
        widths = lengths / counts
        whole, part = np.divmod(active, np.where(widths > 0, widths, 1))
        throughout = (active > 0) & ((active == lengths) | (whole >= counts))
        degrees, h = self.span.layout.degrees, widths[:, None]
        return Substeps(
            counts=counts,
            widths=widths,
            whole=np.where(throughout, counts, whole).astype(np.int64),
            part=np.where(throughout, 0.0, part),
            carry=self.rule.factor(degrees, h),
            gain=self.rule.gain(degrees, h)[..., None, None],
        )


def increments(span: Span) -> EulerResponse:
    """Return the response of du = dL: the increments of a noise itself."""
    ones = np.ones(span.layout.lmax + 1)
    return EulerResponse(span, Euler(0 * ones, ones))
