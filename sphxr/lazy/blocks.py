"""Applying a function to every field of a NumPy or Dask array, one task per block."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from numpy.typing import DTypeLike

from sphxr.core import limits
from sphxr.lazy import threads

# Values in a block, or in one field among many blocks, from which threads pay.
_THREADED_BLOCK = 2**16
_THREADED_FIELD = 2**20
# The batched engine needs a few maps to share its work, and takes them up to lmax 1279.
_BATCH = 4
_LARGEST_BATCHED = 8 * 1281 * 2560


def fields_per_block(field_bytes: int) -> int:
    """Return how many fields of that size a default block holds."""
    fewest = _BATCH if field_bytes <= _LARGEST_BATCHED else 1
    return max(fewest, limits.BLOCK_BYTES // field_bytes)


def map_fields(
    function: Callable[..., np.ndarray],
    data: Any,
    *args: object,
    axes: int = 1,
    shape: tuple[int, ...],
    dtype: DTypeLike,
    name: str,
) -> Any:
    """Apply `function(batch, *args, threads)` to fields that span the last `axes` axes.

    The function turns (n, *field) into (n, *shape), and must not write to its input.
    Its `args` have to tokenize deterministically.
    """
    lead = data.ndim - axes
    size = max(math.prod(data.shape[lead:]), math.prod(shape))
    dtype = np.dtype(dtype)
    if not isinstance(data, da.Array):
        return _Task(function, args, axes, shape, dtype, True)(np.asarray(data))

    data = _whole_fields(data, axes, size * dtype.itemsize)
    threaded = data.npartitions == 1 or size >= _THREADED_FIELD
    # An axis of the input that the output reuses needs no contraction, so tasks can fuse.
    sizes = dict(enumerate(shape, lead))
    return da.blockwise(
        _Task(function, args, axes, shape, dtype, threaded),
        tuple(range(lead + len(shape))),
        data,
        tuple(range(data.ndim)),
        name=f"{name}-{tokenize(data.name, args, shape, dtype)}",
        adjust_chunks={axis: (n,) for axis, n in sizes.items() if axis < data.ndim},
        new_axes={axis: n for axis, n in sizes.items() if axis >= data.ndim},
        align_arrays=False,
        meta=np.empty((0,) * (lead + len(shape)), dtype),
    )


@dataclass(frozen=True, eq=False)
class _Task:
    function: Callable[..., np.ndarray]
    args: tuple[object, ...]
    axes: int
    shape: tuple[int, ...]
    dtype: np.dtype
    threaded: bool

    def __call__(self, block: np.ndarray) -> np.ndarray:
        while isinstance(block, list):  # Dask wraps the one block of a contracted axis
            (block,) = block
        split = block.ndim - self.axes
        lead, field = block.shape[:split], block.shape[split:]
        count, size = math.prod(lead), max(math.prod(field), math.prod(self.shape))
        if count == 0 or 0 in self.shape:
            return np.empty((*lead, *self.shape), self.dtype)
        with threads.share(self.threaded and count * size >= _THREADED_BLOCK) as share:
            result = self.function(block.reshape(count, *field), *self.args, share)
        return result.astype(self.dtype, copy=False).reshape((*lead, *self.shape))


def _whole_fields(data: da.Array, axes: int, field_bytes: int) -> da.Array:
    """Return `data` in blocks of whole fields, split where they would grow much too large."""
    lead = data.ndim - axes
    chunks = [*data.chunks[:lead], *((size,) for size in data.shape[lead:])]
    count = math.prod(data.chunksize[:lead])
    before = math.prod(data.chunksize) * data.dtype.itemsize
    if count * field_bytes > max(2 * limits.BLOCK_BYTES, 3 * before):
        room = fields_per_block(field_bytes)
        for axis in reversed(range(lead)):
            step = _step(chunks[axis], room)
            chunks[axis] = tuple(
                min(step, size - start) for size in chunks[axis] for start in range(0, size, step)
            )
            room = max(1, room // step)
        limits.task_count(math.prod(map(len, chunks)))
    return data.rechunk(tuple(chunks))


def _step(sizes: tuple[int, ...], room: int) -> int:
    """Return the largest piece up to `room` that keeps even chunks even, as Zarr needs."""
    largest = max(sizes)
    if len(sizes) == 1 or largest <= room:
        return min(largest, room)
    return next(step for step in range(room, 0, -1) if largest % step == 0)
