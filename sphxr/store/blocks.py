"""The blocks of data that go into chunks, and the tasks that write or check one."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import zarr
from zarr.codecs import BytesCodec
from zarr.storage import LocalStore, MemoryStore, StorePath

from sphxr.core import limits
from sphxr.store.stores import Folder, Store

_RAW = (BytesCodec(endian="little"),)


class OtherValues(ValueError):
    """A chunk in the store differs from the data. The argument is the array's name."""


@dataclass(frozen=True, slots=True)
class Place:
    """Where a block goes: a region of an array, within the chunk (or shard) under `key`.

    That chunk `is_shared` if it starts with data from before an append.
    """

    array: zarr.Array
    region: tuple[slice, ...]
    key: str
    is_shared: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(span.stop - span.start for span in self.region)


class Block(NamedTuple):
    """A place and its data: a NumPy array, or a Dask array and the key of one of its blocks.

    `starts` has the block's first index along each dim.
    """

    place: Place
    starts: dict[Any, int]
    nbytes: int
    data: Any
    source: Any = None


def bind(metadata: Any, path: StorePath) -> zarr.Array:
    """Return an array that writes chunks under `path`, whatever the document there says."""
    # Whether a chunk is done is read from the store, so even one of NaN is written.
    return zarr.Array(zarr.AsyncArray(metadata, path, {"write_empty_chunks": True}))


def cut(array: zarr.Array, path: str, data: Any, starts: dict[Any, int]) -> list[Block]:
    """Cut `data`, which begins at `starts` along its dims, at the edges of the array's chunks."""
    if not data.size:
        return []
    chunks, origin = array.shards or array.chunks, tuple(starts.values())
    axes = [
        [start, *range(start - start % chunk + chunk, start + size, chunk), start + size]
        for start, size, chunk in zip(origin, data.shape, chunks, strict=True)
    ]
    limits.task_count(math.prod(len(edges) - 1 for edges in axes))
    if lazy := isinstance(data, da.Array):
        data = data.rechunk(tuple(tuple(np.diff(edges).tolist()) for edges in axes), method="tasks")
    blocks = []
    for spans in itertools.product(*(enumerate(itertools.pairwise(edges)) for edges in axes)):
        region = tuple(slice(*ends) for _, ends in spans)
        index = [divmod(span.start, chunk) for span, chunk in zip(region, chunks, strict=True)]
        key = array.metadata.encode_chunk_key(tuple(k for k, _ in index))
        place = Place(array, region, f"{path}/{key}", any(rest for _, rest in index))
        about = place, {d: s.start for d, s in zip(starts, region, strict=True)}
        nbytes = math.prod(place.shape) * data.dtype.itemsize
        if lazy:
            blocks.append(Block(*about, nbytes, data, (data.name, *(k for k, _ in spans))))
        else:
            own = (slice(s.start - o, s.stop - o) for s, o in zip(region, origin, strict=True))
            blocks.append(Block(*about, nbytes, data[(*own, ...)]))
    return blocks


def write_block(place: Place, values: Any) -> None:
    """Write a block into its chunk."""
    array, values = place.array, _checked(place, values)
    if isinstance(array.store, Folder) and not place.is_shared and _is_raw(array):
        # The chunk is the block's own bytes, and this thread still has them in its cache.
        if values.shape != array.chunks:  # at the array's edge
            chunk = np.empty(array.chunks, array.dtype)
            chunk[...] = array.fill_value
            chunk[tuple(map(slice, values.shape))] = values
            values = chunk
        little = np.ascontiguousarray(values, array.dtype.newbyteorder("<"))
        array.store.write(place.key, little.reshape(-1).view(np.uint8))
    else:  # a store in memory would keep a view of the caller's array
        array[place.region] = values if isinstance(array.store, LocalStore) else values.copy()


def _is_raw(array: zarr.Array) -> bool:
    codecs = getattr(array.metadata, "codecs", None)
    return array.dtype.kind in "iufc" and codecs == _RAW


def check_block(rounding: tuple[float, float], place: Place, values: Any) -> None:
    """Raise OtherValues unless the store holds this block, to `rounding`."""
    array, values = place.array, _checked(place, values)
    stored = np.asarray(array[place.region])
    if not _agree(stored, values, rounding):
        scratch = bind(array.metadata, StorePath(MemoryStore()))  # the codecs may be lossy
        scratch[place.region] = values
        if not _agree(stored, np.asarray(scratch[place.region]), rounding):
            raise OtherValues(array.basename)


def _agree(stored: np.ndarray, values: np.ndarray, rounding: tuple[float, float]) -> bool:
    if stored.dtype.kind not in "fc":
        return np.array_equal(stored, values)
    scale = float(np.abs(stored).max(where=np.isfinite(stored), initial=0))
    share = rounding[np.finfo(stored.dtype).bits < 64]
    return np.allclose(stored, values, rtol=0, atol=share * scale, equal_nan=True)


def _checked(place: Place, values: Any) -> np.ndarray:
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "fc":
        values = values.filled(np.nan)
    values, dtype = np.asarray(values), place.array.dtype
    if values.shape != place.shape or not np.can_cast(values.dtype, dtype, "same_kind"):
        raise ValueError(
            f"a block of {place.array.basename!r} came out as {values.dtype} of shape "
            f"{values.shape}, but its Dask array declares {dtype} of shape {place.shape}"
        )
    return values


def split_written(store: Store, blocks: Sequence[Block]) -> tuple[list[Block], list[Block]]:
    """Return the blocks whose chunks are in the store at full length, and the others."""
    written: list[Block] = []
    missing: list[Block] = []
    for block, size in zip(blocks, store.sizes([b.place.key for b in blocks]), strict=True):
        (written if size and _is_whole(store, block.place, size) else missing).append(block)
    return written, missing


def _is_whole(store: Store, place: Place, size: int) -> bool:
    """Tell a chunk from one that a loss of power has left short."""
    array = place.array
    if (
        not store.is_folder
        or size == math.prod(array.shards or array.chunks) * array.dtype.itemsize
    ):
        return True
    if not array.shards and array.compressors and "Blosc" in type(array.compressors[-1]).__name__:
        # Blosc would read past the end. Its header has the length.
        return int.from_bytes((store.read(place.key, 16) or b"")[12:], "little") == size
    try:
        array[place.region]
    except OSError:
        raise
    except Exception:  # each codec has errors of its own
        return False
    return True
