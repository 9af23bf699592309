"""Means that are best left to the sampler: with geography, or under forcing that changes.

The equations are linear, so the mean is the run without the random inputs.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
import xarray as xr

from sphxr.core.layout import Layout
from sphxr.labels import times as clock
from sphxr.simulate.fields import zero_modes
from sphxr.simulate.methods import EULER
from sphxr.simulate.run import Run
from sphxr.transforms.coefficients import MODE


def driven_mean(run: Run, initial: Sequence[xr.DataArray | None], layout: Layout) -> xr.DataArray:
    """Return a run from packed fields or zero, lazily, as (time, ..., component, MODE)."""
    first, *others = initial
    run = dataclasses.replace(run, line=dataclasses.replace(run.line, is_scalar=False))
    parts = run.solve([zero_modes(layout) if first is None else first, *others], layout)
    if "component" in parts[0].dims:
        raise ValueError("the dim 'component' is reserved for the results; rename it")
    coords = parts[0].drop_vars(["time", "noise_step"]).coords
    mean = xr.Variable.concat([part.variable for part in parts], "component")
    return xr.DataArray(mean.transpose(..., "component", MODE), coords)


def later_mean(
    run: Run, initial: Sequence[xr.DataArray | None], layout: Layout, lag: float
) -> xr.DataArray:
    """Return `driven_mean` a `lag` after each time."""
    line = run.line
    if line.is_timed:
        unit, count = ("us", 1e6) if lag > 1e6 else ("ns", 1e9)
        later = clock.after(line.labels, np.array(round(lag * count), f"timedelta64[{unit}]"))
    else:
        later = line.labels + lag
    if run.method not in EULER:
        shifted = dataclasses.replace(line, labels=later)
        return driven_mean(dataclasses.replace(run, line=shifted), initial, layout)

    # A scheme passes through the output times within the lag, and goes on from the last of them.
    mean, dt = driven_mean(run, initial, layout), run.dt or line.lengths.max() or None
    lasts = np.searchsorted(line.elapsed, clock.between(line.start, later), side="right") - 1
    ends = []
    for index, last in enumerate(lasts):
        rest = dataclasses.replace(line, labels=later[[index]], start=line.labels[last, ...])
        state = mean.isel(time=last, component=0)
        ends.append(driven_mean(dataclasses.replace(run, line=rest, dt=dt), [state], layout))
    return xr.concat(ends, "time")
