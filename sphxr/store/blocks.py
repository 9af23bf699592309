"""The blocks of data that go into chunks, and the tasks that write or check one."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np

from sphxr.core import limits
from sphxr.store.arrays import BLOSC_HEADER, StoredArray
from sphxr.store.stores import Store


class OtherValues(ValueError):
    """A chunk in the store differs from the data. The argument is the array's name."""


@dataclass(frozen=True, slots=True)
class Place:
    """Where a block goes: a chunk, and the part of it that the block covers."""

    array: StoredArray
    index: tuple[int, ...]
    within: tuple[slice, ...]

    @property
    def key(self) -> str:
        return self.array.key(self.index)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(span.stop - span.start for span in self.within)

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.array.dtype.itemsize

    @property
    def is_shared(self) -> bool:
        """Whether the chunk starts with data from before an append."""
        return any(span.start for span in self.within)


@dataclass(frozen=True, slots=True)
class Block:
    """A place and its data: block `position` of a Dask array, or a NumPy array."""

    place: Place
    data: Any
    position: tuple[int, ...] | None = None


def cut(array: StoredArray, data: Any, dim: str | None = None, start: int = 0) -> list[Block]:
    """Cut `data`, which begins at `start` along `dim`, at the edges of the array's chunks."""
    if not data.size:
        return []
    limits.task_count(math.prod(-(-n // c) for n, c in zip(data.shape, array.chunks, strict=True)))
    axes = [
        _spans(start if name == dim else 0, size, chunk)
        for name, size, chunk in zip(array.dims, data.shape, array.chunks, strict=True)
    ]
    lazy = isinstance(data, da.Array)
    if lazy:
        sizes = tuple(tuple(s.stop - s.start for _, s, _ in spans) for spans in axes)
        data = data if sizes == data.chunks else data.rechunk(sizes, method="tasks")
    blocks = []
    for position in itertools.product(*(range(len(spans)) for spans in axes)):
        spans = [axis[k] for axis, k in zip(axes, position, strict=True)]
        place = Place(array, tuple(s[0] for s in spans), tuple(s[1] for s in spans))
        if lazy:
            blocks.append(Block(place, data, position))
        else:
            blocks.append(Block(place, data[(*(s[2] for s in spans), ...)]))
    return blocks


def _spans(start: int, size: int, chunk: int) -> list[tuple[int, slice, slice]]:
    """List each chunk along an axis as (index, part of the chunk, part of the data)."""
    spans = []
    for index in range(start // chunk, -(-(start + size) // chunk)):
        edge = index * chunk
        low, high = max(start, edge), min(start + size, edge + chunk)
        spans.append((index, slice(low - edge, high - edge), slice(low - start, high - start)))
    return spans


def write_block(store: Store, place: Place, values: Any) -> None:
    """Write a block as one whole chunk, keeping what the chunk held before it."""
    array, values = place.array, _checked(place, values)
    if values.shape != array.chunks:
        chunk = (
            _read_chunk(store, array, place.index) if place.is_shared else _blank(array)
        ).copy()
        chunk[place.within] = values
        values = chunk
    store.write_chunk(place.key, array.encode(values))


def check_block(store: Store, place: Place, values: Any) -> None:
    """Raise OtherValues unless the store holds this block, to rounding."""
    within: Any = (*place.within, ...)  # the ellipsis keeps a 0-d array an array
    stored = _read_chunk(store, place.array, place.index)[within]
    if not _agree(stored, _checked(place, values)):
        raise OtherValues(place.array.name)


def _agree(stored: np.ndarray, values: np.ndarray) -> bool:
    if stored.dtype.kind not in "fc":
        return np.array_equal(stored, values)
    scale = float(np.abs(stored).max(where=np.isfinite(stored), initial=0))
    rounding = 1e-12 if np.finfo(stored.dtype).bits == 64 else 1e-6
    return np.allclose(stored, values, rtol=0, atol=rounding * scale, equal_nan=True)


def _checked(place: Place, values: Any) -> np.ndarray:
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "fc":
        values = values.filled(np.nan)
    values = np.asarray(values)
    if values.shape != place.shape or not np.can_cast(values.dtype, place.array.dtype, "same_kind"):
        raise ValueError(
            f"a block of {place.array.name!r} came out as {values.dtype} of shape {values.shape}, "
            f"but its Dask array declares {place.array.dtype} of shape {place.shape}"
        )
    return values


def _blank(array: StoredArray) -> np.ndarray:
    return np.broadcast_to(np.array(array.fill, array.dtype), array.chunks)


def _read_chunk(store: Store, array: StoredArray, index: tuple[int, ...]) -> np.ndarray:
    content = store.read(array.key(index))
    return _blank(array) if content is None else array.decode(content)


def read_labels(store: Store, array: StoredArray) -> np.ndarray:
    """Return the values of a one-dimensional array."""
    count = max(1, -(-array.shape[0] // array.chunks[0]))
    return np.concatenate([_read_chunk(store, array, (k,)) for k in range(count)])[: array.shape[0]]


def split_written(store: Store, blocks: Sequence[Block]) -> tuple[list[Block], list[Block]]:
    """Return the blocks whose chunks are in the store at full length, and the others."""
    written: list[Block] = []
    missing: list[Block] = []
    for block, size in zip(blocks, store.sizes([b.place.key for b in blocks]), strict=True):
        (written if size and _is_whole(store, block.place, size) else missing).append(block)
    return written, missing


def _is_whole(store: Store, place: Place, size: int) -> bool:
    # A machine that loses power can leave a file short.
    if place.array.compressed:
        header = store.read(place.key, BLOSC_HEADER) or b""
        return int.from_bytes(header[12:], "little") == size
    return place.array.is_text or size == place.array.chunk_bytes
