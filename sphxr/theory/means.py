"""The mean of a solution: a sum over its inputs, and a run of the sampler for all else.

With geography, or under forcing that changes, the mean is the run without the random inputs,
since the equations are linear.
"""

from __future__ import annotations

import math
from dataclasses import replace

import dask.array as da
import numpy as np
import xarray as xr

from sphxr.core import checks, limits
from sphxr.core.layout import Layout
from sphxr.labels import times as clock
from sphxr.noise.laws import zero_wins
from sphxr.simulate.ensemble import ensemble
from sphxr.simulate.fields import zero_modes
from sphxr.simulate.problem import EULER, InitialValueProblem
from sphxr.simulate.run import Initial, Run
from sphxr.theory.superposition import Superposition, UnitMoments
from sphxr.transforms.coefficients import MODE
from sphxr.transforms.expansion import resized

_RESERVED = "the dim 'component' is reserved for the results; rename it"


def means(
    ivp: Superposition, units: list[UnitMoments], layout: Layout, lag: float | None
) -> dict[str, xr.DataArray]:
    """Return the packed `mean`, its squared `norm`, and that of its `shift` over any lag.

    They are lazy. A coupled problem has no `units`.
    """
    problem = ivp.problem
    forcings = tuple(d for d in problem.drives if not d.is_random and d not in ivp.drives)
    factors, shifts = [x.mean for x in units], [np.asarray(x.shift) for x in units]
    summed = ivp.driven_by([]) if problem.is_coupled else ivp
    mean = _summed(summed, factors, layout)
    if not forcings and not problem.is_coupled:
        found = {"mean": mean, "norm": _norm_of_sum(ivp, factors, layout)}
        return found if lag is None else found | {"shift": _norm_of_sum(ivp, shifts, layout)}
    forced = replace(problem, drives=forcings)
    initial = initial_fields(ivp if problem.is_coupled else ivp.driven_by([]), layout)
    driven = _driven(forced, initial, layout)
    mean = _added(mean, driven)
    found = {"mean": mean, "norm": _norm(mean)}
    if lag is not None:
        shift = _driven_later(forced, initial, layout, lag) - driven
        found["shift"] = _norm(_added(_summed(summed, shifts, layout), shift))
    return found


def initial_fields(ivp: Superposition, layout: Layout) -> list[xr.DataArray | None]:
    """Return the initial values that are not random, as a run takes them."""
    initial: list[xr.DataArray | None] = [zero_modes(layout), *[None] * (ivp.width - 1)]
    for source in ivp.inputs:
        if source.drive is None and source.field is not None:
            initial[source.component] = resized(source.field, layout)
    return initial


def _summed(ivp: Superposition, factors: list[np.ndarray], layout: Layout) -> xr.DataArray:
    """Return Σ factor · mean, of dims (time, the fields' other dims, component, MODE).

    Each input has a factor of shape (times, degrees, components).
    """
    given = [
        (source.what, resized(source.field, layout), factor)
        for source, factor in zip(ivp.inputs, factors, strict=True)
        if source.field is not None
    ]
    rows = ensemble(None, [(what, field) for what, field, _ in given])
    if "component" in rows.sizes:
        raise ValueError(_RESERVED)
    tables = [ivp.shared_means(layout.degrees, factors), *(factor for *_, factor in given)]
    shape = ivp.line.labels.size, layout.lmax + 1, ivp.width
    table = np.stack([np.broadcast_to(x, shape) for x in tables])
    fields = [_checked(field.variable, what) for what, field, _ in given]
    # A few times at once, so that memory stays bounded.
    each = 8 * ivp.width * math.prod(layout.shape) * math.prod(rows.sizes.values())
    chunks = {"time": max(1, limits.BLOCK_BYTES // each)}
    total = xr.apply_ufunc(
        _combine,
        xr.Variable(("input", "time", "l", "component"), table).chunk(chunks),
        *fields,
        kwargs={"layout": layout},
        input_core_dims=[["input", "l"], *[[MODE]] * len(fields)],
        output_core_dims=[[MODE]],
        dask="parallelized",
        output_dtypes=[np.result_type(table, *(field.dtype for field in fields))],
        dask_gufunc_kwargs={"output_sizes": {MODE: layout.size}, "allow_rechunk": True},
    )
    return xr.DataArray(total.transpose("time", *rows.sizes, "component", MODE), rows.coords)


def _checked(field: xr.Variable, what: str) -> xr.Variable:
    """Return a field that refuses NaN when it is computed. One in memory was checked before."""
    if not isinstance(field.data, da.Array):
        return field
    return field.copy(
        data=field.data.map_blocks(_finite, what, dtype=field.dtype, meta=np.empty(0))
    )


def _finite(block: np.ndarray, what: str) -> np.ndarray:
    checks.coefficients(block, what)
    return block


def _combine(table: np.ndarray, *fields: np.ndarray, layout: Layout) -> np.ndarray:
    total = layout.spread(table[..., 0, :])
    for index, field in enumerate(fields, 1):
        total = total + zero_wins(layout.spread(table[..., index, :]), field)
    return total


def _norm_of_sum(ivp: Superposition, factors: list[np.ndarray], layout: Layout) -> xr.DataArray:
    """Return the squared norm of `_summed`. Without given fields, no coefficient is made."""
    if any(source.field is not None for source in ivp.inputs):
        return _norm(_summed(ivp, factors, layout))
    total = ivp.inner_means(layout.degrees, factors).sum(axis=-2)
    shape = ivp.line.labels.size, ivp.width
    return xr.DataArray(np.broadcast_to(total, shape), dims=("time", "component"))


def _norm(mean: xr.DataArray) -> xr.DataArray:
    return (abs(mean) ** 2).sum(MODE, skipna=False)


def _added(first: xr.DataArray, second: xr.DataArray) -> xr.DataArray:
    first, second = xr.align(first, second, join="exact")
    return (first + second).transpose("time", ..., "component", MODE)


def _driven(problem: InitialValueProblem, initial: Initial, layout: Layout) -> xr.DataArray:
    """Return a run as (time, ..., component, MODE)."""
    problem = replace(problem, timeline=replace(problem.timeline, is_scalar=False))
    parts = Run(problem, layout).solve(initial)
    if "component" in parts[0].dims:
        raise ValueError(_RESERVED)
    coords = parts[0].drop_vars(["time", "noise_step"]).coords
    mean = xr.Variable.concat([part.variable for part in parts], "component")
    return xr.DataArray(mean.transpose(..., "component", MODE), coords)


def _driven_later(
    problem: InitialValueProblem, initial: Initial, layout: Layout, lag: float
) -> xr.DataArray:
    """Return `_driven` a `lag` after each time."""
    line = problem.timeline
    if line.is_timed:
        unit, count = ("us", 1e6) if lag > 1e6 else ("ns", 1e9)
        later = clock.after(line.labels, np.array(round(lag * count), f"timedelta64[{unit}]"))
    else:
        later = line.labels + lag
    if problem.method not in EULER:
        return _driven(replace(problem, timeline=replace(line, labels=later)), initial, layout)

    # A scheme passes through the output times within the lag, and goes on from the last of them.
    mean, dt = _driven(problem, initial, layout), problem.dt or line.lengths.max() or None
    lasts = np.searchsorted(line.elapsed, clock.between(line.start, later), side="right") - 1
    ends = []
    for index, last in enumerate(lasts):
        rest = replace(line, labels=later[[index]], start=line.labels[last, ...])
        state = mean.isel(time=last, component=0)
        ends.append(_driven(replace(problem, timeline=rest, dt=dt), [state], layout))
    return xr.concat(ends, "time")
