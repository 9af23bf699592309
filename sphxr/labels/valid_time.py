"""The time at which a field is valid, under the names and forms that files give it.

A forecast has three labels: its reference time, its lead time, and their sum, the valid time.
GRIB readers call them `time`, `step` and `valid_time`.
"""

from __future__ import annotations

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from sphxr.core import checks
from sphxr.labels import times as clock

_VALID = r"valid(ity)?_?time|time"
# These names are also given to other things, so they count only if they hold dates.
_VALID_IF_DATED = r"x?times?\d*|time_(counter|centered|instant)|ocean_time|date(time)?|t"
_REFERENCE = r"(forecast_)?ref(erence)?_?time\d*|(init(ial)?|start)(_?time|_date)?"
_LEAD = r"step|forecast_(period|hour)|lead(_?time)?|prediction_timedelta"
SQUEEZED = "squeezed_dims"
"""The attribute of `noise_step` that lists time dims which the run's first input had."""


def valid_time(obj: xr.DataArray) -> xr.DataArray | None:
    """Return when `obj` is valid, named after the label that says so; numbers stay undecoded."""
    valid, reference, lead = (_labels(obj, role) for role in ("valid", "reference", "lead"))
    time = obj["time"] if "time" in obj.coords else None
    if _is_run(obj):
        return time
    stated = next((label for label in valid if label.name != "time"), None)
    origin = reference[0] if reference else time
    total = _sum(origin, lead[0]) if origin is not None and lead else None
    if time is None or role_of("time", time.variable) == "reference":
        return next((label for label in (stated, total, time) if label is not None), None)
    if stated is None or not re.fullmatch(_VALID, str(stated.name).lower()):
        is_valid = reference or total is None or time.attrs.get("standard_name") == "time"
        return time if is_valid else total
    if total is not None and not differ(total, stated):
        return stated
    if differ(time, stated):
        checks.warn(
            f"the coordinates 'time' and {stated.name!r} disagree, and the field is taken to be "
            "valid at 'time'; drop the one that is wrong with .drop_vars"
        )
    return time


def decoded(label: xr.DataArray | xr.Variable) -> np.ndarray | None:
    """Return a label's times, with CF's units and WRF's text read; None for such as "DJF"."""
    values, units = label.values, str(label.attrs.get("units", ""))
    if values.dtype.kind in "iuf" and units:
        about = {key: label.attrs[key] for key in ("units", "calendar") if key in label.attrs}
        encoded = xr.Dataset({"label": (label.dims, values, about)})
        try:
            coder = xr.coders.CFDatetimeCoder(time_unit="us")
            values = xr.decode_cf(encoded, decode_times=coder, decode_timedelta=True).label.values
        except (ValueError, OverflowError):  # as for "months since 1960"
            pass
    elif values.dtype.kind in "SUO" and all(isinstance(v, str | bytes) for v in values.flat):
        values = np.char.replace(values.astype(str), "_", "T") if values.size else values
    try:
        return clock.parse("time", values)
    except (TypeError, ValueError):
        return None


def differ(first: xr.DataArray, second: xr.DataArray) -> bool:
    """Tell whether two labels hold different times. Times of two kinds cannot be compared."""
    a, b = (decoded(label) for label in xr.broadcast(*map(_bare, (first, second))))
    if a is None or b is None or clock.kind(a) != clock.kind(b):
        return False
    try:
        return bool(np.any(a != b))
    except TypeError:  # two calendars
        return True


def stale_labels(obj: xr.DataArray | xr.Dataset) -> list[Hashable]:
    """Return the coordinates that say when `obj` is valid, and so are untrue at any other time."""
    return [label.name for role in ("valid", "lead") for label in _labels(obj, role)]


def at_one_time(obj: Any) -> Any:
    """Return `obj` without time dims of length 1. A longer dim `time` is refused."""
    if obj.sizes.get("time", 1) != 1:
        raise ValueError(
            f"the initial state must be at one time, but has {obj.sizes['time']}; "
            "select one with .isel(time=...), or rename that dim to evolve them all"
        )
    obj = obj.squeeze(_single_time_dims(obj))
    if isinstance(obj, xr.Dataset):
        labels = [obj.variables[name] for name in stale_labels(obj)]
        edges = [{**v.encoding, **v.attrs}.get("bounds") for v in labels if not v.ndim]
        obj = obj.drop_vars([name for name in edges if isinstance(name, str)], errors="ignore")
    return obj


def squeezed_dims(*fields: xr.DataArray) -> tuple[str, ...]:
    """Return the dims besides `time` that `at_one_time` takes, or took in an earlier run.

    A seed's values depend on them, as on any other dim.
    """
    dims = {str(dim) for field in fields for dim in _single_time_dims(field)}
    for field in fields:
        if "noise_step" in field.coords:
            dims.update(str(field["noise_step"].attrs.get(SQUEEZED, "")).split(","))
    return tuple(sorted(dims - {"time", ""}))


def over_time(series: xr.DataArray) -> xr.DataArray:
    """Return a series with the dim `time`, labelled by its valid times alone, if it has any."""
    if any(series.sizes[dim] > 1 for dim in _time_dims(series)):
        series = series.squeeze(_single_time_dims(series))
    times, dims = valid_time(series), _time_dims(series)
    if times is not None and times.ndim:
        dims = [dim for dim in times.dims if dim in dims]
    if len(dims) != 1 or ("time" in series.dims and dims != ["time"]):
        return series
    (dim,) = dims
    if times is None or times.dims != (dim,):
        times = series[dim] if dim in series.coords else None
    series = series.drop_vars([*stale_labels(series), "time", dim], errors="ignore")
    series = series if dim == "time" else series.rename({dim: "time"})
    if times is None:
        return series
    values = decoded(times) if times.dtype.kind in "SUO" else None
    return series.assign_coords(
        time=("time", times.values if values is None else values, times.attrs)
    )


def _is_run(obj: xr.DataArray | xr.Dataset) -> bool:
    """Tell whether `obj` is a run's result, whose `time` is right whatever else it carries."""
    return "time" in obj.coords and "noise_step" in obj.coords


def role_of(name: Hashable, label: xr.Variable) -> str | None:
    """Return "valid", "reference" or "lead" for a label of time."""
    standard_name, word = str(label.attrs.get("standard_name")), str(name).lower()
    if standard_name == "forecast_reference_time":
        return "reference"
    if re.fullmatch(_VALID, word):
        return "valid"
    if standard_name == "forecast_period":
        return "lead"
    if re.fullmatch(_LEAD, word):
        return "lead" if _kind(label) == "timedelta" else None
    if re.fullmatch(_REFERENCE, word):
        return "reference" if _kind(label) in clock.DATES else None
    if standard_name == "time" or str(label.attrs.get("axis")) == "T":
        return "valid"
    return "valid" if re.fullmatch(_VALID_IF_DATED, word) and _kind(label) in clock.DATES else None


def _kind(label: xr.Variable) -> str | None:
    times = decoded(label) if label.ndim < 2 or label.dtype.kind in "mM" else None
    return None if times is None else clock.kind(times)


def _labels(obj: xr.DataArray | xr.Dataset, role: str) -> list[xr.DataArray]:
    """Return the coordinates in a role, those with the plainest names first."""
    names = [name for name, label in obj.coords.variables.items() if role_of(name, label) == role]
    names.sort(key=lambda name: not re.fullmatch(_VALID, str(name).lower()))
    return [obj.coords[name] for name in names]


def _time_dims(obj: xr.DataArray | xr.Dataset) -> list[Hashable]:
    """Return the dims that are named as times, or have no other labels than times."""
    labels = {name: v for name, v in obj.coords.variables.items() if role_of(name, v)}
    bare = {dim for label in labels.values() for dim in label.dims if dim not in obj.coords}
    return [d for d in obj.dims if d in labels or d in bare or str(d).lower() == "time"]


def _single_time_dims(obj: xr.DataArray | xr.Dataset) -> list[Hashable]:
    # A run keeps its shape, so that its continuation can be appended to it.
    dims = [dim for dim in _time_dims(obj) if dim == "time" or not _is_run(obj)]
    return [dim for dim in dims if obj.sizes[dim] == 1]


def _bare(label: xr.DataArray) -> xr.DataArray:
    return xr.DataArray(label.variable.to_base_variable())


def _sum(reference: xr.DataArray, lead: xr.DataArray) -> xr.DataArray | None:
    both = xr.broadcast(_bare(reference), _bare(lead))
    dates, leads = map(decoded, both)
    if dates is None or clock.kind(dates) not in clock.DATES:
        return None
    if leads is None or clock.kind(leads) != "timedelta":
        checks.warn(
            f"the lead time {lead.name!r} has no unit of time, so it is not added to "
            f"{reference.name!r}; give it units such as 'hours', or drop it"
        )
        return None
    if not (clock.is_valid(dates).all() and clock.is_valid(leads).all()):
        return None
    return xr.DataArray(xr.Variable(both[0].dims, clock.after(dates, leads)), name=lead.name)
