"""True positions for fields that give only rotated ones, with CF's grid mapping."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import cartopy.crs as ccrs
import numpy as np
import xarray as xr

from sphxr.core import checks
from sphxr.grids import locate

_NAMES = {"latitude": "rlat", "longitude": "rlon"}
_POLE = ("grid_north_pole_longitude", "grid_north_pole_latitude", "north_pole_grid_longitude")


def with_true_positions(obj: Any) -> Any:
    """Return a DataArray or Dataset with 2-D latitudes and longitudes, if it lacks just those."""
    variables = obj.variables if isinstance(obj, xr.Dataset) else obj.coords.variables
    axes = [_rotated_axis(variables, axis) for axis in locate.AXES]
    if None in axes:
        return obj
    rotated = [variables[name].to_base_variable() for name in axes]
    dims = tuple(dict.fromkeys(dim for axis in rotated for dim in axis.dims))
    others = {k: v for k, v in variables.items() if k not in axes and set(v.dims) >= set(dims)}
    if all(locate.candidates(others, axis) for axis in locate.AXES):
        return obj
    poles = {_pole(x.attrs) for x in (obj, *variables.values()) if _POLE[1] in x.attrs}
    if not poles and all(locate.candidates(variables, axis) for axis in locate.AXES):
        return obj
    if len(poles) != 1:
        raise ValueError(
            f"{axes[0]!r} and {axes[1]!r} are about a rotated pole, so a map needs one grid "
            f"mapping with {_POLE[1]}, but there are {len(poles)}; open the file with "
            "decode_coords='all', or keep the mapping with .set_coords(...)"
        )
    y, x = np.broadcast_arrays(*(locate.in_degrees(axis.set_dims(dims)) for axis in rotated))
    found = ccrs.PlateCarree().transform_points(ccrs.RotatedPole(*poles.pop()), x, y)
    return obj.assign_coords(
        lat2d=(dims, found[..., 1], locate.LATITUDE),
        lon2d=(dims, found[..., 0], locate.LONGITUDE),
    )


def _rotated_axis(variables: Any, axis: str) -> Hashable | None:
    stated = [k for k, v in variables.items() if v.attrs.get("standard_name") == f"grid_{axis}"]
    names = (name for name in (_NAMES[axis], *stated) if name in variables)
    return next((name for name in names if variables[name].ndim == 1), None)


def _pole(mapping: dict[Any, Any]) -> tuple[float, ...]:
    mapping = {_POLE[2]: 0, **mapping}
    return tuple(checks.finite(key, np.ravel(mapping.get(key, np.nan))[0]) for key in _POLE)
