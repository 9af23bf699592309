"""The error of cutting the series off at a degree, in closed form."""

from __future__ import annotations

import math

import numpy as np

from sphxr.equations.base import modes_of
from sphxr.equations.modes import MatrixModes
from sphxr.spectra.asymptotics import smooth_from
from sphxr.theory import series
from sphxr.theory.problem import Problem
from sphxr.theory.responses import exact_responses


def squared_errors(
    problem: Problem, lmaxes: np.ndarray, reference: int | None, of_mean: bool
) -> np.ndarray:
    """Return E‖u - u_lmax‖², or that of the mean alone, as (lmaxes, components)."""

    def terms(l: np.ndarray) -> np.ndarray:
        responses = exact_responses(problem, l)
        total = problem.inner_means(l, [response.mean[0] for response in responses])
        if not of_mean:
            total += problem.sum_variances(l, [response.variance[0] for response in responses])
        return total

    highest, ends = int(lmaxes.max()), [part.end for part in problem.parts]
    if reference is not None or math.inf not in ends:
        last = int(max([highest, *ends])) if reference is None else reference
        return _after(terms(np.arange(last + 1.0)))[lmaxes]

    # A spectrum that is a function may have a cut-off at any degree that can be simulated.
    splits = [min(smooth_from(part.spectrum), 2**15) for part in problem.parts if part.spectrum]
    start = int(max(highest, *splits, *(end for end in ends if end < math.inf)))
    l = np.arange(2.0 * start)
    near = _after(terms(l) * series.fading(l, start)[:, None])
    is_smooth = not problem.equation.components
    far = series.rest(
        terms, start, near[highest], 128 if is_smooth else 512, lambda l: _is_resolved(problem, l)
    )
    return near[lmaxes] + far


def _after(terms: np.ndarray) -> np.ndarray:
    """Return the sums past each degree, adding the small terms first."""
    return np.cumsum(np.vstack([terms[1:], np.zeros_like(terms[:1])])[::-1], axis=0)[::-1]


def _is_resolved(problem: Problem, l: int) -> bool:
    """Tell whether floats still hold the phase of a vector's oscillation at degree l."""
    if not problem.equation.components:
        return True
    modes = modes_of(problem.equation, [l], problem.dimension)
    most = 1e7 if isinstance(modes, MatrixModes) else 1e11
    return bool(modes.speeds[0] * problem.line.elapsed[0] < most)
