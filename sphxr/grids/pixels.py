"""HEALPix maps without latitudes and longitudes: reading what their labels state."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from sphxr.grids.mesh import Healpix, Points, SomePixels
from sphxr.grids.recognise import healpix_nside

_IDS = ("cell_ids", "healpix_index", "cell", "cells")
_ORDERS = ("healpix_order", "indexing_scheme", "ordering", "ORDERING")
_LEVELS = ("refinement_level", "healpix_level", "level")
_NSIDES = ("healpix_nside", "nside", "NSIDE")
_FINEST = 29  # the last level whose ids fit 64 bits


def _orders(attrs: Mapping[Any, Any]) -> set[str]:
    found = {str(attrs.get(key)).strip().lower() for key in _ORDERS}
    return {order.removesuffix("ed") for order in found & {"ring", "nest", "nested"}}


def describes(variable: Any) -> bool:
    """Tell whether a variable's attributes say how HEALPix cells are numbered."""
    return bool(_orders(variable.attrs))


def _are_ids(name: Hashable, variable: Any) -> bool:
    named = str(name).lower() in _IDS or variable.attrs.get("standard_name") == "healpix_index"
    return variable.ndim == 1 and (named or variable.attrs.get("grid_name") == "healpix")


def dim_of(obj: xr.DataArray) -> Hashable | None:
    """Return the dim of the cells, if `obj` states a HEALPix order."""
    variables = obj.coords.variables
    if not any(map(describes, (obj.variable, *variables.values()))):
        return None
    dims = [v.dims[0] for name, v in variables.items() if _are_ids(name, v)]
    return next(iter(dims + [dim for dim in obj.dims if str(dim).lower() in _IDS]), None)


def ids_of(obj: xr.DataArray, dim: Hashable) -> Hashable:
    """Return the coordinate that numbers the cells; the dim's own labels only for lack of one."""
    variables = obj.coords.variables
    names = [name for name, v in variables.items() if v.dims == (dim,) and _are_ids(name, v)]
    return min(names, key=lambda name: (not describes(variables[name]), name == dim), default=dim)


def promote(ds: xr.Dataset) -> xr.Dataset:
    """Return `ds` with its HEALPix grid mapping and cell ids as coordinates."""
    for name, variable in ds.variables.items():
        if variable.size == 1 and describes(variable):
            ds = ds.set_coords([name])
            if variable.dims == (name,):  # on a dim of its own, no field would carry it
                ds = ds.squeeze([name])
    if not any(map(describes, ds.variables.values())):
        return ds
    return ds.set_coords([name for name in ds.data_vars if _are_ids(name, ds.variables[name])])


def _nsides(attrs: Mapping[Any, Any]) -> Iterator[int]:
    # On a field itself, "level" is far more likely a height.
    levels = _LEVELS if {"grid_name", "grid_mapping_name"} & set(attrs) else _LEVELS[:-1]
    for key in (key for key in (*_NSIDES, *levels) if key in attrs):
        text = str(np.squeeze(attrs[key])).removesuffix(".0")
        if not text.isdecimal() or int(text) > (2**_FINEST if key in _NSIDES else _FINEST):
            raise ValueError(f"the attribute {key}={attrs[key]!r} is no HEALPix resolution")
        yield int(text) if key in _NSIDES else 2 ** int(text)


def read(obj: xr.DataArray, dim: Hashable) -> Healpix | Points:
    """Return the cells along `dim`: all of HEALPix, or the centres of some."""
    from ducc0.healpix import Healpix_Base

    stating = [v.attrs for v in (obj.variable, *obj.coords.variables.values()) if describes(v)]
    orders = {order for attrs in stating for order in _orders(attrs)}
    nsides = {nside for attrs in stating for nside in _nsides(attrs)}
    if len(orders) > 1 or len(nsides) > 1:
        raise ValueError(
            f"the attributes contradict each other, with the HEALPix orders {sorted(orders)} and "
            f"nsides {sorted(nsides)}; remove those that are wrong"
        )
    name, nested = ids_of(obj, dim), orders == {"nest"}
    ids = obj[name].values
    nside = min(nsides, default=healpix_nside(ids.size)) or 0
    count = 12 * nside**2
    valid = ids.dtype.kind in "iuf" and np.all((ids >= 0) & (ids < count) & (ids % 1 == 0))
    whole = valid and ids.size == count and np.bincount(ids.astype(np.int64)).max() == 1
    located = whole or (valid and nsides and name in obj.coords)
    if not located or (nested and nside & (nside - 1)):
        expected = (
            f"0 to {count - 1:,} at the stated nside={nside}" if nsides else "0 to 12·nside² - 1"
        )
        raise ValueError(
            f"the {ids.size:,} cells along {dim!r} are not a whole HEALPix map, which has the "
            f"pixels {expected}; to serve as a template, part of a map needs lat and lon "
            "coordinates, or its cell ids and their level"
        )
    pixels = ids.astype(np.int64)
    if nested:
        pixels = Healpix_Base(nside, "NEST").nest2ring(pixels)
    if not whole:
        theta, phi = Healpix(nside).base().pix2ang(pixels).T
        absent = np.setdiff1d(np.arange(min(count, pixels.size + 1)), pixels)
        return SomePixels(theta, phi, nside, int(absent[0])) if absent.size else Points(theta, phi)
    return Healpix(nside, None if np.array_equal(pixels, np.arange(count)) else pixels)
