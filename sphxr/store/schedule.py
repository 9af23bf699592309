"""Running a job on every block, in an order that bounds memory, on the active scheduler.

A run is a chain of tasks along time for each chunk of members. Dask would let a chain run ahead
of a slower writer. Here the jobs are put in order, a few chains at a time, and every other task
belongs to the turn of the first job that needs it. Only the next few turns may run.
"""

from __future__ import annotations

import itertools
import operator
import time
import uuid
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cached_property, partial
from graphlib import TopologicalSorter
from typing import TYPE_CHECKING, Any, NamedTuple

import cloudpickle
import dask
import dask.array as da
import numpy as np
from dask.callbacks import Callback
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Alias, DataNode, Task, TaskRef
from zarr.storage import FsspecStore, LocalStore, ObjectStore

from sphxr.lazy import pacing, schedulers
from sphxr.lazy.pacing import Graph, Key

if TYPE_CHECKING:
    from distributed import Client, Future

    from sphxr.store.blocks import Block, Place

Job = Callable[["Place", np.ndarray], None]
IsDone = Callable[["Place"], bool]
Annotations = dict[Key, dict[str, object]]

# Turns under way for each thread: one block being written and one being made.
_DEPTH = 2
# A turn of at most this many tasks is one link of a chain, and not a reduction over many.
_LINK_TASKS = 24
# A cluster spends much on each task, so up to this many links of a chain run as one, a bundle.
# It takes no more than about a second, so that progress shows and an interrupt is felt.
_BUNDLE_LINKS, _BUNDLE_SECONDS = 16, 1.0


def run(
    blocks: Sequence[Block],
    job: Job,
    tick: schedulers.Tick = lambda nbytes: None,
    is_done: IsDone | None = None,
) -> None:
    """Call `job(place, values)` for each block, and `tick(nbytes)` after each.

    `is_done(place)` tells a cluster that recovers from a lost worker which jobs to skip.
    """
    # Data that is in this process is handled here, rather than sent to a cluster.
    here = [block for block in blocks if block.source is None]
    with ThreadPoolExecutor(schedulers.local_threads()) as pool:
        each = pool.map if sum(block.nbytes for block in here) > 2**20 else map
        for block, _ in zip(here, each(lambda b: job(b.place, b.data), here), strict=True):
            tick(block.nbytes)
    if not (lazy := [block for block in blocks if block.source is not None]):
        return

    get, client = schedulers.active()
    calls: list[Any] = [partial(job, block.place) for block in lazy]
    # Other processes would write to their copies of some stores, so they send the blocks back.
    if not (is_reachable := _is_reachable(lazy[0].place)):
        calls = list(map(schedulers.AtHome, calls))
    graph, jobs, annotations = _graph(lazy, calls, client is not None)
    turns = Turns(graph, jobs, is_done)

    def finish(key: Key, result: Callable[[], list[np.ndarray]]) -> None:
        for values in () if is_reachable else result():
            graph[key].func(values)
        tick(jobs[key].nbytes)

    if client is None:
        _on_threads(get, turns, finish)
    else:
        for key, future in _on_cluster(client, turns, is_reachable, annotations):
            finish(key, future.result)
    if not is_reachable and not all(call.is_done for call in calls):
        raise ValueError("this Dask scheduler cannot write to this store; use threads or a cluster")


def _is_reachable(place: Place) -> bool:
    """Tell whether a copy of the store in another process leads to the same storage."""
    with suppress(Exception):
        cloudpickle.dumps(place)
        return isinstance(place.array.store, LocalStore | FsspecStore | ObjectStore)
    return False


def _graph(
    blocks: Sequence[Block], calls: Sequence[Callable[[np.ndarray], object]], annotate: bool
) -> tuple[Graph, dict[Key, Block], Annotations]:
    """Return one graph for all variables, the block of each job, and any tasks' annotations."""
    name, sources = f"sphxr-write-{uuid.uuid4().hex}", [block.source for block in blocks]
    arrays = {block.data.name: block.data for block in blocks}.values()
    graph: Any = HighLevelGraph.merge(*(array.dask for array in arrays))
    annotations = {}
    if annotate and any(layer.annotations for layer in graph.layers.values()):
        with dask.config.set({"optimization.fuse.active": False}):
            graph = da.optimize(graph, sources)
        annotations = {k: v.annotations for v in graph.layers.values() if v.annotations for k in v}
        graph = dict(graph)
        sources = list(graph)  # a task that is fused loses its annotations
    with dask.config.set({"optimization.fuse.active": True}):
        graph = da.optimize(graph, sources)
    users = Counter([*sources, *(need for node in graph.values() for need in node.dependencies)])

    def nested(key: Key) -> Task | TaskRef:
        node = graph.get(key)
        if annotations or users[key] > 1 or not isinstance(node, Alias | Task) or node.block_fusion:
            return TaskRef(key)
        del graph[key]
        return nested(node.target) if isinstance(node, Alias) else node

    # Inside its job, a block never leaves the thread that made it. Dask's fusion would do that
    # too, but sorts the fused tasks again each time they run.
    for k, (block, call) in enumerate(zip(blocks, calls, strict=True)):
        graph[name, k] = Task((name, k), call, nested(block.source))
    return graph, {(name, k): block for k, block in enumerate(blocks)}, annotations


def _on_threads(get: schedulers.Get, turns: Turns, finish: Callable[..., None]) -> None:
    """Run all turns in one graph, in which gates hold back all but the next few."""
    threads, token = schedulers.thread_count(), uuid.uuid4().hex
    # A turn of many tasks, as in a reduction, keeps the threads busy by itself.
    is_light = threads > 1 and turns.are_small
    window = _DEPTH * threads if is_light else min(threads, len(turns.chains))
    order = [job for (job,) in turns.stretches(lambda: window, lambda: 1)]
    graph = pacing.gated(turns.graph, order, set(turns.graph), window, token)

    def finished(key: Key, values: list[np.ndarray], *_: object) -> None:
        if key in turns.jobs:
            finish(key, lambda: values)

    callbacks = [*Callback.active, (None, None, None, finished, None)]
    # Dask keeps what it is asked for, so that is no block.
    get(graph, [pacing.gate(token, len(order) - 1)], callbacks=callbacks, optimize_graph=False)


def _on_cluster(
    client: Client, turns: Turns, may_bundle: bool, annotations: Annotations
) -> Iterator[tuple[Key, Future]]:
    """Submit a few turns at a time, and yield each job's key with its future when done.

    Gates would not do here: to recover one from a lost worker, the scheduler would repeat every
    job before it.
    """
    from distributed import as_completed

    chains, threads, counted = len(turns.chains), 1, -1.0

    began, done = time.monotonic(), 0

    def links() -> int:
        pace = done / threads / max(time.monotonic() - began, 1e-3)
        return min(_BUNDLE_LINKS, int(pace * _BUNDLE_SECONDS)) if is_bundled() else 0

    def is_bundled() -> bool:
        return may_bundle and not annotations and turns.are_small and chains >= threads

    # With bundles, one chain for each thread stays on its worker.
    order = turns.in_order(lambda: threads * (1 if is_bundled() else _DEPTH), links)
    users, homes = turns.users, turns.homes
    held: dict[Key, Future] = {}  # the futures that keep alive what later turns will need
    load: dict[Key, float] = {}
    jobs: dict[Key, list[Key]] = {}
    running = as_completed(loop=client.loop)
    try:
        while True:
            if time.monotonic() > counted + 1:  # workers come and go
                threads, counted = max(2, sum(client.nthreads().values())), time.monotonic()
            tasks: Graph = {}
            started, kept = [], []
            # Each submission is costly, so wait until there is room for several turns.
            room = (_DEPTH + 1) * threads * (sum(load.values()) <= _DEPTH * threads)
            while sum(load.values()) < room and (turn := next(order, None)):
                load[turn.key] = 1 if turn.is_small else _DEPTH * max(1, threads / chains)
                jobs[turn.key] = turn.jobs
                tasks |= turn.tasks
                started.append(turn.key)
                kept += turn.keys
            if started:
                kept = [key for key in kept if users[key] > 0]
                wanted = list({*started, *(homes.get(key, key) for key in kept)})
                # First come, first served, or a chain falls behind and finishes alone.
                found = client.get(
                    _annotated(tasks, annotations), wanted, sync=False, fifo_timeout=0
                )
                futures = dict(zip(wanted, found, strict=True))
                running.update(futures[key] for key in started)
                held = {key: future for key, future in held.items() if users[key] > 0}
                held.update((key, futures[homes.get(key, key)]) for key in kept)
                del found, futures
            if running.is_empty():
                return
            for future in running.next_batch():
                if future.status != "finished":
                    future.result()
                del load[future.key]
                done += len(jobs[future.key])
                yield from ((job, future) for job in jobs.pop(future.key))
    finally:
        for future in (*held.values(), *running.futures):
            future.release()
        running.clear()


def _annotated(tasks: Graph, annotations: Annotations) -> Graph | HighLevelGraph:
    """Return tasks in the layers from which a cluster reads their annotations."""
    if not annotations:
        return tasks
    layers = {str(k): MaterializedLayer({k: v}, annotations.get(k)) for k, v in tasks.items()}
    return HighLevelGraph(layers, {name: set() for name in layers})


class Turn(NamedTuple):
    """The `tasks` that stand for `keys`. The one under `key` ends the `jobs`."""

    key: Key
    jobs: list[Key]
    keys: list[Key]
    tasks: Graph
    is_small: bool


class Turns:
    """Hands out a graph's tasks turn by turn, and knows where earlier turns left their results.

    `is_done(place)` tells a bundle that runs a second time which jobs to skip.
    """

    def __init__(self, graph: Graph, jobs: dict[Key, Block], is_done: IsDone | None) -> None:
        self.graph, self.jobs, self.is_done = graph, jobs, is_done
        self.chains = _chains(graph, jobs)
        self.are_small = len(graph) <= _LINK_TASKS * len(jobs)
        self.users = Counter(key for node in graph.values() for key in node.dependencies)
        """How many tasks of later turns need each result."""
        self.homes: dict[Key, Key] = {}
        """The bundle that has such a result."""

    @cached_property
    def shared(self) -> set[Key]:
        """The tasks that several chains need."""
        owners: dict[Key, int] = {}
        shared: set[Key] = set()
        for number, chain in enumerate(self.chains):
            keys = list(chain)
            for key in keys:
                for need in self.graph.keys() & self.graph[key].dependencies - shared:
                    if need not in owners:
                        owners[need] = number
                        keys.append(need)
                    elif owners[need] != number:
                        shared.add(need)
                        keys.append(need)
        return shared

    def in_order(self, lanes: Callable[[], int], links: Callable[[], int]) -> Iterator[Turn]:
        """Yield the turns of `lanes()` chains at a time, in bundles of up to `links()`, if any."""
        stretches, ahead = itertools.tee(self.stretches(lanes, links))
        needed = pacing.turns(self.graph, itertools.chain.from_iterable(ahead))
        for jobs in stretches:
            each = [next(needed) for _ in jobs]
            if len(jobs) > 1 and all(map(self._is_link, each)):
                yield self._bundled(jobs, [key for keys in each for key in keys])
                continue
            for job, keys in zip(jobs, each, strict=True):
                yield Turn(job, [job], keys, self._tasks(keys), self._is_link(keys))

    def stretches(self, lanes: Callable[[], int], links: Callable[[], int]) -> Iterator[list[Key]]:
        """Yield up to `links()` jobs of each chain in rotation, for `lanes()` chains at a time."""
        left = len(self.jobs)
        waiting = deque(map(deque, self.chains))
        active: deque[deque[Key]] = deque()
        while waiting or active:
            # The last chains start together, since a few left over would not fill the lanes.
            while waiting and (len(active) < lanes() or len(waiting) + len(active) < 2 * lanes()):
                active.append(waiting.popleft())
            chain = active.popleft()
            # They shorten towards the end, so that the threads finish together.
            length = max(1, min(links(), len(chain), left // (2 * lanes())))
            left -= length
            yield [chain.popleft() for _ in range(length)]
            if chain:
                active.append(chain)

    def _is_link(self, keys: list[Key]) -> bool:
        # A cluster must know the tasks of its shuffles by name.
        return len(keys) <= _LINK_TASKS and not any(self.graph[key].block_fusion for key in keys)

    def _tasks(self, keys: list[Key]) -> Graph:
        """Return the tasks of `keys`, and those that take their inputs out of bundles."""
        tasks = {key: self.graph[key] for key in keys}
        needs = [need for node in tasks.values() for need in node.dependencies]
        self.users.subtract(needs)
        for need in self.homes.keys() & needs:
            tasks[need] = Task(need, operator.getitem, TaskRef(self.homes[need]), need)
        return tasks

    def _bundled(self, jobs: list[Key], keys: list[Key]) -> Turn:
        inner, name = self._tasks(keys), jobs[-1]
        # Other chains must not have to wait for this one's jobs.
        tasks = {k: inner.pop(k) for k in keys if k in self.shared or type(inner[k]) is DataNode}
        results = [key for key in keys if key in inner and self.users[key] > 0]
        bundle = _Bundle(inner, {job: self.jobs[job].place for job in jobs}, results, self.is_done)
        tasks[name] = Task(name, bundle, *map(TaskRef, bundle.inputs))
        self.homes.update(dict.fromkeys(results, name))
        return Turn(name, jobs, keys, tasks, True)


class _Bundle:
    """Tasks that run as one: `jobs`, and those whose `results` are returned by their keys."""

    def __init__(
        self, tasks: Graph, jobs: dict[Key, Place], results: list[Key], is_done: IsDone | None
    ) -> None:
        self.tasks, self.jobs, self.results, self.is_done = tasks, jobs, results, is_done
        self.inputs = list({key for n in tasks.values() for key in n.dependencies} - tasks.keys())

    def __dask_tokenize__(self) -> list[Key]:
        return list(self.jobs)  # unique already; hashing the tasks would be most of the work

    def __call__(self, *given: object) -> dict[Key, object]:
        values = dict(zip(self.inputs, given, strict=True))
        jobs = [job for job, at in self.jobs.items() if not (self.is_done and self.is_done(at))]
        order: Graph = {}
        for wanted in (*jobs, *self.results):  # job by job, so that few blocks are alive
            needs, keys = {}, [wanted]
            for key in keys:
                if key not in needs and key not in order and key not in values:
                    needs[key] = self.tasks[key].dependencies
                    keys += needs[key]
            order |= {k: needs[k] for k in TopologicalSorter(needs).static_order() if k in needs}
        users = Counter([*self.results, *(key for needs in order.values() for key in needs)])
        for key, needs in order.items():
            values[key] = self.tasks[key](values)
            users.subtract(needs)
            values = {key: value for key, value in values.items() if users[key]}
        return values


def _chains(graph: Graph, jobs: dict[Key, Block]) -> list[list[Key]]:
    """Group the jobs into series along time that can be made one after another."""
    times = {key: block.starts.get("time", 0) for key, block in jobs.items()}
    common = set.intersection(*(set(block.starts) for block in jobs.values())) - {"time"}
    dims = [dim for dim in next(iter(jobs.values())).starts if dim in common]
    series = defaultdict(list)
    for key in sorted(jobs, key=times.__getitem__):
        series[tuple(jobs[key].starts[dim] for dim in dims)].append(key)

    # Series that draw on the same tasks all along (after a rechunk, say) advance as one.
    # Apart, the first would leave all its blocks waiting for the second.
    chains = [series[label] for label in sorted(series)]
    turns = pacing.turns(graph, [key for chain in chains for key in chain])
    joined: list[list[Key]] = []
    owner: dict[Key, int] = {}  # of the tasks after a series' first time
    for chain in chains:
        own = {key: next(turns) for key in chain}
        needs = {need for keys in own.values() for key in keys for need in graph[key].dependencies}
        number = min((owner[need] for need in needs if need in owner), default=len(joined))
        joined.append([])
        joined[number] += chain
        later = (keys for key, keys in own.items() if times[key] != times[chain[0]])
        owner.update((key, number) for keys in later for key in keys)
    return [sorted(chain, key=times.__getitem__) for chain in joined if chain]
