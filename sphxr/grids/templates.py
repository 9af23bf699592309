"""Reading the grid of a user's array, and labelling the grids that we make."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sphxr.grids import latitudes, locate, pixels, recognise
from sphxr.grids.mesh import Mesh, ReducedRings, Rings
from sphxr.labels import metadata
from sphxr.labels.metadata import is_coefficients

LATITUDE = {"standard_name": "latitude", "long_name": "latitude", "units": "degrees_north"}
LONGITUDE = {"standard_name": "longitude", "long_name": "longitude", "units": "degrees_east"}
DRISCOLL_HEALY = {"sampling": "Driscoll-Healy"}
"""Marks latitudes that lack a pole by design, to resolve just half as many degrees."""


@dataclass(frozen=True, eq=False)
class Template:
    """The grid of a user's array."""

    mesh: Mesh
    dims: tuple[Hashable, ...]
    """The dims of the mesh's axes."""
    order: tuple[Hashable, ...]
    """The same dims as the array has them."""
    coords: dict[Hashable, xr.Variable]
    lat: NDArray[np.float64]
    """The array's own latitudes in degrees, which broadcast to the mesh's shape."""
    lon: NDArray[np.float64]


def spatial_dims(obj: xr.DataArray) -> tuple[Hashable, ...]:
    """Return the dims that positions on the sphere run along; none if there are no positions."""
    return _dims_of(obj, locate.find(obj))


def _dims_of(obj: xr.DataArray, names: tuple[Hashable | None, ...]) -> tuple[Hashable, ...]:
    if None in names:
        dim = pixels.dim_of(obj)
        return () if dim is None else (dim,)
    variables = obj.coords.variables
    return tuple(dict.fromkeys(dim for name in names for dim in variables[name].dims))


def read(obj: xr.DataArray | xr.Dataset) -> Template:
    """Return the grid that `obj` lies on."""
    if isinstance(obj, xr.Dataset):
        obj = representative(obj)
    names = locate.find(obj)
    dims = _dims_of(obj, names)
    if not dims:
        raise ValueError(_not_found(obj, names))
    if not all(obj.sizes[dim] for dim in dims):
        raise ValueError(
            f"the field is empty, with sizes {dict(obj.sizes)}; "
            "a slice of latitudes has to run in the direction that they do"
        )
    variables = obj.coords.variables
    wanted = {*names, *dims, pixels.ids_of(obj, dims[0]) if None in names else None}
    coords = metadata.plain_labels(obj, [name for name in variables if name in wanted])
    mesh: Mesh
    if None in names:
        mesh = pixels.read(obj, dims[0])
        lat, lon = positions(mesh)
        return Template(mesh, dims, dims, coords | standard_coords(mesh, dims), lat, lon)

    angles = [coords[name].to_base_variable().set_dims(dims) for name in names]
    lat, lon = map(locate.degrees, names, angles, locate.AXES)
    if locate.are_bare_radians(names[0], *angles):
        lat, lon = np.rad2deg(lat), np.rad2deg(lon)
    order = tuple(dim for dim in obj.dims if dim in dims)
    if lat.ndim == 2 and not _separable(lat, lon) and _separable(lat.T, lon.T):
        lat, lon, dims = lat.T, lon.T, dims[::-1]
    if lat.ndim == 2 and _separable(lat, lon):
        lat, lon = lat[:, :1].copy(), lon[:1].copy()
        mesh = recognise.rectilinear(lat[:, 0], lon[0])
    else:
        lat, lon = np.broadcast_arrays(lat, lon)
        mesh = recognise.scattered(lat, lon)
    return Template(mesh, dims, order, coords, lat, lon)


def _separable(lat: np.ndarray, lon: np.ndarray) -> bool:
    return bool(np.all(lat == lat[:, :1]) and np.all(lon == lon[:1]))


def representative(ds: xr.Dataset) -> xr.DataArray:
    """Return an array on the one grid of a Dataset, which may hold only coordinates."""
    ds = locate.promote(ds)
    ds = ds.drop_vars(locate.bounds_variables(ds))
    grids: dict[frozenset[Hashable], xr.DataArray] = {}
    for variable in ds.data_vars.values():
        if dims := spatial_dims(variable):
            grids.setdefault(frozenset(dims), variable)
    if len(grids) > 1:
        names = ", ".join(repr(variable.name) for variable in grids.values())
        raise ValueError(f"the variables {names} lie on different grids; select one of them")
    if grids:
        return next(iter(grids.values()))
    for variable in ds.data_vars.values():
        locate.refuse_spectral(variable)
    nothing = np.broadcast_to(0.0, tuple(ds.sizes.values()))
    array = xr.DataArray(nothing, dims=tuple(ds.sizes), coords=ds.coords)
    return array.transpose(..., *spatial_dims(array))


def _not_found(obj: xr.DataArray, names: tuple[Hashable | None, ...]) -> str:
    if is_coefficients(obj):
        return "these are coefficients, which lie on no grid; call .sphere.to_grid() first"
    locate.refuse_spectral(obj)
    axes = zip(locate.AXES, names, strict=True)
    absent = " or ".join(axis for axis, name in axes if name is None)
    found = (
        f"found no {absent} along the dims {obj.dims}, among the coordinates {tuple(obj.coords)}"
    )
    mapping = obj.attrs.get("grid_mapping")
    if isinstance(mapping, str) and mapping not in obj.coords:
        found += f", which lack its grid mapping {mapping!r}"
    elif obj.ndim and recognise.healpix_nside(obj.shape[-1]) and obj.dims[-1] == "cell":
        return f"{found}; for HEALPix, set attrs['healpix_order'] to 'ring' or 'nested'"
    return (
        f"{found}; a field needs coordinates called lat and lon, or with the units degrees_north "
        "and degrees_east, and coefficients need the dims l and m. If the positions or a grid "
        "mapping are data variables, use the whole Dataset or .set_coords(...); select a place "
        "after this call"
    )


def positions(mesh: Mesh) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return latitudes and longitudes in degrees for one of the meshes that we make."""
    theta, phi = mesh.angles()
    lat = 90 - np.rad2deg(theta)
    if isinstance(mesh, ReducedRings):
        return lat, np.rad2deg(phi).round(12)
    if not isinstance(mesh, Rings):
        return lat, np.rad2deg(phi)
    # Exactly symmetric, or rounded so that sel(lat=30) finds its row.
    lat = (lat - lat[::-1]) / 2 if mesh.rule == latitudes.GAUSSIAN else lat.round(12) + 0.0
    return lat, 360 * np.arange(mesh.nlon)[None, :] / mesh.nlon


def standard_coords(mesh: Mesh, dims: tuple[Hashable, ...]) -> dict[Any, xr.Variable]:
    """Return the coordinates `lat` and `lon` for one of the meshes that we make."""
    lat, lon = positions(mesh)
    marks = DRISCOLL_HEALY if isinstance(mesh, Rings) and mesh.rule == "DH" else {}
    return {
        "lat": xr.Variable(dims[:1], lat.ravel(), LATITUDE | marks),
        "lon": xr.Variable(dims[-1:], lon.ravel(), LONGITUDE),
    }
