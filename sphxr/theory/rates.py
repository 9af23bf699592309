"""The orders of convergence that the theorems give.

An input whose spectrum decays like l^-α gives the solution a spectrum like l^-(α + s), where
s is the smoothing of the equation. On S^n the tail past lmax then has the order
(α + s - n) / 2. Infinity stands for "faster than any power", and NaN for "not known".
"""

from __future__ import annotations

import math

import numpy as np

from sphxr.core.layout import Layout
from sphxr.equations import Heat, Relaxation, Schrodinger, Wave
from sphxr.equations.base import is_plain
from sphxr.equations.fractional import FractionalDiffusion
from sphxr.noise import Impulses
from sphxr.spectra.asymptotics import decay
from sphxr.theory.parts import Part
from sphxr.theory.problem import Problem

_DOUBLED = ("second_moment", "weak")


def in_degree(problem: Problem, kind: str, lmaxes: np.ndarray) -> np.ndarray:
    """Return the order in lmax for each component."""
    orders = np.full(problem.width, math.inf)
    for part in _acting(problem):
        s = _smoothing(problem, part, int(lmaxes.max()), of_mean=kind == "mean")
        if kind != "mean" or part.has_mean:
            order = _order(problem, part, kind, s, int(lmaxes.min()))
            orders = np.minimum(orders, order)
    orders *= 2 if kind in _DOUBLED else 1
    return np.where((orders > 0) & (orders < math.inf), orders, math.nan)


def in_time(problem: Problem, kind: str, is_resolved: bool, lmaxes: np.ndarray) -> float:
    """Return the order in dt: 1 if the steps resolve all of a fixed set of degrees."""
    equation, parts = problem.equation, _acting(problem)
    if any(math.isinf(part.variance) for part in parts) and kind != "mean":
        return math.nan
    if is_resolved:
        return 1.0
    if not (isinstance(equation, Heat) and is_plain(equation, Heat) and equation.diffusivity):
        return 1.0 if np.ptp(lmaxes) == 0 else math.nan
    # Only the noise of the last few steps is still rough; dt resolves lmax^(2 order).
    order = np.array([math.inf])
    for part in parts:
        if part.term is not None and part.variance and kind != "mean":
            s = np.array([2 * equation.order])
            order = np.minimum(order, _order(problem, part, kind, s, int(lmaxes.min())))
    order *= (2 if kind in _DOUBLED else 1) / (2 * equation.order)
    return min(float(order[0]), 1.0) if order[0] > 0 else math.nan


def _acting(problem: Problem) -> list[Part]:
    return [p for p in problem.parts if problem.since(p)[0] > 0 and (p.variance or p.has_mean)]


def _order(problem: Problem, part: Part, kind: str, s: np.ndarray, lowest: int) -> np.ndarray:
    """Return the order of the norm of one part's tail."""
    if math.isinf(part.variance) and kind != "mean":
        return s * math.nan
    # Coefficients that move together add up at some point, which the norm does not show.
    if kind == "max" and (part.mean or getattr(part.term, "shared", False)):
        return s * math.nan
    order = (_decay(problem, part, lowest) + s - problem.dimension) / 2
    return np.where(s == math.inf, s, order)


def _decay(problem: Problem, part: Part, lowest: int) -> float:
    """Return α. A table or a field has none, unless the study lies past its end."""
    if isinstance(part.term, Impulses):
        return math.inf
    if part.spectrum is not None:
        return decay(part.spectrum, problem.dimension) if part.end == math.inf else math.nan
    assert part.field is not None
    used = Layout(min(lowest, part.field_lmax), problem.dimension).size
    return math.nan if part.field.values[used:].any() else math.inf


def _smoothing(problem: Problem, part: Part, lmax: int, of_mean: bool) -> np.ndarray:
    """Return s for each component."""
    equation = problem.equation
    is_initial = part.term is None
    is_steady = of_mean or not part.variance

    def pick(initial: float, random: float, steady: float) -> np.ndarray:
        return np.array([initial if is_initial else steady if is_steady else random], float)

    if isinstance(equation, Heat) and is_plain(equation, Heat):
        order = equation.order
        return pick(math.inf, 2 * order, 4 * order) if equation.diffusivity else pick(0, 0, 0)
    if isinstance(equation, Wave) and is_plain(equation, Wave) and equation.speed:
        return pick(2 * part.component, 2, 4) - np.array([0, 2])
    if isinstance(equation, Schrodinger) and is_plain(equation, Schrodinger):
        return pick(0, 0, 4)
    if isinstance(equation, FractionalDiffusion) and is_plain(equation, FractionalDiffusion):
        if not equation.diffusivity:
            return pick(0, 0, 0)
        alpha, decay = equation.alpha, -equation.drift(np.array([lmax]), problem.dimension)[0]
        relaxed = 4 if alpha < 1 else math.inf
        has_relaxed = decay * problem.line.elapsed[0] ** alpha >= 1
        return pick(relaxed if has_relaxed else 0, min(4, 2 / alpha), 4)
    if isinstance(equation, Relaxation) and is_plain(equation, Relaxation):
        timescale = equation.timescale
        if not callable(timescale) and np.ndim(timescale) == 0:
            return pick(0, 0, 0)
    return np.full(problem.width, math.nan)
