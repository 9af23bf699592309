"""The error of cutting the series off at a degree, in closed form."""

from __future__ import annotations

import math

import numpy as np

from sphxr.equations.base import modes_of
from sphxr.equations.modes import MatrixModes
from sphxr.spectra.base import smooth_from
from sphxr.theory import series
from sphxr.theory.initial_value_problem import InitialValueProblem
from sphxr.theory.unit_moments import exact_moments


def squared_errors(
    ivp: InitialValueProblem,
    lmaxes: np.ndarray,
    reference: int | None,
    of_mean: bool,
    tolerance: float = 1e-11,
) -> np.ndarray:
    """Return E‖u - u_lmax‖², or that of the mean alone, as (lmaxes, components)."""

    def terms(l: np.ndarray) -> np.ndarray:
        units = exact_moments(ivp, l)
        total = ivp.inner_means(l, [unit.mean[0] for unit in units])
        if not of_mean:
            total += ivp.sum_variances(l, [unit.variance[0] for unit in units])
        return total

    highest, ends = int(lmaxes.max()), [source.end for source in ivp.inputs]
    if reference is not None or math.inf not in ends:
        last = int(max([highest, *ends])) if reference is None else reference
        return _after(terms(np.arange(last + 1.0)))[lmaxes]

    # A spectrum that is a function may have a cut-off at any degree that can be simulated.
    splits = [min(smooth_from(source.spectrum), 2**15) for source in ivp.inputs if source.spectrum]
    start = int(max(highest, *splits, *(end for end in ends if end < math.inf)))
    l = np.arange(2.0 * start)
    near = _after(terms(l) * series.fading(l, start)[:, None])
    nodes = 512 if ivp.equation.components else 128
    far = series.rest(terms, start, near[highest], nodes, lambda l: _is_resolved(ivp, l), tolerance)
    return near[lmaxes] + far


def contributions(ivp: InitialValueProblem, lmax: int) -> tuple[np.ndarray, np.ndarray]:
    """Return what the variances and the means add to E‖u‖², as (inputs, degrees, components)."""
    l = np.arange(lmax + 1.0)
    units = exact_moments(ivp, l)
    return ivp.by_input(l, [unit.variance[0] for unit in units], [unit.mean[0] for unit in units])


def _after(terms: np.ndarray) -> np.ndarray:
    """Return the sums past each degree, adding the small terms first."""
    return np.cumsum(np.vstack([terms[1:], np.zeros_like(terms[:1])])[::-1], axis=0)[::-1]


def _is_resolved(ivp: InitialValueProblem, l: int) -> bool:
    """Tell whether floats still hold the phase of a vector's oscillation at degree l."""
    if not ivp.equation.components:
        return True
    modes = modes_of(ivp.equation, [l], ivp.dimension)
    most = 1e7 if isinstance(modes, MatrixModes) else 1e11
    return bool(modes.speeds[0] * ivp.line.elapsed[0] < most)
