"""`convergence.in_time`: how the error of a scheme falls with its step."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from sphxr.core import checks, limits
from sphxr.equations.base import Equation
from sphxr.equations.terms import model_of
from sphxr.labels import times as clock
from sphxr.labels.timeline import Timeline
from sphxr.linear.euler import substep_counts
from sphxr.noise.laws import DegreeRange
from sphxr.simulate.problem import EXPONENTIAL, METHODS, InitialValueProblem, noise_name, pose
from sphxr.simulate.schemes.stepped import INTEGRATORS
from sphxr.theory.convergence import rates
from sphxr.theory.convergence.euler import coupled_runs, error_contributions, error_of, stepping
from sphxr.theory.convergence.monte_carlo import estimate, estimate_by_runs
from sphxr.theory.convergence.study import (
    ErrorMeasure,
    Estimate,
    check_time,
    convergence_table,
    error_measure,
    jump_counts,
    levels,
    sampled,
)
from sphxr.theory.superposition import Superposition
from sphxr.transforms.expansion import resolution

_MAX_LISTED_STEPS = 2**22

_MAX_CELLS = 2**20


def in_time(
    equation: Equation,
    time: object,
    steps: object,
    *,
    method: str,
    lmax: ArrayLike | None = None,
    initial: object = None,
    noise: object = None,
    error: str | Callable[[xr.DataArray], object] = "strong",
    reference: object = None,
    samples: object = None,
    seed: int | None = None,
    dimension: int = 2,
) -> xr.Dataset:
    r"""Measure the error of a scheme for each of several step sizes.

    The strong error is :math:`(\mathbb{E} \lVert u - u_{dt} \rVert^2)^{1/2}`, where the exact
    solution :math:`u` has the same `lmax` and the same realisation of the noise. For the
    exponential methods, a run with a finer step stands in for :math:`u`.

    Parameters
    ----------
    equation : Equation
        Any that `evolve` can step with this method.
    time : number, timedelta or date
        When the error is taken.
    steps : sequence of numbers or timedeltas
        The step sizes. One that does not divide the time is shortened to fit.
    method : {"forward-euler", "backward-euler", "exponential-euler", "exponential-rk4"}
        The scheme.
    lmax : int or sequence of int, optional
        One degree, or one for each step. By default it is coupled to the step, as the largest
        l whose decay rate times the step is at most 1. For the exponential methods it is by
        default that of the initial field.
    initial, noise : optional
        As for `moments`.
    error : str or callable
        As for `in_degree`.
    reference : number or timedelta, optional
        Compare with the same scheme at this finer step, not with the exact solution. For the
        exponential methods it is by default a sixteenth of the shortest step.
    samples : int or sequence of int, optional
        Estimate the error from these members, in bounded memory. The exponential methods have
        no closed form, and need it if anything is random.
    seed : int, optional
        For the members.
    dimension : int
        The n of the sphere :math:`S^n`.

    Returns
    -------
    Dataset
        As for `in_degree`, over ``dt``. The coordinates ``lmax`` and ``step`` hold the degrees
        and the steps that were taken, which are seconds for timedeltas.

    Notes
    -----
    Closed forms are accurate to 1e-9 for up to 10⁷ steps. With `samples` or `reference`, the
    limits are 2²² steps and 10¹² random numbers. An `lmax` above the coupled one has its order,
    and the error of the mean has the order 1.

    Within the finest step, the exact solution takes `NormalInverseGaussian` for Gaussian. That
    matters for ``"path"``, ``"max"`` and test functions, so pass `reference` for those.

    Examples
    --------
    >>> import numpy as np, sphxr as sx
    >>> noise, steps = sx.Wiener(sx.PowerLaw(2)), 4.0 ** -np.arange(5, 10)
    >>> study = sx.convergence.in_time(sx.Heat(), 1, steps, method="backward-euler", noise=noise)
    >>> round(float(study.rate), 2), float(study.predicted_rate)
    (0.49, 0.5)
    """
    measure = error_measure(error, samples, seed)
    dimension = checks.integer("dimension", dimension, 1)
    checks.choice("method", method, METHODS[1:])
    labels = levels("steps", clock.parse("steps", steps))
    problem = pose(equation, time, initial, noise, method, labels[0], in_law=True, dt_name="steps")
    check_time(line := problem.timeline)
    counts = [_count(line, "steps", step) for step in labels]
    taken = line.elapsed[0] / np.array(counts)
    finest = None if reference is None else _count(line, "reference", reference)
    if finest is not None and finest < max(counts):
        raise ValueError(f"reference={reference} is longer than a step; it must be finer")
    is_exponential = method in EXPONENTIAL
    if is_exponential and lmax is None:
        lmax = _degree_of(problem.fields)
    lmaxes = _degrees(equation, lmax, taken, dimension)
    degrees = DegreeRange(int(lmaxes.max()), int(lmaxes.max()), dimension)
    if is_exponential:
        finest = finest or 16 * max(counts)
        ivp = sampled(_on_one_path(problem, counts, finest), degrees)
        shortest = line.elapsed[0] / finest
        pairs = [((l, shortest), (l, h)) for l, h in zip(lmaxes.tolist(), taken, strict=True)]
        found = estimate_by_runs(ivp, measure, pairs)
        predicted = np.full(ivp.width, rates.of_exponential(ivp, measure, taken, lmaxes))
    else:
        ivp = Superposition.of(problem, degrees, problem.drives).loaded()
        measure.check(ivp)
        found, predicted = _euler(ivp, measure, lmaxes, counts, finest)
    coords = {
        "dt": ("dt", labels, {"long_name": "time step"}),
        "step": ("dt", taken, {"long_name": "time step, shortened to fit"}),
        "lmax": ("dt", lmaxes, {"long_name": "highest degree"}),
    }
    recipe = {"model": repr(equation), "noise": noise_name(noise), "method": method}
    recipe["reference"] = None if finest is None else line.elapsed[0] / finest
    return convergence_table(ivp, measure, found, predicted, np.log(taken), coords, **recipe)


def _on_one_path(
    problem: InitialValueProblem, counts: list[int], finest: int
) -> InitialValueProblem:
    """Return the problem with cells of noise that suit all these counts of steps.

    Exact draws add up to an exact draw, so each run has the very law that `evolve` gives it.
    """
    if not any(drive.is_random for drive in problem.drives):
        return problem
    cells = math.lcm(finest, *counts) * INTEGRATORS[problem.method].parts
    if cells > min(_MAX_CELLS, 64 * finest):
        raise ValueError(
            f"to share their noise, these steps would cut the time into {cells:,} parts; "
            "choose steps that are multiples of one another, such as time / 2**k"
        )
    return replace(problem, cells=np.array([cells]))


def _euler(
    ivp: Superposition,
    measure: ErrorMeasure,
    lmaxes: np.ndarray,
    counts: list[int],
    finest: int | None,
) -> tuple[Estimate, np.ndarray]:
    """Return the errors of an Euler method, and its predicted order."""
    taken = ivp.line.elapsed[0] / np.array(counts)
    schemes = [stepping(ivp, l, n) for l, n in zip(lmaxes, counts, strict=True)]
    if (finest or measure.labels is not None) and (finest or max(counts)) > _MAX_LISTED_STEPS:
        raise ValueError(
            f"{finest or max(counts):,} steps are past the limit of {_MAX_LISTED_STEPS:,} for "
            "reference= and samples=; leave both out for the closed form"
        )

    @functools.cache
    def closed_form(count: int | None) -> np.ndarray:
        errors = []
        for scheme, l in zip(schemes, lmaxes, strict=True):
            finer = None if count is None else stepping(ivp, l, count)
            errors.append(error_of(ivp, scheme, finer, measure))
        return np.array([errors])

    if (members := measure.labels) is None:
        found = Estimate(closed_form(finest))
    else:
        finer = None if finest is None else stepping(ivp, lmaxes.max(), finest)
        found = estimate(lambda: coupled_runs(ivp, schemes, finer, members, measure.seed), measure)
        jumps = jump_counts(ivp, [error_contributions(ivp, scheme) for scheme in schemes])
        found = replace(found, jumps=jumps)
    predicted = rates.where_set_in(
        rates.of_euler(ivp, measure, taken, lmaxes),
        measure,
        lambda count: found.gain * closed_form(count),
        finest,
        [np.log(taken)],
    )
    return found, predicted


def _count(line: Timeline, name: str, step: object) -> int:
    """Return the number of steps that `evolve` takes for this dt."""
    dt, length = line.duration(name, step), line.elapsed
    if dt > length[0] * (1 + 1e-9):
        raise ValueError(
            f"{name} has {dt:g}, which is longer than the whole run of {length[0]:g}; "
            "give step sizes, not numbers of steps"
        )
    return int(substep_counts(length, dt)[0])


def _degree_of(fields: Sequence[xr.DataArray]) -> int:
    if not fields:
        raise ValueError("without an initial field, the exponential methods need lmax=")
    return max(resolution(field).lmax for field in fields)


def _degrees(
    equation: Equation, lmax: ArrayLike | None, steps: np.ndarray, dimension: int
) -> np.ndarray:
    if lmax is None:
        return np.array([_degree_for(equation, step, dimension) for step in steps])
    if np.shape(lmax) not in ((), steps.shape):
        raise ValueError(
            f"lmax must be one degree, or one for each of the {steps.size} steps, "
            f"but has shape {np.shape(lmax)}"
        )
    return np.array([limits.degree(l) for l in np.broadcast_to(lmax, steps.shape).tolist()])


def _degree_for(equation: Equation, step: float, dimension: int) -> int:
    """Return the largest l with decay rate · step ≤ 1."""
    model = model_of(equation)
    top, last = 64, int(min(limits.MAX_DEGREE + 1, model.last_degree))
    while True:
        top = min(top, last)
        rates = -model.system(np.arange(top + 1), dimension).drift.ravel()
        (slow,) = np.nonzero(rates * step <= 1 + 1e-12)
        if top == last or (slow.size and 2 * slow[-1] < top):
            break
        top *= 4
    if not slow.size or slow[-1] == last:
        which = f"l = {last:,} still has" if slow.size else "no degree has"
        raise ValueError(
            f"lmax cannot be coupled to the step {step:g}, as {which} a decay rate of at most "
            f"1 / step under {equation!r}; pass lmax="
        )
    return int(slow[-1])
