"""Finding latitude and longitude among an object's variables."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sphxr.grids import pixels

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
    *("grid_center_lat", "grid_latt", "gridlat_0"),
)
_MODEL_NAMES = {
    "latitude": (*_OF_MODELS, "gphit"),
    "longitude": (
        *(name.replace("lat", "lon") for name in _OF_MODELS),
        *("tlong", "ulong", "xlong_m", "glamt"),
    ),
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


def _is_named(name: Hashable, axis: str) -> bool:
    return str(name).lower() in (*_NAMES[axis], *_MODEL_NAMES[axis])


def _is_surely(name: Hashable, variable: Any, axis: str) -> bool:
    """Tell whether more than its units make a variable `axis`."""
    return _is_named(name, axis) or _text(variable, "standard_name") == axis


def _possible(variables: Mapping[Any, Any], axis: str) -> dict[Hashable, Any]:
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


def candidates(variables: Mapping[Any, Any], axis: str) -> list[Hashable]:
    """Return the variables that may be `axis`: by CF attributes, or else by name."""
    possible = _possible(variables, axis)
    by_attributes = [name for name, variable in possible.items() if _says(variable, axis)]
    by_name = [name for name in possible if str(name).lower() in _NAMES[axis]]
    # A dim's own labels outrank, say, the latitude of a storm along time.
    on_dims = [name for name in by_name if possible[name].dims == (name,)]
    if on_dims and not any(set(on_dims) & set(possible[name].dims) for name in by_attributes):
        return on_dims
    return by_attributes or by_name or list(possible)


def _behind_nominal_axes(variables: Mapping[Any, Any]) -> list[list[Hashable]] | None:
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


def find(obj: xr.DataArray) -> tuple[Hashable | None, ...]:
    """Return the names of the coordinates that hold latitude and longitude."""
    variables = obj.coords.variables
    found = _behind_nominal_axes(variables) or [candidates(variables, axis) for axis in AXES]
    return tuple(_choose(obj, names, axis) for names, axis in zip(found, AXES, strict=True))


def _choose(obj: xr.DataArray, names: list[Hashable], axis: str) -> Hashable | None:
    variables = obj.coords.variables
    stated = str(obj.encoding.get("coordinates", obj.attrs.get("coordinates"))).split()
    for preferred in (
        lambda name: name in obj.dims,
        lambda name: str(name).lower() in _NAMES[axis],
        lambda name: name in stated,
    ):
        names = list(filter(preferred, names)) or names
    if not all(variables[name].equals(variables[names[0]]) for name in names[1:]):
        raise ValueError(
            f"the coordinates {', '.join(map(repr, names))} could each be the {axis}; "
            "drop all but one with .drop_vars(...)"
        )
    return names[0] if names else None


def in_degrees(variable: xr.Variable) -> NDArray[np.float64]:
    """Return angles unpacked, and converted if their unit is radians."""
    values = np.array(variable.values, np.float64)
    values = values * variable.attrs.get("scale_factor", 1) + variable.attrs.get("add_offset", 0)
    return np.rad2deg(values) if _text(variable, "units") in _RADIANS else values


def degrees(name: Hashable, variable: xr.Variable, axis: str) -> NDArray[np.float64]:
    """Return the values of a latitude or longitude in degrees, checked."""
    if variable.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be real numbers in degrees, but has dtype {variable.dtype}")
    values = in_degrees(variable)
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


def are_bare_radians(name: Hashable, lat: xr.Variable, lon: xr.Variable) -> bool:
    """Tell whether the latitude `name` and its longitude are radians that lack their unit."""
    if any(_text(variable, "units") not in ("", "1", "unitless") for variable in (lat, lon)):
        return False
    north, east = in_degrees(lat), in_degrees(lon)
    if not (np.abs(north).max() <= np.pi / 2 + 1e-6 and np.abs(east).max() <= 2 * np.pi + 1e-6):
        return False
    # As degrees, this would be a patch at 0°N 0°E that happens to measure π by 2π.
    ends = np.array([north.min(), north.max()])
    spans_the_globe = np.ptp(north) > 2 and np.ptp(east) > 1.5 * np.pi
    is_round = np.allclose(ends, ends.round(3), rtol=0, atol=2e-7)
    return str(name).lower() in _IN_RADIANS or bool(spans_the_globe and not is_round)


def refuse_spectral(array: xr.DataArray) -> None:
    """Refuse a model's own spherical harmonic coefficients, as cfgrib or CDO give them."""
    kinds = {_text(array, key) for key in ("GRIB_gridType", "CDI_grid_type", "grid_type")}
    if kinds & {"sh", "spectral"}:
        raise ValueError(
            "these are spectral coefficients in GRIB's order, and not a field; put them on a "
            "Gaussian grid first, with `cdo -f nc sp2gp in.grib out.nc`"
        )


def bounds_variables(ds: xr.Dataset) -> set[Hashable]:
    """Return the names of the variables that hold cell edges."""
    named = {
        str(source.get("bounds"))
        for variable in ds.variables.values()
        for source in (variable.attrs, variable.encoding)
    }
    return {name for name in ds.variables if name in named or str(name).lower().endswith(BOUNDS)}


def promote(ds: xr.Dataset) -> xr.Dataset:
    """Return `ds` with the data variables that state its positions as coordinates."""
    ds = pixels.promote(ds)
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
    return ds.assign_coords({name: _steady(data[name]) for name in chosen if name in data})


def _steady(variable: xr.Variable) -> xr.Variable:
    """Return positions without the time along which joining files has repeated them."""
    for dim in variable.dims:
        if variable.ndim > 1 and str(dim).lower().endswith("time") and variable.sizes[dim] > 1:
            first = variable.isel({dim: 0})
            variable = first if variable.broadcast_equals(first) else variable
    return variable
