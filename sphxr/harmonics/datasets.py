"""Applying a method to each spherical variable of a Dataset."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import xarray as xr

from sphxr.harmonics import locate, templates
from sphxr.harmonics.coefficients import is_coefficients, layout_of


def spherical_dims(array: xr.DataArray) -> tuple[Hashable, ...]:
    """Return the dims that one field, or its coefficients, spans; none for other data."""
    return ("l", "m") if is_coefficients(array) else templates.spatial_dims(array)


def spherical_variables(ds: xr.Dataset) -> tuple[xr.Dataset, list[Hashable]]:
    """Return `ds` with its positions as coordinates, and the names of its spherical data."""
    ds = locate.promote(ds)
    edges = locate.bounds_variables(ds)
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
        raise ValueError(
            f"none of the variables {tuple(ds.data_vars)} is numbers over latitude and longitude "
            f"or over l and m: the dims are {tuple(ds.dims)} and the coordinates {tuple(ds.coords)}"
        )
    return ds, names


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
    """Return `ds` with variables replaced by `results`, and the others passed through.

    Whatever describes a grid or layout that the results have left, such as cell bounds or
    Gaussian weights, is left behind with it.
    """
    try:
        new = xr.Dataset(dict(zip(results, xr.align(*results.values(), join="exact"), strict=True)))
    except ValueError as error:
        raise ValueError(
            f"the results for {tuple(results)} have different coordinates and do not fit in one "
            "Dataset; give them one lmax or grid, or take the variables one at a time"
        ) from error
    sources = [ds[name] for name in results if name in ds.data_vars]
    spherical = {dim for source in sources for dim in spherical_dims(source)}
    consumed = {name for source in sources for name in source.coords}
    changed = {dim for dim in ds.dims if dim in new.variables or dim in new.dims}
    changed = {dim for dim in changed if not ds[dim].variable.equals(new[dim].variable)}
    gone = spherical & (changed | (set(ds.dims) - set(new.dims)))
    stale = {_bounds(ds, name) for name in ds.coords if name in changed or _moved(ds, new, name)}

    others = {}
    for name, variable in ds.variables.items():
        if name in new.variables or name in consumed | stale or gone & set(variable.dims):
            continue
        if clash := changed & set(variable.dims):
            raise ValueError(
                f"the variable {name!r} runs along {clash.pop()!r}, to which the result gives "
                "other labels; drop that variable or rename its dim"
            )
        others[name] = variable.copy(deep=False)
    new = new.assign_coords({name: v for name, v in others.items() if name in ds.coords})
    new = new.assign({name: v for name, v in others.items() if name not in ds.coords})
    for name in set(new.coords) & set(ds.coords):
        if (edges := _bounds(ds, name)) in others:
            where = "attrs" if "bounds" in ds.variables[name].attrs else "encoding"
            getattr(new.variables[name], where)["bounds"] = edges
    ordered = {
        name: new.variables[name] for name in (*ds.data_vars, *results) if name in new.data_vars
    }
    return xr.Dataset(ordered, new.coords, dict(ds.attrs))


def _bounds(ds: xr.Dataset, name: Hashable) -> str | None:
    variable = ds.variables[name]
    edges = variable.attrs.get("bounds", variable.encoding.get("bounds"))
    return edges if isinstance(edges, str) else None


def _moved(old: xr.Dataset, new: xr.Dataset, name: Hashable) -> bool:
    """Tell whether a scalar coordinate, such as the time of a field, has other values now."""
    before = old.variables[name]
    return before.ndim == 0 and name in new.variables and not before.equals(new.variables[name])
