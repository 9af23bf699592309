"""`convergence.in_time`: how the error of an Euler scheme falls with its step."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import xarray as xr

from sphxr.core import checks, limits
from sphxr.core import times as clock
from sphxr.equations import Equation, Relaxation
from sphxr.equations.base import modes_of
from sphxr.equations.modes import Decay
from sphxr.simulate import methods
from sphxr.simulate.schemes.euler import EulerRule
from sphxr.simulate.timeline import Timeline
from sphxr.theory import rates
from sphxr.theory.convergence_table import check_time, convergence_table, levels
from sphxr.theory.coupling import coupled_runs
from sphxr.theory.error_measure import error_measure
from sphxr.theory.euler_error import error_contributions, error_of, stepping
from sphxr.theory.initial_value_problem import line_of, pose
from sphxr.theory.inputs import DegreeRange, initial_values
from sphxr.theory.jump_counts import jump_counts
from sphxr.theory.monte_carlo import Estimate, estimate

_MAX_LISTED_STEPS = 2**22


def in_time(
    equation: Equation,
    time: Any,
    steps: Any,
    *,
    method: str,
    lmax: Any = None,
    initial: Any = None,
    noise: Any = None,
    error: Any = "strong",
    reference: Any = None,
    samples: Any = None,
    seed: int | None = None,
    dimension: int = 2,
) -> xr.Dataset:
    r"""Measure the error of an Euler scheme for each of several step sizes.

    The strong error is :math:`(\mathbb{E} \lVert u - u_{dt} \rVert^2)^{1/2}`, where the exact
    solution :math:`u` has the same `lmax` and the same realisation of the noise.

    Parameters
    ----------
    equation : Equation
        `Heat`, `Relaxation` or another real scalar equation without memory.
    time : number, timedelta or date
        When the error is taken.
    steps : sequence of numbers or timedeltas
        The step sizes. One that does not divide the time is shortened to fit.
    method : {"forward-euler", "backward-euler"}
        The scheme.
    lmax : int or sequence of int, optional
        One degree, or one for each step. By default it is coupled to the step, as the largest
        l whose decay rate times the step is at most 1.
    initial, noise : optional
        As for `moments`.
    error : str or callable
        As for `in_degree`.
    reference : number or timedelta, optional
        Compare with the same scheme at this finer step, not with the exact solution.
    samples : int or sequence of int, optional
        Estimate the error from these members, in bounded memory.
    seed : int, optional
        For the members.
    dimension : int
        The n of the sphere :math:`S^n`.

    Returns
    -------
    Dataset
        As for `in_degree`, over ``dt``. The coordinates ``lmax`` and ``step`` hold the degrees
        and the steps that were taken, which are seconds for timedeltas.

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
    equation = methods.check_equation(equation)
    backward = checks.choice("method", method, methods.METHODS[1:]) == "backward-euler"
    methods.check_combination(equation, (), method, None)
    line = line_of(equation, time, initial_values(equation, initial))
    check_time(line)
    labels = levels("steps", clock.parse("steps", steps))
    counts = [_count(line, "steps", step) for step in labels]
    taken = line.elapsed[0] / np.array(counts)
    lmaxes = _degrees(equation, lmax, taken, dimension)
    top = int(lmaxes.max())
    ivp = pose(
        equation, time, initial, noise, method, None, DegreeRange(top, top, dimension)
    ).loaded()
    measure.check(ivp)

    schemes = [stepping(ivp, l, backward, n) for l, n in zip(lmaxes, counts, strict=True)]
    finest = None if reference is None else _count(line, "reference", reference)
    if finest is not None and finest < max(counts):
        raise ValueError(f"reference={reference} is longer than a step; it must be finer")
    if (finest or measure.labels is not None) and (finest or max(counts)) > _MAX_LISTED_STEPS:
        raise ValueError(
            f"{finest or max(counts):,} steps are past the limit of {_MAX_LISTED_STEPS:,} for "
            "reference= and samples=; leave both out for the closed form"
        )

    @functools.cache
    def closed_form(count: int | None) -> np.ndarray:
        errors = []
        for scheme, l in zip(schemes, lmaxes, strict=True):
            finer = None if count is None else stepping(ivp, l, backward, count)
            errors.append(error_of(ivp, scheme, finer, measure))
        return np.array([errors])

    if (members := measure.labels) is None:
        found, jumps = Estimate(closed_form(finest)), None
    else:
        finer = None if finest is None else stepping(ivp, top, backward, finest)
        found = estimate(lambda: coupled_runs(ivp, schemes, finer, members, measure.seed), measure)
        jumps = jump_counts(ivp, [error_contributions(ivp, scheme) for scheme in schemes])
    predicted = rates.where_set_in(
        rates.in_time(ivp, measure, taken, lmaxes),
        measure,
        lambda count: found.gain * closed_form(count),
        finest,
        [np.log(taken)],
    )
    return convergence_table(
        ivp,
        measure,
        found,
        predicted,
        jumps,
        np.log(taken),
        {
            "dt": ("dt", labels, {"long_name": "time step"}),
            "step": ("dt", taken, {"long_name": "time step, shortened to fit"}),
            "lmax": ("dt", lmaxes, {"long_name": "highest degree"}),
        },
        model=repr(equation),
        noise=noise and repr(noise),
        method=method,
        reference=None if finest is None else line.elapsed[0] / finest,
    )


def _count(line: Timeline, name: str, step: Any) -> int:
    """Return the number of steps that `evolve` takes for this dt."""
    dt, length = line.duration(name, step), line.elapsed
    if dt > length[0] * (1 + 1e-9):
        raise ValueError(
            f"{name} has {dt:g}, which is longer than the whole run of {length[0]:g}; "
            "give step sizes, not numbers of steps"
        )
    return int(EulerRule(Decay(np.zeros(1), np.ones(1)), False, dt).counts(length)[0])


def _degrees(equation: Equation, lmax: Any, steps: np.ndarray, dimension: int) -> np.ndarray:
    if lmax is None:
        return np.array([_coupled(equation, step, dimension) for step in steps])
    if np.shape(lmax) not in ((), steps.shape):
        raise ValueError(
            f"lmax must be one degree, or one for each of the {steps.size} steps, "
            f"but has shape {np.shape(lmax)}"
        )
    return np.array([limits.degree(l) for l in np.broadcast_to(lmax, steps.shape).tolist()])


def _coupled(equation: Equation, step: float, dimension: int) -> int:
    """Return the largest l with decay rate · step ≤ 1."""
    last = limits.MAX_DEGREE + 1
    if isinstance(equation, Relaxation) and np.ndim(equation.timescale):
        last = min(last, len(equation.timescale) - 1)
    top = 64
    while True:
        top = min(top, last)
        modes = modes_of(equation, np.arange(top + 1), dimension)
        assert isinstance(modes, Decay)
        (slow,) = np.nonzero(modes.rates * step <= 1 + 1e-12)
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
