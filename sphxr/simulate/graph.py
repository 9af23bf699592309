"""The Dask graph of a run: for each block of rows, a chain of tasks along time.

A link of a chain takes the state and returns the next state with a block of packed
coefficients. Separate tasks pick the two apart, so a waiting chain holds only its state.

The next link also waits for a receipt that the block has been picked. Dask then picks the
block before the state, and since its threads take the newest ready task first, they use a
block up before they continue its chain. Otherwise the chain runs ahead and blocks pile up.
The receipt is a pick too, so that whatever paces the graph runs all three at once.
"""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, List, Task, TaskRef

from sphxr.simulate.schemes.base import Scheme

Shape = tuple[int, ...]


def chains(
    scheme: Scheme,
    chunks: Sequence[Shape],
    initial: Sequence[da.Array | None],
    inputs: Sequence[da.Array | np.ndarray],
    dtype: np.dtype,
) -> list[da.Array]:
    """Return the run as packed arrays (time, *rows, size): one, or one for each component.

    `chunks` are those of time and the rows. `initial` has a packed array (*rows, size), or
    None for zero, for each component. `inputs` are keys (*rows) in NumPy or packed fields in
    Dask. Those may have a first axis of time, with a block of any length for each link. Dask
    arrays may have length 1 along row dims.
    """
    token = tokenize(scheme, chunks, initial, inputs)
    series = [x for x in inputs if isinstance(x, da.Array) and x.ndim > len(chunks)]
    steady = [None if any(x is y for y in series) else x for x in inputs]
    model, link, output, carry, receipt = (
        f"sphxr-{role}-{token}" for role in ("scheme", "advance", "block", "state", "receipt")
    )
    spans, *row_spans = (_slices(lengths) for lengths in chunks)
    tasks: dict[Any, Any] = {model: DataNode(model, scheme)}
    if type(scheme).prepared is not Scheme.prepared:
        tasks[model] = Task(model, type(scheme).prepared, scheme)
    for index in itertools.product(*(range(len(dim)) for dim in row_spans)):
        where = tuple(dim[i] for dim, i in zip(row_spans, index, strict=True))
        shape = tuple(span.stop - span.start for span in where)
        arrays = [
            _block(array, index)
            if isinstance(array, da.Array)
            else array
            if array is None
            else array[where]
            for array in (*initial, *steady)
        ]
        state = Task((carry, 0, *index), _start, TaskRef(model), shape, len(initial), *arrays)
        picked = None
        for t, span in enumerate(spans):
            blocks = List(*(_block(array, (t, *index)) for array in series))
            arguments = TaskRef(model), TaskRef(state.key), span, shape, blocks, picked
            step = Task((link, t, *index), _advance, *arguments)
            block = Task((output, t, *index, 0), operator.getitem, TaskRef(step.key), 1)
            # With the block as its only input, Dask would order block and state by chance.
            both = List(None, TaskRef(block.key), TaskRef(step.key))
            note = Task((receipt, t, *index), operator.getitem, both, 0)
            tasks.update((task.key, task) for task in (state, step, block, note))
            picked = TaskRef(note.key)
            state = Task((carry, t + 1, *index), operator.getitem, TaskRef(step.key), 0)

    lazy: list[Any] = [array for array in (*initial, *inputs) if isinstance(array, da.Array)]
    graph = HighLevelGraph.from_collections(output, tasks, dependencies=lazy)
    size = next(array for array in initial if array is not None).shape[-1]
    meta = np.empty((0,) * (len(chunks) + 1))
    entries = da.Array(graph, output, (*chunks, (scheme.size * size,)), meta=meta)
    if scheme.size == 1 and dtype == entries.dtype:
        return [entries]
    if scheme.is_complex:
        dtype = np.result_type(dtype, np.complex64)
    return [
        da.map_blocks(
            _pick,
            entries,
            entry,
            size,
            dtype.str,
            name=f"sphxr-run-{tokenize(token, entry, dtype.str)}",
            chunks=(*chunks, (size,)),
            meta=meta.astype(dtype),
        )
        for entry in range(len(initial))
    ]


def _slices(lengths: Shape) -> list[slice]:
    return [slice(*ends) for ends in itertools.pairwise([0, *itertools.accumulate(lengths)])]


def _block(array: da.Array, index: Shape) -> TaskRef:
    position = (min(i, count - 1) for i, count in zip(index, array.numblocks, strict=False))
    return TaskRef((array.name, *position, 0))


def check_finite(values: np.ndarray, what: str) -> None:
    """Refuse coefficients that would spread NaN through a run."""
    if bad := values.size - np.count_nonzero(np.isfinite(values)):
        raise ValueError(
            f"{what} has {bad:,} coefficients that are NaN or infinite; "
            "if they stand for zero, use .fillna(0)"
        )


def _rows(packed: np.ndarray, shape: Shape, what: str, keep: int = 0) -> np.ndarray:
    """Broadcast a block to `shape`, and flatten that behind the first `keep` axes."""
    check_finite(packed, what)
    lead, size = packed.shape[:keep], packed.shape[-1]
    wide = np.broadcast_to(packed, (*lead, *shape, size)).reshape(*lead, -1, size)
    return wide.astype(np.result_type(wide, np.float64), copy=False)


def _start(scheme: Scheme, shape: Shape, components: int, *arrays: Any) -> tuple[Any, list[Any]]:
    size = next(array for array in arrays if array is not None).shape[-1]
    values = np.zeros((math.prod(shape), scheme.size, size))
    for entry, array in enumerate(arrays[:components]):
        if array is not None:
            rows = _rows(array, shape, "the initial field")
            values[:, entry] = rows.real
            if scheme.is_complex:
                values[:, 1] = rows.imag
    return scheme.start(values), [_steady(array, shape) for array in arrays[components:]]


def _steady(array: np.ndarray | None, shape: Shape) -> np.ndarray | None:
    if array is None:
        return None
    return (
        np.array(array).ravel() if array.dtype == np.uint64 else _rows(array, shape, "the forcing")
    )


def _series(block: np.ndarray, shape: Shape) -> np.ndarray:
    """Return a block along time, with one row if all rows share it."""
    shape = shape if math.prod(block.shape[1:-1]) > 1 else block.shape[1:-1]
    return _rows(block, shape, "the path, forcing or wind", keep=1)


def _advance(
    scheme: Scheme, carry: tuple[Any, list[Any]], span: slice, shape: Shape, blocks: Any, _: None
) -> tuple[Any, np.ndarray]:
    state, inputs = carry
    series = (_series(block, shape) for block in blocks)
    given = [next(series) if steady is None else steady for steady in inputs]
    state, block = scheme.advance(state, span, given)
    return (state, inputs), block.reshape(len(block), *shape, -1)


def _pick(block: np.ndarray, entry: int, size: int, dtype: str) -> np.ndarray:
    block = block.reshape(*block.shape[:-1], -1, size)
    if np.dtype(dtype).kind != "c":
        return np.ascontiguousarray(block[..., entry, :], dtype)
    values = np.empty((*block.shape[:-2], block.shape[-1]), dtype)
    values.real, values.imag = block[..., 0, :], block[..., 1, :]
    return values
