"""The active Dask scheduler: finding it, loading results on it, and keeping the user informed."""

from __future__ import annotations

import importlib.util
import sys
import uuid
from collections.abc import Callable, Iterator, Mapping, Sized
from contextlib import contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import dask
import dask.array as da
import dask.threaded
import numpy as np
import xarray as xr
from dask.array.core import slices_from_chunks
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.highlevelgraph import HighLevelGraph
from dask.system import CPU_COUNT
from dask.task_spec import Task, TaskRef

from sphxr.core import checks
from sphxr.lazy.pacing import Graph, Key

if TYPE_CHECKING:
    from distributed import Client

Get = Callable[..., Any]
"""A scheduler: it takes a graph and keys, and returns their values."""
Tick = Callable[[int], object]
"""Advances a progress bar by some bytes."""
PASSING: dict[str, Any] = {"delay": 1, "leave": False}
"""The options of a bar that shows after a second, and is gone at the end."""
Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)


def active() -> tuple[Get, Client | None]:
    """Return the scheduler's `get`, and its client if it is a cluster's, or else None."""
    # Dask's own look-up imports distributed, which takes longer than a small job.
    if "distributed" not in sys.modules and not dask.config.get("scheduler", None):
        return dask.threaded.get, None
    get = get_scheduler(cls=da.Array)
    owner = getattr(get, "__self__", None)
    return get, owner if hasattr(owner, "nthreads") else None


def thread_count() -> int:
    """Return how many tasks the scheduler can run at once."""
    _, client = active()
    on_cluster = sum(client.nthreads().values()) if client else 0
    return on_cluster or local_threads()


def local_threads() -> int:
    """Return Dask's number of threads in this process, which follows a container's quota."""
    return dask.config.get("num_workers", None) or CPU_COUNT


def warn(message: str) -> None:
    """Warn from a task. A cluster's worker passes the warning on to its clients."""
    if (distributed := sys.modules.get("distributed")) is not None:
        with suppress(ValueError):  # not in a worker
            distributed.get_worker()
            distributed.warn(message, checks.SphxrWarning)
            return
    checks.warn(message)


@contextmanager
def progress_bar(
    wanted: bool | None, label: str, total: int, done: int = 0, **options: Any
) -> Iterator[Tick]:
    """Yield a function that advances a bar, if one is shown. `options` are tqdm's."""
    notebook = _in_notebook()
    if wanted is None:
        wanted = notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
    if not wanted or done >= total:
        yield lambda nbytes: None
        return
    options = {"unit": "B", "unit_scale": True} | options
    # tqdm.auto would warn in a notebook without widgets.
    if notebook and importlib.util.find_spec("ipywidgets"):
        from tqdm.notebook import tqdm
    else:
        from tqdm import tqdm  # type: ignore[assignment]

        options["file"] = sys.stdout if notebook else sys.stderr
    with tqdm(desc=label, total=total, initial=done, **options) as bar:
        yield bar.update


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")


class AtHome:
    """A function of a block that runs only in this process.

    In another it returns the block in a list, so that it can be called again on arrival.
    """

    def __init__(self, function: Callable[[np.ndarray], None] | None = None) -> None:
        self.function, self.is_done = function, False

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return AtHome, ()

    def __call__(self, block: np.ndarray) -> list[np.ndarray]:
        if self.function is None:
            return [block]
        self.function(block)
        self.is_done = True
        return []


def compute(obj: Labelled, progress: bool | None = None) -> Labelled:
    """Return a copy of a DataArray or Dataset with all its data and coordinates in memory.

    Dask keeps every block until the last is made, and then copies them in one thread. That takes
    twice the memory, and longer than making the maps did. Here a task copies its block into place
    and drops it. A task in another process sends its block back, to be placed on arrival.
    """
    if progress is not None:
        checks.flag("progress", progress)
    loaded: Any = obj.copy(deep=False)
    if isinstance(loaded, xr.Dataset):
        variables = list(loaded.variables.values())
    else:
        variables = [loaded.variable, *loaded.coords.variables.values()]
    lazy = [v for v in variables if v.chunks is not None and isinstance(v.data, da.Array)]
    if lazy:
        with progress_bar(progress, "computing", sum(v.nbytes for v in lazy)) as tick:
            results = _load([v.data for v in lazy], tick)
        for variable, values in zip(lazy, results, strict=True):
            variable.data = values
    return loaded.load()


def load(arrays: list[da.Array], label: str) -> list[np.ndarray]:
    """Return the values of Dask arrays, with a passing bar if that takes a while."""
    with progress_bar(None, label, sum(int(x.nbytes) for x in arrays), **PASSING) as tick:
        return _load(arrays, tick)


def _load(arrays: list[Any], tick: Tick) -> list[np.ndarray]:
    """Return the values of Dask arrays. One whose blocks are not as declared is left to Dask."""
    name = f"load-{uuid.uuid4().hex}"
    results: list[np.ndarray | None] = [np.empty(array.shape, array.dtype) for array in arrays]

    def put(k: int, where: Any, block: Any) -> None:
        if (values := results[k]) is not None:
            place = values[(*where, ...)]
            plain = isinstance(block, np.ndarray | np.generic) and not np.ma.isMaskedArray(block)
            if plain and block.shape == place.shape and np.can_cast(block.dtype, place.dtype):
                place[...] = block
            else:
                results[k] = None

    tasks: Graph = {}
    for k, array in enumerate(arrays):
        places = zip(np.ndindex(array.numblocks), slices_from_chunks(array.chunks), strict=True)
        for index, where in places:
            key = (name, k, *index)
            tasks[key] = Task(key, AtHome(partial(put, k, where)), TaskRef((array.name, *index)))
    keys = list(tasks)
    graph = da.optimize(HighLevelGraph.from_collections(name, tasks, arrays), keys)
    total, shown = sum(array.nbytes for array in arrays), 0

    def receive(key: Key, parcel: list[np.ndarray]) -> None:
        if parcel:
            tasks[key].func(parcel.pop())

    def show(share: float) -> None:
        nonlocal shown
        tick(round(share * total) - shown)
        shown = round(share * total)

    def finished(
        key: Key, result: list[np.ndarray], _: Graph, state: Mapping[str, Sized], worker: int
    ) -> None:
        if key in tasks:
            receive(key, result)
        # Tasks are counted, since the blocks of a reduction all come at the end.
        done = len(state["finished"])
        show(done / (done + sum(len(state[kind]) for kind in ("waiting", "ready", "running"))))

    get, client = active()
    if client is None:
        parcels = get(graph, keys, callbacks=[*Callback.active, (None, None, None, finished, None)])
        for key, parcel in zip(keys, parcels, strict=True):  # a scheduler may ignore callbacks
            receive(key, parcel)
    else:
        from distributed import as_completed

        futures = client.get(graph, keys, sync=False)
        try:
            for done, future in enumerate(as_completed(futures, loop=client.loop), 1):
                receive(future.key, list(future.result()))
                future.release()
                show(done / len(keys))
        finally:
            for future in futures:
                future.release()
    return [x.compute() if got is None else got for x, got in zip(arrays, results, strict=True)]
