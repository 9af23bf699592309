"""Fitting an `Emulator`. The plain fit streams its series, and any other holds it in memory."""

from __future__ import annotations

import math
from typing import Any

import dask
import numpy as np
import xarray as xr

from sphxr.core import checks
from sphxr.core.layout import Layout
from sphxr.grids.missing import is_missing, warn_of_markers
from sphxr.inference.emulator import (
    draws,
    empirical,
    forced,
    isotropic,
    patches,
    predictors,
    seasons,
    stationarity,
)
from sphxr.inference.emulator.model import Emulator
from sphxr.inference.emulator.persistence import Persistence
from sphxr.inference.emulator.record import Record, doubles, read, refuse_gaps
from sphxr.inference.fit_spectrum import mean_power
from sphxr.labels import metadata
from sphxr.labels.metadata import is_coefficients, recorded
from sphxr.operators.masks import skips
from sphxr.operators.power import global_mean
from sphxr.transforms.expansion import expand

_LARGE_SCALES = Layout(10).size  # the coefficients that are searched for trends and cycles
_LARGE_PATTERNS = 16  # or the patterns
_UNCHANGING = "does not change in time, so there is nothing to emulate"


def fit_emulator(
    obj: xr.DataArray | xr.Dataset, covariance: str, given: Any, seasonal: bool, missing: str
) -> Emulator:
    """Fit a series, with the predictors that were `given`."""
    checks.choice("covariance", covariance, ("isotropic", "empirical"))
    seasonal, series, record = checks.flag("seasonal", seasonal), predictors.read(given), read(obj)
    skip, is_whole = skips(record.fields[0], missing), record.grid.coverage == "whole"
    if covariance == "isotropic" and not (skip and record.grid.coverage == "partial"):
        try:
            record.grid.resolved()
        except ValueError as error:
            error.add_note(
                "fit_emulator takes a grid with holes with missing='skip', and any grid with "
                "covariance='empirical'."
            )
            raise
    is_plain = covariance == "isotropic" and len(record.fields) == 1 and not (series or seasonal)
    if is_plain and is_whole and not (skip and is_missing(record.fields[0].data).any()):
        data = _plain(record)
    else:
        data = _in_memory(record, covariance, series, seasonal, skip)
    warn_of_markers(data["mean"].values.astype(np.float32))  # which hides the fit's rounding
    return Emulator._new(_described(data, record))


def _plain(record: Record) -> xr.Dataset:
    """Fit one isotropic variable in two passes over its series."""
    series = record.fields[0].copy(deep=False, data=doubles(record.fields[0].data))
    pooled = ("sample", "time")
    maps = {"mean": series.mean(pooled, skipna=False), "spread": series.std(pooled, skipna=False)}
    mean, spread = xr.Dataset(maps).compute().data_vars.values()
    refuse_gaps(int(mean.isnull().sum()), mean.size)
    spread = spread.where(spread > 1e-12 * abs(mean), 0)  # less is the rounding of a constant
    if not spread.any():
        raise ValueError(f"the series {_UNCHANGING}")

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
    memory = Persistence.about_the_mean(np.diff(record.elapsed), record.members.size)
    spectrum, timescale = memory.parameters(square, change)
    shares = layout.counts * square / area
    slow = shares[memory.is_too_slow(timescale)].sum()
    stationarity.warn(large / math.sqrt(area), record.elapsed, record.is_timed, slow)
    isotropic.warn_if_unresolved(shares.sum(), layout.lmax)
    # The record's own mean hides some variance: move that share from the spectrum to the map.
    inflation = (layout.counts @ spectrum) / (layout.counts @ square)
    spectrum *= 4 * math.pi / area / inflation
    data = xr.Dataset({"mean": mean, "std": spread * math.sqrt(inflation)})
    return data.assign(isotropic.parameters(spectrum, timescale))


def _in_memory(
    record: Record, covariance: str, series: predictors.Series, seasonal: bool, skip: bool
) -> xr.Dataset:
    """Fit the forced part of each variable, and then the anomalies of all of them."""
    values = record.load()
    present, has_values = _coverage(values, skip)
    member, time = np.nonzero(present)
    steps = np.where(np.diff(member), np.inf, np.diff(record.elapsed[time]))
    if not (linked := np.isfinite(steps)).any():
        raise ValueError(
            "the record is too short: no run has values of every variable at two times"
        )
    data, design = _design(record, present, series, seasonal)
    fit = forced.regress(values, present, design, linked)
    del values
    varies = np.asarray(fit.spread.any(axis=0))
    _check_places(record, has_values & np.isnan(fit.response[0]), varies)

    grid = record.grid
    places, areas = patches.positions(grid), patches.flat(grid.cells.areas(), grid)
    areas = areas * varies / (varies @ areas)[:, None] / len(varies)  # variables count alike
    if series:
        forced.warn_of_own_mean(fit, design, areas, data.attrs["mean_waves"])
    memory = Persistence.about_a_fit(steps, record.elapsed[-1], design.basis)
    pairs = zip(fit.change, areas, strict=True)
    change = np.array([empirical.denoised(*pair, places, linked.sum()) for pair in pairs])
    inflation, timescale = memory.parameters(1, change)

    z, areas = fit.anomalies.reshape(member.size, -1), areas.ravel()
    count = _LARGE_PATTERNS if covariance == "isotropic" else empirical.PATTERNS
    weights, patterns = empirical.leading(z, areas, count)
    strengths = np.sqrt(len(z) * areas @ patterns[:, :_LARGE_PATTERNS] ** 2)
    large = np.zeros((*present.shape, strengths.size))
    large[present] = weights[:, :_LARGE_PATTERNS] * strengths
    slow = areas[memory.is_too_slow(timescale).ravel()].sum()
    stationarity.warn(large, record.elapsed, record.is_timed, slow)

    like = record.template
    dims, shape = ("field", *like.dims), (len(varies), *like.shape)
    data = data.assign_coords(like.coords).assign_attrs(covariance=covariance)
    data = data.assign(fit.maps(inflation, dims, shape))
    if covariance == "isotropic":
        anomalies = xr.DataArray(z.reshape(-1, *shape), like.coords, ("time", *dims))
        data = data.assign(isotropic.fit(anomalies, varies.reshape(shape), linked, memory))
    else:
        patterns = empirical.completed(z, weights, patterns)
        most = min(empirical.MOST_GLOBAL, (len(z) - len(fit.response)) // 8, patterns.shape[1])
        count, radius = empirical.choose(z, areas, np.tile(places, (len(varies), 1)), most)
        own, local = empirical.timescales(
            weights[:, :count], patterns, change.ravel(), linked, memory
        )
        step, local = float(np.median(steps[linked])), local.reshape(varies.shape)
        patterns = patterns.reshape(*varies.shape, -1)
        if len(varies) > 1:
            patterns[..., count:] = empirical.coupled(patterns[..., count:], np.exp(-step / local))
        data["patterns"] = (*dims, "pattern"), draws.whole_numbers(patterns).reshape(*shape, -1)
        data["pattern_timescale"] = (
            "pattern",
            np.append(own, [np.nan] * (patterns.shape[-1] - count)),
        )
        data["timescale"] = xr.Variable(dims, local.reshape(shape)).where(
            data["mean"].variable.notnull()
        )
        data.attrs.update(global_patterns=count, patch_radius=float(radius), time_step=step)
    return data.squeeze("field") if len(varies) == 1 else data


def _coverage(values: list[np.ndarray], skip: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return which maps (member, time) every variable has, and which places have any value."""
    present = np.ones(values[0].shape[:2], bool)
    gaps = np.zeros((len(values), values[0].shape[2]), int)
    for counts, array in zip(gaps, values, strict=True):
        for index in np.ndindex(present.shape):
            absent = is_missing(array[index])
            present[index] &= not absent.all()
            counts += absent
    if not skip:
        refuse_gaps(int(gaps.any(axis=0).sum()), gaps.shape[1])
    return present, gaps < present.size


def _design(
    record: Record, present: np.ndarray, series: predictors.Series, seasonal: bool
) -> tuple[xr.Dataset, forced.Design]:
    """Return what defines the terms of the regression, and those terms at the maps `present`."""
    member, time = np.nonzero(present)
    values = predictors.values(series, record.times, record.members, present)
    values = np.broadcast_to(values, (*present.shape, len(series)))[present]
    predictors.warn_if_finer(series, record.times)
    settings = seasons.settings(record.times[time], member) if seasonal else seasons.NONE
    data = predictors.describe(series, values).assign_attrs(settings)
    phases = seasons.phase(record.times, data.attrs["season"])[time]
    return data, forced.Design.of(data, phases, values)


def _check_places(record: Record, left_out: np.ndarray, varies: np.ndarray) -> None:
    """Say which places have too few values, and refuse a variable with nothing left."""
    for array, lost, changing in zip(record.given, left_out, varies, strict=True):
        name = "the series" if len(varies) == 1 else f"the variable {array.name!r}"
        fault = (
            f"{lost.sum()} points of {name} lack values at over {1 - forced.LEAST_VALID:.0%} of "
            "the times, or in a whole season"
        )
        if not changing.any():
            raise ValueError(
                f"{fault}, and no others vary" if lost.any() else f"{name} {_UNCHANGING}"
            )
        if lost.any():
            checks.warn(f"{fault}, so simulations leave them out; to keep them, fill those gaps")


def _described(data: xr.Dataset, record: Record) -> xr.Dataset:
    """Give the parameters the data's names and attributes."""
    first, about = record.given[0], []
    for array in record.given:
        about.append(recorded(metadata.inherited(array.attrs)))
        about[-1].pop("seed", None)
    units = "s" if record.is_timed else str(first["time"].attrs.get("units", "")).split(" since")[0]
    data["timescale"].attrs = metadata.derived({}, "decorrelation time", units)
    data = data.assign_attrs(
        time_kind="seconds" if record.is_timed else "number",
        output="coefficients" if is_coefficients(first) else "field",
        output_dtype=np.result_type(*(checks.working_dtype(x.dtype) for x in record.given)).name,
        fitted_times=record.times.size,
    )
    if len(about) > 1:
        holders = {f"attributes_{index}": ((), 0, attrs) for index, attrs in enumerate(about)}
        return data.assign(holders).assign_coords(field=[str(x.name) for x in record.given])
    data["mean"].attrs = about[0]
    data["std"].attrs = metadata.derived(about[0], "standard deviation", about[0].get("units"))
    return data if first.name is None else data.assign_attrs(variable=str(first.name))
