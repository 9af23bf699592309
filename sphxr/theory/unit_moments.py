"""The moments that one input, of unit mean and variance, gives a coefficient of the solution."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from sphxr.core.layout import Layout
from sphxr.equations.base import modes_of
from sphxr.equations.fractional import FractionalDiffusion, Memory
from sphxr.equations.modes import Decay
from sphxr.simulate.schemes.euler import EulerRule
from sphxr.theory.initial_value_problem import InitialValueProblem
from sphxr.theory.transitions import Transition, euler_transition, exact_transition, spanning


@dataclass(frozen=True, eq=False)
class UnitMoments:
    """Arrays of shape (times, degrees, components). The last three need a lag."""

    mean: np.ndarray
    variance: np.ndarray
    covariance: Any = None
    shift: Any = None
    """The mean of u(t + lag) - u(t)."""
    spread: Any = None
    """Its variance."""


def exact_moments(
    ivp: InitialValueProblem, l: np.ndarray, lag: float | None = None
) -> list[UnitMoments]:
    """Return the moments under the equation itself."""
    equation, dimension, elapsed = ivp.equation, ivp.dimension, ivp.line.elapsed
    if isinstance(equation, FractionalDiffusion):
        return _with_memory(ivp, equation, l, lag)
    since = _since(ivp)
    now = exact_transition(equation, l, dimension, elapsed, [np.maximum(s, 0) for s in since])
    if lag is None:
        return _without_memory(ivp, now, None)
    active = [_active(s, lag) for s in since]
    # The lag does the same at every time, unless a noise sets in during it.
    times = slice(1) if all((a == a[0]).all() for a in active) else slice(None)
    lengths, active = np.full(elapsed.size, lag)[times], [a[times] for a in active]
    ahead = exact_transition(equation, l, dimension, lengths, active, with_change=True)
    return _without_memory(ivp, now, ahead)


def euler_moments(
    ivp: InitialValueProblem, layout: Layout, backward: bool, dt: float | None, lag: float | None
) -> list[UnitMoments]:
    """Return the moments under a scheme. A lag steps through the output times that it spans."""
    modes = modes_of(ivp.equation, layout.degrees, layout.dimension)
    assert isinstance(modes, Decay)
    rule, line, since = EulerRule(modes, backward, dt), ivp.line, _since(ivp)
    # One more step, of no length, stands for "no step".
    lengths, elapsed = np.append(line.lengths, 0.0), line.elapsed
    steps = euler_transition(
        rule, layout, lengths, [np.clip(np.append(s, 0.0), 0, lengths) for s in since]
    )
    first = np.arange(elapsed.size)
    now = spanning(steps, 0 * first, first + 1)
    if lag is None:
        return _without_memory(ivp, now, None)
    slack = 1e-9 * lag + 4 * np.spacing(elapsed[-1]) * (lag > 0)
    last = np.searchsorted(elapsed, elapsed + lag + slack, side="right") - 1
    ahead = spanning(steps, first + 1, last - first)
    rest = lag - (elapsed[last] - elapsed)
    rest[(rest <= slack) & (last > first)] = 0.0
    if dt is None and lengths.any():  # past the last time, go on as the run did
        rule = EulerRule(modes, backward, float(lengths.max()))
    ending = euler_transition(rule, layout, rest, [_active(s[last], rest) for s in since])
    return _without_memory(ivp, now, ahead.then(ending))


def _since(ivp: InitialValueProblem) -> list[np.ndarray]:
    return [ivp.since(source) for source in ivp.inputs if source.term is not None]


def _active(since: np.ndarray, length: Any) -> np.ndarray:
    """Return for how long a noise is on during the next `length`."""
    return np.maximum(length + np.minimum(since, 0), 0)


def _diagonal(matrices: np.ndarray) -> np.ndarray:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def _without_memory(
    ivp: InitialValueProblem, now: Transition, ahead: Transition | None
) -> list[UnitMoments]:
    units, noise = [], -1
    for source in ivp.inputs:
        if source.term is None:
            mean = now.propagator[..., source.component]
            square = mean[..., :, None] * mean[..., None, :].conj()
        else:
            noise += 1
            mean, square = now.forced[noise], now.covariance[noise]
        variance = _diagonal(square).real
        if ahead is None:
            units.append(UnitMoments(mean, variance))
            continue
        shift = (ahead.change @ mean[..., None])[..., 0]
        spread = ((ahead.change @ square) * ahead.change.conj()).sum(axis=-1).real
        if source.term is not None:
            shift = shift + ahead.forced[noise]
            spread = spread + _diagonal(ahead.covariance[noise])
        covariance = _diagonal(ahead.propagator @ square)
        units.append(UnitMoments(mean, variance, covariance, shift, spread))
    return units


def _with_memory(
    ivp: InitialValueProblem, equation: FractionalDiffusion, l: np.ndarray, lag: float | None
) -> list[UnitMoments]:
    units, n, l = [], ivp.dimension, l[:, None]
    for source in ivp.inputs:
        time = ivp.since(source)[:, None, None]
        curve = Memory(equation).relaxation if source.term is None else Memory(equation).forced
        mean = curve(l, time, n)
        later = mean if lag is None else curve(l, time + lag, n)
        if source.term is None or not source.variance:
            moments = mean**2, mean * later, later - mean, (later - mean) ** 2
            units.append(UnitMoments(mean, *moments))
            continue
        variance = Memory(equation).covariance(l, time, 0.0, n)
        if lag is None:
            units.append(UnitMoments(mean, variance))
        else:
            covariance = Memory(equation).covariance(l, time, lag, n)
            spread = Memory(equation).increment_variance(l, time, lag, n)
            units.append(UnitMoments(mean, variance, covariance, later - mean, spread))
    return units
