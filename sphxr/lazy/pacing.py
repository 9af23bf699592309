"""A layer of Dask tasks that keep to a given order, on any scheduler.

Dask is free to run far ahead of a running sum, and what it makes then waits in memory. Only a
dependency holds it back. So the layer has its own copy of the tasks that its steps need. Each
belongs to the first step that needs it, and waits until all but the last few steps are done.
"""

from __future__ import annotations

import operator
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, KeysView, Mapping
from functools import cached_property
from typing import Any

import dask.array as da
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph, Layer, MaterializedLayer
from dask.task_spec import DataNode, GraphNode, Task, TaskRef
from dask.utils import key_split

Key = Any  # text, or a tuple of text and a block's index
Graph = dict[Key, Any]


class Paced(Layer):
    """The tasks `steps`, in their order and `window` at a time, with the `sources` they need.

    The tasks are laid out when Dask says which results it wants, so a selection waits for no
    step that it does not need.
    """

    has_legacy_tasks = False

    def __init__(self, name: str, steps: Graph, sources: list[da.Array], window: int) -> None:
        super().__init__()
        self.name, self.steps, self.window = name, steps, window
        self.sources = HighLevelGraph.merge(*(source.dask for source in sources))

    def cull(
        self, keys: set[Key], all_hlg_keys: Collection[Key]
    ) -> tuple[Layer, Mapping[Key, set[Key]]]:
        """Return the tasks that `keys` need, and their dependencies."""
        wanted = keys & self.steps.keys()
        tasks = self._tasks(wanted)
        return MaterializedLayer(tasks).cull(wanted, tasks.keys())

    def _tasks(self, wanted: set[Key]) -> Graph:
        needed = set(wanted)
        for key, step in reversed(self.steps.items()):
            if key in needed:
                needed |= step.dependencies
        steps = {key: step for key, step in self.steps.items() if key in needed}
        graph = {**da.optimize(self.sources, list(needed - steps.keys())), **steps}
        # Tuples hide what they need, and a cluster knows the tasks of its shuffles by name.
        if not all(isinstance(n, GraphNode) and not n.block_fusion for n in graph.values()):
            return graph
        token = tokenize(self.name, self.window, [key for key in steps if key in wanted])
        return gated(graph, list(steps), wanted, self.window, token)

    @cached_property
    def _all(self) -> Graph:
        return self._tasks(set(self.steps))

    def __getitem__(self, key: Key) -> GraphNode:
        return self._all[key]

    def __iter__(self) -> Iterator[Key]:
        return iter(self._all)

    def __len__(self) -> int:
        return len(self._all)

    def is_materialized(self) -> bool:
        """Tell Dask not to list the tasks just to describe them."""
        return False

    def get_output_keys(self) -> KeysView[Key]:
        """Return the keys that other layers may use."""
        return self.steps.keys()


def gated(graph: Graph, steps: list[Key], wanted: set[Key], window: int, token: str) -> Graph:
    """Return `graph` with its tasks behind gates, and under new keys unless `wanted`."""
    tasks: Graph = {key: node for key, node in graph.items() if isinstance(node, DataNode)}
    names = {
        key: (f"{key_split(key)}-{token}", number)
        for number, key in enumerate(graph)
        if key not in tasks and key not in wanted
    }
    for turn, keys in enumerate(turns(graph, steps)):
        for key in keys:
            name = names.get(key, key)
            tasks[name] = node = graph[key].substitute(names, key=name)
            if turn >= window and not isinstance(node, DataNode):
                tasks[name] = Task(name, _first, node, TaskRef(gate(token, turn - window)))
        # Only the turn's last tasks, since a gate keeps what it waits for in memory.
        used = {need for key in keys for need in graph[key].dependencies}
        done: list[Key] = [names.get(key, key) for key in keys if key not in used]
        done += [gate(token, turn - 1)] if turn else []
        tasks[gate(token, turn)] = Task(gate(token, turn), _first, None, *map(TaskRef, done))
    return tasks


def gate(token: str, turn: int) -> Key:
    """Return the key of the task that is done when all turns up to this one are."""
    return f"gate-{token}", turn


def turns(graph: Graph, steps: Iterable[Key]) -> Iterator[list[Key]]:
    """Yield for each step the tasks that it is first to need, itself among them."""
    picks = defaultdict(list)
    for key, node in graph.items():
        if _is_pick(node):
            for source in node.dependencies:
                picks[source].append(key)
    seen: set[Key] = set()
    for step in steps:
        keys = [step]
        for key in keys:
            fresh = [k for k in graph[key].dependencies if k in graph and k not in seen]
            seen.update(fresh, [key])
            keys += fresh
        # A chain's state is picked out at once, or it would keep a whole block alive.
        for key in keys:
            for pick in picks.get(key, ()):
                if pick not in seen and graph[pick].dependencies <= seen:
                    seen.add(pick)
                    keys.append(pick)
        yield keys


def _is_pick(node: GraphNode) -> bool:
    """Tell whether a task only takes one item from another's result."""
    return isinstance(node, Task) and node.func is operator.getitem and type(node.args[1]) is int


def _first(value: object, *_: object) -> object:
    return value
