"""Reading an emulator's predictors, and finding their values at other times."""

from __future__ import annotations

import numpy as np
import xarray as xr

from sphxr.core import Floats, checks
from sphxr.grids.locate import bounds_of
from sphxr.grids.missing import decoded
from sphxr.inference.emulator.record import MapSeries, along_sample, as_numbers, doubles
from sphxr.labels import times as clock
from sphxr.labels.valid_time import over_time
from sphxr.transforms.datasets import with_time_coords

Predictors = dict[str, xr.DataArray]
"""Predictors by name, over (sample, time), in order of time. Dates have become months."""

_FAR = 10  # times the range of the fit


def read_predictors(predictors: object) -> Predictors:
    """Check the argument `predictors`."""
    if predictors is None:
        return {}
    if isinstance(predictors, xr.DataArray):
        name = "predictor" if predictors.name is None else str(predictors.name)
        return {name: _predictor(name, predictors)}
    if not isinstance(predictors, xr.Dataset):
        raise TypeError(
            "predictors must be a DataArray or a Dataset over 'time', but got "
            f"{checks.describe(predictors)}; label them, as in xr.DataArray(values, [data.time])"
        )
    # What is computed from a time axis inherits its attributes, and would pass for a time.
    labels = set(with_time_coords(predictors).coords) - {
        name
        for name, array in predictors.data_vars.items()
        if array.dtype.kind in "biuf" and set(array.dims) <= set(predictors.coords)
    }
    edges = set(map(bounds_of, predictors.coords.values()))
    found = {}
    for key, array in predictors.set_coords(labels).data_vars.items():
        name = str(key)
        if array.dtype.kind == "m" and array.ndim:
            checks.warn(f"the predictor {name!r} is left out; divide it by np.timedelta64(1, 'D')")
        elif array.ndim and array.dtype.kind not in "mMO" and name not in edges:
            found[name] = _predictor(name, array)
    if not found:
        raise ValueError("the Dataset of predictors has no series of numbers")
    return found


def _predictor(name: str, given: xr.DataArray) -> xr.DataArray:
    if given.dtype.kind not in "biuf":
        raise TypeError(f"the predictor {name!r} must be real numbers, but is {given.dtype}")
    array = along_sample(over_time(given))
    is_yearly = "year" in array.dims and "time" not in array.dims
    array = array.drop_vars("time", errors="ignore").rename(year="time") if is_yearly else array
    array = array.squeeze([d for d, n in array.sizes.items() if n == 1 and d != "sample"])
    if "time" in array.coords and array.dims == ("sample",):
        array = array.expand_dims("time")
    if set(array.dims) != {"sample", "time"} or not array.size:
        raise ValueError(
            f"the predictor {name!r} must run over 'time', and at most over members too, but has "
            f"the sizes {dict(given.sizes)}; give several predictors as a Dataset"
        )
    times = clock.parse(f"the times of {name!r}", array["time"].values)
    if not clock.is_valid(times).all() or np.unique(times).size < times.size:
        raise ValueError(f"the times of the predictor {name!r} repeat or are missing; drop those")
    array = array.transpose("sample", "time")
    return xr.DataArray(
        doubles(np.asarray(decoded(array))),
        {"sample": array["sample"].values, "time": as_numbers(times)},
        attrs={"units": str(given.attrs.get("units", "")), "times": _kind(times, is_yearly)},
    ).sortby("time")


def _kind(times: np.ndarray, is_yearly: bool = False) -> str:
    kind = clock.kind(times)
    return "dates" if kind in clock.DATES else "years" if is_yearly else f"{kind}s"


def _values(
    series: Predictors, times: np.ndarray, members: np.ndarray, needed: np.ndarray
) -> Floats:
    """Return values (member, time, predictor), with one member if all share them.

    Predictors have to cover what is `needed`, a mask that broadcasts to (member, time).
    """
    columns = []
    for name, array in series.items():
        column = _at_times(name, _of_members(name, array, members), times)
        if (lacking := (np.isnan(column) & needed).any(axis=0)).any():
            raise ValueError(
                f"the predictor {name!r} does not cover the times: it has no value at "
                f"{lacking.sum()} of them, first at {clock.text(times[lacking][0, ...])}; "
                "extend it, or fill its gaps with .interp or .interpolate_na"
            )
        columns.append(column)
    return np.stack(np.broadcast_arrays(*columns), -1) if columns else np.empty((1, times.size, 0))


def _of_members(name: str, array: xr.DataArray, members: np.ndarray) -> xr.DataArray:
    labels = array.indexes["sample"]
    if labels.size == 1:
        return array
    if not labels.is_unique or not members.size or (labels.get_indexer(members) < 0).any():
        theirs, ours = (np.array2string(np.asarray(x), threshold=6) for x in (labels, members))
        raise ValueError(
            f"the predictor {name!r} is given for the members {theirs}, but is needed for "
            f"{ours if members.size else 'a single run'}; give it the same labels, or one series"
        )
    return array.sel(sample=members)


def _at_times(name: str, array: xr.DataArray, times: np.ndarray) -> Floats:
    """Look values up by time, or else by calendar year or month, or else interpolate them."""
    ours, theirs = _kind(times), array.attrs["times"]
    known, wanted = array["time"].values, as_numbers(times)
    if theirs == "years" and ours != "timedeltas":
        wanted = wanted // 12 if ours == "dates" else wanted
    elif ours != theirs:
        raise ValueError(
            f"the predictor {name!r} does not cover the times: it runs over {theirs}, and they "
            f"are {ours}; give it times of the same kind"
        )
    step = np.median(np.diff(known)) if known.size > 1 else 0
    if theirs == "dates" and not np.isin(wanted, known).all():
        for period in (12, 1):
            if abs(step / period - 1) < 0.1 and np.diff(known // period).all():
                known, wanted, step = known // period, wanted // period, 0
    before = (np.searchsorted(known, wanted, "right") - 1).clip(0)
    after = np.searchsorted(known, wanted).clip(max=known.size - 1)
    width = known[after] - known[before]
    share = (wanted - known[before]) / np.where(width > 0, width, 1)
    is_covered = (known[0] <= wanted) & (wanted <= known[-1]) & (width <= 1.5 * step)
    found = (1 - share) * array.values[:, before] + share * array.values[:, after]
    return np.where(is_covered, found, np.nan)


def at_record(
    series: Predictors, record: MapSeries, present: np.ndarray
) -> tuple[xr.Dataset, Floats]:
    """Return what an emulator keeps of its predictors, and their values at the maps `present`."""
    values = _values(series, record.times, record.members, present)
    values = np.broadcast_to(values, (*present.shape, len(series)))[present]
    for name, array in series.items():
        steps = np.diff(array["time"].values)
        is_alike = steps.size and array.attrs["times"] == _kind(record.times)
        if is_alike and np.diff(as_numbers(record.times)).min() > 2.5 * np.median(steps):
            checks.warn(
                f"the predictor {name!r} has finer times than the data, and only its values at "
                "the data's times are used; if the data are means, average it likewise"
            )
    kept = xr.Dataset(coords={"predictor": list(series)})
    kept["predictor_mean"] = "predictor", values.mean(axis=0)
    kept["predictor_range"] = "predictor", np.ptp(values, axis=0)
    kept["predictor_units"] = "predictor", [array.attrs["units"] for array in series.values()]
    return kept if series else xr.Dataset(), values


def predictor_names(data: xr.Dataset) -> list[str]:
    """Return the names of an emulator's predictors."""
    return data["predictor"].values.tolist() if "predictor_mean" in data else []


def scenario(data: xr.Dataset, given: object, times: np.ndarray, members: np.ndarray) -> Floats:
    """Return `_values` for a simulation, whose predictors have to be those of the fit."""
    series, wanted = read_predictors(given), predictor_names(data)
    if series and not wanted:
        raise ValueError("this emulator was fitted without predictors, so it cannot use any")
    if isinstance(given, xr.DataArray) and len(wanted) == 1:
        series = dict(zip(wanted, series.values(), strict=True))
    if lacking := [name for name in wanted if name not in series]:
        raise ValueError(
            f"this emulator was fitted with the predictors {wanted}, but the call lacks {lacking}; "
            "pass them as predictors=, over the times of both the input and the result"
        )
    found = _values({name: series[name] for name in wanted}, times, members, np.array(True))
    for index, name in enumerate(wanted):
        fitted = data.isel(predictor=index)
        theirs, ours = series[name].attrs["units"], fitted["predictor_units"].item()
        distance = np.abs(found[..., index] - fitted["predictor_mean"].item()).max()
        if ours and theirs and ours != theirs:
            checks.warn(
                f"the predictor {name!r} is in {theirs}, but is read as {ours}, as in the fit"
            )
        elif distance > _FAR * fitted["predictor_range"].item():
            checks.warn(
                f"the predictor {name!r} goes {distance:.3g} from its mean in the fit, over {_FAR} "
                "times its range there; check that it has the same units and baseline"
            )
    return found
