"""Fitting an `Emulator`: two passes over a series, which never has to fit in memory."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable

import dask
import numpy as np
import xarray as xr

from sphxr.core import checks, metadata
from sphxr.core import times as clock
from sphxr.core.layout import Layout
from sphxr.core.metadata import is_coefficients
from sphxr.grids.grid import labelled_mesh
from sphxr.grids.labelled import LabelledMesh
from sphxr.grids.missing import decoded, is_missing
from sphxr.inference import stationarity
from sphxr.inference.emulator import Emulator
from sphxr.inference.inputs import mean_power, real_variable
from sphxr.inference.persistence import LONGEST, red_noise_parameters
from sphxr.operators.power import global_mean
from sphxr.simulate.members import labels_members
from sphxr.simulate.metadata import recorded
from sphxr.simulate.valid_time import over_time, with_time_coords
from sphxr.spectra.tails import Floats
from sphxr.transforms.conversions import to_grid
from sphxr.transforms.expansion import expand

_MIN_TIMES = 8
_CURE = "subtract it first, fitting trend and cycles together, as the manual shows"
_DATE_DIGITS = r"(1[89]|2\d)\d\d(0[1-9]|1[0-2])([0-3]\d(\d\d)?)?(\.0)?"
_LARGE_SCALES = Layout(10).size  # the coefficients that are searched for trends and cycles


def fit_emulator(obj: xr.DataArray | xr.Dataset) -> Emulator:
    """Return the maps, and the red noise of the standardised anomalies, of a series."""
    given = over_time(real_variable(with_time_coords(obj), "fit_emulator"))
    field = to_grid(given) if is_coefficients(given) else given
    grid = labelled_mesh(field)
    grid.resolved()
    series, elapsed, is_timed = _series(field, grid)
    members, count = series.shape[:2]
    mean, spread = _maps(series)

    varies = spread.variable > 0
    anomalies = (series.variable - mean.variable) / spread.variable.where(varies, np.inf)
    expansion = expand(series.copy(deep=False, data=anomalies.data))
    modes, layout = expansion.modes, expansion.layout
    square, change, large = dask.compute(
        mean_power(modes, layout).data,
        mean_power(modes.diff("time"), layout).data,
        modes.data[..., :_LARGE_SCALES],
    )
    # Points that never change, such as those under sea ice, hold none of the variance.
    area = 4 * math.pi * float(global_mean(spread.copy(data=varies.values * 1.0)))
    spectrum, timescale = red_noise_parameters(square, change, np.diff(elapsed), members)
    _warn(large / math.sqrt(area), elapsed, is_timed, layout.counts * square / area, timescale)
    # The record's own mean hides some variance: move that share from the spectrum to the map.
    inflation = (layout.counts @ spectrum) / (layout.counts @ square)
    spectrum *= 4 * math.pi / area / inflation

    attrs = recorded(metadata.inherited(field.attrs))
    attrs.pop("seed", None)
    time_units = "s" if is_timed else str(field["time"].attrs.get("units", "")).split(" since")[0]
    std = spread * math.sqrt(inflation)
    std.attrs = metadata.derived(attrs, "standard deviation", attrs.get("units"))
    data = xr.Dataset(
        {
            "mean": mean.assign_attrs(attrs),
            "std": std,
            "spectrum": ("l", spectrum, {"long_name": "spectrum of the standardised anomalies"}),
            "timescale": ("l", timescale, metadata.derived({}, "decorrelation time", time_units)),
        },
        coords={"l": ("l", layout.degrees, {"long_name": "degree"})},
        attrs={
            "time_kind": "seconds" if is_timed else "number",
            "output": "coefficients" if is_coefficients(given) else "field",
            "output_dtype": checks.working_dtype(given.dtype).name,
            "fitted_times": count,
            **({} if given.name is None else {"variable": str(given.name)}),
        },
    )
    return Emulator._new(data)


def _series(field: xr.DataArray, grid: LabelledMesh) -> tuple[xr.DataArray, Floats, bool]:
    """Return doubles over (sample, time, grid) in order, their times, and if those are seconds."""
    if "time" not in field.dims:
        raise ValueError(
            f"fit_emulator needs a series over the dim 'time', but the dims are {field.dims}; "
            "rename the time axis, as in .rename(year='time')"
        )
    members = [dim for dim in field.dims if labels_members(dim, field)]
    if members and "sample" not in members:
        pooled = max(members, key=field.sizes.__getitem__)
        field = field.drop_vars([pooled, "sample"], errors="ignore").rename({pooled: "sample"})
    others: list[Hashable] = [d for d in field.dims if d not in ("time", "sample", *grid.dims)]
    if several := [dim for dim in others if field.sizes[dim] != 1]:
        raise ValueError(
            f"fit_emulator fits one field over time, but there is also the dim {several[0]!r}; "
            "select one, or rename it to 'sample' if these are members of an ensemble"
        )
    times = clock.parse("time", field["time"].values)
    if times.size < _MIN_TIMES or not field.size:
        raise ValueError(
            f"fit_emulator needs at least {_MIN_TIMES} times, but the sizes are {dict(field.sizes)}"
        )
    if not (valid := clock.is_valid(times)).all():
        raise ValueError(f"time[{valid.argmin()}] is {times[valid.argmin()]}; drop that entry")
    if all(re.fullmatch(_DATE_DIGITS, str(time)) for time in times):
        checks.warn(
            f"times such as {times[0]} look like dates written as digits, but are taken as plain "
            "numbers, with a leap at each new year; convert them with pandas.to_datetime"
        )
    order = np.argsort(times, kind="stable")
    elapsed = clock.between(times[order[:1]], times[order])
    if not (steps := np.diff(elapsed)).all():
        raise ValueError(
            f"the time {times[order[steps.argmin()]]} is repeated; use .drop_duplicates('time')"
        )

    field = field.squeeze(others)
    if (np.diff(order) < 0).any():
        field = field.isel(time=order)
    stale = [name for name, coord in field.coords.items() if {"time", "sample"} & set(coord.dims)]
    field = field.drop_vars([*stale, "sample"], errors="ignore")
    field = field if "sample" in field.dims else field.expand_dims("sample")
    stacked = [dim for dim in grid.dims if dim in field.xindexes and field.xindexes.is_multi(dim)]
    field = field.reset_index(stacked).transpose("sample", "time", ...)
    values = decoded(field)
    values = np.where(is_missing(values), np.nan, values.astype(np.float64))
    series = xr.DataArray(
        values, metadata.standalone_coords(field.coords.to_dataset().coords), field.dims
    )
    return series.assign_coords(grid.coords()), elapsed, clock.kind(times) != "number"


def _maps(series: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """Return the mean and the root-mean-square anomaly."""
    pooled = ("sample", "time")
    maps = {"mean": series.mean(pooled, skipna=False), "spread": series.std(pooled, skipna=False)}
    mean, spread = xr.Dataset(maps).compute().data_vars.values()
    if gaps := int(mean.isnull().sum()):
        raise ValueError(
            f"fit_emulator needs a complete global series, but {gaps} of {mean.size} points have "
            "missing values; drop empty times, or fill the gaps first with "
            "data.sphere.to_coeffs(missing='fill').sphere.to_grid(data) and mask the results"
        )
    spread = spread.where(spread > 1e-12 * abs(mean), 0)  # less is the rounding of a constant
    if not spread.any():
        raise ValueError("the series does not change in time, so there is nothing to emulate")
    return mean, spread


def _warn(
    large: Floats, elapsed: Floats, is_timed: bool, shares: Floats, timescale: Floats
) -> None:
    """Warn of what the model would distort; `shares` of the variance are by degree."""
    faults = []
    if trend := stationarity.trend_share(large, elapsed):
        faults.append(
            f"the series has a trend, with at least {trend:.0%} of its variance, which the "
            f"emulator would turn into slow noise; {_CURE}"
        )
    share, period = stationarity.cycle(large, elapsed, trend > 0)
    if share:
        length = f"{period:.3g}"
        if is_timed:
            length = f"{period / 3600:.3g} hours" if period < 2e5 else f"{period / 86400:.4g} days"
        faults.append(
            f"the series has a cycle with a period of about {length} and some {share:.0%} of "
            f"its variance, which the emulator would turn into noise; {_CURE}"
        )
    slow = shares[timescale > 0.999 * LONGEST * elapsed[-1]].sum()
    if slow > 0.25 and not faults:
        faults.append(
            f"{slow:.0%} of the variance changes too slowly for this record to give its timescale; "
            "subtract any trend or cycle, or fit a longer series"
        )
    if shares.sum() < 0.9:
        faults.append(
            f"degrees up to {shares.size - 1}, all that the grid resolves, hold only "
            f"{shares.sum():.0%} of the anomalies' variance, and simulations will lack the rest"
        )
    for fault in faults:
        checks.warn(fault)
