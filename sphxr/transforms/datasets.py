"""Applying a method to each spherical variable of a Dataset."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import xarray as xr

from sphxr.grids import locate
from sphxr.labels import metadata
from sphxr.labels.metadata import is_coefficients
from sphxr.labels.valid_time import role_of
from sphxr.transforms.coefficients import layout_of

_OF_THE_FILE = ("chunks", "chunksizes", "preferred_chunks", "shards", "coordinates")


def spherical_dims(array: xr.DataArray) -> tuple[Hashable, ...]:
    """Return the dims that one field, or its coefficients, spans; none for other data."""
    return ("l", "m") if is_coefficients(array) else locate.spatial_dims(array)


def spherical_variables(ds: xr.Dataset) -> tuple[xr.Dataset, list[Hashable]]:
    """Return `ds` with its positions as coordinates, and the names of its spherical data."""
    ds = locate.promote(ds)
    edges = locate.bounds_variables(ds) | locate.topology_variables(ds)
    names = [
        name
        for name, array in ds.data_vars.items()
        if name not in edges and array.dtype.kind in "biufc" and spherical_dims(array)
    ]
    return ds, names


def require_spherical(ds: xr.Dataset) -> tuple[xr.Dataset, list[Hashable]]:
    """Return `spherical_variables`, or say why there are none."""
    ds, names = spherical_variables(ds)
    if not names:
        if "l" in ds.coords and "m" in ds.coords:
            layout_of(ds)
        for array in ds.data_vars.values():
            locate.refuse_spectral(array)
        raise ValueError(
            f"none of the variables {tuple(ds.data_vars)} is numbers over latitude and longitude "
            f"or over l and m: the dims are {tuple(ds.dims)} and the coordinates {tuple(ds.coords)}"
        )
    return ds, names


def fields_of(obj: xr.DataArray | xr.Dataset) -> list[xr.DataArray]:
    """Return a DataArray, or the spherical variables of a Dataset."""
    if isinstance(obj, xr.DataArray):
        return [obj]
    ds, names = require_spherical(obj)
    return [ds[name] for name in names]


def only_variable(obj: xr.DataArray | xr.Dataset, method: str) -> xr.DataArray:
    """Return a DataArray, or the one spherical variable of a Dataset."""
    fields = fields_of(obj)
    if len(names := tuple(field.name for field in fields)) > 1:
        raise ValueError(
            f"{method} takes one variable, but the Dataset has {names}; "
            f"choose one, as in ds[{names[0]!r}].sphere.{method}(...)"
        )
    return fields[0]


def one_field(
    array: xr.DataArray, reason: str, kept: Sequence[Hashable] = (), advice: str = ""
) -> xr.DataArray:
    """Return `array` over its spherical dims and those `kept`. Others must have length 1."""
    extra = [dim for dim in array.dims if dim not in (*spherical_dims(array), *kept)]
    if leftover := [dim for dim in extra if array.sizes[dim] != 1]:
        sizes = ", ".join(f"{dim!r} ({array.sizes[dim]})" for dim in leftover)
        selection = ", ".join(f"{dim}=0" for dim in leftover)
        raise ValueError(
            f"{reason}, but these dims are left over: {sizes}; "
            f"select one, as in .isel({selection}){advice.format(dim=leftover[0])}"
        )
    return array.squeeze(extra)


def over_variables(obj: Any, function: Callable[[xr.DataArray], xr.DataArray]) -> Any:
    """Apply `function` to a DataArray, or to each spherical variable of a Dataset."""
    if isinstance(obj, xr.DataArray):
        return function(obj)
    ds, names = require_spherical(obj)
    results = {}
    for name in names:
        try:
            results[name] = function(ds[name])
        except ValueError as error:
            error.add_note(f"This concerns the variable {name!r}.")
            raise
    return with_results(ds, results)


def with_results(ds: xr.Dataset, results: Mapping[Hashable, xr.DataArray]) -> xr.Dataset:
    """Return `ds` with variables replaced by `results`, and the others passed through."""
    try:
        new = xr.Dataset(dict(zip(results, xr.align(*results.values(), join="exact"), strict=True)))
    except ValueError as error:
        raise ValueError(
            f"the results for {tuple(results)} have different coordinates and do not fit in one "
            "Dataset; give them one lmax or grid, or take the variables one at a time"
        ) from error
    others = _passing(ds, new)
    coords = {name: variable for name, variable in others.items() if name in ds.coords}
    new = new.assign_coords(coords).assign({k: v for k, v in others.items() if k not in coords})
    for name in set(new.coords) & set(ds.coords):
        if (edges := locate.bounds_of(ds.variables[name])) in others:
            where = "attrs" if "bounds" in ds.variables[name].attrs else "encoding"
            getattr(new.variables[name], where)["bounds"] = edges
    for name in set(results) & set(ds.data_vars):
        if str(ds[name].attrs.get("mesh")) in others:  # still on its UGRID mesh
            new.variables[name].attrs |= metadata.mesh_links(ds[name].attrs)
    names = [name for name in (*ds.data_vars, *results) if name in new.data_vars]
    return xr.Dataset({name: new.variables[name] for name in names}, new.coords, dict(ds.attrs))


def _passing(ds: xr.Dataset, new: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """Return the variables of `ds` that still hold beside the results in `new`.

    Cell bounds go with their coordinate. So does anything else along one axis of a grid,
    such as Gaussian weights, once the results have put other positions on that axis.
    """
    sources = [ds[name] for name in new.data_vars if name in ds.data_vars]
    spherical = {d for array in (*sources, *new.data_vars.values()) for d in spherical_dims(array)}
    shared = [name for name in (*ds.coords, *ds.dims) if name in new.coords or name in new.dims]
    moved = {name for name in shared if not ds[name].variable.equals(new[name].variable)}
    regridded = spherical & {dim for name in moved for dim in ds[name].dims}
    left = spherical - set(new.dims)
    stale = locate.topology_variables(ds) if left | regridded else set()
    stale |= {locate.bounds_of(v) for k, v in ds.coords.items() if k in moved or left & set(v.dims)}
    consumed = {name for source in sources for name in source.coords}

    others = {}
    for name, variable in ds.variables.items():
        if name in new.variables or name in consumed | stale:
            continue
        if regridded & set(variable.dims) == {"l"} and "l" in new.dims:
            variable = ds[name].reindex(l=new["l"].values).variable
        elif regridded & set(variable.dims):
            continue
        elif clash := moved & set(variable.dims):
            raise ValueError(
                f"the variable {name!r} runs along {clash.pop()!r}, to which the result gives "
                "other labels; drop that variable or rename its dim"
            )
        others[name] = variable = variable.copy(deep=False)
        variable.encoding = {k: v for k, v in variable.encoding.items() if k not in _OF_THE_FILE}
    in_use = {dim for variable in others.values() for dim in variable.dims}
    for name, coord in ds.coords.variables.items():
        if name in consumed - set(new.variables) and coord.ndim and set(coord.dims) <= in_use:
            others[name] = metadata.standalone(coord)
    return others


def with_time_coords(obj: Any) -> Any:
    """Return a Dataset with times that were data variables as coordinates.

    A dim `time` that none of its fields has belongs to other data, and is dropped with that.
    """
    if not isinstance(obj, xr.Dataset):
        return obj
    fields = spherical_variables(obj)[1] if obj.sizes.get("time", 0) > 1 else []
    if fields and not any("time" in obj[name].dims for name in fields):
        obj = obj.drop_dims("time")
    times = (name for name in obj.data_vars if role_of(name, obj.variables[name]))
    return obj.set_coords([name for name in times if not spherical_dims(obj[name])])
