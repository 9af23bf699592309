"""Finding latitude and longitude among an object's variables."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

_NAMES = {
    "latitude": ("lat", "latitude", "lats", "latitudes", "nav_lat", "xlat"),
    "longitude": ("lon", "longitude", "lons", "longitudes", "long", "nav_lon", "xlong"),
}
_RADIANS = ("rad", "radian", "radians")
_LENGTHS = ("m", "km", "meter", "meters", "metre", "metres")


def _text(variable: Any, attribute: str) -> str:
    value = variable.attrs.get(attribute)
    return value.strip().lower() if isinstance(value, str) else ""


def _says(variable: Any, axis: str) -> bool:
    """Tell whether a variable's CF attributes make it `axis`."""
    from cf_xarray.criteria import coordinate_criteria

    return any(
        _text(variable, attribute) in (value.lower() for value in values)
        for attribute, values in coordinate_criteria[axis].items()
    )


def candidates(variables: Mapping[Any, Any], axis: str) -> list[Hashable]:
    """Return the variables that may be `axis`: by CF attributes, or else by name."""
    usable = {
        name: variable
        for name, variable in variables.items()
        if variable.ndim
        and variable.dtype.kind in "iuf"
        and not _text(variable, "standard_name").startswith(("grid_l", "projection_"))
        and _text(variable, "units") not in _LENGTHS
    }
    other = "longitude" if axis == "latitude" else "latitude"
    by_attributes = [name for name, variable in usable.items() if _says(variable, axis)]
    by_name = [
        name
        for name, variable in usable.items()
        if str(name).lower() in _NAMES[axis] and not _says(variable, other)
    ]
    # A dim's own labels outrank, say, the latitude of a storm along time.
    on_dims = [name for name in by_name if usable[name].dims == (name,)]
    if on_dims and not any(set(on_dims) & set(usable[name].dims) for name in by_attributes):
        return on_dims
    return by_attributes or by_name


def find(obj: xr.DataArray, axis: str) -> Hashable | None:
    """Return the name of the coordinate that holds `axis`, "latitude" or "longitude"."""
    variables = obj.coords.variables
    names = candidates(variables, axis)
    if len(names) > 1:
        names = [name for name in names if name in obj.dims] or names
    if len(names) > 1:
        names = [name for name in names if str(name).lower() in _NAMES[axis]] or names
    if len(names) > 1 and not all(variables[n].equals(variables[names[0]]) for n in names):
        raise ValueError(
            f"the coordinates {', '.join(map(repr, names))} could each be the {axis}; "
            "drop all but one with .drop_vars(...)"
        )
    return names[0] if names else None


def degrees(name: Hashable, variable: xr.Variable, axis: str) -> NDArray[np.float64]:
    """Return the values of a latitude or longitude in degrees, checked."""
    if variable.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be real numbers in degrees, but has dtype {variable.dtype}")
    values = np.array(variable.values, np.float64)
    values = values * variable.attrs.get("scale_factor", 1) + variable.attrs.get("add_offset", 0)
    if _text(variable, "units") in _RADIANS:
        values = np.rad2deg(values)
    if bad := np.count_nonzero(~np.isfinite(values)):
        raise ValueError(
            f"the {axis} {name!r} has {bad:,} values that are NaN or infinite; drop those positions"
        )
    if axis == "latitude" and np.any(np.abs(values) > 90.01):
        raise ValueError(
            f"the latitude {name!r} runs from {values.min():g} to {values.max():g}, outside -90 "
            "to 90; latitudes are degrees north, and come before longitudes"
        )
    return np.asarray(values)


def bounds_variables(ds: xr.Dataset) -> set[Hashable]:
    """Return the names of the variables that hold cell edges."""
    named = {
        str(source.get("bounds"))
        for variable in ds.variables.values()
        for source in (variable.attrs, variable.encoding)
    }
    endings = ("_bnds", "_bounds", "_vertices")
    return {name for name in ds.variables if name in named or str(name).lower().endswith(endings)}


def promote(ds: xr.Dataset) -> xr.Dataset:
    """Return `ds` with latitudes and longitudes that were data variables as coordinates."""
    edges = bounds_variables(ds)
    for axis in _NAMES:
        coords = {name: v for name, v in ds.coords.variables.items() if name not in edges}
        labelled = [set(coords[name].dims) for name in candidates(coords, axis)]
        data = {name: ds.variables[name] for name in ds.data_vars if name not in edges}
        # Data in degrees north on a grid that has its latitudes stays data.
        for name in sorted(candidates(data, axis), key=lambda name: data[name].ndim):
            dims = set(data[name].dims)
            if not any(known <= dims for known in labelled):
                ds = ds.set_coords([name])
                labelled.append(dims)
    return ds


def healpix_order(obj: xr.DataArray) -> tuple[Hashable, bool] | None:
    """Return the dim of a HEALPix array without positions, and whether it says it is nested."""
    dim = next((d for d in obj.dims if str(d).lower() in ("cell", "cells", "cell_ids")), None)
    if dim is None:
        return None
    for variable in (obj.variable, *obj.coords.variables.values()):
        for attribute in ("healpix_order", "indexing_scheme", "ordering", "ORDERING"):
            if (order := _text(variable, attribute)) in ("ring", "nest", "nested"):
                return dim, order != "ring"
    return None
