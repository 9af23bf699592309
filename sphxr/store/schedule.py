"""Running a job on every block, in an order that bounds memory, on the active scheduler.

A run is a chain of tasks along time for each chunk of members. Dask would let a chain run ahead
of a slower writer. Here the jobs are put in order, a few chains at a time, and every other task
belongs to the turn of the first job that needs it. Only the next few turns may run.
"""

from __future__ import annotations

import time
import uuid
from collections import Counter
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
from dask.task_spec import Alias, Task, TaskRef

from sphxr.lazy import pacing, schedulers
from sphxr.lazy.pacing import Graph, Key
from sphxr.store.blocks import Block, Place
from sphxr.store.turns import Turns

Job = Callable[[Place, Any], Any]

# Turns under way for each thread: one block being written and one being made.
_DEPTH = 2
# Links of a chain in one task. A cluster spends more on each task.
_THREAD_LINKS, _CLUSTER_LINKS = 4, 16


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
        _on_threads(get, Turns(*_graph(lazy, job)), finish if tick else None)
    elif _can_travel(job, lazy[0].place):
        for block, _ in _on_cluster(client, Turns(*_graph(lazy, job), is_done), True):
            finish(block)
    else:
        for block, future in _on_cluster(client, Turns(*_graph(lazy, None)), False):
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
    name, sources = f"sphxr-write-{uuid.uuid4().hex}", [block.source for block in blocks]
    arrays: Any = {block.data.name: block.data for block in blocks}.values()
    with dask.config.set({"optimization.fuse.active": True}):
        graph = da.optimize(HighLevelGraph.merge(*(array.dask for array in arrays)), sources)
    users = Counter([*sources, *(need for node in graph.values() for need in node.dependencies)])

    def nested(key: Key) -> Any:
        node = graph.get(key)
        if users[key] > 1 or not isinstance(node, Alias | Task) or node.block_fusion:
            return TaskRef(key)
        del graph[key]
        return nested(node.target) if isinstance(node, Alias) else node

    # Inside its job, a block never leaves the thread that made it. Dask's fusion would do that
    # too, but sorts the fused tasks again each time they run.
    for k, block in enumerate(blocks):
        call = partial(job, block.place) if job else np.asanyarray
        graph[name, k] = Task((name, k), call, nested(block.source))
    return graph, {(name, k): block for k, block in enumerate(blocks)}


def _on_threads(get: Any, turns: Turns, finish: Any) -> None:
    """Run all turns in one graph, in which gates hold back all but the next few."""
    threads, chains = schedulers.thread_count(), len(turns.chains)
    # A turn of many tasks, as in a reduction, keeps the threads busy by itself.
    window = _DEPTH * threads if threads > 1 and turns.are_small else min(threads, chains)
    lanes, bundled = window, chains >= threads
    if bundled and turns.are_small and threads > 1:
        # Dask takes the newest ready task, so a chain too many would be left until the others
        # wait for it at a gate. Only the threads hold blocks, so the gates can be further apart.
        lanes, window = threads, window + threads
    graph: Graph = {}
    blocks: dict[Key, list[Block]] = {}
    for turn in turns.in_order(lambda: lanes, lambda: _THREAD_LINKS * bundled):
        graph |= turn.tasks
        blocks[turn.key] = turn.blocks
    token = uuid.uuid4().hex
    graph = pacing.gated(graph, list(blocks), set(graph), window, token)
    ticking = (None, None, None, lambda key, *_: list(map(finish, blocks.get(key, ()))), None)
    # Dask keeps what it is asked for, and a bundle's result holds a state.
    last = pacing.gate(token, len(blocks) - 1)
    get(graph, [last], **({"callbacks": [*Callback.active, ticking]} if finish else {}))


def _on_cluster(client: Any, turns: Turns, may_bundle: bool) -> Iterator[tuple[Block, Any]]:
    """Submit a few turns at a time, and yield each block with its job's future when done.

    Gates would not do here: to recover one from a lost worker, the scheduler would repeat every
    job before it.
    """
    from distributed import as_completed

    chains, threads, counted = len(turns.chains), 1, -1.0

    def links() -> int:
        return _CLUSTER_LINKS if may_bundle and chains >= threads else 0

    # With bundles, one chain for each thread stays on its worker.
    order = turns.in_order(lambda: threads * (1 if links() and turns.are_small else _DEPTH), links)
    users, homes = turns.users, turns.homes
    held: dict[Key, Any] = {}  # the futures that keep alive what later turns will need
    load: dict[Key, float] = {}
    blocks: dict[Key, list[Block]] = {}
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
                blocks[turn.key] = turn.blocks
                tasks |= turn.tasks
                started.append(turn.key)
                kept += turn.keys
            if started:
                kept = [key for key in kept if users[key] > 0]
                wanted = list({*started, *(homes.get(key, key) for key in kept)})
                # First come, first served, or a chain falls behind and finishes alone.
                found = client.get(tasks, wanted, sync=False, fifo_timeout=0)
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
                yield from ((block, future) for block in blocks.pop(future.key))
    finally:
        for future in (*held.values(), *running.futures):
            future.release()
        running.clear()
