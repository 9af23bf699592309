"""The series that an emulator is fitted to: its variables, members and times, checked."""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dask
import numpy as np
import xarray as xr

from sphxr.core import Floats, checks
from sphxr.grids.grid import LabelledMesh, labelled_mesh
from sphxr.grids.missing import decoded, is_missing
from sphxr.inference.fit_spectrum import real_variable
from sphxr.labels import metadata
from sphxr.labels import times as clock
from sphxr.labels.members import labels_members
from sphxr.labels.metadata import is_coefficients
from sphxr.labels.valid_time import over_time
from sphxr.transforms.conversions import to_grid
from sphxr.transforms.datasets import require_spherical, with_time_coords

MIN_TIMES = 8
_MAX_VALUES = 2**31
_DATE_DIGITS = r"(1[89]|2\d)\d\d(0[1-9]|1[0-2])([0-3]\d(\d\d)?)?(\.0)?"


@dataclass(frozen=True, eq=False)
class Record:
    """Decoded fields over (sample, time, grid), in order of time and maybe lazy."""

    fields: list[xr.DataArray]
    given: list[xr.DataArray]
    """The same variables as the user has them."""
    grid: LabelledMesh
    times: np.ndarray
    members: np.ndarray
    """The labels along `sample`."""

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

    def load(self) -> list[np.ndarray]:
        """Return each variable over (sample, time, place), uncopied if it is in memory."""
        if (size := sum(field.size for field in self.fields)) > _MAX_VALUES:
            raise ValueError(
                f"this fit holds the series in memory, and its {size:,} values are past the limit "
                f"of {_MAX_VALUES:,}; coarsen it, or fit fewer members or times"
            )
        arrays = dask.compute(*(field.data for field in self.fields))
        return [np.asarray(array).reshape(*array.shape[:2], -1) for array in arrays]


def read(obj: xr.DataArray | xr.Dataset) -> Record:
    """Return a DataArray, or the spherical variables of a Dataset that change in time."""
    obj = with_time_coords(obj)
    arrays = [obj]
    if isinstance(obj, xr.Dataset):
        obj, names = require_spherical(obj)
        arrays = [obj[name] for name in names]
    given = [over_time(real_variable(array, "fit_emulator")) for array in arrays]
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
    times = _times(fields[0])
    order = np.argsort(times, kind="stable")
    if not (steps := np.diff(clock.between(times[order[:1]], times[order]))).all():
        raise ValueError(
            f"the time {times[order[steps.argmin()]]} is repeated; use .drop_duplicates('time')"
        )
    if (np.diff(order) < 0).any():
        fields = [field.isel(time=order) for field in fields]
    fields = [along_sample(field) for field in fields]
    members = fields[0]["sample"].values
    return Record([_series(field, grid) for field in fields], given, grid, times[order], members)


def along_sample(array: xr.DataArray) -> xr.DataArray:
    """Return `array` with its members, or itself as the only one, along `sample`."""
    members = [dim for dim in array.dims if labels_members(dim, array)]
    if "sample" in members:
        return array
    array = array.drop_vars("sample", errors="ignore")
    if members:
        return array.rename({max(members, key=array.sizes.__getitem__): "sample"})
    return array.expand_dims("sample")


def _times(field: xr.DataArray) -> np.ndarray:
    if "time" not in field.dims:
        raise ValueError(
            f"fit_emulator needs a series over the dim 'time', but the dims are {field.dims}; "
            "rename the time axis, as in .rename(year='time')"
        )
    times = clock.parse("time", field["time"].values)
    if times.size < MIN_TIMES or not field.size:
        raise ValueError(
            f"fit_emulator needs at least {MIN_TIMES} times, but the sizes are {dict(field.sizes)}"
        )
    if not (valid := clock.is_valid(times)).all():
        raise ValueError(f"time[{valid.argmin()}] is {times[valid.argmin()]}; drop that entry")
    if all(re.fullmatch(_DATE_DIGITS, str(time)) for time in times):
        checks.warn(
            f"times such as {times[0]} look like dates written as digits, but are taken as plain "
            "numbers, with a leap at each new year; convert them with pandas.to_datetime"
        )
    return times


def _series(field: xr.DataArray, grid: LabelledMesh) -> xr.DataArray:
    """Return a field over (sample, time, grid), with the coordinates that hold for all maps."""
    others: list[Hashable] = [d for d in field.dims if d not in ("time", "sample", *grid.dims)]
    if several := [dim for dim in others if field.sizes[dim] != 1]:
        raise ValueError(
            f"fit_emulator fits fields over time, but there is also the dim {several[0]!r}; "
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


def doubles(values: Any) -> Any:
    """Return values in double precision, with NaN for every kind of gap."""
    return np.where(is_missing(values), np.nan, values.astype(np.float64))


def refuse_gaps(gaps: int, size: int) -> None:
    """Refuse a series in which `gaps` of its `size` places lack a value."""
    if gaps:
        raise ValueError(
            f"fit_emulator needs a complete global series, but {gaps} of {size} points have "
            "missing values; pass missing='skip' to emulate the valid part alone"
        )
