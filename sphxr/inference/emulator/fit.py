"""Fitting an `Emulator`. The plain fit streams its series, and any other holds it in memory."""

from __future__ import annotations

import math
from typing import NamedTuple

import dask
import numpy as np
import xarray as xr

from sphxr.core import Floats, checks
from sphxr.grids.missing import is_missing, warn_of_markers
from sphxr.inference.emulator import anomalies, dynamic, forced, systems
from sphxr.inference.emulator.anomalies import Degrees, Persistence
from sphxr.inference.emulator.forced import Design
from sphxr.inference.emulator.model import Emulator
from sphxr.inference.emulator.predictors import Predictors, read_predictors
from sphxr.inference.emulator.record import Fields, MapSeries, Step, doubles, read
from sphxr.labels import metadata
from sphxr.labels.metadata import is_coefficients, recorded
from sphxr.operators.masks import skips
from sphxr.operators.power import global_mean

_LARGE_PATTERNS = 16  # that are searched for trends and cycles
_UNCHANGING = "does not change in time, so there is nothing to emulate"
_FALSE_ALARM, _SHARE = 1e-3, 0.02  # of a cycle; of the variance, from which one matters


def fit_emulator(
    obj: Fields, covariance: str, given: object, seasonal: bool, missing: str
) -> Emulator:
    """Fit a series, with the predictors that were `given`."""
    checks.choice("covariance", covariance, ("isotropic", "empirical", "dynamic"))
    seasonal, series, record = checks.flag("seasonal", seasonal), read_predictors(given), read(obj)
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
    if covariance == "dynamic" and not Step.of(record.times).is_even(record.times):
        raise ValueError(
            "covariance='dynamic' needs evenly spaced times, and these are uneven; decode months "
            "into dates, add any that lack with .reindex and missing='skip', or use 'empirical'"
        )
    is_plain = covariance == "isotropic" and len(record.fields) == 1 and not (series or seasonal)
    if is_plain and is_whole and not (skip and is_missing(record.fields[0].data).any()):
        data = _plain(record)
    else:
        data = _in_memory(record, covariance, series, seasonal, skip)
    warn_of_markers(data["mean"].values.astype(np.float32))  # which hides the fit's rounding
    return Emulator._new(_described(data, record))


def _plain(record: MapSeries) -> xr.Dataset:
    """Fit one isotropic variable in two passes over its series."""
    series = record.fields[0].copy(deep=False, data=doubles(record.fields[0].data))
    pooled = ("sample", "time")
    maps = series.mean(pooled, skipna=False), series.std(pooled, skipna=False), series.min()
    mean, spread, least = dask.compute(*maps)
    _refuse_gaps(int(mean.isnull().sum()), mean.size)
    spread = spread.where(spread > 1e-12 * abs(mean), 0)  # less is the rounding of a constant
    if not spread.any():
        raise ValueError(f"the series {_UNCHANGING}")

    varies = spread.values > 0
    area = float(global_mean(spread.copy(data=varies * 1.0)))
    # Places that never change, such as those under sea ice, are a mask, unless they are very few.
    mask, scale = (varies, 1.0) if area < 0.99 else (np.ones_like(varies), math.sqrt(area))
    z = (series.variable - mean.variable) / (scale * spread.variable).where(varies, np.inf)
    z = series.copy(deep=False, data=z.data).expand_dims("field", 2)
    degrees = Degrees.of(z, mask[None], slice(None))
    # All runs have the same times, so one stands for them, with its part of their common mean.
    basis = np.full((record.times.size, 1), (record.times.size * record.members.size) ** -0.5)
    memory = Persistence.about_a_fit(np.diff(record.elapsed), record.elapsed[-1], basis, 600)
    data = degrees.parameters(memory)
    counts, square = degrees.layout.counts, degrees.square[:, 0, 0]
    slow = counts * square @ memory.is_too_slow(data["timescale"].values) / (4 * math.pi)
    large = degrees.large[:, :, 0] / math.sqrt(4 * math.pi * area) * scale
    _warn_unless_stationary(large, record, slow, swings=False)
    # The record's own mean hides some variance, which goes into the map.
    inflation = counts @ memory.parameters(square, degrees.change[:, 0, 0])[0] / (counts @ square)
    if least >= 0:
        _warn_of_negative_values("the series", mean.values, spread.values)
    return xr.Dataset({"mean": mean, "std": spread * math.sqrt(inflation)}).assign(data)


def _in_memory(
    record: MapSeries, covariance: str, series: Predictors, seasonal: bool, skip: bool
) -> xr.Dataset:
    """Fit the forced part of each variable, and then the anomalies of all of them."""
    values = record.load()
    present, has_values = _coverage(values, skip)
    data, design = forced.design(record, present, series, seasonal)
    fit, linked = forced.regress(values, design), design.linked
    for index, name in enumerate(_names(record)):
        if np.nanmin(values[index]) >= 0:
            _warn_of_negative_values(name, *fit.at_some_maps(design, index))
    del values
    varies = np.asarray(fit.spread.any(axis=0))
    _check_places(record, has_values & np.isnan(fit.response[0]), varies)

    places, areas = systems.unit_places(record.grid), systems.flat_areas(record.grid)
    areas = areas * varies / (varies @ areas)[:, None] / len(varies)  # variables count alike
    if series:
        forced.warn_of_own_mean(fit, design, areas, data.attrs["mean_waves"])
    memory = Persistence.about_a_fit(design.steps, record.elapsed[-1], design.basis)
    pairs = zip(fit.change, areas, strict=True)
    change = np.array([anomalies.denoised(*pair, places, linked.sum()) for pair in pairs])
    inflation, timescale = memory.parameters(1, change)

    z, areas = fit.anomalies.reshape(len(design.basis), -1), areas.ravel()
    count = _LARGE_PATTERNS if covariance == "isotropic" else anomalies.PATTERNS
    weights, patterns = anomalies.leading(z, areas, count)
    strengths = np.sqrt(len(z) * areas @ patterns[:, :_LARGE_PATTERNS] ** 2)
    large = np.zeros((*present.shape, strengths.size))
    large[present] = weights[:, :_LARGE_PATTERNS] * strengths
    slow = areas[memory.is_too_slow(timescale).ravel()].sum()
    _warn_unless_stationary(large, record, slow, swings=covariance == "dynamic")

    data = data.assign(fit.maps(inflation, record)).assign_attrs(covariance=covariance)
    if covariance == "isotropic":
        maps = xr.DataArray(record.as_maps(z[None], "sample", "time"), record.template.coords)
        found = Degrees.of(maps, varies.reshape(maps.shape[2:]), linked).parameters(memory)
    else:
        patterns = anomalies.completed(z, weights, patterns)
        scores = weights[:, : dynamic.MOST_PATTERNS].astype(float) * math.sqrt(len(z))
        left = _Anomalies(z, scores, patterns, change.ravel(), areas, memory)
        found = _in_patterns(left, record, design, covariance == "dynamic")
        for name in {"timescale", "slow_share"} & set(found):
            found[name] = found[name].variable.where(data["mean"].variable.notnull())
    data = data.assign(found).assign_attrs(found.attrs)
    return data.squeeze("field") if len(varies) == 1 else data


class _Anomalies(NamedTuple):
    """z (map, column), its `patterns`, and the leading ones' weights, which have unit variance."""

    z: np.ndarray
    weights: Floats
    patterns: np.ndarray
    change: Floats
    areas: Floats
    memory: Persistence


def _in_patterns(left: _Anomalies, record: MapSeries, design: Design, swings: bool) -> xr.Dataset:
    """Return the parameters of an empirical emulator's anomalies, or a dynamic one's."""
    (z, weights, patterns, change, areas, memory), present = left, design.present
    fields, places, data = len(record.fields), systems.unit_places(record.grid), xr.Dataset()
    columns, weights = np.tile(places, (fields, 1)), weights[:, : patterns.shape[1]]
    moves, step = np.diff(weights, axis=0)[design.linked], np.median(design.steps[design.linked])
    most = min(anomalies.MOST_GLOBAL, (len(z) - len(design.triangle)) // 8, patterns.shape[1])
    count, radius = anomalies.choose(z, areas, columns, 0, most)
    if swings:
        step = (clock := Step.of(record.times)).length
        values, phases = np.full((*present.shape, moves.shape[1]), np.nan), np.zeros(present.shape)
        values[present], phases[present] = weights, design.phases
        strengths = areas @ patterns[:, : moves.shape[1]] ** 2
        lagged = np.exp(-step / memory.parameters(1, np.mean(moves**2, axis=0))[1])
        leading = dynamic.PatternSeries(values, phases, design.parts, strengths, lagged)
        data = dynamic.fit(leading, max(count, 1), clock)
        if (needed := data.sizes["global_pattern"]) > count:
            count, radius = anomalies.choose(z, areas, columns, needed, needed)
    turned, own, local = anomalies.timescales(moves[:, :count], patterns, change, memory)
    lagged = np.exp(-step / local)
    if swings:
        slots = np.flatnonzero(np.pad(present, ((0, 0), (0, 1))))
        whole, areas = (weights[:, :count], patterns[:, :count]), areas.reshape(fields, -1)
        share, fast, slow = dynamic.slow_part(z, *whole, slots, lagged, areas, places)
        data["slow_share"], data.attrs["slow_timescale"] = record.as_maps(share), slow * step
        local = -step / np.log(fast)
    else:
        patterns[:, :count], others = turned, patterns.shape[1] - count
        data["pattern_timescale"] = "pattern", np.append(own, [np.nan] * others)
    patterns = patterns.reshape(fields, len(places), -1)
    if fields > 1:
        patterns[..., count:] = anomalies.coupled(patterns[..., count:], lagged.reshape(fields, -1))
    data["timescale"] = timescale = record.as_maps(local)
    rounded = np.rint(patterns * systems.UNIT).astype(np.int16)
    data["patterns"] = (*timescale.dims, "pattern"), rounded.reshape(*timescale.shape, -1)
    return data.assign_attrs(global_patterns=count, patch_radius=float(radius), time_step=step)


def _names(record: MapSeries) -> list[str]:
    names = [f"the variable {array.name!r}" for array in record.given]
    return names if len(names) > 1 else ["the series"]


def _warn_of_negative_values(name: str, mean: Floats, spread: Floats) -> None:
    """Warn if simulations of a variable that is never negative often would be."""
    from scipy.special import ndtr

    varies = spread > 0
    if varies.any() and (share := ndtr(-mean[varies] / spread[varies]).mean()) > 0.01:
        checks.warn(
            f"{name} is never negative, but the emulator is Gaussian, and {share:.0%} of its "
            "values will be; for such as rain, fit np.cbrt(data) and not its logarithm, and take "
            ".clip(0) ** 3 of the simulations"
        )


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
        _refuse_gaps(int(gaps.any(axis=0).sum()), gaps.shape[1])
    return present, gaps < present.size


def _refuse_gaps(gaps: int, size: int) -> None:
    """Refuse a series in which `gaps` of its `size` places lack a value."""
    if gaps:
        raise ValueError(
            f"fit_emulator needs a complete global series, but {gaps} of {size} points have "
            "missing values; pass missing='skip' to emulate the valid part alone"
        )


def _check_places(record: MapSeries, left_out: np.ndarray, varies: np.ndarray) -> None:
    """Say which places have too few values, and refuse a variable with nothing left."""
    for name, lost, changing in zip(_names(record), left_out, varies, strict=True):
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


def _described(data: xr.Dataset, record: MapSeries) -> xr.Dataset:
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
        time_step=data.attrs.get("time_step", Step.of(record.times).length),
        step_months=Step.of(record.times).months,
    )
    if len(about) > 1:
        holders = {f"attributes_{index}": ((), 0, attrs) for index, attrs in enumerate(about)}
        return data.assign(holders).assign_coords(field=[str(x.name) for x in record.given])
    data["mean"].attrs = about[0]
    data["std"].attrs = metadata.derived(about[0], "standard deviation", about[0].get("units"))
    return data if first.name is None else data.assign_attrs(variable=str(first.name))


def _warn_unless_stationary(series: Floats, record: MapSeries, slow: float, swings: bool) -> None:
    """Warn of what the model would distort. `slow` is the share with too long a memory.

    A trend or a cycle is reported if red noise would seldom produce it, and it holds enough of
    the variance. `series` is (member, time, coefficient), scaled so that a mean square summed
    over coefficients is a share of the whole field's variance. A model that `swings` can learn
    a cycle, so only those of the year and the day are then reported.
    """
    elapsed, is_timed = record.elapsed, record.is_timed
    if trend := trend_share(series, elapsed):
        checks.warn(
            f"the series has a trend, with at least {trend:.0%} of its variance, which the "
            "emulator would turn into slow noise; pass predictors= that explain it"
        )
    share, period = cycle(series, elapsed, trend > 0)
    is_solar = is_timed and np.isclose(period / 86400, [0.5, 1, 182.6, 365.25], rtol=0.15).any()
    if share and (is_solar or not swings):
        length = f"{period:.3g}"
        if is_timed:
            length = f"{period / 3600:.3g} hours" if period < 2e5 else f"{period / 86400:.4g} days"
        checks.warn(
            f"the series has a cycle with a period of about {length} and some {share:.0%} of "
            "its variance, which the emulator would turn into noise; pass seasonal=True for the "
            "annual cycle, and the sine and cosine of any other as predictors="
        )
    if slow > 0.25 and not (trend or share):
        checks.warn(
            f"{slow:.0%} of the variance changes too slowly for this record to give its timescale; "
            "pass predictors= for any trend or cycle, or fit a longer series"
        )


def trend_share(series: Floats, elapsed: Floats) -> float:
    """Return the share of the variance in a linear trend, or 0 if there is none to report."""
    members, count, _ = series.shape
    ramp = elapsed - elapsed.mean()
    ramp /= np.linalg.norm(ramp)
    slopes = ramp @ series.mean(axis=0)
    rest = series - np.outer(ramp, slopes)
    left = np.sum(rest**2, axis=(0, 1)) + 1e-200
    lagged = np.sum(rest[:, 1:] * rest[:, :-1], axis=(0, 1))
    # Chance and the removal of a line both lower a correlation, which overstates the evidence.
    rho = np.maximum(lagged / left, lagged.sum() / left.sum())
    rho = np.clip(rho + (2 + 4 * rho) / (members * count), 0, np.exp(-4 / count))
    t_squared = members**2 * (count - 2) * (1 - rho) / (1 + rho) * slopes**2 / left
    shares = slopes**2 / count
    # Red noise, ten or more decorrelation times long, passes this about once in a hundred.
    significant = (t_squared > 20 + 400 / count) & (shares > _SHARE / 4)
    return float(shares.sum()) if significant.any() and shares.sum() > _SHARE else 0.0


def cycle(series: Floats, elapsed: Floats, has_trend: bool = False) -> tuple[float, float]:
    """Return the share of the variance in the strongest cycle and its period, or zeros."""
    from scipy.special import fdtri

    members, count, _ = series.shape
    steps = np.diff(elapsed)
    # Uneven times, such as months or a record with gaps, go to the nearest regular ones.
    slots = np.append(0, np.cumsum(np.clip(np.round(steps / np.median(steps)), 1, count)))
    length = int(slots[-1]) + 1
    if not 12 <= length <= 10 * count:
        return 0.0, 0.0
    even = np.zeros((members, length, series.shape[2]))
    even[:, slots.astype(np.intp)] = series
    # The taper keeps a trend or a cycle from leaking beyond two frequencies on each side.
    taper = 2 * np.sin(np.pi * (np.arange(length) + 0.5) / length) ** 2
    amplitudes = np.fft.rfft(even * taper[:, None], axis=1)[:, 1:]
    power = np.sum(np.abs(amplitudes) ** 2, axis=(0, 2)) * 2 / (members * count**2)
    harmonic = np.arange(1, power.size + 1)
    rho = np.sum(even[:, 1:] * even[:, :-1]) / (np.sum(even**2) + 1e-300)
    rho = np.clip(rho + (1 + 3 * rho) / count, 0, 1)
    whitening = 1 + rho**2 - 2 * rho * np.cos(2 * np.pi * harmonic / length)
    white = power * whitening
    around = np.lib.stride_tricks.sliding_window_view(np.pad(white, 7, constant_values=np.nan), 15)
    background = np.nanmedian(np.delete(around, range(5, 10), axis=1), axis=1)
    freedom = members * _independent(amplitudes[:, abs(harmonic - 1 - white.argmax()) > 2])
    threshold = max(3.0, fdtri(freedom, 4 * freedom, 1 - _FALSE_ALARM / white.size))
    excess = np.where(white > threshold * background, (white - background) / whitening, 0)
    excess[-1] /= 2 - length % 2  # the Nyquist frequency has no mirror image
    if has_trend:  # which looks like one long wave
        excess[:2] = 0
    peak = int(excess.argmax())
    if excess[peak] <= _SHARE:
        return 0.0, 0.0
    return min(float(excess[peak]), 1.0), float(elapsed[-1] / slots[-1] * length / harmonic[peak])


def _independent(amplitudes: np.ndarray) -> float:
    """Return the effective number of coefficients: those that vary together count as one."""
    rows = amplitudes.reshape(-1, amplitudes.shape[2])
    rows = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300)
    overlap = (rows.conj().T @ rows).real
    return max(1.0, float(np.trace(overlap) ** 2 / (np.sum(overlap**2) + 1e-300)))
