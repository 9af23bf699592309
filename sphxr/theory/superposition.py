"""A linear problem as the sum of its responses to independent inputs, and the moments of each."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from sphxr.core import checks
from sphxr.core.layout import Layout
from sphxr.core.sphere import multiplicity
from sphxr.equations.base import Equation, tabulate
from sphxr.equations.fractional.diffusion import Memory
from sphxr.labels import times as clock
from sphxr.labels.timeline import Timeline
from sphxr.linear.by_degree import ByDegree
from sphxr.linear.euler import Euler
from sphxr.linear.system import Transition
from sphxr.noise.base import Drive
from sphxr.noise.laws import DegreeRange, Input, zero_wins
from sphxr.simulate.problem import EULER, InitialValueProblem
from sphxr.transforms.coefficients import MODE


@dataclass(frozen=True, eq=False)
class Superposition:
    """The solution of `problem` is the sum of its responses to the `inputs`."""

    problem: InitialValueProblem
    inputs: tuple[Input, ...]
    dimension: int

    @classmethod
    def of(
        cls, problem: InitialValueProblem, degrees: DegreeRange, drives: Iterable[Drive]
    ) -> Superposition:
        """Return the problem as driven by its initial values, and by some of its noises."""
        fields = problem.model.fields
        inputs = [degrees.initial(fields.index(name), x) for name, x in problem.initial.items()]
        return cls(problem, (*inputs, *(drive.law(degrees) for drive in drives)), degrees.dimension)

    @property
    def equation(self) -> Equation:
        return self.problem.model.equation

    @property
    def line(self) -> Timeline:
        return self.problem.timeline

    @property
    def drives(self) -> tuple[Drive, ...]:
        """The noises among the inputs."""
        return tuple(source.drive for source in self.inputs if source.drive is not None)

    @property
    def width(self) -> int:
        """The number of components; a complex number is one."""
        return len(self.problem.model.fields)

    def system(self, l: ArrayLike) -> ByDegree:
        """Return the linear part at the degrees `l`, with its noises."""
        system = self.problem.model.system(l, self.dimension)
        if not any(drive.partners for drive in self.drives):
            return system.fed(*(drive.input for drive in self.drives))
        # A part of a joint noise enters at several inputs at once, so each noise gets its own.
        gains = [_gain(system, source, np.asarray(l)) for source in self.inputs if source.drive]
        return ByDegree(system.drift, np.stack(gains, axis=-1)).fed(*range(len(gains)))

    def since(self, source: Input) -> np.ndarray:
        """Return for how long an input has acted at each time: negative before its onset."""
        line = self.line
        if source.drive is None or source.drive.onset is None:
            return line.elapsed
        since = clock.between(line.locate("onset", source.drive.onset), line.labels)
        return np.minimum(since, line.elapsed)

    def eigenvalues(self, l: np.ndarray) -> np.ndarray:
        """Return those of the drift, as (degrees, components)."""
        if self.equation.components:
            return np.linalg.eigvals(self.system(l).drift)
        return tabulate(self.equation, "drift", l, self.dimension, ())[:, None]

    def decay_rates(self, l: np.ndarray) -> np.ndarray:
        """Return the rate at which the most lasting state of each degree decays."""
        return -self.eigenvalues(l).real.max(axis=1)

    def driven_by(self, inputs: Iterable[Input]) -> Superposition:
        """Return the problem with these inputs in place of its own."""
        return replace(self, inputs=tuple(inputs))

    def loaded(self) -> Superposition:
        """Return the problem of a study, whose fields are single and in memory."""
        if not self.inputs:
            raise ValueError("there is nothing to study: pass initial= or noise=")
        inputs = []
        for source in self.inputs:
            if source.field is not None:
                if others := [d for d, n in source.field.sizes.items() if d != MODE and n != 1]:
                    raise ValueError(
                        f"a study takes one field, but {source.what} has the dim {others[0]!r}; "
                        "select one, or for a random initial field give its spectrum"
                    )
                field = xr.DataArray(source.field.values.ravel(), dims=MODE)
                if np.isfinite(source.variance):
                    checks.coefficients(field.data, source.what)
                source = replace(source, field=field)
            inputs.append(source)
        return self.driven_by(inputs)

    def variances(self, l: np.ndarray, factors: list[np.ndarray]) -> np.ndarray:
        """Return a coefficient's variance, from each input's factor (..., degrees, components)."""
        total = np.zeros((l.size, self.width))
        for source, factor in zip(self.inputs, factors, strict=True):
            with np.errstate(invalid="ignore"):
                powers = source.powers(l, self.dimension)[:, None] * factor
                total = total + zero_wins(source.variance, powers)
        return total

    def sum_variances(self, l: np.ndarray, factors: list[np.ndarray]) -> np.ndarray:
        """Return each degree's share of a mean squared norm, from factors of the variances."""
        return multiplicity(l, self.dimension)[:, None] * self.variances(l, factors)

    def shared_means(self, l: np.ndarray, factors: list[np.ndarray]) -> np.ndarray:
        """Return the mean that a degree's coefficients share, from factors as in `variances`."""
        means = (source.means(l, self.dimension)[:, None] for source in self.inputs)
        return sum(map(zero_wins, means, factors), np.zeros((l.size, self.width)))

    def by_input(
        self, l: np.ndarray, variances: list[np.ndarray], means: list[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return `sum_variances` and `inner_means` of each input alone, along a first axis."""
        alone = [self.driven_by([source]) for source in self.inputs]
        return (
            np.array([one.sum_variances(l, [f]) for one, f in zip(alone, variances, strict=True)]),
            np.array([one.inner_means(l, [f]) for one, f in zip(alone, means, strict=True)]),
        )

    def inner_means(
        self, l: np.ndarray, first: list[np.ndarray], second: list[np.ndarray] | None = None
    ) -> np.ndarray:
        """Return each degree's share of the inner product of two sums of the inputs' means."""
        last = min(max((source.field_lmax for source in self.inputs), default=-1), l.size - 1)
        layout = Layout(last, self.dimension) if last >= 0 and l[0] == 0 else None
        shared, packed = self._mean(l, first, layout)
        other, other_packed = (shared, packed) if second is None else self._mean(l, second, layout)
        total = multiplicity(l, self.dimension)[:, None] * (shared * other.conj()).real
        if layout is not None:
            total[: last + 1] = layout.sum_orders((packed * other_packed.conj()).real).T
        return total

    def _mean(
        self, l: np.ndarray, factors: list[np.ndarray], layout: Layout | None
    ) -> tuple[np.ndarray, np.ndarray]:
        shared = self.shared_means(l, factors)
        if layout is None:
            return shared, shared
        packed = layout.spread(shared[: layout.lmax + 1].T)
        for source, factor in zip(self.inputs, factors, strict=True):
            if source.field is not None:
                values = source.field.values[: layout.size]
                values = np.pad(values, (0, layout.size - values.size))
                packed = packed + zero_wins(layout.spread(factor[: layout.lmax + 1].T), values)
        return shared, packed


def _gain(system: ByDegree, source: Input, l: np.ndarray) -> np.ndarray:
    """Return the column of B for one noise, as (degrees, k)."""
    assert source.drive is not None
    if source.column is None or not source.drive.partners:
        return system.noise_input[..., source.drive.input]
    inputs = system.noise_input[..., list(source.drive.partners.values())]
    return np.einsum("lki,li->lk", inputs, source.column.take(l.astype(int), axis=0, mode="clip"))


@dataclass(frozen=True, eq=False)
class UnitMoments:
    """What one input, of unit mean and variance, gives a coefficient: (times, degrees, components).

    The last three need a lag.
    """

    mean: np.ndarray
    variance: np.ndarray
    covariance: np.ndarray | float = math.nan
    shift: np.ndarray | float = math.nan
    """The mean of u(t + lag) - u(t)."""
    spread: np.ndarray | float = math.nan
    """Its variance."""


def unit_moments(ivp: Superposition, l: np.ndarray, lag: float | None) -> list[UnitMoments]:
    """Return the moments under the problem's method. The exponential ones have the exact law."""
    return (_euler_moments if ivp.problem.method in EULER else exact_moments)(ivp, l, lag)


def exact_moments(ivp: Superposition, l: np.ndarray, lag: float | None = None) -> list[UnitMoments]:
    """Return the moments under the equation itself."""
    if memory := ivp.problem.model.memory:
        return _with_memory(ivp, memory, l, lag)
    system, elapsed, since = ivp.system(l), ivp.line.elapsed, _since(ivp)
    now = system.transition(elapsed, [np.maximum(s, 0) for s in since])
    ahead = None
    if lag is not None:
        active = [_active(s, lag) for s in since]
        # The lag does the same at every time, unless a noise sets in during it.
        times = slice(1) if all((a == a[0]).all() for a in active) else slice(None)
        lengths, active = np.full(elapsed.size, lag)[times], [a[times] for a in active]
        ahead = replace(system.transition(lengths, active), change=system.change(lengths))
    if system.is_complex:
        now, ahead = _as_complex(now), ahead and _as_complex(ahead)
    return _without_memory(ivp, now, ahead)


def _as_complex(real: Transition) -> Transition:
    """Return a transition of two entries as that of one complex number."""

    def number(matrix: np.ndarray) -> np.ndarray:
        return matrix[..., :1, :1] + 1j * matrix[..., 1:, :1]

    return Transition(
        number(real.propagator),
        tuple(c[..., :1, :1] + c[..., 1:, 1:] for c in real.covariances),
        tuple(mean[..., :1] + 1j * mean[..., 1:] for mean in real.means),
        None if real.change is None else number(real.change),
    )


def _euler_moments(ivp: Superposition, l: np.ndarray, lag: float | None) -> list[UnitMoments]:
    """Return the moments under a scheme. A lag steps through the output times that it spans."""
    rule = Euler.of(ivp.system(l), ivp.problem.method == "backward-euler", ivp.problem.dt)
    # One more step, of no length, stands for "no step".
    lengths, elapsed, since = np.append(ivp.line.lengths, 0.0), ivp.line.elapsed, _since(ivp)
    steps = rule.transition(lengths, [np.clip(np.append(s, 0.0), 0, lengths) for s in since])
    first = np.arange(elapsed.size)
    now = _spanning(steps, 0 * first, first + 1)
    if lag is None:
        return _without_memory(ivp, now, None)
    slack = 1e-9 * lag + 4 * np.spacing(elapsed[-1]) * (lag > 0)
    last = np.searchsorted(elapsed, elapsed + lag + slack, side="right") - 1
    ahead = _spanning(steps, first + 1, last - first)
    rest = lag - (elapsed[last] - elapsed)
    rest[(rest <= slack) & (last > first)] = 0.0
    if rule.dt is None and lengths.any():  # past the last time, go on as the run did
        rule = replace(rule, dt=float(lengths.max()))
    ending = rule.transition(rest, [_active(s[last], rest) for s in since])
    return _without_memory(ivp, now, ahead.then(ending))


def _spanning(steps: Transition, first: np.ndarray, counts: np.ndarray) -> Transition:
    """Join `counts` steps from each of `first` on. The last of `steps` does nothing."""
    nothing = len(steps.propagator) - 1
    joined = steps[np.full(first.size, nothing)]
    for bit in range(int(counts.max()).bit_length()):
        # Each entry of `steps` now spans 2^bit of the original ones.
        taken = counts & 1 << bit
        joined, first = joined.then(steps[np.where(taken, first, nothing)]), first + taken
        steps = steps.then(steps[np.minimum(np.arange(nothing + 1) + (1 << bit), nothing)])
    return joined


def _since(ivp: Superposition) -> list[np.ndarray]:
    return [ivp.since(source) for source in ivp.inputs if source.drive is not None]


def _active(since: np.ndarray, length: np.ndarray | float) -> np.ndarray:
    """Return for how long a noise is on during the next `length`."""
    return np.maximum(length + np.minimum(since, 0), 0)


def _diagonal(matrices: np.ndarray) -> np.ndarray:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def _without_memory(
    ivp: Superposition, now: Transition, ahead: Transition | None
) -> list[UnitMoments]:
    units, noise = [], -1
    for source in ivp.inputs:
        if source.drive is None:
            mean = now.propagator[..., source.component]
            square = mean[..., :, None] * mean[..., None, :].conj()
        else:
            noise += 1
            mean, square = now.means[noise], now.covariances[noise]
        variance = _diagonal(square).real
        if ahead is None or ahead.change is None:
            units.append(UnitMoments(mean, variance))
            continue
        shift = (ahead.change @ mean[..., None])[..., 0]
        spread = ((ahead.change @ square) * ahead.change.conj()).sum(axis=-1).real
        if source.drive is not None:
            shift = shift + ahead.means[noise]
            spread = spread + _diagonal(ahead.covariances[noise])
        covariance = _diagonal(ahead.propagator @ square)
        units.append(UnitMoments(mean, variance, covariance, shift, spread))
    return units


def _with_memory(
    ivp: Superposition, memory: Memory, l: np.ndarray, lag: float | None
) -> list[UnitMoments]:
    units, n, l = [], ivp.dimension, l[:, None]
    for source in ivp.inputs:
        time = ivp.since(source)[:, None, None]
        curve = memory.relaxation if source.drive is None else memory.forced
        mean = curve(l, time, n)
        later = mean if lag is None else curve(l, time + lag, n)
        if source.drive is None or not source.variance:
            moments = mean**2, mean * later, later - mean, (later - mean) ** 2
            units.append(UnitMoments(mean, *moments))
            continue
        variance = memory.covariance(l, time, 0.0, n)
        if lag is None:
            units.append(UnitMoments(mean, variance))
        else:
            covariance = memory.covariance(l, time, lag, n)
            spread = memory.increment_variance(l, time, lag, n)
            units.append(UnitMoments(mean, variance, covariance, later - mean, spread))
    return units
