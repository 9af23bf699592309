"""The mean, spread and extremes along some dims, as running sums over the blocks.

Blocks are joined as in Chan, Golub and LeVeque, *Algorithms for computing the sample variance*
(1983): squares are summed about each block's own mean, so a large mean costs no digits.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from sphxr.grids.missing import decoded
from sphxr.labels import metadata
from sphxr.lazy import schedulers
from sphxr.lazy.pacing import Key, Paced
from sphxr.lazy.schedulers import Labelled
from sphxr.transforms.datasets import spherical_dims

STATISTIC = "statistic"
NAMES = ("mean", "std", "min", "max")
_NUMBERS = "biufc"
# Sums for all times up to this size are always kept, so that memory does not follow the members.
_SMALL_SUMS = 2**29


def statistics(obj: Labelled, dim: Hashable | Iterable[Hashable] = "sample") -> Labelled:
    """Return the mean, std, min and max along `dim`, on a new first dim."""
    dims = _checked(obj, dim)
    if isinstance(obj, xr.DataArray):
        if obj.dtype.kind not in _NUMBERS:
            raise TypeError(f"statistics needs numbers, but the data is of type {obj.dtype}")
        arrays = {obj.name: obj}
    else:
        along = {k: v for k, v in obj.data_vars.items() if set(dims) & set(v.dims)}
        arrays = {k: v for k, v in along.items() if v.dtype.kind in _NUMBERS}
    arrays = {k: v.copy(deep=False, data=decoded(v)) for k, v in arrays.items()}
    lazy = {k: v for k, v in arrays.items() if isinstance(v.data, da.Array)}
    sums: dict[Hashable, np.ndarray | da.Array] = {}
    if lazy:
        sums.update(zip(lazy, _lazily(list(lazy.values()), dims), strict=True))
    results = {}
    for name, array in arrays.items():
        if name not in sums:
            summary = summarise(array.values, _axes(array, dims))
            sums[name] = finish(summary, _dtype(array))
        kept: list[Hashable] = [d for d in array.dims if d not in dims]
        attrs = metadata.inherited(array.attrs, same_grid=True)
        results[name] = xr.Variable((STATISTIC, *kept), sums[name], attrs)

    gone = [k for k, v in obj.coords.variables.items() if set(dims) & set(v.dims)]
    labels = obj.coords.to_dataset().drop_vars(gone)
    about = {"of": "coefficients"} if metadata.is_coefficients(labels) else {}
    coords = labels.assign_coords({STATISTIC: (STATISTIC, list(NAMES), about)}).coords
    if isinstance(obj, xr.DataArray):
        return xr.DataArray(results[obj.name], coords).rename(obj.name)
    names = [name for name in obj.data_vars if name in results or name not in along]
    return xr.Dataset({k: results.get(k, obj.variables[k]) for k in names}, coords, obj.attrs)


def _checked(obj: xr.DataArray | xr.Dataset, dim: Any) -> list[Hashable]:
    """Return `dim` as a list of dims. As in xarray, None and ... stand for all."""
    if dim is None or dim is ...:
        dim = obj.dims
    several = isinstance(dim, Iterable) and not isinstance(dim, str)
    dims = list(dict.fromkeys(dim)) if several else [dim]
    if not dims or not set(dims) <= set(obj.dims):
        raise ValueError(
            f"dim must name one or more of the dims {tuple(obj.dims)}, but got {dim!r}; "
            "a generator adds 'sample' when it is given samples="
        )
    if empty := [d for d in dims if obj.sizes[d] == 0]:
        raise ValueError(f"there are no values along {empty[0]!r} to take statistics of")
    if STATISTIC in {*obj.dims, *obj.coords, *getattr(obj, "data_vars", ())}:
        raise ValueError(
            f"the result needs the name {STATISTIC!r}, which the data already has; "
            f"use .rename({STATISTIC}=...), or select with drop=True"
        )
    return dims


def _axes(array: xr.DataArray, dims: list[Hashable]) -> tuple[int, ...]:
    return tuple(axis for axis, dim in enumerate(array.dims) if dim in dims)


def _dtype(array: xr.DataArray) -> np.dtype:
    return array.dtype if array.dtype.kind in "fc" else np.dtype(np.float64)


def _lazily(arrays: list[xr.DataArray], dims: list[Hashable]) -> list[da.Array]:
    """Return the statistics of all variables from one pass, since they may share their tasks."""
    threads = schedulers.thread_count()
    token = tokenize([(v.data.name, v.dims) for v in arrays], dims)
    name = f"running-sum-{token}"
    steps, sources, results = [], [], []
    for k, array in enumerate(arrays):
        data, axes = array.data, _axes(array, dims)
        kept = [axis for axis in range(data.ndim) if axis not in axes]
        parts: Any = da.map_blocks(summarise, data, axes, meta=np.empty((0,) * data.ndim))
        sources.append(parts)
        latest: dict[tuple[int, ...], TaskRef] = {}
        for turn, index in _order(array, dims, threads):
            if all(data.chunks[axis][index[axis]] for axis in axes):
                key: Any = (name, k, *index)
                place = tuple(index[axis] for axis in kept)
                terms = [latest[place]] if place in latest else []
                steps.append((turn, Task(key, _add, *terms, TaskRef((parts.name, *index)))))
                latest[place] = TaskRef(key)
        output, dtype = f"statistics-{k}-{token}", _dtype(array)
        ends = [Task((output, 0, *at), finish, ref, dtype) for at, ref in latest.items()]
        chunks = ((len(NAMES),), *(data.chunks[axis] for axis in kept))
        results.append((output, {end.key: end for end in ends}, chunks, dtype))
    steps.sort(key=lambda step: step[0])
    window = 2 * threads * len(arrays)
    layer = Paced(name, {task.key: task for _, task in steps}, sources, window)
    return [
        da.Array(
            HighLevelGraph({name: layer, output: ends}, {name: set(), output: {name}}),
            output,
            chunks,
            dtype,
        )
        for output, ends, chunks, dtype in results
    ]


def _add(*summaries: Summary) -> Summary:
    return functools.reduce(join, summaries)


def _order(array: xr.DataArray, dims: list[Hashable], threads: int) -> list[tuple[Any, Any]]:
    """Return each block's turn and index, in the order that holds the least memory.

    A run is a chain along time for each block of members. A band of chains goes through all
    times before the next starts, which holds a sum for every time. One band of all members
    would hold a state for each instead, of half a map where a sum has four.
    """
    data, sizes = array.data, array.sizes
    starts = [[0, *itertools.accumulate(lengths)] for lengths in data.chunks]
    reduced = _axes(array, dims)
    time = _axes(array, ["time"])
    members = [axis for axis in reduced if axis not in time]
    if not members:  # blocks of one field may come from one task, so they stay together
        whole = _axes(array, ["time", *spherical_dims(array)])
        members = [axis for axis in range(data.ndim) if axis not in whole]
    count = math.prod(data.shape[axis] for axis in reduced)
    over_time = bool(time) and time[0] in reduced
    if not over_time and count < 8 * sizes.get("time", 0) and 4 * data.nbytes > count * _SMALL_SUMS:
        members = []
    # Over both members and time, the width sets the order of the terms, and so their rounding.
    width = 4 if over_time and len(reduced) > 1 else threads
    chains = list(itertools.product(*(starts[axis][:-1] for axis in members)))
    if time and len(chains) > width and _shared_tasks(data, members, time[0]) >= len(chains):
        width = len(chains)
    bands = {chain: chains[number - number % width] for number, chain in enumerate(chains)}
    rest = sorted(range(data.ndim), key=lambda axis: axis in reduced)

    def turn(index: tuple[int, ...]) -> tuple[Any, ...]:
        band, *others = (tuple(starts[a][index[a]] for a in axes) for axes in (members, time, rest))
        return bands[band], *others

    return sorted((turn(index), index) for index in np.ndindex(data.numblocks))


def _shared_tasks(data: da.Array, members: list[int], time: int) -> int:
    """Count the tasks, such as lazy winds, that the first and last chain share after their start.

    Their results would wait from the first band to the last.
    """

    def needed(member: slice, times: slice) -> set[Key]:
        where = dict.fromkeys(members, member) | {time: times}
        spans = (range(count)[where.get(axis, first)] for axis, count in enumerate(data.numblocks))
        return set(data.dask.cull({(data.name, *index) for index in itertools.product(*spans)}))

    first, last, every = slice(1), slice(-1, None), slice(None)
    return len((needed(first, every) & needed(last, every)) - needed(first, first))


class Summary(NamedTuple):
    """What is kept of some values, NaN aside. Sums are in double precision."""

    number: Any
    total: np.ndarray
    squares: np.ndarray
    low: np.ndarray
    high: np.ndarray


# Where there are no values, or infinite ones, NaN is the answer.
@np.errstate(invalid="ignore", divide="ignore")
def summarise(values: np.ndarray, axes: tuple[int, ...]) -> Summary:
    """Return the summary of `values` along `axes`."""
    if np.ma.isMaskedArray(values):
        values = np.where(np.ma.getmaskarray(values), np.nan, np.ma.getdata(values))
    double = np.result_type(values.dtype, np.float64)
    number: Any = math.prod(values.shape[axis] for axis in axes)
    valid: Any = True
    total = values.sum(axes, double)
    if np.isnan(total).any():
        valid = ~np.isnan(values)
        number, total = valid.sum(axes), values.sum(axes, double, where=valid)
    deviations = values - np.expand_dims(total / number, axes)
    squares = _squared(deviations).sum(axes, where=valid)
    return Summary(
        number, total, squares, np.fmin.reduce(values, axes), np.fmax.reduce(values, axes)
    )


@np.errstate(invalid="ignore")
def join(a: Summary, b: Summary) -> Summary:
    """Return the summary of two parts together."""
    number = a.number + b.number
    apart = _squared(a.total / np.maximum(a.number, 1) - b.total / np.maximum(b.number, 1))
    apart *= a.number * (b.number / np.maximum(number, 1))
    apart += a.squares
    apart += b.squares
    return Summary(number, a.total + b.total, apart, np.fmin(a.low, b.low), np.fmax(a.high, b.high))


@np.errstate(invalid="ignore", divide="ignore")
def finish(summary: Summary, dtype: np.dtype) -> np.ndarray:
    """Return the statistics `NAMES` along a new first axis."""
    number, total, squares, low, high = summary
    return np.stack([total / number, np.sqrt(squares / number), low, high], dtype=dtype)


def _squared(values: Any) -> np.ndarray:
    """Return the squared modulus of `values`, in their own memory if they are real."""
    values = np.asarray(values)
    return (
        values.real**2 + values.imag**2 if values.dtype.kind == "c" else np.square(values, values)
    )
