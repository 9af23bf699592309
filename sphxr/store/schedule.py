"""Running a job on every block, a window at a time, on whichever scheduler is active."""

from __future__ import annotations

import bisect
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import dask
import dask.array as da
import dask.threaded
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.system import CPU_COUNT
from dask.task_spec import Task, TaskRef

from sphxr.store.blocks import Block
from sphxr.store.order import Job, Key, Line, Plan, Step

Tick = Callable[[int], Any]

# Writes under way for each thread: one being written and one being made.
_DEPTH = 2


def run(blocks: Sequence[Block], job: Job, label: str, tick: Tick | None = None) -> None:
    """Call `job(place, values)` for each block, and `tick(nbytes)` after each."""
    _in_memory([block for block in blocks if block.position is None], job, tick)
    lazy = [block for block in blocks if block.position is not None]
    if not lazy:
        return
    get = _scheduler()
    client = getattr(get, "__self__", None)
    if hasattr(client, "nthreads"):
        _on_cluster(Plan(lazy, job, label), client, tick)
    else:
        _locally(Plan(lazy, job, label), get, tick)


def _scheduler() -> Any:
    # Dask's own look-up imports distributed, which takes longer than a small write.
    if "distributed" not in sys.modules and not dask.config.get("scheduler", None):
        return dask.threaded.get
    return get_scheduler(cls=da.Array)


def _calls_back(get: Any) -> bool:
    """Tell whether `get` is one of Dask's own local schedulers."""
    return getattr(getattr(get, "func", get), "__module__", "").startswith("dask.")


def _threads() -> int:
    pool = dask.config.get("pool", None) or dask.config.get("scheduler", None)
    return getattr(pool, "_max_workers", None) or dask.config.get("num_workers", None) or CPU_COUNT


def _in_memory(blocks: list[Block], job: Job, tick: Tick | None) -> None:
    """Handle data that is in this process here, rather than send it to a cluster."""

    def one(block: Block) -> int:
        job(block.place, block.data)
        return block.place.nbytes

    small = sum(block.place.nbytes for block in blocks) < 2**20
    pool = ThreadPoolExecutor(_threads())
    try:
        for nbytes in map(one, blocks) if small else pool.map(one, blocks):
            if tick:
                tick(nbytes)
    finally:
        pool.shutdown(cancel_futures=True)


def _locally(plan: Plan, get: Any, tick: Tick | None) -> None:
    def finished(key: Key, *_: Any) -> None:
        if tick and key in plan.blocks:
            tick(plan.blocks[key].place.nbytes)

    callbacks = [*Callback.active, (None, None, None, finished, None)]
    # As results, the writes cannot be fused away from under the callback.
    writes = list(plan.blocks)
    graph, last = _gated(plan)
    options = {"callbacks": callbacks} if tick or _calls_back(get) else {}
    get(graph, [last, *writes], **options)


def _gated(plan: Plan) -> tuple[dict[Key, Any], Key]:
    """Hold each write's tasks behind a gate that opens when earlier writes are done."""
    threads = _threads()
    window = _DEPTH * threads
    graph: dict[Key, Any] = {}
    gates: list[Key] = []
    filled: list[int] = []
    for count, (write, keys, slots) in enumerate(plan.steps(lambda: threads)):
        filled.append(slots + (filled[-1] if filled else 0))
        # The last write that has to be done before this one fits the window.
        last = min(count - 1, bisect.bisect_left(filled, filled[-1] - window))
        held = set(keys) if count and filled[-1] > window else set()
        for key in keys:
            graph[key] = node = plan.graph[key]
            if key in held and held.isdisjoint(node.dependencies):
                inputs = tuple(node.dependencies)
                waits = map(TaskRef, (*inputs, gates[last]))
                graph[key] = Task(key, Line([node], inputs), *waits)
        gate = (f"after-{write[0]}", count)
        graph[gate] = Task(gate, _nothing, *map(TaskRef, (write, *gates[-1:])))
        gates.append(gate)
    return graph, gates[-1]


def _nothing(*_: Any) -> None:
    return None


def _on_cluster(plan: Plan, client: Any, tick: Tick | None) -> None:
    """Submit the tasks of a few writes at a time.

    Gates would not do here: to recover one from a lost worker, the scheduler would
    repeat every write before it.
    """
    from distributed import as_completed

    threads, counted = 1, -1.0
    steps = plan.steps(lambda: threads)
    held: dict[Key, Any] = {}  # results that tasks not yet submitted will need
    slots: dict[Key, int] = {}
    running = as_completed(loop=client.loop)
    try:
        while True:
            if time.monotonic() > counted + 1:  # workers come and go
                threads, counted = max(2, sum(client.nthreads().values())), time.monotonic()
            batch = []
            while sum(slots.values()) < _DEPTH * threads and (step := next(steps, None)):
                slots[step.write] = step.slots
                batch.append(step)
            if batch:
                running.update(_submit(plan, client, batch, held))
            if running.is_empty():
                return
            for future in running.next_batch():
                if future.status != "finished":
                    future.result()
                if tick:
                    tick(plan.blocks[future.key].place.nbytes)
                del slots[future.key]
                future.release()
    except BaseException:
        for future in (*held.values(), *running.futures):
            future.release()
        running.clear()
        raise


def _submit(plan: Plan, client: Any, batch: list[Step], held: dict[Key, Any]) -> list[Any]:
    graph = {key: plan.graph[key] for step in batch for key in step.keys}
    plan.users.subtract(key for node in graph.values() for key in node.dependencies)
    writes = [step.write for step in batch]
    kept = [key for key in graph if plan.users[key] > 0]
    futures = client.get(graph, [*writes, *kept], sync=False)
    held.update(zip(kept, futures[len(writes) :], strict=True))
    for key in [key for key in held if plan.users[key] <= 0]:
        held.pop(key).release()
    return futures[: len(writes)]
