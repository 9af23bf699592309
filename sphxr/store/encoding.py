"""Having xarray encode a Dataset and describe its arrays, before any store is touched.

Dates and durations get fixed units, not units fitted to their values, so that later ones can be
appended without rewriting those in the store.
"""

from __future__ import annotations

import json
import math
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from zarr.abc.buffer import Buffer
from zarr.codecs import BloscCodec
from zarr.storage import MemoryStore

from sphxr.core import checks
from sphxr.core.limits import BLOCK_BYTES
from sphxr.labels.metadata import is_coefficients
from sphxr.store.group import OWN_ATTRS, check_name

Settings = dict[str, Any]
"""The attributes or the encoding of one variable."""
Encoding = Mapping[str, Mapping[str, Any]]
"""The settings of some variables, as xarray takes them."""

PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value")
CODECS = ("chunks", "shards", "filters", "serializer", "compressors")

# Attributes that name other variables. They are in the encoding after decode_coords="all".
_LINKS = (
    "bounds grid_mapping climatology formula_terms cell_measures "
    "geometry node_coordinates node_count part_node_count interior_ring"
)
_NUMBERS = {"b": 1, "i": 8, "u": 8, "f": 8, "c": 16}  # the widest that Zarr has, in bytes
_LARGEST_COMPRESSED = 2**31 - 2**20  # Blosc takes buffers below 2 GiB


@dataclass
class Draft:
    """A Dataset as xarray would store it: the documents, and each array with its values.

    `types` names what a reader has to restore.
    """

    dataset: xr.Dataset
    types: dict[str, str]
    attrs: Settings = field(default_factory=dict)
    documents: dict[str, Buffer] = field(default_factory=dict)
    arrays: dict[str, zarr.Array] = field(default_factory=dict)
    values: dict[str, Any] = field(default_factory=dict)

    def add(self, source: np.ndarray | da.Array, target: zarr.Array, region: object = None) -> None:
        """Take the place of xarray's writer, and keep what it would write."""
        self.arrays[target.basename], self.values[target.basename] = target, source


def as_dataset(obj: xr.DataArray | xr.Dataset, append_dim: str | None) -> xr.Dataset:
    """Return a Dataset that has `append_dim` as a dim."""
    if isinstance(obj, xr.DataArray):
        default = "coeffs" if is_coefficients(obj) else "field"
        # xarray gives an unnamed DataArray the name of its Dask array.
        unnamed = obj.name is None or re.search("-[0-9a-f]{32}$", str(obj.name))
        obj = obj.to_dataset(name=default if unnamed else obj.name)
    if not obj.variables:
        raise ValueError("the Dataset has no variables, so there is nothing to store")
    for name in (*obj.variables, *obj.dims):
        check_name(name)
        # Coordinates are listed in an attribute, with spaces between them.
        if name in obj.coords and name not in obj.dims and len(str(name).split()) != 1:
            raise ValueError(f"{name!r} cannot name a coordinate in a store; use .rename(...)")
    if append_dim is None or append_dim in obj.dims:
        return obj
    if append_dim not in obj.coords or obj[append_dim].ndim:
        raise ValueError(f"append_dim={append_dim!r} is not among the dims {tuple(obj.dims)}")
    obj = obj.expand_dims(append_dim)
    if append_dim == "time" and "noise_step" in obj.coords and not obj["noise_step"].ndim:
        obj = obj.assign_coords(noise_step=obj["noise_step"].variable.set_dims(["time"]))
    return obj


def encode(ds: xr.Dataset, given: Encoding, zarr_format: int, dim: str | None) -> Draft:
    """Encode `ds`, with the encodings `given` over our defaults. Numeric data stays lazy."""
    variables, encodings, types = {}, {}, {}
    for name, original in ds.variables.items():
        name, chosen = str(name), dict(given.get(str(name), {}))
        attrs = _json_attrs(original.attrs, repr(name))
        for link in _LINKS.split():
            if ds.variables.keys() & str(original.encoding.get(link, "")).replace(":", " ").split():
                attrs.setdefault(link, original.encoding[link])
        fill = attrs.pop("_FillValue", None)
        dtype = original.dtype
        if isinstance(dtype, np.dtype) and dtype.itemsize <= _NUMBERS.get(dtype.kind, 0):
            data = original.values if name in ds.coords else _lazy_if_large(original)
            if fill is not None and (
                dtype.kind == "f" or (dtype.kind in "iu" and fill - fill == 0)
            ):
                attrs["_FillValue"] = dtype.type(fill)  # xarray could not read others back
            elif zarr_format == 3:
                chosen.setdefault("_FillValue", None)
            elif dtype.kind == "c":
                chosen.setdefault("_FillValue", complex(np.nan, np.nan))
            chosen.setdefault("dtype", dtype.newbyteorder("="))
            data = _packable(name, data, attrs, chosen)
            if "since" in str(attrs.get("units", "")):
                types[name] = "number"
                types.setdefault(str(attrs.get("bounds")), "number")  # they inherit its units
        else:
            data, types[name] = _text_or_times(name, original, attrs, chosen)
        variables[name] = variable = xr.Variable(original.dims, data, attrs)
        growing = name in ds.coords and variable.dims in {("time",), ("sample",), (dim,)}
        encodings[name] = _layout(variable, chosen, zarr_format, growing) | chosen

    attrs = _json_attrs({k: v for k, v in ds.attrs.items() if k not in OWN_ATTRS}, "the Dataset")
    coords = xr.Coordinates({name: variables.pop(str(name)) for name in ds.coords}, indexes={})
    plain = xr.Dataset(variables, coords, attrs)
    draft = Draft(plain, {name: was for name, was in types.items() if name in encodings})
    backend = xr.backends.ZarrStore.open_group(
        MemoryStore(draft.documents), mode="w", zarr_format=zarr_format, safe_chunks=False
    )
    plain.dump_to_store(backend, writer=draft, encoding=encodings)
    draft.attrs = dict(backend.zarr_group.attrs)
    return draft


def described(memory: MemoryStore, path: str = "") -> dict[Any, xr.Variable]:
    """Return the arrays that some documents describe, as undecoded variables."""
    return dict(xr.backends.ZarrStore.open_group(memory, group=path).get_variables())


def difference(stored: xr.Variable, new: xr.Variable) -> str | None:
    """Say how two `described` arrays differ in what their numbers mean, or in their codecs."""
    there, here = (
        {key: v.attrs.get(key) for key in ("units", "calendar", *PACKING)}
        | {"dtype": v.dtype.name}
        | {key: v.encoding.get(key) for key in CODECS}
        for v in (stored, new)
    )
    for key, old in there.items():
        # NaN as a missing value hides nothing, and would not equal itself.
        if old != here[key] and not all(v is None or v != v for v in (old, here[key])):
            return f"the {key} {old!r} in the store, but {here[key]!r} in this call"
    return None


def _layout(variable: xr.Variable, chosen: Settings, zarr_format: int, growing: bool) -> Settings:
    """Return the default chunks, codec and fill value."""
    itemsize = np.dtype(chosen.get("dtype", variable.dtype)).itemsize
    if variable.chunks:
        chunks = tuple(max(1, *sizes) for sizes in variable.chunks)
    elif growing:  # with room, so that appends do not each add a file
        chunks = (max(variable.size, 512),)
    else:
        chunks = bounded_chunks(variable.shape, itemsize)
    if isinstance(shards := chosen.get("shards"), tuple | list):  # which hold whole chunks
        chunks = tuple(
            n if shard % n == 0 else shard for n, shard in zip(chunks, shards, strict=False)
        )
    layout: Settings = {"chunks": chunks, "compressors": None}
    # The digits of a random map do not compress. Half of an (l, m) table is zeros.
    table = {"l", "m"} <= set(variable.dims) and variable.dtype.kind != "O"
    if table and math.prod(chunks) * itemsize <= _LARGEST_COMPRESSED:
        lz4: Any = {"cname": "lz4", "clevel": 1}
        v2 = {"id": "blosc", "shuffle": 0, **lz4}
        layout["compressors"] = BloscCodec(shuffle="noshuffle", **lz4) if zarr_format == 3 else v2
    if zarr_format == 3:  # what unwritten data reads as
        missing = chosen.get("_FillValue")
        layout["fill_value"] = complex(np.nan, np.nan) if variable.dtype.kind == "c" else missing
    return layout


def bounded_chunks(shape: tuple[int, ...], itemsize: int) -> tuple[int, ...]:
    """Return chunks of at most a block, cut along the first dims and of even size."""
    room = BLOCK_BYTES // max(1, itemsize)
    chunks: list[int] = []
    for size in reversed(shape):
        pieces = max(1, math.ceil(size / room))
        chunks.insert(0, max(1, math.ceil(size / pieces)))
        room = max(1, room // chunks[0]) if pieces == 1 else 1
    return tuple(chunks)


def _lazy_if_large(variable: xr.Variable) -> Any:
    """Return the data, as a Dask array if it is one, or is large and still in its file."""
    if isinstance(variable.data if variable.chunks is not None else None, da.Array):
        return variable.data if variable.size else variable.values
    first = (slice(1),) * variable.ndim
    # Two reads from a file give two copies.
    if variable.nbytes <= BLOCK_BYTES or np.shares_memory(
        variable[first].values, variable[first].values
    ):
        return variable.values
    chunks = bounded_chunks(variable.shape, variable.dtype.itemsize)
    return variable.chunk(dict(zip(variable.dims, chunks, strict=True))).data


def _packable(name: str, data: Any, attrs: Settings, chosen: Settings) -> Any:
    """Return `data`, which fails where packing it into integers would wrap around or make a gap."""
    dtype: np.dtype = np.dtype(chosen["dtype"])
    scale, offset = chosen.get("scale_factor", 1), chosen.get("add_offset", 0)
    if dtype.kind not in "iu" or (dtype, scale, offset) == (data.dtype, 1, 0):
        return data
    ends = np.array([np.iinfo(dtype).min - 0.5, np.iinfo(dtype).max + 0.5])
    low, high = sorted(ends * scale + offset)
    marks = [each.get(key) for each in (attrs, chosen) for key in PACKING[2:]]
    gaps = [gap for mark in marks if mark is not None for gap in np.ravel(mark)]

    def checked(block: np.ndarray) -> np.ndarray:
        if ((block <= low) | (block >= high)).any():
            raise ValueError(
                f"{name!r} has values from {np.nanmin(block):g} to {np.nanmax(block):g}, but its "
                f"encoding as {dtype} holds {low:g} to {high:g}; choose a larger scale_factor"
            )
        for gap in gaps:
            # A value that is the mark itself is meant as a gap.
            if (hit := (np.round((block - offset) / scale) == gap) & (block != gap)).any():
                raise ValueError(
                    f"{name!r} has the value {block[hit].flat[0]:g}, which its encoding would turn "
                    f"into {gap:g}, the mark of a gap; choose a _FillValue outside the packed data"
                )
        return block

    lazy = isinstance(data, da.Array)
    return (
        data.map_blocks(checked, meta=np.empty((0,) * data.ndim, data.dtype))
        if lazy
        else checked(data)
    )


def _text_or_times(
    name: str, variable: xr.Variable, attrs: Settings, chosen: Settings
) -> tuple[np.ndarray, str]:
    """Return the values for xarray and the name of their type, and complete `chosen`."""
    import cftime

    if getattr(variable.dtype, "tz", None) is not None:
        raise TypeError(
            f"a store holds dates without a time zone, but {name!r} has {variable.dtype}; "
            "give it in UTC, with pandas' .tz_convert(None)"
        )
    values = np.asarray(variable.values)
    kind, was, unit = values.dtype.kind, values.dtype.name, "microseconds"
    if kind == "S":
        return np.char.decode(values, "latin-1").astype(np.dtypes.StringDType()), "bytes"
    if kind in "UT" or (kind == "O" and all(isinstance(v, str) for v in values.flat)):
        return values.astype(np.dtypes.StringDType()), "str"
    if kind in "mM":
        if not np.array_equal(values.astype(f"{kind}8[us]"), values, equal_nan=True):
            unit = "nanoseconds"
        # xarray needs times at least as fine as their units.
        fine = was.endswith("[ns]") or chosen.get("units", "").startswith("nano")
        values, original = values.astype(f"{kind}8[{'ns' if fine else 'us'}]"), values
        if not np.array_equal(values.astype(was), original, equal_nan=True):
            raise ValueError(f"{name!r} has times beyond the range of {values.dtype}")
    elif kind == "O" and all(isinstance(v, cftime.datetime) for v in values.flat):
        was = "cftime"
    else:
        found = checks.describe(values.flat[0]) if kind == "O" else f"the dtype {values.dtype}"
        raise TypeError(
            f"a store holds numbers, dates, durations and text, but {name!r} has {found}; "
            "convert or drop it, and undo a MultiIndex with .unstack() or .reset_index(...)"
        )
    if not {"units", "dtype"} & chosen.keys():
        chosen.update(units=unit if kind == "m" else f"{unit} since 1970-01-01", dtype="int64")
    for key in ("units", "calendar", "dtype"):
        attrs.pop(key, None)
    return values, was


def are_whole_units(name: str, times: xr.Variable, encoding: Settings) -> bool:
    """Tell whether `encoding` holds some dates or durations, if it takes whole numbers."""
    values, was = _text_or_times(name, times, {}, encoding)
    if was in ("str", "bytes") or not values.size:
        return True
    coder = xr.coders.CFTimedeltaCoder if values.dtype.kind == "m" else xr.coders.CFDatetimeCoder
    # xarray refuses lazy times that do not fit. For others it would warn, and change the units.
    trial = xr.Variable("time", da.from_array(values.ravel(), -1), encoding=encoding)
    try:
        coder().encode(trial).load(scheduler="synchronous")
    except ValueError:
        return False
    return True


def _json_attrs(attrs: Mapping[Hashable, object], owner: str) -> Settings:
    def plain(value: object) -> object:
        if isinstance(value, np.ndarray | np.generic) and value.dtype.kind not in "mMg":
            return value.tolist()
        if isinstance(value, bytes):
            return value.decode(errors="replace")
        raise TypeError

    converted = {}
    for key, value in attrs.items():
        try:
            converted.update(json.loads(json.dumps({key: value}, default=plain)))
        except TypeError:
            raise TypeError(
                f"the attribute {key!r} of {owner} is {checks.describe(value)}, which a store "
                "cannot hold; make it text, a number or a list, or remove it"
            ) from None
    return converted
