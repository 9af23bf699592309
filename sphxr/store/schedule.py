"""Running a job on every block, in an order that bounds memory, on the active scheduler.

A run is a chain of tasks along time for each chunk of members. Dask would let a chain run ahead
of a slower writer. Here the jobs are put in order, a few chains at a time, and every other task
belongs to the turn of the first job that needs it. Only the next few turns may run.
"""

from __future__ import annotations

import operator
import time
import uuid
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import cloudpickle
import dask
import dask.array as da
import numpy as np
from dask.callbacks import Callback
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias, DataNode, Task, TaskRef

from sphxr.lazy import pacing, schedulers
from sphxr.lazy.pacing import Graph, Key
from sphxr.store.blocks import Block, Place

Job = Callable[[Place, Any], Any]

# Turns under way for each thread: one block being written and one being made.
_DEPTH = 2
# A turn of at most this many tasks is one link of a chain, and not a reduction over many.
_LINK_TASKS = 24
# A bundle holds no block while it waits, so this many count as one turn.
_BUNDLES = 4


def run(blocks: Sequence[Block], job: Job, tick: Any = None, is_done: Any = None) -> None:
    """Call `job(place, values)` for each block, and `tick(nbytes)` after each.

    `is_done(place)` tells a cluster that recovers from a lost worker which jobs to skip.
    """

    def finish(block: Block) -> Any:
        return tick and tick(block.nbytes)

    # Data that is in this process is handled here, rather than sent to a cluster.
    here = [block for block in blocks if block.source is None]
    with ThreadPoolExecutor(dask.config.get("num_workers", None)) as pool:
        each = pool.map if sum(block.nbytes for block in here) > 2**20 else map
        for block, _ in zip(here, each(lambda b: job(b.place, b.data), here), strict=True):
            finish(block)
    if not (lazy := [block for block in blocks if block.source is not None]):
        return

    get, client = schedulers.active()
    if client is None:
        graph, jobs = _graph(lazy, job)
        threads, chains = schedulers.thread_count(), _chains(graph, jobs)
        order = list(_interleaved(chains, lambda: threads))
        # A turn of many tasks, as in a reduction, keeps the threads busy by itself.
        small = threads > 1 and len(graph) <= _LINK_TASKS * len(jobs)
        window = _DEPTH * threads if small else min(threads, len(chains))
        graph = pacing.gated(graph, order, set(graph), window, uuid.uuid4().hex)
        ticking = (None, None, None, lambda key, *_: key in jobs and finish(jobs[key]), None)
        get(graph, order, **({"callbacks": [*Callback.active, ticking]} if tick else {}))
    elif _can_travel(job, lazy[0].place):
        for block, _ in _on_cluster(client, *_graph(lazy, job), is_done):
            finish(block)
    else:
        for block, future in _on_cluster(client, *_graph(lazy, None), None):
            job(block.place, future.result())
            finish(block)


def _can_travel(*objects: Any) -> bool:
    """Tell whether workers can be sent a store, as an Icechunk session cannot."""
    try:
        return bool(cloudpickle.dumps(objects))
    except Exception:
        return False


def _graph(blocks: Sequence[Block], job: Job | None) -> tuple[Graph, dict[Key, Block]]:
    """Return one graph for all variables, which may share tasks, and the block of each job."""
    name = f"sphxr-write-{uuid.uuid4().hex}"
    tasks: Graph = {}
    for k, block in enumerate(blocks):
        call = partial(job, block.place) if job else np.asanyarray
        tasks[name, k] = Task((name, k), call, TaskRef(block.source))
    arrays: Any = {block.data.name: block.data for block in blocks}.values()
    merged = HighLevelGraph.from_collections(name, tasks, list(arrays))
    # Fused with its job, a block never leaves the thread that made it.
    with dask.config.set({"optimization.fuse.active": True}):
        graph = da.optimize(merged, list(tasks))
    keys = [graph.pop(key).target if isinstance(graph[key], Alias) else key for key in tasks]
    return graph, dict(zip(keys, blocks, strict=True))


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


def _interleaved(chains: list[list[Key]], lanes: Callable[[], int]) -> Iterator[Key]:
    """Yield the jobs of as many chains at a time as `lanes()` says."""
    waiting = deque(map(deque, chains))
    active: deque[deque[Key]] = deque()
    while waiting or active:
        while waiting and len(active) < lanes():
            active.append(waiting.popleft())
        chain = active.popleft()
        yield chain.popleft()
        if chain:
            active.append(chain)


def _on_cluster(
    client: Any, graph: Graph, jobs: dict[Key, Block], is_done: Any
) -> Iterator[tuple[Block, Any]]:
    """Submit a few turns at a time, and yield each block with its job's future when done.

    Gates would not do here: to recover one from a lost worker, the scheduler would repeat every
    job before it. With a chain for each thread, the tasks of a turn go as one bundle. Only
    states then pass between tasks, and the scheduler has a sixth as many to look after.
    """
    from distributed import as_completed

    chains, threads, counted = _chains(graph, jobs), 1, -1.0
    turns = pacing.turns(graph, _interleaved(chains, lambda: _DEPTH * threads))
    users = Counter(key for node in graph.values() for key in node.dependencies)
    bundles: dict[Key, Key] = {}  # the bundle that has a result, which later turns will need
    held: dict[Key, Any] = {}  # the future that keeps such a result alive
    load: dict[Key, float] = {}
    running = as_completed(loop=client.loop)
    try:
        while True:
            if time.monotonic() > counted + 1:  # workers come and go
                threads, counted = max(2, sum(client.nthreads().values())), time.monotonic()
            tasks: Graph = {}
            started, kept = [], []
            # Each submission is costly, so wait until there is room for several turns.
            room = (_DEPTH + 1) * threads * (sum(load.values()) <= _DEPTH * threads)
            while sum(load.values()) < room and (keys := next(turns, None)):
                job, own = keys[0], {key: graph[key] for key in keys}
                needs = [need for node in own.values() for need in node.dependencies]
                users.subtract(needs)
                later = [key for key in keys if users[key] > 0]
                for need in bundles.keys() & needs:
                    own[need] = Task(need, operator.getitem, TaskRef(bundles[need]), need)
                link = len(keys) <= _LINK_TASKS and not any(n.block_fusion for n in own.values())
                load[job] = 1 if link else _DEPTH * max(1, threads / len(chains))
                if is_done and link and len(chains) >= threads:
                    inner = {k: own.pop(k) for k in list(own) if not isinstance(own[k], DataNode)}
                    results = [key for key in later if key in inner]
                    bundle = _Bundle(inner, job, results, partial(is_done, jobs[job].place))
                    own[job] = Task(job, bundle, *map(TaskRef, bundle.inputs))
                    bundles.update(dict.fromkeys(results, job))
                    load[job] = 1 / _BUNDLES
                tasks |= own
                started.append(job)
                kept += later
            if started:
                wanted = list({*started, *(bundles.get(k, k) for k in kept if users[k] > 0)})
                futures = dict(zip(wanted, client.get(tasks, wanted, sync=False), strict=True))
                running.update(futures[job] for job in started)
                held.update((k, futures[bundles.get(k, k)]) for k in kept if users[k] > 0)
                held = {key: future for key, future in held.items() if users[key] > 0}
                del futures
            if running.is_empty():
                return
            for future in running.next_batch():
                if future.status != "finished":
                    future.result()
                del load[future.key]
                yield jobs[future.key], future
    finally:
        for future in (*held.values(), *running.futures):
            future.release()
        running.clear()


class _Bundle:
    """Tasks that run as one: `job`, and those whose `results` are returned by their keys."""

    def __init__(self, tasks: Graph, job: Key, results: list[Key], is_done: Any) -> None:
        self.tasks, self.job, self.results, self.is_done = tasks, job, results, is_done
        self.inputs = list({key for n in tasks.values() for key in n.dependencies} - tasks.keys())

    def __dask_tokenize__(self) -> Key:
        return self.job  # unique already; hashing the tasks would be most of the client's work

    def __call__(self, *values: Any) -> dict[Key, Any]:
        given = {key: DataNode(key, value) for key, value in zip(self.inputs, values, strict=True)}
        wanted = self.results if self.is_done() else [*self.results, self.job]
        found = dask.get(self.tasks | given, wanted, callbacks=[])
        return dict(zip(self.results, found, strict=False))
