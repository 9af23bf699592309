"""Keeping Dask's local schedulers to the order in which a run holds the least memory.

That order depends on what is done with the run, which its own graph cannot know, and on the
sizes of results, which no graph knows. So this is a Dask callback. It ignores graphs without a
run. In the others it starts running sums and sorts the tasks that are ready, so no thread waits.
"""

from __future__ import annotations

import bisect
from collections.abc import Collection
from typing import Any

import numpy as np
from dask.callbacks import Callback
from dask.sizeof import sizeof

from sphxr.simulate.orders import DRAW, STATE, Order, Tasks, candidates
from sphxr.simulate.sums import Graph, Key, keep_running_sums, name_of


class Pace:
    """Keeps a scheduler's stack of `ready` tasks in the order that holds the fewest bytes."""

    def __init__(self, tasks: Tasks, ready: list[Key]) -> None:
        self.tasks, self.ready = tasks, ready
        self.orders = candidates(tasks)
        self.waiting = {int(kind) for order in self.orders for kind in np.unique(order.kind)}
        # A size not yet seen counts as zero: an order that relies on that soon shows it.
        self.sizes = np.zeros(len(tasks.kinds))
        self._follow(self.orders[0])

    def finished(self, key: Key, result: Any, dependents: Collection[Key]) -> None:
        """Sort the tasks that `key` has made ready into place, and learn from its size."""
        fresh = []
        while self.ready and self.ready[-1] in dependents:
            fresh.append(self.ready.pop())
        for task in reversed(fresh):
            bisect.insort(self.ready, task, key=self._urgency)
        number = self.tasks.number[key]
        kind = self.tasks.kind[number]
        if kind in self.waiting and (size := sizeof(result)) > 1.25 * self.sizes[kind]:
            self.sizes[kind] = size
            ahead = self.order.held(self.sizes)[self.order.turns[number] :]
            peaks = [order.held(self.sizes).max() for order in self.orders]
            # What waits now would go on waiting after a change of order.
            if ahead[0] + min(peaks) < ahead.max():
                self._follow(self.orders[int(np.argmin(peaks))])

    def _follow(self, order: Order) -> None:
        self.order = order
        self.ready.sort(key=self._urgency)

    def _urgency(self, key: Key) -> int:
        return -self.order.turns[self.tasks.number[key]]  # the scheduler pops from the end


def _has_run(graph: Graph) -> bool:
    """Tell whether `graph` steps a chain or draws fields."""
    return any(name.startswith(STATE) or DRAW in name for name in map(name_of, graph))


def start_sums(graph: Graph) -> bool:
    """Give a graph with a run its running sums, and tell whether it has got any."""
    return _has_run(graph) and keep_running_sums(graph)


def _start_state(graph: Graph, state: dict[str, Any]) -> None:
    if _has_run(graph) and (tasks := Tasks(state["dependencies"])).order_matters():
        state["sphxr-pace"] = Pace(tasks, state["ready"])


def _posttask(key: Key, result: Any, graph: Graph, state: dict[str, Any], worker: Any) -> None:
    if pace := state.get("sphxr-pace"):
        pace.finished(key, result, state["dependents"][key])


ORDERING = (None, _start_state, None, _posttask, None)
"""The callback for a graph that `start_sums` has seen."""
CALLBACK = (start_sums, *ORDERING[1:])


def register() -> None:
    """Have the local schedulers pace every graph with a run from now on."""
    Callback(*CALLBACK).register()
