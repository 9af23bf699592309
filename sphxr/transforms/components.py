"""Knowing the components of winds among a user's variables."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from typing import Any

import xarray as xr

from sphxr.core import checks
from sphxr.grids.templates import spatial_dims

_KIND = "(surface_)?(geostrophic_|barotropic_|baroclinic_)?"
_FLOW = "(wind|sea_water_velocity|sea_ice_velocity)"
# In each pattern, the group `axis` is all that tells the two components apart.
_GEOGRAPHIC = re.compile(f"{_KIND}(?P<axis>east|north)ward_{_FLOW}")
_OF_THE_GRID = (
    re.compile("grid_(?P<axis>east|north)ward_wind"),
    re.compile(f"{_KIND}(sea_water_|sea_ice_)?(?P<axis>[xy])_(wind|velocity)"),
)
_USUAL_NAMES = (
    re.compile(r"(\d+m?_?)?(?P<axis>[uv])(a|as|o|wnd|_?wind|grd|_?vel|_component_of_wind)?"
               r"(_?\d+(_?m|hpa|mb)?)?", re.IGNORECASE),
    re.compile("(?P<axis>east|north)(ward_wind)?", re.IGNORECASE),
)  # fmt: skip
_EASTWARD = ("u", "x", "east")


def find(ds: Any, u: Hashable = None, v: Hashable = None) -> tuple[Hashable, Hashable]:
    """Return the names of the eastward and northward components, where they are not given."""
    if not isinstance(ds, xr.Dataset):
        raise TypeError(
            f"winds are a Dataset of two components, but got {checks.describe(ds)}; "
            "use xr.Dataset({'u': eastward, 'v': northward})"
        )
    for argument, name in (("u", u), ("v", v)):
        if not isinstance(name, Hashable):
            raise TypeError(f"{argument} is the name of a variable, not {checks.describe(name)}")
        if name is not None and name not in ds.data_vars:
            raise ValueError(f"{argument}={name!r} is not among {tuple(ds.data_vars)}")
    if u is None or v is None:
        pairs = [pair for pair in pairs_in(ds) if u in (None, pair[0]) and v in (None, pair[1])]
        if len(pairs) != 1:
            found = f"several pairs of winds, {pairs}," if pairs else "no pair of winds"
            raise ValueError(
                f"found {found} by CF standard names or the usual names among "
                f"{tuple(ds.data_vars)}; name the eastward and northward ones with u= and v=, or "
                "select them. Vorticity or a streamfunction has to go through to_winds first"
            )
        ((u, v),) = pairs
    if u == v:
        raise ValueError(f"u and v both name {u!r}, but winds have two components")
    for name, eastward in ((u, True), (v, False)):
        if (stated := _stated(ds[name].attrs)) and stated[1] != eastward:
            raise ValueError(
                f"{name!r} is taken as {'u' if eastward else 'v'}, but its standard_name is "
                f"{ds[name].attrs['standard_name']!r}; u points east and v north"
            )
    if reason := _along_the_grid(ds[u].attrs) or _along_the_grid(ds[v].attrs):
        checks.warn(
            f"{u!r} and {v!r} are taken to point east and north, but {reason} says that they lie "
            "along the grid's own axes; unless those are parallels and meridians, rotate the "
            "components to east and north first. Then correct that attribute"
        )
    return u, v


def stated_among(obj: Any) -> list[xr.DataArray]:
    """Return the fields in `obj` whose CF standard names make them components of winds."""
    arrays = obj.data_vars.values() if isinstance(obj, xr.Dataset) else [obj]
    return [
        array
        for array in arrays
        if isinstance(array, xr.DataArray) and _stated(array.attrs) and spatial_dims(array)
    ]


def warn_if_taken_as_scalars(*objs: Any) -> None:
    """Warn once of winds that are about to be expanded in scalar harmonics."""
    if names := {array.name or "the field": None for obj in objs for array in stated_among(obj)}:
        checks.warn(
            f"the standard_name of {' and '.join(map(repr, names))} is that of a wind component, "
            "which is no scalar: taken as one, its spectrum is wrong, and so are its values near "
            "the poles. On a Dataset of both components, use .sphere.kinetic_energy_spectrum() for "
            "spectra; for all else, work on the scalars from .sphere.helmholtz(), and go back with "
            ".sphere.to_winds(). If you do mean a scalar, remove the standard_name"
        )


def pairs_in(ds: xr.Dataset) -> list[tuple[Hashable, Hashable]]:
    """Return each eastward variable with its partner, by name or else by standard name."""
    named = {name: _component(name, _USUAL_NAMES) for name in ds.data_vars}
    stated = {name: _stated(ds.variables[name].attrs) for name in ds.data_vars}
    pairs: list[tuple[Hashable, Hashable]] = []
    for found in (named, stated):
        taken = {name for pair in pairs for name in pair}
        free = {name: kind for name, kind in found.items() if kind and name not in taken}
        pairs += [
            (u, v)
            for u, (family, eastward) in free.items()
            for v, partner in free.items()
            if eastward and partner == (family, False)
        ]
    return pairs


def _component(name: Any, patterns: tuple[re.Pattern[str], ...]) -> tuple[str, bool] | None:
    """Return what a name shares with its partner's, and whether it is the eastward one."""
    for number, pattern in enumerate(patterns):
        if match := pattern.fullmatch(text := str(name).strip()):
            start, end = match.span("axis")
            return f"{number} {text[:start]} {text[end:]}", match["axis"].lower() in _EASTWARD
    return None


def _stated(attrs: Mapping[Any, Any]) -> tuple[str, bool] | None:
    return _component(attrs.get("standard_name"), (_GEOGRAPHIC, *_OF_THE_GRID))


def _along_the_grid(attrs: Mapping[Any, Any]) -> str | None:
    """Return the attribute that puts a component along an axis of its grid, if one does."""
    if _component(attrs.get("standard_name"), _OF_THE_GRID):
        return f"standard_name={attrs['standard_name']!r}"
    if str(attrs.get("GRIB_uvRelativeToGrid")) == "1":
        return "GRIB_uvRelativeToGrid=1"
    if re.search(r"grid[- _][xy]\b|grid[- _]relative", str(attrs.get("long_name")), re.IGNORECASE):
        return f"long_name={attrs['long_name']!r}"
    return None
