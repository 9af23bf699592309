"""Computing a lazy array straight into its result.

Dask keeps every block until the last is made, and then copies them in one thread. That
takes twice the memory, and longer than making the maps did. Here each task copies its block
into place and drops it. `DataArray.values` and `np.asarray` come this way. It is set on
the instance, because xarray refuses to mix subclasses of Dask's array with the class itself.
"""

from __future__ import annotations

import uuid
from functools import partial
from typing import Any

import dask
import dask.array as da
import dask.threaded
import numpy as np
from dask.base import get_scheduler

from sphxr.core import limits


def assembling(array: da.Array) -> da.Array:
    """Return `array`, whose `compute` now assembles its result block by block."""
    if array.nbytes > 2 * limits.BLOCK_BYTES and array.npartitions > 1:
        vars(array)["compute"] = partial(_compute, array)
    return array


def _compute(array: da.Array, **options: Any) -> np.ndarray:
    if options or get_scheduler(collections=[array]) not in (dask.threaded.get, dask.get):
        return da.Array.compute(array, **options)  # the tasks may not share our memory
    result = np.empty(array.shape, array.dtype)
    edges = [np.cumsum((0, *lengths)) for lengths in array.chunks]

    def place(block: np.ndarray, block_id: tuple[int, ...]) -> np.ndarray:
        result[tuple(slice(*ends[i : i + 2]) for ends, i in zip(edges, block_id, strict=True))] = (
            block
        )
        return np.empty((1,) * block.ndim, bool)

    name, meta = f"assemble-{uuid.uuid4().hex}", np.empty((0,) * array.ndim, bool)
    da.map_blocks(place, array, name=name, chunks=(1,) * array.ndim, meta=meta).compute()
    return result
