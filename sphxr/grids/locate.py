"""Finding positions: among an object's variables, or in the arguments of `at`."""

from __future__ import annotations

import re
from collections.abc import Container, Hashable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from sphxr.core import Floats, checks
from sphxr.grids import missing, recognise, voronoi
from sphxr.grids.mesh import Mesh, Points, Vectors
from sphxr.labels import metadata
from sphxr.labels.metadata import is_coefficients

Variables = Mapping[Hashable, xr.Variable]

LATITUDE = {"standard_name": "latitude", "long_name": "latitude", "units": "degrees_north"}
LONGITUDE = {"standard_name": "longitude", "long_name": "longitude", "units": "degrees_east"}
DRISCOLL_HEALY = {"sampling": "Driscoll-Healy"}
"""Marks latitudes that lack a pole by design, to resolve just half as many degrees."""
AXES = ("latitude", "longitude")
BOUNDS = ("_bnds", "_bounds", "_vertices")
"""The usual endings of the names of cell bounds."""
_NAMES = {
    "latitude": ("lat", "latitude", "lats", "latitudes", "nav_lat", "xlat"),
    "longitude": ("lon", "longitude", "lons", "longitudes", "long", "nav_lon", "xlong"),
}
# MPAS and ICON write radians, often without saying so.
_IN_RADIANS = ("latcell", "latedge", "latvertex", "clat", "elat", "vlat")
_OF_MODELS = (
    *_IN_RADIANS,
    *("lat2d", "lat_2d", "tlat", "ulat", "geolat", "geolat_t", "geolat_c", "lat_rho", "xlat_m"),
    *("grid_center_lat", "grid_latt", "gridlat_0", "face_lat", "edge_lat", "node_lat"),
)
_MODEL_NAMES = {
    "latitude": (*_OF_MODELS, "gphit"),
    "longitude": (
        *(name.replace("lat", "lon") for name in _OF_MODELS),
        *("tlong", "ulong", "xlong_m", "glamt"),
    ),
}
_TABLE = "_connectivity"
_TABLES = re.compile(  # those of MPAS and ICON
    r"(cells|n?[eE]dges|vertices)On[CEV]\w+|indexTo\w+ID|(vertex|edge)_of_cell|neighbor_cell_index"
)
_CENTRES = ("face_lat", "face_lon")
_RADIANS = ("rad", "radian", "radians")
_LENGTHS = ("m", "km", "meter", "meters", "metre", "metres")


def _text(variable: xr.Variable, attribute: str) -> str:
    value = variable.attrs.get(attribute)
    return value.strip().lower() if isinstance(value, str) else ""


def _says(variable: xr.Variable, axis: str) -> bool:
    """Tell whether a variable's CF attributes make it `axis`."""
    from cf_xarray.criteria import coordinate_criteria

    return any(
        _text(variable, attribute) in (value.lower() for value in values)
        for attribute, values in coordinate_criteria[axis].items()
    )


def _is_named(name: Hashable, axis: str) -> bool:
    return str(name).lower() in (*_NAMES[axis], *_MODEL_NAMES[axis])


def _is_surely(name: Hashable, variable: xr.Variable, axis: str) -> bool:
    """Tell whether more than its units make a variable `axis`."""
    return _is_named(name, axis) or _text(variable, "standard_name") == axis


def _possible(variables: Variables, axis: str) -> dict[Hashable, xr.Variable]:
    """Return the variables that are `axis` by their CF attributes or their name."""
    other = "longitude" if axis == "latitude" else "latitude"
    return {
        name: variable
        for name, variable in variables.items()
        if variable.ndim
        and variable.dtype.kind in "iuf"
        and not _text(variable, "standard_name").startswith(("grid_l", "projection_"))
        and not _text(variable, "long_name").startswith(("fake", "dummy"))
        and _text(variable, "units") not in _LENGTHS
        and (_says(variable, axis) or (_is_named(name, axis) and not _says(variable, other)))
    }


def candidates(variables: Variables, axis: str) -> list[Hashable]:
    """Return the variables that may be `axis`: by CF attributes, or else by name."""
    possible = _possible(variables, axis)
    by_attributes = [name for name, variable in possible.items() if _says(variable, axis)]
    by_name = [name for name in possible if str(name).lower() in _NAMES[axis]]
    # A dim's own labels outrank, say, the latitude of a storm along time.
    on_dims = [name for name in by_name if possible[name].dims == (name,)]
    if on_dims and not any(set(on_dims) & set(possible[name].dims) for name in by_attributes):
        return on_dims
    return by_attributes or by_name or list(possible)


def _behind_nominal_axes(variables: Variables) -> list[list[Hashable]] | None:
    """Return the true latitudes and longitudes, if the 1-D axes only stand in for them.

    Cubed spheres, ocean grids and rotated grids often label their axes as degrees too.
    """
    true, differ = [], False
    for axis in AXES:
        possible = _possible(variables, axis)
        axes = [name for name, variable in possible.items() if variable.dims == (name,)]
        if not axes:
            return None
        nominal = possible[axes[0]]
        # Beside real axes, a map in degrees may be anything, such as magnetic latitude.
        doubted = not _is_surely(axes[0], nominal, axis)
        names = [
            name
            for name, variable in possible.items()
            if variable.ndim > 1
            and axes[0] in variable.dims
            and (doubted or _is_surely(name, variable, axis))
        ]
        true.append(names)
        differ = differ or any(_differs(possible[name], nominal) for name in names)
    return true if all(true) and differ else None


def _differs(full: xr.Variable, axis: xr.Variable) -> bool:
    offsets = in_degrees(full) - in_degrees(axis.to_base_variable().set_dims(full.dims))
    return bool(np.any(np.abs((offsets + 180) % 360 - 180) > 0.051))  # more than rounding


def find_stations(obj: xr.DataArray | xr.Dataset) -> tuple[Hashable | None, ...]:
    """Return `find` for observations, also among a table's columns.

    For lack of better, a lone station's scalars count too, and so does text.
    """
    variables = obj.variables if isinstance(obj, xr.Dataset) else obj.coords.variables
    found = []
    for axis in AXES:
        # A column of values may be in degrees north too.
        sure = {name: v for name, v in variables.items() if _is_surely(name, v, axis)}
        found.append(_choose(obj, candidates(sure or variables, axis) or list(sure), axis))
    return tuple(found)


def find(obj: xr.DataArray) -> tuple[Hashable | None, ...]:
    """Return the names of the coordinates that hold latitude and longitude."""
    variables = obj.coords.variables
    found = _behind_nominal_axes(variables) or [candidates(variables, axis) for axis in AXES]
    return tuple(_choose(obj, names, axis) for names, axis in zip(found, AXES, strict=True))


def _choose(obj: xr.DataArray | xr.Dataset, names: list[Hashable], axis: str) -> Hashable | None:
    stated = str(obj.encoding.get("coordinates", obj.attrs.get("coordinates"))).split()
    for preferred in (
        lambda name: name in obj.dims,
        lambda name: str(name).lower() in _NAMES[axis],
        lambda name: name in stated,
    ):
        names = list(filter(preferred, names)) or names
    if not all(obj[name].variable.equals(obj[names[0]].variable) for name in names[1:]):
        raise ValueError(
            f"the coordinates {', '.join(map(repr, names))} could each be the {axis}; "
            "drop all but one with .drop_vars(...)"
        )
    return names[0] if names else None


def in_degrees(variable: xr.Variable) -> Floats:
    """Return angles unpacked, and converted if their unit is radians."""
    values = missing.unpacked(np.array(variable.values, np.float64), variable.attrs)
    return np.rad2deg(values) if _text(variable, "units") in _RADIANS else values


def check_degrees(name: Hashable, values: Floats, axis: str) -> None:
    """Refuse values that no latitude or longitude can have."""
    if bad := np.count_nonzero(~np.isfinite(values)):
        raise ValueError(
            f"the {axis} {name!r} has {bad:,} values that are NaN or infinite; drop those positions"
        )
    if axis == "latitude" and np.any(np.abs(values) > 90.01):
        raise ValueError(
            f"the latitude {name!r} runs from {values.min():g} to {values.max():g}, outside -90 "
            "to 90; latitudes are degrees north, and come before longitudes"
        )


def are_bare_radians(name: Hashable, lat: xr.Variable, lon: xr.Variable) -> bool:
    """Tell whether the latitude `name` and its longitude are radians that lack their unit."""
    if any(_text(variable, "units") not in ("", "1", "unitless") for variable in (lat, lon)):
        return False
    north, east = (x[np.abs(x) < 999] for x in (in_degrees(lat), in_degrees(lon)))
    if not north.size * east.size or max(4 * abs(north).max(), abs(east).max()) > 2 * np.pi + 4e-6:
        return False
    # As degrees, this would be a patch at 0°N 0°E that happens to measure π by 2π.
    ends = np.array([north.min(), north.max()])
    spans_the_globe = np.ptp(north) > 2 and np.ptp(east) > 1.5 * np.pi
    is_round = np.allclose(ends, ends.round(3), rtol=0, atol=2e-7)
    return str(name).lower() in _IN_RADIANS or bool(spans_the_globe and not is_round)


def refuse_spectral(array: xr.DataArray) -> None:
    """Refuse a model's own spherical harmonic coefficients, as cfgrib or CDO give them."""
    kinds = {_text(array.variable, key) for key in ("GRIB_gridType", "CDI_grid_type", "grid_type")}
    if kinds & {"sh", "spectral"}:
        raise ValueError(
            "these are spectral coefficients in GRIB's order, and not a field; put them on a "
            "Gaussian grid first, with `cdo -f nc sp2gp in.grib out.nc`"
        )


def describes_grid(coord: xr.Variable) -> bool:
    """Tell whether a coordinate is a scalar that describes the grid, as a grid mapping does."""
    is_mapping = "grid_mapping_name" in coord.attrs or recognise.states_healpix(coord)
    return is_mapping and not coord.ndim


def bounds_of(coord: xr.Variable | xr.DataArray) -> str | None:
    """Return the name that a coordinate gives for its cell edges."""
    edges = coord.attrs.get("bounds", coord.encoding.get("bounds"))
    return edges if isinstance(edges, str) else None


def bounds_variables(ds: xr.Dataset) -> set[Hashable]:
    """Return the names of the variables that hold cell edges."""
    named = set(map(bounds_of, ds.variables.values()))
    return {name for name in ds.variables if name in named or str(name).lower().endswith(BOUNDS)}


def topology_variables(ds: xr.Dataset) -> set[Hashable]:
    """Return the names of UGRID's meshes, and of the tables that say what adjoins what."""
    meshes = _meshes(ds)
    named = {str(v) for mesh in meshes.values() for k, v in mesh.items() if k.endswith(_TABLE)}
    return set(meshes) | {
        name
        for name, v in ds.variables.items()
        if name in named or _text(v, "cf_role").endswith(_TABLE) or _TABLES.fullmatch(str(name))
    }


def _meshes(ds: xr.Dataset) -> dict[Hashable, dict[str, Hashable]]:
    return {k: v.attrs for k, v in ds.variables.items() if _text(v, "cf_role") == "mesh_topology"}


class Faces(NamedTuple):
    """The faces of a UGRID mesh."""

    dim: Hashable
    nodes: NDArray[np.int64]
    """The nodes of each face in a row, and -1 after the last."""
    corners: Floats
    """Their unit vectors, and NaN after the last."""


def faces_of(ds: xr.Dataset, dims: Container[Hashable]) -> Iterator[Faces]:
    """Yield the UGRID meshes whose faces or nodes run along one of `dims`."""
    for mesh in _meshes(ds).values():
        table = ds.variables.get(str(mesh.get("face_node_connectivity")))
        named = str(mesh.get("node_coordinates")).split()
        nodes: Variables = {k: v for k, v in ds.variables.items() if k in named}
        angles = [nodes[name] for axis in AXES for name in candidates(nodes, axis)[:1]]
        if table is None or table.ndim != 2 or [angle.ndim for angle in angles] != [1, 1]:
            continue
        dim = mesh["face_dimension"] if mesh.get("face_dimension") in table.dims else table.dims[0]
        if dim not in dims and angles[0].dims[0] not in dims:
            continue
        index = missing.unpacked(table.transpose(dim, ...).values, table.attrs)
        index = index.astype(np.float64) - int(table.attrs.get("start_index", 0))
        index = np.where(index >= 0, index, -1).astype(np.int64)
        if index.max(initial=0) < angles[0].size:  # or else some nodes were selected since
            vectors = np.vstack([voronoi.vectors_at(*map(in_degrees, angles)), np.full(3, np.nan)])
            yield Faces(dim, index, vectors[index])


def _with_face_centres(ds: xr.Dataset) -> xr.Dataset:
    """Return `ds` with positions for the fields on UGRID faces that lack them."""
    if not _meshes(ds) or _CENTRES[0] in ds.variables:
        return ds
    fields = ds.drop_vars(topology_variables(ds)).data_vars.values()
    bare = {dim for field in fields if not spatial_dims(field) for dim in field.dims}
    for faces in (faces for faces in faces_of(ds, bare) if faces.dim in bare):
        lat, lon = voronoi.degrees_of(np.nansum(faces.corners, axis=1))
        centres = (faces.dim, lat, LATITUDE), (faces.dim, lon, LONGITUDE)
        return ds.assign_coords(dict(zip(_CENTRES, centres, strict=True)))
    return ds


def promote(ds: xr.Dataset) -> xr.Dataset:
    """Return `ds` with the data variables that state its positions as coordinates."""
    ds = recognise.with_healpix_coords(ds)
    edges = bounds_variables(ds)
    variables = {name: v for name, v in ds.variables.items() if name not in edges}
    coords = {name: v for name, v in variables.items() if name in ds.coords}
    data = {name: v for name, v in variables.items() if name not in coords}
    chosen = [name for names in _behind_nominal_axes(variables) or () for name in names]
    for axis in AXES:
        labelled = [set(coords[name].dims) for name in candidates(coords, axis)]
        names = candidates(data, axis)
        # Data in degrees north on a grid that has its latitudes stays data.
        for name in sorted(names, key=lambda n: (data[n].ndim, not _is_named(n, axis))):
            dims = set(data[name].dims)
            if not any(known <= dims for known in labelled):
                chosen.append(name)
                # Of a model's staggered positions, the first in the file is no truer than the next.
                if str(name).lower() not in _MODEL_NAMES[axis]:
                    labelled.append(dims)
    ds = ds.assign_coords({name: _steady(data[name]) for name in chosen if name in data})
    return _with_face_centres(ds)


def _steady(variable: xr.Variable) -> xr.Variable:
    """Return positions without the time along which joining files has repeated them."""
    for dim in variable.dims:
        if variable.ndim > 1 and str(dim).lower().endswith("time") and variable.sizes[dim] > 1:
            first = variable.isel({dim: 0})
            variable = first if variable.broadcast_equals(first) else variable
    return variable


def spatial_dims(
    obj: xr.DataArray, names: tuple[Hashable | None, ...] = ()
) -> tuple[Hashable, ...]:
    """Return the dims that positions on the sphere run along, if any. `names` spares `find`."""
    if None in (names := names or find(obj)):
        dim = recognise.healpix_dim(obj)
        return () if dim is None else (dim,)
    variables = obj.coords.variables
    return tuple(dict.fromkeys(dim for name in names for dim in variables[name].dims))


def representative(ds: xr.Dataset) -> xr.DataArray:
    """Return an array on the one grid of a Dataset, which may hold only coordinates."""
    given, ds = ds, promote(ds)
    ds = ds.drop_vars(bounds_variables(ds) | topology_variables(ds))
    grids: dict[frozenset[Hashable], xr.DataArray] = {}
    for variable in ds.data_vars.values():
        if dims := spatial_dims(variable):
            grids.setdefault(frozenset(dims), variable)
    # Positions that the file states outrank the centres of faces that were worked out.
    grids = {k: v for k, v in grids.items() if find(v)[0] in (None, *given.variables)} or grids
    if len(grids) > 1:
        names = ", ".join(repr(variable.name) for variable in grids.values())
        raise ValueError(f"the variables {names} lie on different grids; select one of them")
    if grids:
        return next(iter(grids.values()))
    for variable in ds.data_vars.values():
        refuse_spectral(variable)
    nothing = np.broadcast_to(0.0, tuple(ds.sizes.values()))
    array = xr.DataArray(nothing, dims=tuple(ds.sizes), coords=ds.coords)
    return array.transpose(..., *spatial_dims(array))


def not_found(obj: xr.DataArray, names: tuple[Hashable | None, ...]) -> str:
    if is_coefficients(obj):
        return "these are coefficients, which lie on no grid; call .sphere.to_grid() first"
    refuse_spectral(obj)
    axes = zip(AXES, names, strict=True)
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


class Positions(NamedTuple):
    """A mesh on the sphere of that `dimension`, with the labels of the result."""

    mesh: Mesh
    dimension: int
    dims: tuple[Hashable, ...]
    coords: dict[Hashable, xr.Variable]


def from_angles(lat: ArrayLike, lon: ArrayLike) -> Positions:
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
        if array.dtype.kind not in "iuf":
            raise TypeError(f"{name} must be real numbers in degrees, but has dtype {array.dtype}")
        angle = xr.Variable(array.dims, in_degrees(array.variable), attrs)
        check_degrees(name, angle.values, axis)
        angles.append(angle.set_dims(dims).values)
        if not (array.name in coords and coords[array.name].equals(array.variable)):
            coords[name] = angle
    if are_bare_radians(lat.name, lat.variable, lon.variable):
        checks.warn("lat and lon are taken as degrees, but look like radians; use np.degrees")
    return Positions(Points.from_degrees(*angles), 2, dims, coords)


def from_vectors(points: ArrayLike) -> Positions:
    """Return positions from unit vectors along a last axis."""
    vectors = np.asarray(points)
    if vectors.dtype.kind not in "iuf":
        raise TypeError(f"points must be real numbers, but have dtype {vectors.dtype}")
    named = points if isinstance(points, xr.DataArray) else None
    if vectors.ndim == 0 or vectors.shape[-1] < 2 or (vectors.ndim > 2 and named is None):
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
    dims = ("point",) * (vectors.ndim - 1) if named is None else named.dims[:-1]
    coords = {} if named is None else _coords(named, dims)
    if vectors.shape[-1] != 3:
        return Positions(Vectors(vectors), vectors.shape[-1] - 1, dims, coords)
    x, y, z = np.moveaxis(vectors, -1, 0)
    mesh = Points(np.arctan2(np.hypot(x, y), z), np.arctan2(y, x) % (2 * np.pi))
    coords.setdefault("lat", xr.Variable(dims, 90 - np.rad2deg(mesh.theta), LATITUDE))
    coords.setdefault("lon", xr.Variable(dims, np.rad2deg(mesh.phi), LONGITUDE))
    return Positions(mesh, 2, dims, coords)


def _as_array(name: str, values: ArrayLike, dims: tuple[Hashable, ...]) -> xr.DataArray:
    if isinstance(values, xr.DataArray):
        return values
    if np.ndim(values) > 1:
        raise ValueError(
            f"{name} has shape {np.shape(values)}; pass a 1-D array, or a DataArray with dims"
        )
    values = np.asanyarray(values)  # masked becomes NaN
    return xr.DataArray(values, dims=dims[: values.ndim])


def _coords(array: xr.DataArray, dims: tuple[Hashable, ...]) -> dict[Hashable, xr.Variable]:
    """Return the coordinates that label the positions; scalars belong to their source."""
    variables = array.coords.variables
    names = [name for name, v in variables.items() if v.ndim and set(v.dims) <= set(dims)]
    return metadata.plain_labels(array, names)
