"""The part of a series that is no weather: each place's response to seasons and predictors.

One least-squares fit finds all the terms together. Its residuals, divided by a spread that may
follow the year, are the anomalies z.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, DTypeLike

from sphxr.core import Floats, checks
from sphxr.inference.emulator.predictors import Predictors, at_record, scenario
from sphxr.inference.emulator.record import MIN_TIMES, MapSeries, doubles
from sphxr.labels import times as clock

PARTS = {"none": 1, "month": 12, "day": 24}
"""The equal parts of the year that have a spread of their own, for each kind of season."""
NO_SEASONS = {"season": "none", "mean_waves": 1, "response_waves": 1}
_MOST_HARMONICS = 6
_YEARS_EACH = 3  # that it takes to fit a harmonic of the spread, or of a response
LEAST_VALID = 0.9
"""The share of the times at which a place needs a value. Gaps weaken its correlations."""
_COLLINEAR = 1e-3  # the least share of a term, in norm, that the others must leave unexplained
_BLOCK_VALUES = 2**19


def _seasons(times: np.ndarray, member: np.ndarray) -> dict[str, object]:
    """Return the kind of season, and the waves that a record of these maps can determine."""
    days = np.median(np.diff(np.unique(clock.between(times[:1], times)))) / 86400
    season = "month" if days > 27.5 else "day"
    part = (phases_of(times, season) * PARTS[season]).astype(int)
    if days > 31.5:
        raise ValueError(
            f"seasonal=True needs monthly or finer data, but the times are {days:.0f} days apart"
        )
    seen = np.unique([part, member, xr.DataArray(times).dt.year.values], axis=1)[0]
    counts = np.bincount(seen, minlength=PARTS[season])
    if counts.min() < 2:
        raise ValueError(
            "the record is too short for seasonal=True, which needs every part of at least 2 "
            f"years: month {1 + counts.argmin() * 12 // counts.size} is covered in {counts.min()}"
        )
    harmonics = int(np.clip(counts.min() // _YEARS_EACH, 2, _MOST_HARMONICS))
    # Twelve months leave no room for a thirteenth wave.
    mean, response = (min(2 * n + 1, PARTS[season]) for n in (_MOST_HARMONICS, harmonics))
    return {"season": season, "mean_waves": mean, "response_waves": response}


def phases_of(times: np.ndarray, season: str) -> Floats:
    """Return the share of its year that has passed at each time. A month counts as its middle."""
    if season == "none":
        return np.zeros(times.size)
    if clock.kind(times) not in clock.DATES:
        raise ValueError(
            f"a seasonal emulator needs dates, but the times are {clock.kind(times)}s; "
            "decode them with xr.decode_cf, or make them with xr.date_range"
        )
    dates = xr.DataArray(times).dt
    if season == "month":
        return np.asarray((dates.month.values - 0.5) / 12)
    days = dates.dayofyear - 1 + dates.hour / 24 + dates.minute / 1440
    return np.asarray((days / dates.days_in_year).values)


def waves(phases: Floats, count: int) -> Floats:
    """Return the first `count` of 1, sin 2πs, cos 2πs, sin 4πs and so on, as columns."""
    k = np.arange(count)
    angles = 2 * np.pi * np.outer(phases, (k + 1) // 2)
    return np.where(k % 2, np.sin(angles), np.cos(angles))


def part_shares(phases: Floats, parts: int) -> Floats:
    """Return the weights (time, part) that interpolate between the middles of the year's parts."""
    offsets = (phases[:, None] * parts - 0.5 - np.arange(parts)) % parts
    return (1 - offsets).clip(0) + (offsets + 1 - parts).clip(0)


def terms(data: xr.Dataset, phases: Floats, values: Floats) -> Floats:
    """Return the terms along a last axis, the constant first, for predictors (..., time, n)."""
    mean, response = (
        waves(phases, int(data.attrs.get(key, 1))) for key in ("mean_waves", "response_waves")
    )
    centred = values - data["predictor_mean"].values if values.shape[-1] else values
    lead = values.shape[:-1]
    products = (centred[..., None] * response[:, None]).reshape(*lead, -1)
    return np.concatenate([np.broadcast_to(mean, (*lead, mean.shape[1])), products], -1)


@dataclass(frozen=True, eq=False)
class Design:
    """The maps of a record: their terms, as `basis` @ `triangle`, and when they are."""

    present: np.ndarray
    """(member, time): which maps there are."""
    steps: Floats
    """The time from each to the next, which is infinite between runs."""
    basis: Floats
    triangle: Floats
    phases: Floats
    parts: int
    spread_waves: int

    @property
    def linked(self) -> np.ndarray:
        """Whether each map is followed by another of its run."""
        return np.isfinite(self.steps)


def design(
    record: MapSeries, present: np.ndarray, series: Predictors, seasonal: bool
) -> tuple[xr.Dataset, Design]:
    """Return what defines the terms, and the design at the maps `present`, if they determine it."""
    member, time = np.nonzero(present)
    if np.diff(member).all():
        raise ValueError("the record is too short: no run has every variable at two times")
    data, values = at_record(series, record, present)
    has_own_times = any(array["time"].size != record.times.size for array in series.values())
    if record.is_stamped_late and (seasonal or has_own_times):
        checks.warn(
            "the times lie at the ends of their bounds, so each mean counts for the month after "
            "its own, and on other dates the seasons and the response will be late; centre them "
            "first, as in ds.assign_coords(time=ds.time_bnds.mean(ds.time_bnds.dims[1]))"
        )
    data.attrs.update(_seasons(record.times[time], member) if seasonal else NO_SEASONS)
    phases = phases_of(record.times, data.attrs["season"])[time]
    matrix, each = terms(data, phases, values), data.attrs["response_waves"]
    maps, count = matrix.shape
    if maps < count + MIN_TIMES - 1:
        raise ValueError(
            f"the record is too short: a fit of {count} terms needs at least "
            f"{count + MIN_TIMES - 1} times, but there are {maps}; use fewer predictors, "
            "or more times or runs"
        )
    basis, triangle = np.linalg.qr(matrix)
    is_lost = np.abs(triangle.diagonal()) <= _COLLINEAR * np.linalg.norm(matrix, axis=0)
    if is_lost.any():
        names = list(series)
        index = (is_lost.argmax() - data.attrs["mean_waves"]) // each
        others = ["a constant" if each == 1 else "the seasons", *map(repr, names[:index])]
        raise ValueError(
            f"the predictor {names[index]!r} is collinear with {' and '.join(others)} over "
            "these times, so its effect cannot be told apart; leave it out"
        )
    steps = np.where(np.diff(member), np.inf, np.diff(record.elapsed[time]))
    return data, Design(present, steps, basis, triangle, phases, PARTS[data.attrs["season"]], each)


@dataclass(frozen=True, eq=False)
class Regression:
    """Arrays that end in (variable, place). Places that were left out have a NaN `response`."""

    response: Floats
    """The map of each term."""
    spread: Floats
    """The root mean square of the residuals, in each part of the year."""
    anomalies: np.ndarray
    """z at each map, in single precision: of mean square 1, or else 0, and 0 in the gaps."""
    change: Floats
    """The mean square change of z between successive times."""

    def at_some_maps(self, design: Design, index: int) -> tuple[Floats, Floats]:
        """Return the mean and the spread of one variable, at maps from all over the record."""
        maps = (np.arange(48) * (5**0.5 - 1) / 2 % 1 * design.phases.size).astype(int)
        mean = design.basis[maps] @ design.triangle @ self.response[:, index]
        return mean, part_shares(design.phases[maps], design.parts) @ self.spread[:, index]

    def maps(self, inflation: Floats, record: MapSeries) -> xr.Dataset:
        """Return the maps that an emulator keeps, with the variances raised by `inflation`."""
        spread = np.where(np.isnan(self.response[0]), np.nan, self.spread * np.sqrt(inflation))
        maps = xr.Dataset({"mean": record.as_maps(self.response[0])}, record.template.coords)
        maps["std"] = record.as_maps(np.sqrt(np.mean(spread**2, axis=0)))
        if len(self.response) > 1:
            maps["response"] = record.as_maps(self.response[1:], "term")
        if len(spread) > 1:
            maps["seasonal_std"] = record.as_maps(spread, "part_of_year")
        return maps


def warn_of_own_mean(fit: Regression, design: Design, areas: Floats, first: int) -> None:
    """Warn if the predictors, whose terms begin at `first`, have taken the area mean's weather."""
    shares = part_shares(design.phases, design.parts)
    for index, weights in enumerate(areas):
        spread = fit.spread[:, index] * weights
        left = np.sum(shares * (fit.anomalies[:, index] @ spread.T.astype(np.float32)), axis=1)
        taken = (design.triangle @ (np.nan_to_num(fit.response[:, index]) @ weights))[first:]
        # Independent places would give the mean this variance, and real weather gives it more.
        least = np.mean(spread**2, axis=0).sum()
        if np.mean(left**2) < 0.1 * least and taken @ taken / len(left) > least:
            checks.warn(
                "the predictors explain all of the data's area mean, even its weather, which every "
                "member will then repeat; if one is that mean, smooth it first, as with .rolling"
            )
            return


def regress(series: list[np.ndarray], design: Design) -> Regression:
    """Fit variables (member, time, place), a block of places at a time."""
    (maps, count), places = design.basis.shape, series[0].shape[-1]
    shape = len(series), places
    response, spread = np.empty((count, *shape)), np.empty((design.parts, *shape))
    anomalies, change = np.empty((maps, *shape), np.float32), np.empty(shape)
    step = max(16, _BLOCK_VALUES // maps)
    for index, values in enumerate(series):
        for first in range(0, places, step):
            at = ..., index, slice(first, first + step)
            response[at], residuals = _fit(doubles(values[..., at[-1]][design.present]), design)
            spread[at], z = _standardise(residuals, np.abs(response[at][0]), design)
            change[at] = _mean_square(np.diff(z, axis=0)[design.linked])
            z[np.isnan(z)] = 0
            anomalies[at] = z / np.sqrt(_mean_square(z) + 1e-300)
    return Regression(response, spread, anomalies, change)


def _fit(values: Floats, design: Design) -> tuple[Floats, Floats]:
    """Return the coefficients and the residuals of columns, which may have gaps."""
    basis, valid = design.basis, ~np.isnan(values)
    weights, counts = basis.T @ np.where(valid, values, 0), valid.sum(axis=0)
    weights[:, counts < LEAST_VALID * len(values)] = np.nan
    for column in np.flatnonzero((counts < len(values)) & ~np.isnan(weights[0])):
        unseen = basis[~valid[:, column]]
        sizes, axes = np.linalg.eigh(np.eye(basis.shape[1]) - unseen.T @ unseen)
        # Gaps that hide most of a term, as in every January, leave the place undetermined.
        weights[:, column] = (
            axes @ (weights[:, column] @ axes / sizes) if sizes[0] > 0.1 else np.nan
        )
    return np.linalg.inv(design.triangle) @ weights, values - basis @ weights


def _standardise(residuals: Floats, size: Floats, design: Design) -> tuple[Floats, Floats]:
    """Return the spread in each part of the year, and z, which is NaN where nothing varies."""
    parts = design.parts
    part = (design.phases * parts).astype(int)
    own = np.sqrt([_mean_square(residuals[part == index]) for index in range(parts)])
    varies = own > 1e-12 * (size + own.max(axis=0))  # less is the rounding of a constant
    smooth = waves((np.arange(parts) + 0.5) / parts, design.spread_waves)
    spread = np.maximum(smooth @ np.linalg.pinv(smooth) @ own, own / 2) * varies
    at_maps = part_shares(design.phases, parts) @ spread
    z = residuals / np.where(varies[part], at_maps, np.nan)
    scale = np.sqrt(_mean_square(z))
    return spread * scale, z / scale


def _mean_square(values: Floats) -> Floats:
    """Return the mean square of each column's valid values, or 0 if it has none."""
    gaps = np.isnan(values)
    values = np.where(gaps, 0, values) if gaps.any() else values
    return np.asarray(np.einsum("ij,ij->j", values, values) / (~gaps).sum(axis=0).clip(1))


class MapSum(NamedTuple):
    """The mean or the spread at some times, as weighted sums of maps."""

    weights: Floats
    """(time, member, map), with one member if all share it."""
    maps: Floats
    """(map, column)."""

    def at(self, times: slice, members: slice) -> Floats:
        """Return it over (time, member, column)."""
        weights = self.weights[times, members if self.weights.shape[1] > 1 else slice(None)]
        sums = _combined(weights, self.maps)
        return np.broadcast_to(sums, (*weights.shape[:2], sums.shape[-1]))

    def pick(self, time: np.ndarray, column: np.ndarray) -> Floats:
        """Return the first member's at pairs of indices."""
        return np.einsum("nk,kn->n", self.weights[time, 0], self.maps[:, column])


Climate = tuple[MapSum, MapSum]
"""The mean and the spread."""


def spread_at(data: xr.Dataset, times: np.ndarray) -> MapSum:
    """Return an emulator's spread."""
    season = data.attrs.get("season", "none")
    maps = data["std" if season == "none" else "seasonal_std"].values.reshape(PARTS[season], -1)
    return MapSum(part_shares(phases_of(times, season), len(maps))[:, None], maps)


def climate_at(
    data: xr.Dataset, times: np.ndarray, predictors: object, members: ArrayLike | None = None
) -> Climate:
    """Return its mean and spread, under the `predictors` of the members with these labels."""
    values = scenario(data, predictors, times, np.ravel([] if members is None else members))
    weights = terms(data, phases_of(times, data.attrs.get("season", "none")), values)
    maps = np.array([data["mean"].values, *(data["response"].values if "response" in data else ())])
    return MapSum(weights.swapaxes(0, 1), maps.reshape(len(maps), -1)), spread_at(data, times)


def restored(z: da.Array, climate: Climate, variable: int) -> da.Array:
    """Return mean + spread · z, for one variable's lazy anomalies (time, member, *grid)."""
    axes, arguments = tuple(range(z.ndim)), []
    # Each block makes its own sums. Shared between members, they would all wait in memory.
    for axis, (weights, maps) in enumerate(climate, z.ndim):
        chunks = z.chunks[0], z.chunks[1] if weights.shape[1] > 1 else 1, -1
        own = maps.reshape(len(maps), -1, *z.shape[2:])[:, variable]
        arguments += [da.from_array(weights, chunks), (0, 1, axis)]
        arguments += [da.from_array(own, -1), (axis, *axes[2:])]
    meta = np.empty((0,) * z.ndim, z.dtype)
    return da.blockwise(_restore, axes, z, axes, *arguments, concatenate=True, meta=meta)


def _restore(
    z: np.ndarray, terms: Floats, means: Floats, shares: Floats, spreads: Floats
) -> np.ndarray:
    field = z * _combined(shares, spreads, z.dtype)
    field += _combined(terms, means, z.dtype)
    return field


def _combined(weights: Floats, maps: Floats, dtype: DTypeLike = float) -> np.ndarray:
    """Return the sums of `maps` for weights (..., map), or the map if there is only one."""
    if len(maps) == 1:
        return maps[0].astype(dtype)
    distinct, index = np.unique(weights.reshape(-1, len(maps)), axis=0, return_inverse=True)
    # One at a time and without BLAS, so that the rounding does not depend on the block.
    sums = np.array([np.einsum("k,k...->...", row, maps) for row in distinct], dtype)
    return sums[index.reshape(weights.shape[:-1])]
