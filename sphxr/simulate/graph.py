"""The Dask graph of a run: for each block of rows, a chain of tasks along time.

A link of a chain takes the state and returns the next state with a block of packed
coefficients. Separate tasks pick the two apart, so a waiting chain holds only its state.

The next link also waits for a receipt that the block has been picked. Dask then picks the
block before the state, and since its threads take the newest ready task first, they use a
block up before they continue its chain. Otherwise the chain runs ahead and blocks pile up.
The receipt is a pick too, so that whatever paces the graph runs all three at once.
A link that would take long is preceded by legs, which do a part of its work each.
"""

from __future__ import annotations

import itertools
import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, Self, TypeVar

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import normalize_token, tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, List, Task, TaskRef

from sphxr.core import checks, limits
from sphxr.labels.timeline import Timeline
from sphxr.labels.valid_time import SQUEEZED
from sphxr.noise.source import Source
from sphxr.simulate import chunks as chunking
from sphxr.simulate.chunks import Chunks
from sphxr.simulate.ensemble import Ensemble
from sphxr.transforms.coefficients import MODE
from sphxr.transforms.drivers import Driver

Shape = tuple[int, ...]
State = TypeVar("State")

_TASK_SECONDS = 2.0  # so that a long run stores as it goes, and stops soon when it is told to
_MANY_TASKS = 20_000  # past this, tasks grow longer instead


@dataclass(frozen=True, eq=False)
class Inputs:
    """What a scheme is given for one block of rows, over one span of steps."""

    rows: np.ndarray
    """The number of each row in the whole ensemble."""
    keys: Mapping[int, np.ndarray]
    """For each source that is random, the key of each row."""
    fields: Mapping[int, np.ndarray]
    """By `Series.number`: (knots, rows, size), with one knot or row where all are alike.

    The knots are the `Knots.window` of the span.
    """

    def of(self, index: int, source: Source) -> np.ndarray:
        """Return what a source is given: its keys, or its fields."""
        return self.keys[index] if source.series is None else self.fields[source.series.number]


class Scheme(ABC, Generic[State]):
    """Carries rows of states through a run's steps, a span at a time.

    A scheme is pickled to workers and names the graph by its token, so subclasses keep
    tabulated arrays rather than the user's objects, and are not changed by running.
    """

    shape: tuple[int, int]
    """The number k of real entries in a state, and the size of each."""
    is_complex = False
    """Whether the k = 2 entries are the parts of a complex number."""
    effort = 1.0
    """A row's work per step, or its state, in fields. Default chunks have fewer rows for it."""
    needs_preparing = False
    has_legs = False

    def __dask_tokenize__(self) -> object:
        return type(self).__name__, normalize_token(vars(self))

    def prepared(self) -> Self:
        """Return the scheme with what is too dear to make at the call, if it `needs_preparing`."""
        return self

    def seconds(self, rows: int) -> np.ndarray | float:
        """Return roughly how long each step takes for so many rows, where that may be long."""
        return 0.0

    @abstractmethod
    def start(self, initial: np.ndarray) -> State:
        """Return the state at the start, from initial values of shape (rows, k, size)."""

    def leg(self, state: State, span: slice, inputs: Inputs, share: float) -> State:
        """Go on until that `share` of the work of `advance` is done, if it `has_legs`."""
        return state

    @abstractmethod
    def advance(self, state: State, span: slice, inputs: Inputs) -> tuple[State, np.ndarray]:
        """Take the steps in `span`, and return the new state and (steps, rows, k, size) values.

        Neither the inputs nor `state` may be modified, since a task can be run again, and the
        new state must not be a view of the values, which it would keep alive.
        """


def unfold(
    scheme: Scheme[Any],
    line: Timeline,
    rows: Ensemble,
    initial: Sequence[xr.DataArray | None],
    keys: Mapping[int, np.ndarray],
    drivers: Sequence[Driver] = (),
    *,
    field_bytes: int,
    chunks: Mapping[Hashable, int],
    dtype: np.dtype,
) -> list[xr.DataArray]:
    """Return a run as lazy, labelled, packed arrays (time, *rows, MODE): one for each field.

    `initial` has a packed array for each field, or None for zero. `field_bytes` is the size of
    one result in its largest form, and `chunks` are those that the user asked for.
    """
    sizes = {"time": line.labels.size, **rows.sizes}
    plan = chunking.plan(sizes, scheme.shape[0] * field_bytes, chunks, scheme.effort)
    row_plan = {dim: plan[dim] for dim in rows.sizes}
    each = scheme.seconds(math.prod(lengths[0] for lengths in row_plan.values()))
    seconds = np.broadcast_to(each, line.labels.shape)
    total = seconds.sum() * math.prod(map(len, row_plan.values()))
    work = seconds / max(_TASK_SECONDS, total / _MANY_TASKS)
    if "time" not in chunks:
        most = [_steps_per_block(driver) for driver in drivers if driver.knots]
        most += [max(1, int(1 / work.mean()))] if work.any() else []
        plan["time"] = chunking.lengths(sizes["time"], min([plan["time"][0], *most]))
    values = [None if modes is None else _blocked(modes, row_plan) for modes in initial]
    given = [_Blocked(d.what, _windows(d, plan), d.knots is not None) for d in drivers]
    legs = [math.ceil(work[span].sum()) if scheme.has_legs else 1 for span in _slices(plan["time"])]
    entries = _chains(scheme, list(plan.values()), values, keys, given, legs)
    coords = line.coordinates()
    if rows.squeezed:
        coords["noise_step"][2][SQUEEZED] = ",".join(rows.squeezed)
    picked = (_picked(scheme, entries, entry, dtype) for entry in range(len(initial)))
    labels = dict([*rows.coords.items(), *coords.items()])
    return [xr.DataArray(xr.Variable((*sizes, MODE), data), labels) for data in picked]


class _Blocked(NamedTuple):
    """A driver's fields, with a block for each link if they change, or else for each chain."""

    what: str
    blocks: da.Array
    is_changing: bool


def _steps_per_block(driver: Driver) -> int:
    """Return how many steps have a block's worth of knots, on average."""
    assert driver.knots is not None
    each = 8 * driver.modes.sizes[MODE] * driver.modes.sizes["time"] / (driver.knots.edges.size - 1)
    return max(1, math.floor(4 * limits.BLOCK_BYTES / each))


def _windows(driver: Driver, plan: Chunks) -> da.Array:
    if driver.knots is None:
        return _blocked(driver.modes, plan | {"time": (1,)})
    windows = [np.r_[driver.knots.window(span)] for span in _slices(plan["time"])]
    modes = driver.modes.isel(time=np.concatenate(windows))
    return _blocked(modes, plan | {"time": tuple(map(len, windows))})


def _blocked(modes: xr.DataArray, plan: Chunks) -> da.Array:
    """Return packed values in the dims and chunks of `plan`, of length 1 where they lack a dim."""
    data = modes.variable.set_dims([*plan, MODE]).data
    pairs = zip(plan.values(), data.shape, strict=False)
    chunks = (*(lengths if size > 1 else -1 for lengths, size in pairs), -1)
    return data.rechunk(chunks) if isinstance(data, da.Array) else da.from_array(data, chunks)


def _chains(
    scheme: Scheme[State],
    chunks: Sequence[Shape],
    initial: Sequence[da.Array | None],
    keys: Mapping[int, np.ndarray],
    given: Sequence[_Blocked],
    legs: Sequence[int],
) -> da.Array:
    """Return the states over (time, *rows), with their entries end to end along a last axis."""
    token = tokenize(scheme, chunks, initial, keys, [x.blocks for x in given])
    roles = "scheme", "leg", "advance", "block", "state", "receipt"
    model, leg, link, output, carry, receipt = (f"sphxr-{role}-{token}" for role in roles)
    spans, *row_spans = (_slices(lengths) for lengths in chunks)
    whole = tuple(map(sum, chunks[1:]))
    tasks: list[Task | DataNode] = [
        Task(model, type(scheme).prepared, scheme)
        if scheme.needs_preparing
        else DataNode(model, scheme)
    ]

    def blocks(index: Shape, is_changing: bool) -> List:
        wanted = (item for item in enumerate(given) if item[1].is_changing == is_changing)
        return List(*(List(n, x.what, _block(x.blocks, index)) for n, x in wanted))

    for index in itertools.product(*(range(len(dim)) for dim in row_spans)):
        where = tuple(dim[i] for dim, i in zip(row_spans, index, strict=True))
        shape = tuple(span.stop - span.start for span in where)
        numbers = (
            np.ravel(np.ravel_multi_index(np.mgrid[where], whole)) if where else np.zeros(1, int)
        )
        own = Inputs(numbers, {i: np.array(x[where]).ravel() for i, x in keys.items()}, {})
        first = List(*(None if array is None else _block(array, index) for array in initial))
        steady = blocks((0, *index), False)
        state = Task((carry, 0, *index), _start, TaskRef(model), shape, first, own, steady)
        picked = None
        for t, span in enumerate(spans):
            tasks.append(state)
            rest = span, shape, blocks((t, *index), True), picked
            for done in range(1, legs[t]):
                arguments = TaskRef(model), TaskRef(state.key), done / legs[t], *rest
                tasks.append(state := Task((leg, t, done, *index), _leg, *arguments))
            step = Task((link, t, *index), _advance, TaskRef(model), TaskRef(state.key), *rest)
            block = Task((output, t, *index, 0), operator.getitem, TaskRef(step.key), 1)
            # With the block as its only input, Dask would order block and state by chance.
            both = List(None, TaskRef(block.key), TaskRef(step.key))
            note = Task((receipt, t, *index), operator.getitem, both, 0)
            tasks += [step, block, note]
            picked = TaskRef(note.key)
            state = Task((carry, t + 1, *index), operator.getitem, TaskRef(step.key), 0)
    lazy: list[Any] = [x for x in (*initial, *(x.blocks for x in given)) if x is not None]
    graph = HighLevelGraph.from_collections(output, {t.key: t for t in tasks}, dependencies=lazy)
    meta = np.empty((0,) * (len(chunks) + 1))
    return da.Array(graph, output, (*chunks, (math.prod(scheme.shape),)), meta=meta)


def _picked(scheme: Scheme[State], entries: da.Array, entry: int, dtype: np.dtype) -> da.Array:
    k, size = scheme.shape
    if k == 1 and dtype == entries.dtype:
        return entries
    dtype = np.result_type(dtype, np.complex64) if scheme.is_complex else dtype
    return da.map_blocks(
        _pick,
        entries,
        entry,
        size,
        dtype.str,
        name=f"sphxr-run-{tokenize(entries.name, entry, dtype.str)}",
        chunks=(*entries.chunks[:-1], (size,)),
        meta=np.empty((0,) * entries.ndim, dtype),
    )


def _slices(lengths: Shape) -> list[slice]:
    return [slice(*ends) for ends in itertools.pairwise([0, *itertools.accumulate(lengths)])]


def _block(array: da.Array, index: Shape) -> TaskRef:
    position = (min(i, count - 1) for i, count in zip(index, array.numblocks, strict=False))
    return TaskRef((array.name, *position, 0))


def _rows(packed: np.ndarray, shape: Shape, what: str, keep: int = 0) -> np.ndarray:
    """Broadcast a block to `shape`, and flatten that behind the first `keep` axes."""
    checks.coefficients(packed, what)
    lead, size = packed.shape[:keep], packed.shape[-1]
    wide = np.broadcast_to(packed, (*lead, *shape, size)).reshape(*lead, -1, size)
    return wide.astype(np.result_type(wide, np.float64), copy=False)


_Blocks = Sequence[tuple[int, str, np.ndarray]]


def _with_fields(inputs: Inputs, shape: Shape, blocks: _Blocks) -> Inputs:
    fields = dict(inputs.fields)
    for number, what, block in blocks:
        is_shared = math.prod(block.shape[1:-1]) == 1
        fields[number] = _rows(block, block.shape[1:-1] if is_shared else shape, what, keep=1)
    return replace(inputs, fields=fields)


def _start(
    scheme: Scheme[State],
    shape: Shape,
    initial: Sequence[np.ndarray | None],
    inputs: Inputs,
    steady: _Blocks,
) -> tuple[State, Inputs]:
    values = np.zeros((math.prod(shape), *scheme.shape))
    for entry, array in enumerate(initial):
        if array is not None:
            rows = _rows(array, shape, "the initial field")
            values[:, entry] = rows.real
            if scheme.is_complex:
                values[:, 1] = rows.imag
    return scheme.start(values), _with_fields(inputs, shape, steady)


def _leg(
    scheme: Scheme[State],
    carry: tuple[State, Inputs],
    share: float,
    span: slice,
    shape: Shape,
    blocks: _Blocks,
    _: None,
) -> tuple[State, Inputs]:
    state, inputs = carry
    return scheme.leg(state, span, _with_fields(inputs, shape, blocks), share), inputs


def _advance(
    scheme: Scheme[State],
    carry: tuple[State, Inputs],
    span: slice,
    shape: Shape,
    blocks: _Blocks,
    _: None,
) -> tuple[tuple[State, Inputs], np.ndarray]:
    state, inputs = carry
    state, block = scheme.advance(state, span, _with_fields(inputs, shape, blocks))
    return (state, inputs), block.reshape(len(block), *shape, -1)


def _pick(block: np.ndarray, entry: int, size: int, dtype: str) -> np.ndarray:
    block = block.reshape(*block.shape[:-1], -1, size)
    if np.dtype(dtype).kind != "c":
        return np.ascontiguousarray(block[..., entry, :], dtype)
    values = np.empty((*block.shape[:-2], block.shape[-1]), dtype)
    values.real, values.imag = block[..., 0, :], block[..., 1, :]
    return values
