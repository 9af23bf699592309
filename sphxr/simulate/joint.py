"""Initial states for noises that have a joint spectrum, which span its variables and dims."""

from __future__ import annotations

import math
import operator
from collections.abc import Hashable, Sequence

import dask.array as da
import xarray as xr

from sphxr.equations.terms import Model
from sphxr.labels.valid_time import at_one_time
from sphxr.noise.base import Drive
from sphxr.spectra.joint import Rows, gathered, require_same_dims
from sphxr.transforms.datasets import require_spherical, spherical_dims


def spanned(
    obj: xr.DataArray | xr.Dataset, drives: Sequence[Drive], model: Model
) -> xr.DataArray | xr.Dataset:
    """Return an initial state with the variables and dims of its joint noises."""
    for drive in drives:
        if (rows := drive.joint) is None:
            continue
        if drive.name is not None and isinstance(obj, xr.Dataset):
            # The fields of a system share their other dims.
            obj, names = require_spherical(obj)
            like = rows.like_for(xr.DataArray(name=drive.name))
            obj = obj.assign({name: _with_dims(obj[name], like, obj[name]) for name in names})
            continue
        if rows.is_dataset and model.whole.components:
            raise ValueError(
                f"a joint spectrum of the variables {tuple(rows.variables)} cannot drive an "
                "equation with components; use System, or stack them with .to_dataarray()"
            )
        if isinstance(obj, xr.DataArray) and obj.name is None:
            copies = {name: _repeated(obj, like) for name, like in rows.variables.items()}
            obj = gathered(copies, {})
            continue
        if isinstance(obj, xr.DataArray):
            obj = _with_dims(obj, rows.like_for(obj), obj)
            continue
        obj, names = require_spherical(obj)
        obj = obj.assign({k: _with_dims(obj[k], rows.like_for(obj[k]), obj) for k in names})
        if rows.is_dataset:
            variables_of(obj, rows)
    return obj


def rows_of(drive: Drive, initial: Sequence[xr.DataArray | None]) -> xr.DataArray:
    """Return the rows of a joint noise that a run carries, in the order of its own."""
    assert drive.joint is not None
    first = next(modes for modes in initial if modes is not None)
    if drive.name is None:
        return drive.joint.of(first)
    # A variable that lacks a dim of the others, as surface pressure lacks levels, is repeated.
    dims = [dim for dim in first.dims if dim in drive.joint.sizes]
    rows = drive.joint.of(first.rename(drive.name))
    absent = {dim: first.sizes[dim] for dim in dims if dim not in rows.dims}
    return rows.expand_dims(absent).transpose(*dims) if drive.partners else rows


def variables_of(state: xr.Dataset, rows: Rows) -> dict[Hashable, xr.DataArray]:
    """Return a state's fields. Their other dims must agree, or they would draw independently."""
    state, names = require_spherical(state)
    fields = {name: state[name] for name in names}
    others = {
        name: {*at_one_time(field).dims} - {*spherical_dims(field), *rows.of(field).dims}
        for name, field in fields.items()
    }
    require_same_dims(others, "broadcast them against each other")
    return fields


def taken(data: da.Array, first: int, shape: tuple[int, ...]) -> da.Array:
    """Return rows from the `first` on in a `shape`, for (..., row, size) with whole rows."""
    count, size = math.prod(shape), data.shape[-1]
    # Dask's own slicing would copy the rows.
    own, chunks = (..., slice(first, first + count), slice(None)), (*data.chunks[:-2], count, size)
    data = data.map_blocks(operator.getitem, own, chunks=chunks, dtype=data.dtype)
    return data.reshape(*data.shape[:-2], *shape, size)


def _repeated(field: xr.DataArray, like: xr.DataArray) -> xr.DataArray:
    """Return a nameless field as the variable `like`, with its units unless it has its own."""
    return _with_dims(field, like, field).rename(like.name).assign_attrs(like.attrs | field.attrs)


def _with_dims(
    field: xr.DataArray, like: xr.DataArray, state: xr.DataArray | xr.Dataset
) -> xr.DataArray:
    """Repeat `field` along those dims of `like` of which the `state` knows nothing."""
    known = [dim for dim in like.dims if dim in state.dims or dim in state.coords]
    new = like.isel(dict.fromkeys(known, 0), drop=True)
    return field.expand_dims(dict(new.sizes)).assign_coords(new.coords) if new.ndim else field
