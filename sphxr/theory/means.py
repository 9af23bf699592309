"""The mean of a solution: as a sum over its inputs, or from the sampler.

Sums are made a few times at once, so that memory stays bounded. With geography, or under forcing
that changes, the mean is the run without the random inputs, since the equations are linear.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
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
from sphxr.simulate.run import Run
from sphxr.theory.superposition import Superposition
from sphxr.transforms.coefficients import MODE
from sphxr.transforms.expansion import resized


def mean_field(ivp: Superposition, factors: list[np.ndarray], layout: Layout) -> xr.DataArray:
    """Return Σ factor · mean, lazily, of dims (time, the fields' other dims, component, MODE).

    Each input has a factor of shape (times, degrees, components).
    """
    shape = (ivp.line.labels.size, layout.lmax + 1, ivp.width)
    shared = np.zeros(shape, np.result_type(np.float64, *factors))
    named, fields, weights = [], [], []
    for source, factor in zip(ivp.inputs, factors, strict=True):
        if source.mean or source.level:
            shared += zero_wins(source.means(layout.degrees, layout.dimension)[:, None], factor)
        if source.field is not None:
            field = resized(source.field, layout)
            named.append((source.what, field))
            if isinstance(field.data, da.Array):
                field = field.copy(
                    data=field.data.map_blocks(
                        _finite, source.what, dtype=field.dtype, meta=np.empty(0)
                    )
                )
            fields.append(field.variable)
            weights.append(factor)
    rows = ensemble(None, named)
    if "component" in rows.sizes:
        raise ValueError("the dim 'component' is reserved for the results; rename it")

    field_bytes = 8 * ivp.width * math.prod(layout.shape) * math.prod(rows.sizes.values())
    chunks = {"time": max(1, limits.BLOCK_BYTES // field_bytes)}
    table = np.stack([shared, *weights], axis=-1).transpose(0, 2, 3, 1)
    total = xr.apply_ufunc(
        _combine,
        xr.Variable(("time", "component", "input", "l"), table).chunk(chunks),
        *fields,
        kwargs={"layout": layout},
        input_core_dims=[["input", "l"], *[[MODE]] * len(fields)],
        output_core_dims=[[MODE]],
        dask="parallelized",
        output_dtypes=[np.result_type(table, *(field.dtype for field in fields))],
        dask_gufunc_kwargs={"output_sizes": {MODE: layout.size}, "allow_rechunk": True},
    )
    return xr.DataArray(total.transpose("time", *rows.sizes, "component", MODE), rows.coords)


def squared_norm(ivp: Superposition, factors: list[np.ndarray], layout: Layout) -> xr.DataArray:
    """Return the squared norm of `mean_field`, which is lazy only if a given field is."""
    if all(source.field is None for source in ivp.inputs):
        l = layout.degrees
        means = [source.means(l, layout.dimension)[:, None] for source in ivp.inputs]
        shared = sum(map(zero_wins, means, factors), np.zeros((1, l.size, 1)))
        total = (layout.counts[:, None] * np.abs(shared) ** 2).sum(axis=1)
        shape = (ivp.line.labels.size, ivp.width)
        return xr.DataArray(np.broadcast_to(total, shape), dims=("time", "component"))
    total = (abs(mean_field(ivp, factors, layout)) ** 2).sum(MODE, skipna=False)
    return total if is_lazy(ivp) else total.compute()


def is_lazy(ivp: Superposition) -> bool:
    """Tell whether one of the given fields is lazy."""
    return any(source.field is not None and source.field.chunks for source in ivp.inputs)


def _finite(block: np.ndarray, what: str) -> np.ndarray:
    checks.coefficients(block, what)
    return block


def _combine(table: np.ndarray, *fields: np.ndarray, layout: Layout) -> np.ndarray:
    total = layout.spread(table[..., 0, :])
    for index, field in enumerate(fields, 1):
        total = total + zero_wins(layout.spread(table[..., index, :]), field)
    return total


def driven_mean(
    problem: InitialValueProblem, initial: Sequence[xr.DataArray | None], layout: Layout
) -> xr.DataArray:
    """Return a run from packed fields or zero, lazily, as (time, ..., component, MODE)."""
    first, *others = initial
    run = Run(replace(problem, timeline=replace(problem.timeline, is_scalar=False)))
    parts = run.solve([zero_modes(layout) if first is None else first, *others], layout)
    if "component" in parts[0].dims:
        raise ValueError("the dim 'component' is reserved for the results; rename it")
    coords = parts[0].drop_vars(["time", "noise_step"]).coords
    mean = xr.Variable.concat([part.variable for part in parts], "component")
    return xr.DataArray(mean.transpose(..., "component", MODE), coords)


def later_mean(
    problem: InitialValueProblem, initial: Sequence[xr.DataArray | None], layout: Layout, lag: float
) -> xr.DataArray:
    """Return `driven_mean` a `lag` after each time."""
    line = problem.timeline
    if line.is_timed:
        unit, count = ("us", 1e6) if lag > 1e6 else ("ns", 1e9)
        later = clock.after(line.labels, np.array(round(lag * count), f"timedelta64[{unit}]"))
    else:
        later = line.labels + lag
    if problem.method not in EULER:
        shifted = replace(line, labels=later)
        return driven_mean(replace(problem, timeline=shifted), initial, layout)

    # A scheme passes through the output times within the lag, and goes on from the last of them.
    mean, dt = driven_mean(problem, initial, layout), problem.dt or line.lengths.max() or None
    lasts = np.searchsorted(line.elapsed, clock.between(line.start, later), side="right") - 1
    ends = []
    for index, last in enumerate(lasts):
        rest = replace(line, labels=later[[index]], start=line.labels[last, ...])
        state = mean.isel(time=last, component=0)
        ends.append(driven_mean(replace(problem, timeline=rest, dt=dt), [state], layout))
    return xr.concat(ends, "time")
