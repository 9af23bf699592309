"""Reading a series of maps for an emulator, and the step of its times."""

from __future__ import annotations

import datetime
import itertools
import math
import re
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import dask
import numpy as np
import xarray as xr

from sphxr.core import Floats, checks
from sphxr.grids.grid import LabelledMesh, labelled_mesh
from sphxr.grids.locate import bounds_variables
from sphxr.grids.missing import decoded, is_missing
from sphxr.inference.fit_spectrum import real_variable
from sphxr.labels import metadata
from sphxr.labels import times as clock
from sphxr.labels import valid_time as valid_times
from sphxr.labels.members import labels_members
from sphxr.labels.metadata import is_coefficients
from sphxr.labels.valid_time import over_time, valid_time
from sphxr.transforms.conversions import to_grid
from sphxr.transforms.datasets import require_spherical, with_time_coords

Fields = xr.DataArray | xr.Dataset
MIN_TIMES = 8
_MAX_VALUES = 2**31
_MONTH = 365.25 * 86400 / 12
_DATE_DIGITS = r"(1[89]|2\d)\d\d(0[1-9]|1[0-2])([0-3]\d(\d\d)?)?(\.0)?"


@dataclass(frozen=True)
class Step:
    """The step of a record: its usual `length`, and its `months` if it follows the calendar."""

    length: float
    months: int = 0

    @classmethod
    def of(cls, times: np.ndarray) -> Step:
        """Return the usual step between times."""
        length = float(np.median(clock.between(times[:-1], times[1:])))
        months = cls.months_in(length) if clock.kind(times) in clock.DATES else 0
        return cls(length, months if months and cls(length, months).is_whole(times) else 0)

    @staticmethod
    def months_in(seconds: float) -> int:
        """Return how many calendar months are about that long, or 0."""
        months = round(seconds / _MONTH)
        return months if abs(seconds / _MONTH - months) < 0.09 * math.sqrt(months) else 0

    @classmethod
    def of_emulator(cls, data: xr.Dataset) -> Step:
        """Return the step of an emulator's record. Early files do not say if it is of months."""
        length, is_timed = float(data.attrs["time_step"]), data.attrs["time_kind"] != "number"
        return cls(length, int(data.attrs.get("step_months", is_timed * cls.months_in(length))))

    @property
    def per_year(self) -> float:
        """The steps in a year, if the times are dates."""
        return 12 / self.months if self.months else 12 * _MONTH / self.length

    def counts(self, times: np.ndarray) -> Floats:
        """Return the steps from the first time to each. Any day stands for its month or year."""
        if not self.months or clock.kind(times) not in clock.DATES:
            return clock.between(times[:1], times) / self.length
        months = as_numbers(times) // (12 if self.months % 12 == 0 else 1)
        return (months - months[0]) / (self.months // 12 if self.months % 12 == 0 else self.months)

    def is_whole(self, times: np.ndarray) -> bool:
        """Tell whether the times are whole steps apart."""
        steps = np.diff(self.counts(times))
        return bool(np.all((np.abs(steps - np.rint(steps)) < 0.01) & (steps > 0.5)))

    def is_even(self, times: np.ndarray) -> bool:
        """Tell whether the times are all the same number of whole steps apart."""
        return self.is_whole(times) and not np.rint(np.diff(self.counts(times), 2)).any()

    def after(self, times: np.ndarray, leads: np.ndarray) -> np.ndarray:
        """Return the times (time, lead) that are so many steps later."""
        if clock.kind(times) == "number":
            is_whole = times.dtype.kind in "iu" and self.length.is_integer()
            return times[:, None] + leads * (int(self.length) if is_whole else self.length)
        if not self.months or clock.kind(times) == "timedelta":
            return clock.after(times[:, None], np.rint(leads * self.length * 1e6).astype("m8[us]"))
        dates, moved = xr.DataArray(times).to_index(), []
        at_ends = (dates.day == dates.days_in_month).all()
        in_middles = (as_numbers(times) % 1 == 0.5).all()  # as climate models stamp their means
        for date, lead in itertools.product(dates, leads.tolist()):
            year, month = divmod(12 * date.year + date.month - 1 + self.months * lead, 12)
            first = date.replace(year=year, month=month + 1, day=1)
            length = first.days_in_month if times.dtype.kind == "M" else first.daysinmonth
            middle = first.replace(hour=0) + datetime.timedelta(days=length / 2)
            same_day = first.replace(day=length if at_ends else min(date.day, length))
            moved.append(middle if in_middles else same_day)
        return np.array(moved, times.dtype).reshape(times.size, -1)


@dataclass(frozen=True, eq=False)
class MapSeries:
    """Decoded fields over (sample, time, grid), in order of time and maybe lazy."""

    fields: list[xr.DataArray]
    given: list[xr.DataArray]
    """The same variables as the user has them."""
    grid: LabelledMesh
    times: np.ndarray
    members: np.ndarray
    """The labels along `sample`."""
    is_stamped_late: bool = False
    """Whether the times are the ends of their bounds, and so lie in a later month."""

    @cached_property
    def elapsed(self) -> Floats:
        """The time since the first, in seconds if `is_timed`."""
        return clock.between(self.times[:1], self.times)

    @property
    def is_timed(self) -> bool:
        """Whether the times are dates or timedeltas."""
        return clock.kind(self.times) != "number"

    @property
    def template(self) -> xr.DataArray:
        """One map, for its coordinates."""
        return self.fields[0].isel(sample=0, time=0)

    def as_maps(self, values: np.ndarray, *lead: str) -> xr.Variable:
        """Label values over the dims `lead`, and then over the places of each variable in turn."""
        like, shape = self.template, (*values.shape[: len(lead)], len(self.fields))
        return xr.Variable((*lead, "field", *like.dims), values.reshape(*shape, *like.shape))

    def load(self) -> list[np.ndarray]:
        """Return each variable over (sample, time, place), uncopied if it is in memory."""
        if (size := sum(field.size for field in self.fields)) > _MAX_VALUES:
            raise ValueError(
                f"this fit holds the series in memory, and its {size:,} values are past the limit "
                f"of {_MAX_VALUES:,}; coarsen it, or fit fewer members or times"
            )
        arrays = dask.compute(*(field.data for field in self.fields))
        return [np.asarray(array).reshape(*array.shape[:2], -1) for array in arrays]


def read(obj: Fields, who: str = "fit_emulator", least: int = MIN_TIMES) -> MapSeries:
    """Return a DataArray, or the spherical variables of a Dataset that change in time."""
    is_late = isinstance(obj, xr.Dataset) and _is_stamped_late(obj)
    obj = with_time_coords(obj)
    arrays = [obj]
    if isinstance(obj, xr.Dataset):
        obj, names = require_spherical(obj)
        arrays = [obj[name] for name in names]
    given = [over_time(real_variable(array, who)) for array in arrays]
    given = [_as_series(array) for array in given] if least == 1 else given
    given = [array for array in given if "time" in array.dims] or given  # not masks or areas
    for other in given[1:]:
        if dict(other.sizes) != dict(given[0].sizes):
            raise ValueError(
                f"variables are fitted together on one grid, but {given[0].name!r} has the dims "
                f"{given[0].dims} and {other.name!r} has {other.dims}; regrid one, or leave it out"
            )
    given = [array.transpose(*given[0].dims) for array in given]
    fields = [to_grid(array) if is_coefficients(array) else array for array in given]
    grid = labelled_mesh(fields[0])
    grid.refuse_repeats()
    times = _times(fields[0], who, least)
    order = np.argsort(times, kind="stable")
    if not (steps := np.diff(clock.between(times[order[:1]], times[order]))).all():
        raise ValueError(
            f"the time {times[order[steps.argmin()]]} is repeated; use .drop_duplicates('time')"
        )
    if (np.diff(order) < 0).any():
        fields = [field.isel(time=order) for field in fields]
    fields = [along_sample(field) for field in fields]
    members, fields = fields[0]["sample"].values, [_series(field, grid, who) for field in fields]
    return MapSeries(fields, given, grid, times[order], members, is_late)


def _as_series(array: xr.DataArray) -> xr.DataArray:
    """Return one field with a time as a series."""
    if "time" in array.dims or (label := valid_time(array)) is None or label.ndim:
        return array
    time = label.values if label.dtype.kind in "iuf" else valid_times.decoded(label)
    if time is None:
        return array
    array = array.drop_vars([*valid_times.stale_labels(array), "time"], errors="ignore")
    return array.expand_dims("time").assign_coords(time=("time", np.ravel(time), label.attrs))


def _is_stamped_late(ds: xr.Dataset) -> bool:
    for name in bounds_variables(ds):
        edges = ds[name]
        if edges.shape[1:] == (2,) and edges.dtype.kind in "MO" and edges.dims[0] in ds.coords:
            (first, last), ends = edges.values.T, ds[edges.dims[0]]
            if np.array_equal(ends, last):
                middles = ends.copy(data=first + (last - first) / 2)
                return bool((middles.dt.month != ends.dt.month).all())
    return False


def along_sample(array: xr.DataArray) -> xr.DataArray:
    """Return `array` with its members, or itself as the only one, along `sample`."""
    members = [dim for dim in array.dims if labels_members(dim, array)]
    if "sample" in members:
        return array
    array = array.drop_vars("sample", errors="ignore")
    if members:
        return array.rename({max(members, key=array.sizes.__getitem__): "sample"})
    return array.expand_dims("sample")


def _times(field: xr.DataArray, who: str, least: int) -> np.ndarray:
    if "time" not in field.dims:
        raise ValueError(
            f"{who} needs a series over the dim 'time', but the dims are {field.dims}; "
            "rename the time axis, as in .rename(year='time')"
        )
    times = clock.parse("time", field["time"].values)
    if times.size < least or not field.size:
        raise ValueError(f"{who} needs at least {least} times, but has sizes {dict(field.sizes)}")
    if not (valid := clock.is_valid(times)).all():
        raise ValueError(f"time[{valid.argmin()}] is {times[valid.argmin()]}; drop that entry")
    if all(re.fullmatch(_DATE_DIGITS, str(time)) for time in times):
        checks.warn(
            f"times such as {times[0]} look like dates written as digits, but are taken as plain "
            "numbers, with a leap at each new year; convert them with pandas.to_datetime"
        )
    return times


def _series(field: xr.DataArray, grid: LabelledMesh, who: str) -> xr.DataArray:
    """Return a field over (sample, time, grid), with the coordinates that hold for all maps."""
    others: list[Hashable] = [d for d in field.dims if d not in ("time", "sample", *grid.dims)]
    if several := [dim for dim in others if field.sizes[dim] != 1]:
        raise ValueError(
            f"{who} takes fields over time, but there is also the dim {several[0]!r}; "
            "select one, rename it to 'sample' if these are members of an ensemble, or make "
            f"variables of them with .to_dataset({several[0]!r})"
        )
    field = field.squeeze(others)
    stale = [name for name, coord in field.coords.items() if {"time", "sample"} & set(coord.dims)]
    field = field.drop_vars(stale)
    stacked = [dim for dim in grid.dims if dim in field.xindexes and field.xindexes.is_multi(dim)]
    field = field.reset_index(stacked).transpose("sample", "time", ...)
    coords = metadata.standalone_coords(field.coords.to_dataset().coords)
    return xr.DataArray(decoded(field), coords, field.dims).assign_coords(grid.coords())


def doubles(values: np.ndarray) -> Floats:
    """Return values, which may be lazy, in double precision and with NaN for every kind of gap."""
    return np.where(is_missing(values), np.nan, values.astype(np.float64))


def as_numbers(times: np.ndarray) -> Floats:
    """Return times as numbers. Dates become months since the year 0, which all calendars share."""
    if clock.kind(times) not in clock.DATES:
        return clock.durations("times", times)[0]
    dates = xr.DataArray(times).to_index()
    days = dates.day - 1 + (dates.hour + (dates.minute + dates.second / 60) / 60) / 24
    return np.asarray(12 * dates.year + dates.month - 1 + days / dates.days_in_month)
