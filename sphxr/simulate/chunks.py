"""Chunk plans. They depend on the request alone, so a run resumes on any machine."""

from __future__ import annotations

import math
from collections.abc import Collection, Hashable, Mapping, Sequence

import numpy as np
import xarray as xr

from sphxr.core import checks, limits
from sphxr.core.layout import Layout
from sphxr.lazy.blocks import fields_per_block

Chunks = dict[Hashable, tuple[int, ...]]
_SPATIAL = ("l", "m", "lat", "lon", "cell")


def requested(chunks: object, dims: Collection[Hashable]) -> dict[Hashable, int]:
    """Check the `chunks` argument against the dims that a result may have; -1 is whole."""
    if chunks is None or (isinstance(chunks, str) and chunks == "auto"):
        return {}
    if not isinstance(chunks, Mapping):
        raise TypeError(
            f"chunks must be like {{'time': 8, 'sample': 4}}, but got {checks.describe(chunks)}"
        )
    known, wanted = list(dict.fromkeys(["time", "sample", *dims])), {}
    for dim, size in chunks.items():
        if isinstance(size, str) and size == "auto":
            continue
        length = -1 if size is None else checks.integer(f"chunks[{dim!r}]", size, -1)
        if dim in _SPATIAL and length == -1:
            continue
        if dim not in known:
            raise ValueError(
                f"chunks names {dim!r}, but only {known} can be split: a field is made whole. "
                "Call .chunk() on the result for other chunks"
            )
        if length == 0:
            raise ValueError(f"chunks[{dim!r}] must be positive, or -1 for the whole dim")
        wanted[dim] = length
    return wanted


def field_bytes(layout: Layout, map_size: int, dtype: np.dtype) -> int:
    """Return the size of a field's largest form: its table, its map, or packed in float64."""
    return max(dtype.itemsize * max(math.prod(layout.shape), map_size), 8 * layout.size)


def plan(
    sizes: Mapping[Hashable, int],
    each: int,
    wanted: Mapping[Hashable, int],
    effort: float = 1.0,
) -> Chunks:
    """Return chunks for fields of `each` bytes; the dims not `wanted` keep blocks bounded."""
    chosen = {
        dim: size if wanted[dim] < 0 else min(wanted[dim], size)
        for dim, size in sizes.items()
        if dim in wanted
    }
    room = max(1, fields_per_block(each) // math.prod(chosen.values()))
    most_rows = max(1, int(room / effort))
    free = {dim: size for dim, size in sizes.items() if dim not in chosen}
    if "time" in free:
        # Square blocks keep both one member's history and one time's ensemble cheap to select.
        length = free.pop("time")
        # A power of two divides common sizes, so that Zarr has no edge chunks to pad.
        rows = min(2 ** (math.isqrt(room).bit_length() - 1), math.prod(free.values()), most_rows)
        chosen["time"] = _even(length, room // rows)
        room //= chosen["time"]
    room = min(room, most_rows)
    for dim, size in free.items():
        chosen[dim] = _even(size, room)
        room //= chosen[dim]
    blocks = math.prod(-(-sizes[dim] // length) for dim, length in chosen.items())
    limits.task_count(blocks * (5 if "time" in sizes else 1))
    return {dim: lengths(size, chosen[dim]) for dim, size in sizes.items()}


def _even(size: int, most: int) -> int:
    """Return the shortest chunk that needs no more blocks than `most` does."""
    return -(-size // -(-size // most))


def lengths(size: int, length: int) -> tuple[int, ...]:
    """Return the chunks of a dim that are `length` long, but for the last."""
    whole, rest = divmod(size, length)
    return (length,) * whole + ((rest,) if rest else ())


def split(
    modes: xr.DataArray,
    dims: Sequence[Hashable],
    layout: Layout,
    map_size: int,
    wanted: Mapping[Hashable, int],
) -> xr.DataArray:
    """Return packed fields that were made with `dims` whole, in blocks of the usual size."""
    sizes = {dim: modes.sizes[dim] for dim in modes.dims[:-1]}
    kept = {dim: modes.chunksizes[dim][0] for dim in sizes if dim not in dims}
    each = field_bytes(layout, map_size, np.finfo(modes.dtype).dtype)
    # Blocks of twice the size leave Zarr less to pad: 13 large maps are 7 + 6, not 4 + 4 + 4 + 1.
    blocks = plan(sizes, each // 2, {**kept, **wanted})
    return modes.copy(deep=False, data=modes.data.rechunk((*blocks.values(), -1)))
