"""Observations at points: read from a user's array or table, and checked."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from sphxr.core import Floats, checks
from sphxr.grids import locate
from sphxr.grids.voronoi import vectors_at
from sphxr.labels.valid_time import decoded, valid_time
from sphxr.spectra import Spectrum
from sphxr.spectra.arrays import real_array

MAX_STATIONS = 20_000
Observed = xr.DataArray | xr.Dataset
"""Observations as users give them: an array, or a table."""
_LABELS = ("station", "station_id", "id")


def first_at_place(points: Floats) -> np.ndarray:
    """Return, for each unit vector, the row of the first at the same place."""
    places = np.round(points, 12) + 0.0
    _, first, place = np.unique(places, axis=0, return_index=True, return_inverse=True)
    return first[place.ravel()]


@dataclass(frozen=True)
class Stations:
    """The observations that have a value; `index` is their place along the dim of stations."""

    lat: Floats
    lon: Floats
    values: Floats
    errors: Floats
    index: np.ndarray
    labels: np.ndarray
    when: str = ""

    def __len__(self) -> int:
        return self.values.size

    def __getitem__(self, rows: np.ndarray) -> Stations:
        lat, lon, values, errors = (x[rows] for x in (self.lat, self.lon, self.values, self.errors))
        return Stations(lat, lon, values, errors, self.index[rows], self.labels[rows], self.when)

    @property
    def points(self) -> Floats:
        """Unit vectors in rows."""
        return vectors_at(self.lat, self.lon)

    def describe(self, i: int) -> str:
        """Name a station for an error message."""
        return f"station {self.labels[i]} (lat {self.lat[i]:g}, lon {self.lon[i]:g}{self.when})"

    def check(self) -> None:
        """Refuse too many stations, and any that cannot be."""
        if len(self) > MAX_STATIONS:
            raise ValueError(
                f"{len(self):,} stations are past the limit of {MAX_STATIONS:,}; average "
                "neighbouring ones, and reduce their error to match"
            )
        for valid, fault in (
            (~(np.abs(self.lat) > 90), "needs a latitude from -90 to 90; are lat and lon swapped?"),
            (~np.isnan(self.lat), "needs a latitude from -90 to 90"),
            (np.abs(self.lon) <= 720, "needs a longitude in degrees"),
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
        twins[exact] = exact[first_at_place(self.points[exact])]
        return twins

    def differ_from(self, rows: np.ndarray) -> np.ndarray:
        """Tell which values are not those of the stations in `rows`."""
        return ~np.isclose(self.values, self.values[rows], rtol=1e-9, atol=1e-300)


def by_network(fields: Sequence[Stations]) -> list[list[int]]:
    """Group the fields that have the same places and errors, and so the same covariance."""
    groups: dict[bytes, list[int]] = {}
    for i, stations in enumerate(fields):
        if len(stations):
            key = np.stack([stations.lat, stations.lon, stations.errors]).tobytes()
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


ZERO: Any = _Default(0)


def warn_of_unused_fit(spectrum: Spectrum, **arguments: Any) -> None:
    """Warn of arguments left at 0 although the spectrum was fitted together with them."""
    unused = [k for k, v in arguments.items() if isinstance(v, _Default) and getattr(spectrum, k)]
    if unused:
        fitted = " and ".join(f"{name}={getattr(spectrum, name):.3g}" for name in unused)
        checks.warn(
            f"this spectrum was fitted with {fitted}, but the default of 0 is used; pass "
            f"{', '.join(f'{name}=fit.{name}' for name in unused)}, or 0 if that is meant"
        )


@dataclass(frozen=True, eq=False)
class Observations:
    """The stations of each observed field, such as one for each time."""

    array: xr.DataArray
    """As given, but with the dim of stations last."""
    fields: list[Stations]
    places: xr.DataArray
    """The place of each field in `fields`, over the dims that tell them apart."""
    given_dims: tuple[Hashable, ...]

    def describe(self) -> str:
        count = max(map(len, self.fields))
        if not self.places.ndim:
            return f"{count} stations"
        return f"up to {count} stations for each of {len(self.fields)} fields"

    def like_given(self, values: list[Floats]) -> xr.DataArray:
        """Return a value for each station of each field where its observation was, or NaN."""
        shape = self.array.shape
        rows = np.full(shape, np.nan).reshape(-1, shape[-1] if shape else 1)
        for i, (stations, part) in enumerate(zip(self.fields, values, strict=True)):
            rows[i % len(rows), stations.index] = part  # a long table's fields share its one row
        return self.array.copy(data=rows.reshape(shape)).transpose(*self.given_dims)


def read_observations(
    given: Observed, error: ArrayLike, split: bool = True, kept: Collection[Hashable] = ()
) -> Observations:
    """Return checked stations, leaving out those whose value is NaN.

    With `split`, a long table that lists a network time after time gives a field for each,
    and a dim of one time is kept. Without, both are a single field, unless that dim is
    among those `kept`, and has a label.
    """
    if not isinstance(given, xr.DataArray | xr.Dataset):
        raise TypeError(
            "observations must be a DataArray with the coordinates lat and lon, or a table from "
            f".to_xarray(), but got {checks.describe(given)}"
        )
    given = (_column(given) if isinstance(given, xr.Dataset) else given).compute()
    if _is_nullable(given):
        given = given.copy(data=_numbers(given))
    names = dict(zip(("lat", "lon"), locate.find_stations(given), strict=True))
    angles = {axis: _angle(given, axis, name) for axis, name in names.items()}
    along = _station_dims(given, split, **angles)
    array = given.transpose(..., *along)
    lat, lon, values = (
        real_array(name, column.set_dims(array.sizes).values)
        for name, column in [*angles.items(), ("observations", array.variable)]
    )
    if np.isnan(values).all():
        raise ValueError(f"none of the {array.size} observations has a value")
    labels = array[along[0]].values if along else np.arange(1)
    columns = [x.reshape(-1, labels.size) for x in (lat, lon, values, _errors(error, array, along))]
    lead = array.isel(dict.fromkeys(along, 0), drop=True)
    local = [k for k in lead.coords if set(along) & set(array[k].dims) or k in names.values()]
    lead = lead.drop_vars(local)
    if lead.size == 1 and not split:
        lead = lead.squeeze([d for d in lead.dims if not (d in kept and d in lead.indexes)])
    rows = [(i, np.flatnonzero(~np.isnan(row))) for i, row in enumerate(columns[2])]
    if split and array.ndim == 1 and (series := _series(array, lat, lon, rows[0][1])):
        lead, rows = series[0], [(0, index) for index in series[1]]
    elif array.ndim == 1 and valid_time(array) is None:
        _warn_of_repeats(*(column[0, rows[0][1]] for column in columns[:3]))
    fields, marks = [], [(dim, lead[dim].to_index()) for dim in lead.dims]
    for (i, index), place in zip(rows, np.ndindex(lead.shape), strict=True):
        when = "".join(f", {dim} {mark[j]}" for (dim, mark), j in zip(marks, place, strict=True))
        lat, lon, values, errors = (column[i, index] for column in columns)
        fields.append(Stations(lat, lon, values, errors, index, labels[index], when))
        fields[-1].check()
    places = xr.DataArray(np.arange(lead.size).reshape(lead.shape), lead.coords, lead.dims)
    return Observations(array, fields, places, given.dims)


def _column(table: xr.Dataset) -> xr.DataArray:
    """Return the one column of values in a table, with the others as its coordinates."""
    angles = locate.find_stations(table)
    if None in angles:
        raise ValueError(
            f"a table of observations needs a column {('lat', 'lon')[angles.index(None)]!r} in "
            f"degrees, but has only {list(table.variables)}; name it with .rename"
        )
    table = table.set_coords(angles)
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
    """Return the dim along which the stations lie, or none for a lone station."""
    dims = [dim for dim in array.dims if dim in (*lat.dims, *lon.dims)]
    if len(dims) > 1 and (times := valid_time(array)) is not None and times.ndim == 1:
        dims = [dim for dim in dims if dim not in times.dims]
    if len(dims) > 1 and array.size:  # pandas repeats the positions along the other dims
        moving = [dim for dim in dims if _varies(lat, dim) or _varies(lon, dim)]
        dims = moving or dims[-1:]
    if len(dims) > 1:
        raise ValueError(
            f"the stations must lie along one dim, but their positions vary along {tuple(dims)}; "
            f"join those with .stack(station={tuple(dims)})"
        )
    if dims:
        return dims
    # Repeated measurements at one place, unless they are a series that may be split.
    dims, times = [dim for dim, size in array.sizes.items() if size > 1], valid_time(array)
    if times is not None and (split or len(dims) > 1):
        dims = [dim for dim in dims if dim not in times.dims]
    return dims[-1:]


def _varies(angle: xr.Variable, dim: Hashable) -> bool:
    if dim not in angle.dims:
        return False
    values, axis = real_array("lat and lon", angle.values), angle.get_axis_num(dim)
    return bool(np.any(np.fmax.reduce(values, axis) > np.fmin.reduce(values, axis)))


def _series(
    array: xr.DataArray, lat: Floats, lon: Floats, index: np.ndarray
) -> tuple[xr.DataArray, list[np.ndarray]] | None:
    """Return the times of a long table, and the rows among `index` that are at each.

    Rows that each have their own time and place, as along a track, observe one field.
    """
    label = valid_time(array)
    if label is None or not label.ndim:
        return None
    if label.dtype.kind in "OM" and (dates := decoded(label)) is not None:
        # Python's dates, and those with a time zone, could not be saved.
        label = xr.DataArray(dates, name=label.name, attrs=label.attrs)
    which, times = label[index].to_index().factorize(sort=True)
    with np.errstate(invalid="ignore"):  # positions are checked later
        place = first_at_place(vectors_at(lat[index], lon[index]))
    share_times = 1 < times.size <= index.size / 2
    share_places = np.unique(place).size < 0.9 * np.unique(place + 1j * which).size
    if share_times and share_places and which.min() >= 0:
        name, ends = label.name or "time", np.cumsum(np.bincount(which))[:-1]
        rows = np.split(index[np.argsort(which, kind="stable")], ends)
        return xr.DataArray(np.zeros(times.size), {name: (name, times, label.attrs)}, [name]), rows
    if share_times or share_places:
        checks.warn(
            f"the observations are from {times.size} times, but are taken as one field; give "
            "them the dims (time, station), as with .set_index(['time', 'station']).to_xarray(), "
            f"or drop {label.name!r} if that is meant"
        )
    return None


def _warn_of_repeats(lat: Floats, lon: Floats, values: Floats) -> None:
    """Warn of what looks like a long table whose times have an unknown name, or were dropped."""
    places, rows = (len(np.unique(x, axis=1).T) for x in ([lat, lon], [lat, lon, values]))
    if places >= 10 and rows > 1.5 * places:
        checks.warn(
            f"these {values.size} observations are at only {places} places, and are taken as "
            "repeated measurements of one field; give them a column or coordinate named 'time', "
            "with a single value if that is meant"
        )


def _errors(error: ArrayLike, array: xr.DataArray, along: list[Hashable]) -> Floats:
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
    count = array.sizes[along[0]] if along else 1
    if errors.shape not in ((), (count,)):
        raise ValueError(
            f"error must be one number, one for each of the {count} stations, or a DataArray "
            f"like the observations, but has shape {errors.shape}"
        )
    return np.broadcast_to(errors, (array.size // count, count))
