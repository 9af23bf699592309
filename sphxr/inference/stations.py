"""Reading point observations: their positions, values and errors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sphxr.core import checks
from sphxr.spectra.arrays import real_array
from sphxr.spectra.tails import Floats

MAX_STATIONS = 20_000
_NAMES = {"lat": ("lat", "latitude"), "lon": ("lon", "longitude")}


@dataclass(frozen=True)
class Stations:
    """The observations that have a value; `index` is their place among all that were given."""

    lat: Floats
    lon: Floats
    values: Floats
    errors: Floats
    index: np.ndarray
    labels: np.ndarray

    @property
    def points(self) -> Floats:
        """Unit vectors in rows."""
        lat, lon = np.deg2rad(self.lat), np.deg2rad(self.lon)
        return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)

    def describe(self, i: int) -> str:
        """Name a station for an error message."""
        return f"station {self.labels[i]} (lat {self.lat[i]:g}, lon {self.lon[i]:g})"


def read_stations(observations: Any, error: Any) -> Stations:
    """Return checked stations, leaving out those whose value is NaN."""
    if not isinstance(observations, xr.DataArray):
        raise TypeError(
            "observations must be a 1-D DataArray with the coordinates lat and lon, "
            f"but got {checks.describe(observations)}"
        )
    lat, lon = (_coordinate(observations, name) for name in ("lat", "lon"))
    dims = {*lat.dims, *lon.dims}
    spare = [dim for dim, size in observations.sizes.items() if size == 1 and dim not in dims]
    observations = observations.squeeze(spare)
    if observations.ndim > 1:
        raise ValueError(
            f"observations must be 1-D, but have the dims {observations.dims}; select one "
            "time, or turn a grid into stations with .stack(station=('lat', 'lon'))"
        )
    columns = [
        real_array(name, column.broadcast_like(observations)).ravel()
        for name, column in [("lat", lat), ("lon", lon), ("observations", observations)]
    ]
    columns.append(_errors(error, observations))
    (index,) = np.nonzero(~np.isnan(columns[2]))
    if not index.size:
        raise ValueError(f"none of the {observations.size} observations has a value")
    if index.size > MAX_STATIONS:
        raise ValueError(
            f"{index.size:,} stations are past the limit of {MAX_STATIONS:,}; average "
            "neighbouring ones, and reduce their error to match"
        )
    labels = observations[observations.dims[0]].values if observations.ndim else np.arange(1)
    latitudes, longitudes, values, errors = (column[index] for column in columns)
    stations = Stations(latitudes, longitudes, values, errors, index, labels[index])
    _check(stations)
    return stations


def _coordinate(observations: xr.DataArray, name: str) -> xr.DataArray:
    for key, coordinate in observations.coords.items():
        standard_name = str(coordinate.attrs.get("standard_name"))
        if str(key).lower() in _NAMES[name] or standard_name in _NAMES[name]:
            if str(coordinate.attrs.get("units", "")).lower().startswith("rad"):
                return coordinate.copy(data=np.rad2deg(coordinate.values))
            return coordinate
    raise ValueError(
        f"observations need a coordinate {name!r} in degrees, but have only "
        f"{list(observations.coords)}; add it with .assign_coords or Dataset.set_coords"
    )


def _errors(error: Any, observations: xr.DataArray) -> Floats:
    if isinstance(error, xr.DataArray) and error.ndim == 1:
        if error.dims != observations.dims:
            raise ValueError(f"error must be over {observations.dims}, but is over {error.dims}")
        (dim,) = error.dims
        ours, theirs = observations.indexes.get(dim), error.indexes.get(dim)
        if ours is not None and theirs is not None and not ours.equals(theirs):
            error = error.reindex({dim: ours})
    errors = real_array("error", error)
    if errors.shape not in ((), (observations.size,)):
        raise ValueError(
            f"error must be one number or one for each of the {observations.size} stations, "
            f"but has shape {errors.shape}"
        )
    return np.broadcast_to(errors, observations.size)


def _check(stations: Stations) -> None:
    for valid, fault in (
        (np.abs(stations.lat) <= 90, "needs a latitude from -90 to 90"),
        (np.abs(stations.lon) <= 720, "needs a longitude in degrees"),
        (np.isfinite(stations.values), "has an infinite value; set it to NaN to leave it out"),
        (
            (stations.errors >= 0) & (stations.errors < 1e150),
            "has an error that is negative or not finite; error is a standard deviation",
        ),
    ):
        if not valid.all():
            raise ValueError(f"{stations.describe(int(valid.argmin()))} {fault}")
    (exact,) = np.nonzero(stations.errors == 0)
    places = np.round(stations.points[exact], 12) + 0.0
    _, first, place = np.unique(places, axis=0, return_index=True, return_inverse=True)
    twins = exact[first[place.ravel()]]
    clash = ~np.isclose(stations.values[exact], stations.values[twins], rtol=1e-9, atol=1e-300)
    if clash.any():
        one, other = twins[clash][0], exact[clash][0]
        raise ValueError(
            f"{stations.describe(one)} and {stations.describe(other)} are duplicates with the "
            f"different values {stations.values[one]:g} and {stations.values[other]:g}; "
            "average them, or give an error= above 0"
        )
