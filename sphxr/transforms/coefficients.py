"""Labelled coefficients: checking the (l, m) layout, and packing and unpacking it.

A lazy table remembers the packed array it was made from, so a chain such as
`evolve(...).sphere.to_grid()` never builds the half-empty table in between.
"""

from __future__ import annotations

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from sphxr.core import checks
from sphxr.core.layout import Layout
from sphxr.labels.metadata import ending_with, labelled
from sphxr.lazy import schedulers

MODE = "_sphxr_mode"
"""The last dim of a packed array. It never reaches users."""


def layout_of(obj: xr.DataArray | xr.Dataset) -> Layout:
    """Return the layout of coefficients, or say which selection broke it."""
    for dim in ("l", "m"):
        if dim not in obj.dims:
            raise ValueError(
                f"coefficients need both dims 'l' and 'm', but {dim!r} is not among "
                f"{tuple(obj.dims)}; select degrees or orders after this call, "
                "or set the unwanted ones to zero with .where(..., 0)"
            )
    dimension = obj.coords.get("sphere_dimension", 2)
    if np.ndim(dimension):
        raise ValueError("sphere_dimension must be a scalar coordinate: one sphere per array")
    degrees = obj["l"].values
    if degrees.size == 0 or not np.array_equal(np.sort(degrees), np.arange(degrees.size)):
        raise ValueError(
            f"coefficients need every degree from l = 0, but l is {_span(degrees)}; "
            "use .sphere.truncate(lmax) or .sphere.filter(response) to remove degrees"
        )
    layout = Layout(degrees.size - 1, checks.unwrap(dimension))
    if not np.array_equal(np.sort(obj["m"].values), layout.orders):
        raise ValueError(
            f"coefficients up to l = {layout.lmax} on S^{layout.dimension} need m to be "
            f"{_span(layout.orders)}, but it is {_span(obj['m'].values)}; "
            "use .sphere.truncate(lmax) rather than a selection along l or m"
        )
    return layout


def _span(labels: np.ndarray) -> str:
    return f"{labels.size} values from {labels[0]} to {labels[-1]}" if labels.size else "empty"


def coordinates(layout: Layout) -> dict[str, Any]:
    """Return the coordinates of a table in `layout`."""
    coords: dict[str, Any] = {
        "l": ("l", layout.degrees, {"long_name": "degree"}),
        "m": ("m", layout.orders, {"long_name": "order"}),
    }
    if layout.dimension != 2:
        coords["sphere_dimension"] = layout.dimension
    return coords


def packed(table: xr.DataArray) -> tuple[xr.DataArray, Layout]:
    """Return coefficients with l and m merged into a last dim `MODE`, and their layout."""
    layout = layout_of(table)
    for dim, labels in (("l", layout.degrees), ("m", layout.orders)):
        if not np.array_equal(table[dim].values, labels):
            table = table.sortby(dim)
    table = ending_with(table, ["l", "m"])
    data = table.data
    data = _pack_lazily(data, layout) if isinstance(data, da.Array) else _pack_block(data, layout)
    spectral = [name for name, coord in table.coords.items() if {"l", "m"} & set(coord.dims)]
    others = table.drop_vars([*spectral, "sphere_dimension"], errors="ignore")
    return labelled(data, (*table.dims[:-2], MODE), others), layout


def unpacked(modes: xr.DataArray, layout: Layout) -> xr.DataArray:
    """Return a packed array as a table, with l and m last."""
    modes = ending_with(modes, [MODE])
    data = modes.data
    if isinstance(data, da.Array):
        data = data.rechunk({data.ndim - 1: -1})
        data = da.map_blocks(
            layout.unpack,
            data,
            name=_table_name(data.name, layout),
            new_axis=data.ndim,
            chunks=(*data.chunks[:-1], *((size,) for size in layout.shape)),
            meta=np.empty((0,) * (data.ndim + 1), data.dtype),
        )
    else:
        data = layout.unpack(data)
    return labelled(data, (*modes.dims[:-1], "l", "m"), modes, coordinates(layout))


def _table_name(source: str, layout: Layout) -> str:
    """Name the table of a packed array by a hash, which no other array's name can match."""
    return f"unpack-{tokenize(layout.lmax, layout.dimension, source)}"


def _pack_lazily(table: da.Array, layout: Layout) -> da.Array:
    chunks = (*table.chunks[:-2], (layout.size,))
    meta = np.empty((0,) * len(chunks), checks.working_dtype(table.dtype))
    graph = table.dask
    # After persist() the blocks are data and have no source: pack those instead.
    for source in getattr(graph, "dependencies", {}).get(table.name, ()):
        if table.name == _table_name(source, layout):
            return da.Array(graph.cull_layers([source]), source, chunks, meta=meta)
    whole = table.rechunk({table.ndim - 2: -1, table.ndim - 1: -1})
    return da.map_blocks(
        _pack_block, whole, layout, drop_axis=whole.ndim - 1, chunks=chunks, meta=meta
    )


def _pack_block(block: np.ndarray, layout: Layout) -> np.ndarray:
    modes = layout.pack(block)
    gaps = np.isnan(modes)
    if gaps.any() and (gaps.any(axis=-1) & ~gaps.all(axis=-1)).any():
        schedulers.warn(
            "some coefficients of a field are NaN, and one is enough to make its whole map NaN. "
            "This follows .where(...) or a join of two resolutions; if they stand for zero, "
            "use .fillna(0) or .where(..., 0)"
        )
    # What was done to a zero outside the triangle shows, and so it does in the small last degree.
    shift, last = block[..., 0, -1:], modes[..., layout.offsets[-2] :]
    if layout.lmax > 2 and shift.any():
        with np.errstate(invalid="ignore"):
            change = np.abs(last - shift).max(axis=-1, keepdims=True)
        if ((change > 0) & (change < np.abs(shift) / 4)).any():
            schedulers.warn(
                "a constant seems to have been added to every coefficient, or a function such as "
                "exp applied to them, which is not the same as doing so to the field; "
                "call .sphere.to_grid() first"
            )
    return modes
