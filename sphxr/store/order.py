"""The order in which blocks are made, which is what bounds memory.

A run is a chain of tasks along time for each chunk of members. Dask would let a chain
run ahead of a slower writer. Here the writes are put in order, a few chains at a time,
and every other task belongs to the first write that needs it. A scheduler is then given
only the tasks of the next few writes.
"""

from __future__ import annotations

import operator
import uuid
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import dask.array as da
from dask._task_spec import convert_legacy_graph
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef
from dask.utils import ensure_dict

from sphxr.store.blocks import Block

Job = Callable[..., None]
Key = Any


_CARRIED_PER_SLOT = 4


class Step(NamedTuple):
    """A write, and the tasks that it is first to need, itself among them.

    `slots` is its share of the window: more than one if it advances many chains, as a
    reduction over members does, and so keeps many threads busy by itself.
    """

    write: Key
    keys: list[Key]
    slots: int


class Plan:
    """One graph with a task `job(place, values)` for each lazy block."""

    def __init__(self, blocks: Sequence[Block], job: Job, label: str) -> None:
        arrays = {block.data.name: block.data for block in blocks}
        sources = [(block.data.name, *block.position) for block in blocks]  # type: ignore[misc]
        # Optimised together, so that variables share the tasks they have in common.
        merged = HighLevelGraph.merge(*(array.dask for array in arrays.values()))
        self.graph = convert_legacy_graph(ensure_dict(da.optimize(merged, sources)))
        self.users = Counter(key for node in self.graph.values() for key in node.dependencies)
        self.users.update(sources)

        name = f"{label}-{uuid.uuid4().hex}"
        self.blocks = {(name, k): block for k, block in enumerate(blocks)}
        for (key, block), source in zip(self.blocks.items(), sources, strict=True):
            self.graph[key] = self._fused(Task(key, job, block.place, TaskRef(source)))

    def steps(self, lanes: Callable[[], int]) -> Iterator[Step]:
        """Yield the writes in order, from as many chains at a time as `lanes()` says."""
        waiting = deque(self._chains())
        active: deque[deque[Key]] = deque()
        seen: set[Key] = set()
        picks = self._picks()
        carried: set[Key] = set()
        while waiting or active:
            while waiting and len(active) < lanes():
                active.append(deque(waiting.popleft()))
            chain = active.popleft()
            write = chain.popleft()
            if chain:
                active.append(chain)
            keys, known = self._ancestors(write, seen)
            # A chain's state is picked out at once, or it would keep a whole block alive.
            for key in keys:
                for pick in picks.get(key, ()):
                    if pick not in seen and self.graph[pick].dependencies <= seen:
                        seen.add(pick)
                        carried.add(pick)
                        keys.append(pick)
            yield Step(write, keys, max(1, len(carried.intersection(known)) // _CARRIED_PER_SLOT))

    def _picks(self) -> dict[Key, list[Key]]:
        """Return, for each task, those that only take an item from its result, or note it."""
        picks: dict[Key, list[Key]] = {}
        for key, node in self.graph.items():
            getter = getattr(node, "func", None) is operator.getitem
            if (getter and isinstance(node.args[1], int)) or "sphxr-receipt-" in str(key):
                for source in node.dependencies:
                    picks.setdefault(source, []).append(key)
        return picks

    def _fused(self, task: Task) -> Task:
        """Take in the tasks that lead only here: the block then never leaves its thread."""
        line = [task]
        while len(line[0].dependencies) == 1:
            (key,) = line[0].dependencies
            node = self.graph.get(key)
            if node is None or self.users[key] > 1 or isinstance(node, DataNode):
                break
            if node.block_fusion:  # a scheduler needs to see this task
                break
            line.insert(0, self.graph.pop(key))
        inputs = tuple(line[0].dependencies)
        return Task(task.key, Line(line, inputs), *map(TaskRef, inputs))

    def _ancestors(self, write: Key, seen: Any) -> tuple[list[Key], list[Key]]:
        """Return the tasks behind `write` that are new, and the known ones they lean on."""
        new, known = [write], []
        for key in new:
            for needed in self.graph[key].dependencies:
                if needed in seen:
                    known.append(needed)
                elif needed in self.graph:  # otherwise it is already on the cluster
                    seen.add(needed)
                    new.append(needed)
        return new, known

    def _chains(self) -> list[list[Key]]:
        """Group the writes into series along time that can be made one after another."""
        starts = {key: _starts(block) for key, block in self.blocks.items()}
        common = set.intersection(*(set(start) for start in starts.values())) - {"time"}
        dims = [dim for dim in next(iter(starts.values())) if dim in common]
        series: dict[tuple[int, ...], list[Key]] = {}
        for key in sorted(starts, key=lambda key: starts[key].get("time", 0)):
            series.setdefault(tuple(starts[key][dim] for dim in dims), []).append(key)

        # Series that draw on the same tasks all along (after a rechunk, say) advance as
        # one. Apart, the first would leave all its blocks waiting for the second.
        leader: dict[Any, Any] = {}

        def lead(label: Any) -> Any:
            while leader[label] != label:
                leader[label] = leader[leader[label]]
                label = leader[label]
            return label

        seen: set[Key] = set()
        later: dict[Key, Any] = {}
        for label in sorted(series):
            leader[label] = label
            first = starts[series[label][0]].get("time")
            for write in series[label]:
                new, known = self._ancestors(write, seen)
                for other in {later[key] for key in known if key in later}:
                    leader[lead(label)] = lead(other)
                if starts[write].get("time") != first:
                    later.update(dict.fromkeys(new, label))
        chains: dict[Any, list[Key]] = {}
        for label in sorted(series):
            chains.setdefault(lead(label), []).extend(series[label])
        return [sorted(c, key=lambda key: starts[key].get("time", 0)) for c in chains.values()]


def _starts(block: Block) -> dict[str, int]:
    array, index = block.place.array, block.place.index
    return {dim: k * size for dim, k, size in zip(array.dims, index, array.chunks, strict=True)}


class Line:
    """Tasks that run one after another, each on the result of the one before.

    Arguments past `inputs` are ignored: they only make the line wait.
    """

    def __init__(self, nodes: list[Any], inputs: tuple[Key, ...]) -> None:
        self.nodes = nodes
        self.inputs = inputs

    def __call__(self, *arguments: Any) -> Any:
        values = dict(zip(self.inputs, arguments, strict=False))
        for node in self.nodes:
            values = {node.key: node(values)}
        return values.popitem()[1]
