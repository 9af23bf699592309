"""The order in which a graph's jobs take their turns, and the tasks of each turn.

With a chain for each thread, a few links of one chain run as one task, a bundle. Blocks then
stay with the thread that made them, and the scheduler has far fewer tasks to look after.
"""

from __future__ import annotations

import itertools
import operator
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator
from graphlib import TopologicalSorter
from typing import Any, NamedTuple

from dask.task_spec import DataNode, Task, TaskRef

from sphxr.lazy import pacing
from sphxr.lazy.pacing import Graph, Key
from sphxr.store.blocks import Block, Place

# A turn of at most this many tasks is one link of a chain, and not a reduction over many.
_LINK_TASKS = 24


class Turn(NamedTuple):
    """The `tasks` that stand for `keys`. The one under `key` ends the jobs of `blocks`."""

    key: Key
    blocks: list[Block]
    keys: list[Key]
    tasks: Graph
    is_small: bool


class Turns:
    """Hands out a graph's tasks turn by turn, and knows where earlier turns left their results.

    `is_done(place)` tells a bundle that runs a second time which jobs to skip.
    """

    def __init__(self, graph: Graph, jobs: dict[Key, Block], is_done: Any = None) -> None:
        self.graph, self.jobs, self.is_done = graph, jobs, is_done
        self.chains = _chains(graph, jobs)
        self.shared = _shared(graph, self.chains)
        self.are_small = len(graph) <= _LINK_TASKS * len(jobs)
        self.users = Counter(key for node in graph.values() for key in node.dependencies)
        """How many tasks of later turns need each result."""
        self.homes: dict[Key, Key] = {}
        """The bundle that has such a result."""

    def in_order(self, lanes: Callable[[], int], links: Callable[[], int]) -> Iterator[Turn]:
        """Yield the turns of `lanes()` chains at a time, in bundles of up to `links()`, if any."""
        stretches, ahead = itertools.tee(self._stretches(lanes, links))
        needed = pacing.turns(self.graph, itertools.chain.from_iterable(ahead))
        for jobs in stretches:
            each = [next(needed) for _ in jobs]
            if links() and all(map(self._is_link, each)):
                yield self._bundled(jobs, [key for keys in each for key in keys])
                continue
            for job, keys in zip(jobs, each, strict=True):
                yield Turn(job, [self.jobs[job]], keys, self._tasks(keys), self._is_link(keys))

    def _stretches(self, lanes: Callable[[], int], links: Callable[[], int]) -> Iterator[list[Key]]:
        left = len(self.jobs)
        waiting = deque(map(deque, self.chains))
        active: deque[deque[Key]] = deque()
        while waiting or active:
            # The last chains start together, since a few left over would not fill the lanes.
            while waiting and (len(active) < lanes() or len(waiting) + len(active) < 2 * lanes()):
                active.append(waiting.popleft())
            chain = active.popleft()
            # They shorten towards the end, so that the threads finish together.
            length = max(1, min(self.are_small * links(), len(chain), left // (2 * lanes())))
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
        return Turn(name, [self.jobs[job] for job in jobs], keys, tasks, True)


class _Bundle:
    """Tasks that run as one: `jobs`, and those whose `results` are returned by their keys."""

    def __init__(
        self, tasks: Graph, jobs: dict[Key, Place], results: list[Key], is_done: Any
    ) -> None:
        self.tasks, self.jobs, self.results, self.is_done = tasks, jobs, results, is_done
        self.inputs = list({key for n in tasks.values() for key in n.dependencies} - tasks.keys())

    def __dask_tokenize__(self) -> list[Key]:
        return list(self.jobs)  # unique already; hashing the tasks would be most of the work

    def __call__(self, *given: Any) -> dict[Key, Any]:
        values = dict(zip(self.inputs, given, strict=True))
        jobs = [job for job, at in self.jobs.items() if not (self.is_done and self.is_done(at))]
        order: dict[Key, Any] = {}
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


def _shared(graph: Graph, chains: list[list[Key]]) -> set[Key]:
    """Return the tasks that several chains need."""
    owners: dict[Key, int] = {}
    shared: set[Key] = set()
    for number, chain in enumerate(chains):
        keys = list(chain)
        for key in keys:
            for need in graph.keys() & graph[key].dependencies - shared:
                if need not in owners:
                    owners[need] = number
                    keys.append(need)
                elif owners[need] != number:
                    shared.add(need)
                    keys.append(need)
    return shared
