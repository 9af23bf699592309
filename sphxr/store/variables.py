"""From xarray's variables to plain arrays and JSON attributes, by the CF conventions.

Dates and durations get fixed units, not units fitted to their values, so that later
ones can be appended without rewriting those in the store.
"""

from __future__ import annotations

import base64
import math
import re
import struct
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from sphxr.core import checks
from sphxr.core.limits import BLOCK_BYTES
from sphxr.core.metadata import is_coefficients
from sphxr.store.arrays import bounded_chunks
from sphxr.store.record import OWN_ATTRS

_SINCE = " since 1970-01-01"
_NUMBERS = {"b": 1, "i": 8, "u": 8, "f": 8, "c": 16}  # the widest that Zarr has, in bytes


@dataclass
class Plain:
    """A variable as it is stored. `was` names a type that a reader has to restore."""

    dims: tuple[str, ...]
    data: Any
    attrs: dict[str, Any]
    is_coord: bool
    was: str | None = None


def as_dataset(obj: xr.DataArray | xr.Dataset, append_dim: str | None) -> xr.Dataset:
    """Return a Dataset that has `append_dim` as a dim."""
    if isinstance(obj, xr.DataArray):
        default = "coeffs" if is_coefficients(obj) else "field"
        # xarray gives an unnamed DataArray the name of its Dask array.
        unnamed = obj.name is None or re.search("-[0-9a-f]{32}$", str(obj.name))
        obj = obj.to_dataset(name=default if unnamed else obj.name)
    if append_dim is None or append_dim in obj.dims:
        return obj
    if append_dim not in obj.coords or obj[append_dim].ndim:
        raise ValueError(f"append_dim={append_dim!r} is not among the dims {tuple(obj.dims)}")
    obj = obj.expand_dims(append_dim)
    if append_dim == "time" and "noise_step" in obj.coords and not obj["noise_step"].ndim:
        obj = obj.assign_coords(noise_step=obj["noise_step"].variable.set_dims(["time"]))
    return obj


def encode(ds: xr.Dataset) -> tuple[dict[str, Plain], dict[str, Any]]:
    """Return the variables and the group's attributes. Numeric data stays lazy."""
    for name in (*ds.variables, *ds.dims):
        _check_name(name, labels=name in ds.coords and name not in ds.dims)
    plain = {
        str(name): _encode(str(name), variable, name in ds.coords)
        for name, variable in ds.variables.items()
    }
    if not plain:
        raise ValueError("the Dataset has no variables, so there is nothing to store")
    attrs = _json_attrs({k: v for k, v in ds.attrs.items() if k not in OWN_ATTRS}, "the Dataset")

    labels = [name for name in plain if name in ds.coords and name not in ds.dims]
    unused = set(labels)
    for name, variable in plain.items():
        for link in ("bounds", "grid_mapping"):  # in the encoding after decode_coords="all"
            if ds.variables[name].encoding.get(link) in plain:
                variable.attrs.setdefault(link, ds.variables[name].encoding[link])
        if variable.was == "number" and (bounds := plain.get(str(variable.attrs.get("bounds")))):
            bounds.was = bounds.was or "number"  # they would inherit its units
        own = [label for label in labels if set(plain[label].dims) <= set(variable.dims)]
        if own and not variable.is_coord:
            variable.attrs["coordinates"] = " ".join(own)
            unused -= set(own)
    if unused:
        attrs["coordinates"] = " ".join(sorted(unused))
    return plain, attrs


def _check_name(name: Any, labels: bool) -> None:
    if not isinstance(name, str):
        raise TypeError(f"names in a store must be text, but one is {name!r}; use .rename(...)")
    reserved = not name.strip(".") or name.startswith(("__", "zarr.json", ".z"))
    # Coordinates are listed in an attribute, with spaces between them.
    if reserved or set(name) & set("/\\\0") or (labels and len(name.split()) != 1):
        raise ValueError(f"{name!r} cannot be a name in a Zarr store; use .rename(...)")


def _encode(name: str, variable: xr.Variable, is_coord: bool) -> Plain:
    dims = tuple(map(str, variable.dims))
    attrs = _json_attrs(variable.attrs, repr(name))
    fill = attrs.pop("_FillValue", None)
    dtype = variable.dtype
    if getattr(dtype, "tz", None) is not None:
        raise TypeError(
            f"a store holds dates without a time zone, but {name!r} has {dtype}; "
            "give it in UTC, with pandas' .tz_convert(None)"
        )
    if not isinstance(dtype, np.dtype) or dtype.itemsize > _NUMBERS.get(dtype.kind, 0):
        values, was = _encode_objects(name, np.asarray(variable.values), attrs)
        return Plain(dims, values, attrs, is_coord, was)

    if fill is not None and dtype.kind == "f":  # in the form that xarray reads
        attrs["_FillValue"] = base64.b64encode(struct.pack("<d", dtype.type(fill))).decode()
    elif fill is not None and dtype.kind in "iu" and math.isfinite(fill):
        attrs["_FillValue"] = int(fill)
    data: Any
    if is_coord or not variable.size:
        data = variable.values
    elif variable.chunks is None and not variable._in_memory and variable.nbytes > BLOCK_BYTES:
        # Still in its file, and perhaps larger than memory.
        chunks = bounded_chunks(variable.shape, dtype.itemsize)
        data = variable.chunk(dict(zip(dims, chunks, strict=True))).data
    else:
        data = variable.data if isinstance(variable.data, da.Array) else variable.values
    looks_dated = "since" in str(attrs.get("units", ""))
    return Plain(dims, data, attrs, is_coord, "number" if looks_dated else None)


def _encode_objects(name: str, values: np.ndarray, attrs: dict[str, Any]) -> tuple[Any, str]:
    kind = values.dtype.kind
    if kind in "mM":
        coarse = values.astype(f"{kind}8[us]")
        exact = np.array_equal(coarse.astype(values.dtype), values, equal_nan=True)
        units = "microseconds" if exact else "nanoseconds"
        if kind == "M":
            attrs.update(units=units + _SINCE, calendar="proleptic_gregorian")
        else:
            fine = values.dtype == "m8[ns]"
            attrs.update(units=units, dtype=f"timedelta64[{'ns' if fine else 'us'}]")
        counts = coarse if exact else values.astype(f"{kind}8[ns]")
        return counts.view(np.int64), values.dtype.name
    if kind == "S":
        return np.asarray(np.char.decode(values, "latin-1"), object), "bytes"
    if kind in "UT" or (kind == "O" and all(isinstance(v, str) for v in values.flat)):
        return values.astype(object), "str"
    if kind == "O":
        import cftime

        if all(isinstance(v, cftime.datetime) for v in values.flat):
            attrs.update(units="microseconds" + _SINCE, calendar=values.flat[0].calendar)
            counts = cftime.date2num(values.ravel(), attrs["units"], attrs["calendar"])
            return np.asarray(counts, np.int64).reshape(values.shape), "cftime"
    found = checks.describe(values.flat[0]) if kind == "O" else f"the dtype {values.dtype}"
    raise TypeError(
        f"a store holds numbers, dates, durations and text, but {name!r} has {found}; "
        "convert or drop it, and undo a MultiIndex with .unstack() or .reset_index(...)"
    )


def _json_attrs(attrs: Any, owner: str) -> dict[str, Any]:
    def convert(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic) and value.dtype.kind not in "mMg":
            value = value.tolist()
        if isinstance(value, bytes):
            return value.decode(errors="replace")
        if isinstance(value, list | tuple):
            return [convert(item) for item in value]
        if isinstance(value, dict) and all(isinstance(key, str) for key in value):
            return {key: convert(item) for key, item in value.items()}
        if value is None or isinstance(value, str | int | float):
            return value
        raise TypeError

    converted = {}
    for key, value in attrs.items():
        try:
            converted.update(convert({key: value}))
        except TypeError:
            raise TypeError(
                f"the attribute {key!r} of {owner} is {checks.describe(value)}, which a store "
                "cannot hold; make it text, a number or a list, or remove it"
            ) from None
    return converted
