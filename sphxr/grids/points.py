"""The positions that `at` takes, checked and labelled."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from sphxr.core import checks
from sphxr.grids import locate
from sphxr.grids.mesh import Mesh, Points, Vectors
from sphxr.grids.templates import LATITUDE, LONGITUDE
from sphxr.labels import metadata


class Positions(NamedTuple):
    """A mesh on the sphere of that `dimension`, with the labels of the result."""

    mesh: Mesh
    dimension: int
    dims: tuple[Hashable, ...]
    coords: dict[Hashable, xr.Variable]


def from_angles(lat: Any, lon: Any) -> Positions:
    """Return positions from degrees: DataArrays broadcast by name, plain arrays pair up."""
    named = [x.dims for x in (lat, lon) if isinstance(x, xr.DataArray) and x.ndim == 1]
    dims = named[0] if named else ("point",)
    lat, lon = _as_array("lat", lat, dims), _as_array("lon", lon, dims)
    try:
        lat, lon = xr.align(lat, lon, join="exact", copy=False)
    except ValueError:
        raise ValueError(
            f"lat and lon must have the same length and labels, but their sizes are "
            f"{dict(lat.sizes)} and {dict(lon.sizes)}; for every pairing of the two, pass "
            "DataArrays on different dims"
        ) from None
    dims = tuple(dict.fromkeys((*lat.dims, *lon.dims)))
    coords = _coords(lat, dims) | _coords(lon, dims)
    angles = []
    for name, axis, array, attrs in (
        ("lat", "latitude", lat, LATITUDE),
        ("lon", "longitude", lon, LONGITUDE),
    ):
        degrees = xr.Variable(array.dims, locate.degrees(name, array.variable, axis), attrs)
        angles.append(degrees.set_dims(dims).values)
        if not (array.name in coords and coords[array.name].equals(array.variable)):
            coords[name] = degrees
    if lat.size and lon.size and locate.are_bare_radians(lat.name, lat.variable, lon.variable):
        checks.warn("lat and lon are taken as degrees, but look like radians; use np.degrees")
    return Positions(Points.from_degrees(*angles), 2, dims, coords)


def from_vectors(points: Any) -> Positions:
    """Return positions from unit vectors along a last axis."""
    vectors = np.asarray(points)
    if vectors.dtype.kind not in "iuf":
        raise TypeError(f"points must be real numbers, but have dtype {vectors.dtype}")
    named = isinstance(points, xr.DataArray)
    if vectors.ndim == 0 or vectors.shape[-1] < 2 or (vectors.ndim > 2 and not named):
        raise ValueError(
            f"points must be unit vectors in rows, of shape (npoints, n + 1) on S^n, but have "
            f"shape {vectors.shape}"
        )
    lengths = np.linalg.norm(vectors.astype(np.float64), axis=-1, keepdims=True)
    if (wrong := np.flatnonzero(~(np.abs(lengths - 1) <= 1e-5))).size:
        raise ValueError(
            f"points must be unit vectors in rows, but row {wrong[0]} has length "
            f"{lengths.flat[wrong[0]]:g}; divide each row by its length"
        )
    vectors = vectors / lengths
    dims = points.dims[:-1] if named else ("point",) * (vectors.ndim - 1)
    coords = _coords(points, dims) if named else {}
    if vectors.shape[-1] != 3:
        return Positions(Vectors(vectors), vectors.shape[-1] - 1, dims, coords)
    x, y, z = np.moveaxis(vectors, -1, 0)
    mesh = Points(np.arctan2(np.hypot(x, y), z), np.arctan2(y, x) % (2 * np.pi))
    coords.setdefault("lat", xr.Variable(dims, 90 - np.rad2deg(mesh.theta), LATITUDE))
    coords.setdefault("lon", xr.Variable(dims, np.rad2deg(mesh.phi), LONGITUDE))
    return Positions(mesh, 2, dims, coords)


def _as_array(name: str, values: Any, dims: tuple[Hashable, ...]) -> xr.DataArray:
    if isinstance(values, xr.DataArray):
        return values
    if np.ndim(values) > 1:
        raise ValueError(
            f"{name} has shape {np.shape(values)}; pass a 1-D array, or a DataArray with dims"
        )
    values = values if np.ma.isMaskedArray(values) else np.asarray(values)  # masked becomes NaN
    return xr.DataArray(values, dims=dims[: values.ndim])


def _coords(array: xr.DataArray, dims: tuple[Hashable, ...]) -> dict[Hashable, xr.Variable]:
    """Return the coordinates that label the positions; scalars belong to their source."""
    variables = array.coords.variables
    names = [name for name, v in variables.items() if v.ndim and set(v.dims) <= set(dims)]
    return metadata.plain_labels(array, names)
