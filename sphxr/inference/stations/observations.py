"""Observations at points: read from a user's array or table, and checked."""

from __future__ import annotations

import math
from collections.abc import Collection, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from sphxr.core import Floats, checks
from sphxr.grids import locate, missing
from sphxr.grids.grid import labelled_mesh
from sphxr.grids.voronoi import vectors_at
from sphxr.labels import times as clock
from sphxr.labels.valid_time import decoded, stale_labels, valid_time
from sphxr.spectra.arrays import real_array

MAX_OBSERVATIONS = 1_000_000  # that inform one another
Observed = xr.DataArray | xr.Dataset
"""Observations as users give them: an array, or a table."""
Errors = ArrayLike | Mapping[Hashable, ArrayLike]
"""The standard deviations of observations, or those of each variable by its name."""
_LABELS = ("station", "station_id", "id")
_COLUMNS = ("lat", "lon", "values", "errors", "time", "variable", "index", "labels")


def first_at_place(points: Floats) -> np.ndarray:
    """Return, for each row of coordinates, the first that is at the same place."""
    places = np.round(points, 12) + 0.0
    _, first, place = np.unique(places, axis=0, return_index=True, return_inverse=True)
    return first[place.ravel()]


@dataclass(frozen=True)
class Stations:
    """The observations that have a value, and that inform one another."""

    lat: Floats
    lon: Floats
    values: Floats
    errors: Floats
    time: np.ndarray
    """Indices into `times`, or 0 for a model without time."""
    variable: np.ndarray
    """Which of an emulator's variables each one measures."""
    index: np.ndarray
    """Their places in the input, gaps included."""
    labels: np.ndarray
    when: str
    """The labels that tell this field from others, for messages."""
    times: np.ndarray
    """The distinct times in order. For a model without time, a lone 0."""

    def __len__(self) -> int:
        return self.values.size

    def __getitem__(self, rows: np.ndarray | slice) -> Stations:
        return replace(self, **{name: getattr(self, name)[rows] for name in _COLUMNS})

    def __add__(self, other: Stations) -> Stations:
        both = {name: np.append(getattr(self, name), getattr(other, name)) for name in _COLUMNS}
        return Stations(**both, when=self.when, times=self.times)

    @property
    def points(self) -> Floats:
        """Unit vectors in rows."""
        return vectors_at(self.lat, self.lon)

    @property
    def events(self) -> Floats:
        """Rows that are equal where the same thing is measured at the same place and time."""
        return np.column_stack([self.points, self.time, self.variable])

    def describe(self, i: int) -> str:
        """Name a station for an error message."""
        when = self.when
        if self.times.size > 1 and self.time[i] >= 0:
            when += f", time {clock.text(self.times[self.time[i], ...])}"
        return f"station {self.labels[i]} (lat {self.lat[i]:g}, lon {self.lon[i]:g}{when})"

    def check(self) -> None:
        """Refuse any station that cannot be."""
        for valid, fault in (
            (~(np.abs(self.lat) > 90), "needs a latitude from -90 to 90; are lat and lon swapped?"),
            (~np.isnan(self.lat), "needs a latitude from -90 to 90"),
            (np.abs(self.lon) <= 720, "needs a longitude in degrees"),
            (self.time >= 0, "needs a time"),
            (np.isfinite(self.values), "has an infinite value; set it to NaN to leave it out"),
            (
                (self.errors >= 0) & (self.errors < 1e150),
                "has an error that is negative or not finite; error is a standard deviation",
            ),
        ):
            if not valid.all():
                raise ValueError(f"{self.describe(int(valid.argmin()))} {fault}")
        twins = self.twins()
        if (clash := self.differ_from(twins)).any():
            one, other = twins[clash][0], int(clash.argmax())
            raise ValueError(
                f"{self.describe(one)} and {self.describe(other)} are duplicates with the "
                f"different values {self.values[one]:g} and {self.values[other]:g}; "
                "average them, or give an error= above 0"
            )

    def twins(self) -> np.ndarray:
        """Return for each exact station the first exact one at its place, and for others itself."""
        twins = np.arange(len(self))
        (exact,) = np.nonzero(self.errors == 0)
        twins[exact] = exact[first_at_place(self.events[exact])]
        return twins

    def differ_from(self, rows: np.ndarray) -> np.ndarray:
        """Tell which values are not those of the stations in `rows`."""
        return ~np.isclose(self.values, self.values[rows], rtol=1e-9, atol=1e-300)


def by_network(fields: Sequence[Stations]) -> list[list[int]]:
    """Group the fields that have the same places and errors, and so the same covariance."""
    groups: dict[bytes, list[int]] = {}
    for i, stations in enumerate(fields):
        if len(stations):
            key = np.column_stack([stations.events, stations.errors]).tobytes()
            groups.setdefault(key, []).append(i)
    return list(groups.values())


def warn_of_outliers(stations: Stations, distances: Floats, origin: str) -> bool:
    """Warn if a station is absurdly many standard deviations from `origin`, and tell if so."""
    if found := bool((far := np.abs(distances) > 10).any()):
        checks.warn(
            f"{stations.describe(int(far.argmax()))} is over 10 standard deviations from the "
            f"{origin}; set a code for a missing value to NaN, and check that observations and "
            "model have the same units and the same mean"
        )
    return found


class _Default(int):
    """A default that can be told from the same number given on purpose."""


ZERO = _Default(0)


def warn_of_unused_fit(fit: object, **arguments: object) -> None:
    """Warn of arguments left at 0 although the model was fitted together with them."""
    unused = [k for k, v in arguments.items() if isinstance(v, _Default) and getattr(fit, k)]
    if unused:
        fitted = " and ".join(f"{name}={getattr(fit, name):.3g}" for name in unused)
        checks.warn(
            f"this model was fitted with {fitted}, but the default of 0 is used; pass "
            f"{', '.join(f'{name}=fit.{name}' for name in unused)}, or 0 if that is meant"
        )


@dataclass(frozen=True, eq=False)
class Observations:
    """The stations of each observed field, such as one for each time."""

    array: xr.DataArray
    """As given, but with the dims `along` last."""
    along: list[Hashable]
    """The dims of one field's observations: those of its times alone, then those of `stations`."""
    stations: list[Hashable]
    where: tuple[xr.Variable, ...]
    """The latitude, the longitude and the index into `times` of all entries, gaps included."""
    times: xr.DataArray
    """As in `Stations`, with the attributes of their label."""
    fields: list[Stations]
    entries: list[np.ndarray]
    """Where each field lies in its row, gaps included. A long table's fields share one row."""
    places: xr.DataArray
    """The place of each field in `fields`, over the dims that tell them apart."""
    given_dims: tuple[Hashable, ...]

    @property
    def size(self) -> int:
        """The length of a row: the entries that span `along`."""
        return math.prod(self.array.sizes[dim] for dim in self.along)

    def like_given(self, values: Sequence[Floats], indices: Sequence[np.ndarray]) -> xr.DataArray:
        """Return values for each field at `indices` in its row, and NaN elsewhere."""
        rows = np.full(self.array.shape, np.nan).reshape(-1, self.size)
        for i, (part, index) in enumerate(zip(values, indices, strict=True)):
            rows[i % len(rows), index] = part[: index.size]
        return self.array.copy(data=rows.reshape(self.array.shape)).transpose(*self.given_dims)


def read_observations(
    given: Observed, error: Errors, timed: bool, kept: Collection[Hashable] | None = None
) -> Observations:
    """Return checked stations, leaving out those whose value is NaN.

    If `timed`, all times belong to one field. Else a long table that lists a network time after
    time gives a field for each, and so does a dim of one time. With `kept`, an array is not split
    so, unless that dim is among those kept and has a label.
    """
    split = kept is None or isinstance(given, xr.Dataset)
    given, names, angles = _positioned(given)
    stations, label = _station_dims(given, split, *angles), valid_time(given)
    if timed and label is None:
        raise ValueError(
            "under a Process or an Emulator, observations need a coordinate or column 'time', but "
            f"these have only {list(given.coords)}"
        )
    along = [d for d in label.dims if d not in stations] if timed and label is not None else []
    along += stations
    array = given.transpose(..., *along)
    may_split = split and not timed and array.ndim == 1 and label is not None
    if array.size > MAX_OBSERVATIONS and along and not may_split:  # before it is all loaded
        first = array.variable[(0,) * (array.ndim - len(along))]
        _refuse_too_many(int(first[: 1 + 16 * MAX_OBSERVATIONS // first[0].size].count()))
    array = array.compute()
    times, time = distinct_times(label if timed and label is not None else xr.DataArray(0.0))
    size = math.prod(array.sizes[dim] for dim in along)
    values = real_array("observations", array)
    if len(stations) > 1:  # a field may be undecoded, or have markers in its gaps
        values = np.where(missing.is_missing(values := missing.decoded(array)), np.nan, values)
    if np.isnan(values).all():
        raise ValueError(f"none of the {array.size} observations has a value")
    where = *angles, time
    lat, lon, index = (x.set_dims(array.sizes).values.reshape(-1, size) for x in where)
    values = values.astype(float, copy=False).reshape(-1, size)
    errors = _errors(error, array, stations or along).reshape(-1, size)
    columns = {"lat": lat, "lon": lon, "values": values, "errors": errors, "time": index}
    lead = array.isel(dict.fromkeys(along, 0), drop=True)
    local = [k for k in lead.coords if set(along) & set(array[k].dims) or k in names]
    stale = [*stale_labels(lead), "noise_step"] if timed else []
    lead = lead.drop_vars([*local, *stale], errors="ignore")
    if lead.size == 1 and kept is not None and not split:
        lead = lead.squeeze([d for d in lead.dims if not (d in kept and d in lead.indexes)])
    entries = [np.arange(size)] * len(values)
    if may_split and (series := _series(array, lat[0], lon[0], ~np.isnan(values[0]))):
        lead, entries = series
    labels = array[stations[0]].values if len(stations) == 1 else None
    count = math.prod(array.sizes[dim] for dim in stations)
    fields, marks = [], [(dim, lead[dim].to_index()) for dim in lead.dims]
    for i, place in enumerate(np.ndindex(lead.shape)):
        row = i % len(values)
        valid = entries[i][~np.isnan(values[row, entries[i]])]
        _refuse_too_many(valid.size)
        when = "".join(f", {dim} {mark[j]}" for (dim, mark), j in zip(marks, place, strict=True))
        own = {key: x[row, valid] for key, x in columns.items()} | {"index": valid}
        own["labels"] = valid % count if labels is None else labels[valid % count]
        fields.append(Stations(**own, variable=0 * valid, when=when, times=times.values))
        fields[-1].check()
    if array.ndim == 1 and label is None:
        _warn_of_repeats(fields[0])
    places = xr.DataArray(np.arange(lead.size).reshape(lead.shape), lead.coords, lead.dims)
    return Observations(array, along, stations, where, times, fields, entries, places, given.dims)


def _refuse_too_many(count: int) -> None:
    if count > MAX_OBSERVATIONS:
        raise ValueError(
            f"{count:,} observations are past the limit of {MAX_OBSERVATIONS:,} for those that "
            "inform one another; average neighbouring ones, and reduce their error to match, or "
            "take a shorter period"
        )


def _positioned(given: Observed) -> tuple[xr.DataArray, tuple[Hashable, ...], list[xr.Variable]]:
    """Return the array of values, and the names and the degrees of its latitude and longitude."""
    if not isinstance(given, xr.DataArray | xr.Dataset):
        raise TypeError(
            "observations must be a DataArray with the coordinates lat and lon, or a table from "
            f".to_xarray(), but got {checks.describe(given)}"
        )
    array = _column(given) if isinstance(given, xr.Dataset) else given
    if _is_nullable(array):
        array = array.copy(data=_numbers(array))
    names = locate.find_stations(array)
    # A model's mesh may have its positions in bare radians, or as pixel numbers.
    if str(names[0]).lower() not in ("lat", "latitude") and locate.spatial_dims(array):
        with suppress(ValueError):  # faults are reported by station
            mesh = labelled_mesh(array)
            return array, names, [xr.Variable(mesh.dims, x) for x in mesh.points()]
    return array, names, list(map(partial(_angle, array), ("lat", "lon"), names))


def distinct_times(label: xr.DataArray) -> tuple[xr.DataArray, xr.Variable]:
    """Return a label's distinct times in order, and the index of each entry's, or -1."""
    index, times = pd.factorize(label.values.ravel())
    if (times := decoded(xr.Variable("time", np.asarray(times)))) is None:
        raise TypeError(
            f"the times in {label.name!r} must be numbers, timedeltas or dates, such as "
            f"'2000-01-31T12:00', but begin with {checks.describe(label.values.flat[0])}"
        )
    times, rank = np.unique(times, return_inverse=True)
    index = np.append(np.where(clock.is_valid(times)[rank], rank, -1), -1)[index]
    attrs = {key: value for key, value in label.attrs.items() if key != "bounds"}
    labels = xr.DataArray(times, dims="time", attrs=attrs)
    return labels, xr.Variable(label.dims, index.reshape(label.shape))


def _column(table: xr.Dataset) -> xr.DataArray:
    """Return the one column of values in a table, with the others as its coordinates."""
    angles = locate.find_stations(table)
    if None in angles:
        raise ValueError(
            f"a table of observations needs a column {('lat', 'lon')[angles.index(None)]!r} in "
            f"degrees, but has only {list(table.variables)}; name it with .rename"
        )
    table = table.drop_vars(locate.bounds_variables(table)).set_coords(angles)
    columns = {
        name: column
        for name, column in table.data_vars.items()
        if column.ndim and str(name).lower() not in _LABELS
        if valid_time(xr.DataArray(column.variable, {name: column.variable})) is None
    }
    for name, column in columns.items():
        # One "n/a" in a file turns the values into text, and another column would pass for them.
        if column.dtype.kind in "OU" and np.mean(_numbers(column) % 1 > 0) > 0.25:
            raise TypeError(
                f"the column {name!r} holds numbers as text; convert it with "
                "pd.to_numeric(..., errors='coerce'), or drop it"
            )
    names = [name for name, column in columns.items() if column.dtype.kind in "iufc"]
    if len(names) != 1:
        raise ValueError(
            f"a table of observations needs one column of numbers besides lat, lon and time, but "
            f"has {names}; leave the others out with .drop_vars"
        )
    return table.set_coords([name for name in table.data_vars if name != names[0]])[names[0]]


def _is_nullable(column: xr.DataArray) -> bool:
    """Tell whether these are numbers of one of pandas' own types, such as Float64."""
    return not isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf"


def _numbers(column: xr.DataArray) -> Floats:
    """Return a column's values, with NaN for any that is missing or no number."""
    values = pd.to_numeric(pd.Series(column.values.ravel()), errors="coerce")
    return np.asarray(values, float).reshape(column.shape)


def _angle(observations: xr.DataArray, axis: str, name: Hashable | None) -> xr.Variable:
    if name is None:
        raise ValueError(
            f"observations need a coordinate {axis!r} in degrees, but have only "
            f"{list(observations.coords)}; add it with .assign_coords or Dataset.set_coords"
        )
    angle = observations[name]
    values = _numbers(angle) if _is_nullable(angle) else real_array(axis, angle)
    return xr.Variable(angle.dims, locate.in_degrees(xr.Variable(angle.dims, values, angle.attrs)))


def _station_dims(
    array: xr.DataArray, split: bool, lat: xr.Variable, lon: xr.Variable
) -> list[Hashable]:
    """Return the dim along which the stations lie: none for a lone one, and more for a field."""
    dims = [dim for dim in array.dims if dim in (*lat.dims, *lon.dims)]
    if len(dims) > 1 and (times := valid_time(array)) is not None and times.ndim == 1:
        dims = [dim for dim in dims if dim not in times.dims]
    if len(dims) > 1 and array.size:  # pandas repeats the positions along the other dims
        moving = [dim for dim in dims if varies(lat, dim) or varies(lon, dim)]
        dims = moving or dims[-1:]
    if dims:
        return dims
    # Repeated measurements at one place, unless they are a series that may be split.
    dims, times = [dim for dim, size in array.sizes.items() if size > 1], valid_time(array)
    if times is not None and (split or len(dims) > 1):
        dims = [dim for dim in dims if dim not in times.dims]
    return dims[-1:]


def varies(angle: xr.Variable, dim: Hashable) -> bool:
    """Tell whether a latitude or longitude changes along `dim`, apart from NaN."""
    if dim not in angle.dims:
        return False
    values, axis = real_array("lat and lon", angle.values), angle.get_axis_num(dim)
    return bool(np.any(np.fmax.reduce(values, axis) > np.fmin.reduce(values, axis)))


def _series(
    array: xr.DataArray, lat: Floats, lon: Floats, valid: np.ndarray
) -> tuple[xr.DataArray, list[np.ndarray]] | None:
    """Return the times of a long table, and the rows that are at each.

    Rows that each have their own time and place, as along a track, observe one field.
    """
    label = valid_time(array)
    if label is None or not label.ndim:
        return None
    if label.dtype.kind in "OM" and (dates := decoded(label)) is not None:
        # Python's dates, and those with a time zone, could not be saved.
        label = xr.DataArray(dates, name=label.name, attrs=label.attrs)
    which, times = label[valid].to_index().factorize(sort=True)
    with np.errstate(invalid="ignore"):  # positions are checked later
        place = first_at_place(vectors_at(lat[valid], lon[valid]))
    share_times = 1 < times.size <= which.size / 2
    share_places = np.unique(place).size < 0.9 * np.unique(place + 1j * which).size
    if share_times and share_places and which.min() >= 0:
        name, which = label.name or "time", times.get_indexer(label.to_index())
        rows = np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which + 1)))[1:-1]
        return xr.DataArray(np.zeros(times.size), {name: (name, times, label.attrs)}, [name]), rows
    if share_times or share_places:
        checks.warn(
            f"the observations are from {times.size} times, but are taken as one field; give "
            "them the dims (time, station), as with .set_index(['time', 'station']).to_xarray(), "
            f"or drop {label.name!r} if that is meant; a model from fit_process uses the times"
        )
    return None


def _warn_of_repeats(stations: Stations) -> None:
    """Warn of what looks like a long table whose times have an unknown name, or were dropped."""
    place = np.unique(stations.lat + 1j * stations.lon, return_inverse=True)[1]
    places = place.max() + 1
    if places >= 10 and np.unique(place + 1j * stations.values).size > 1.5 * places:
        checks.warn(
            f"these {len(stations)} observations are at only {places} places, and are taken as "
            "repeated measurements of one field; give them a column or coordinate named 'time', "
            "with a single value if that is meant"
        )


def _errors(error: Errors, array: xr.DataArray, along: list[Hashable]) -> Floats:
    """Return the standard deviation of each entry of `array`."""
    if isinstance(error, Mapping):
        if array.name not in error:
            raise ValueError(f"error names {list(error)}, but lacks the observed {array.name!r}")
        error = error[array.name]
    if isinstance(error, xr.DataArray) and error.ndim:
        if not set(error.dims) <= set(array.dims):
            raise ValueError(f"error must be over {array.dims}, but is over {error.dims}")
        for dim in error.dims:
            ours, theirs = array.indexes.get(dim), error.indexes.get(dim)
            if ours is not None and theirs is not None and not ours.equals(theirs):
                error = error.reindex({dim: ours})
        if all(array.sizes[dim] == size for dim, size in error.sizes.items()):
            return real_array("error", error.variable.set_dims(array.sizes).values)
    errors = real_array("error", error)
    shape = tuple(array.sizes[dim] for dim in along) or (1,)
    if errors.shape not in ((), shape):
        raise ValueError(
            f"error must be one number, one for each of the {math.prod(shape)} stations, or a "
            f"DataArray like the observations, but has shape {errors.shape}"
        )
    return np.broadcast_to(errors, array.shape or (1,))
