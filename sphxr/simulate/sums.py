"""Running sums in place of Dask's deep reduction trees.

A tree keeps up to four partial sums on each level, and gains a level for four times the
members. A run makes all its times for a few members before it takes the next, so those sums
are alive for every time at once. A running sum needs one in all. Its terms keep their order for
any number of threads, so the result differs from the tree's by a rounding that is repeatable.

Anything that is not recognised is left as it is.
"""

from __future__ import annotations

import re
from typing import Any

from dask.task_spec import Alias, List, Task, TaskRef

Key = Any
Graph = dict[Key, Any]

SUM = "sphxr-sum-"

# Dask's own reductions: it does not matter how their terms are grouped.
_PARTIAL = re.compile(
    r"(sum|prod|any|all|var|chunk_(min|max)|_nan(min|max)_skip|(mean|moment|arg)_combine)-partial-"
)
_FINAL = re.compile(r"\w+-aggregate-")
# Trees of up to two levels are small, and keep the last bits that they give on a cluster.
_MOST_IN_TREE = 16
# Short sums come first, so that most additions run in parallel.
_SHORT = 4
# Their totals are cut into stretches: Dask's time to order a sum grows as its length squared.
_LONG = 256


def name_of(key: Key) -> str:
    """Return the part of a key that the tasks of one array share."""
    return str(key[0] if isinstance(key, tuple) and key else key)


def keep_running_sums(graph: Graph) -> bool:
    """Rewrite the deep trees in `graph`, and tell whether there were any.

    Tasks that are no longer needed stay, since a scheduler starts from the results.
    """
    before = len(graph)
    for key, node in list(graph.items()):
        final, *rest = _line(node)
        tops = _inputs(final, _FINAL)
        terms = [term for top in tops for term in _terms(graph, top)]
        if len(terms) <= _MOST_IN_TREE or not (first := _partial(graph, tops[0])):
            continue
        total = _add_up(graph, first.func, terms, final.key)
        graph[key] = Task.fuse(Task(final.key, final.func, List(TaskRef(total))), *rest, key=key)
    return len(graph) > before


def _add_up(graph: Graph, combine: Any, terms: list[Key], final: Key, level: int = 0) -> Key:
    """Add tasks that combine `terms` one after another, and return the key of the last."""
    name, *index = final
    totals = []
    for position, term in enumerate(terms):
        if position % (_LONG if level else _SHORT) == 0:
            totals.append(term)
            continue
        key = (f"{SUM}{level}-{name}", *index, position)
        graph[key] = Task(key, combine, List(TaskRef(totals[-1]), TaskRef(term)))
        totals[-1] = key
    return totals[0] if len(totals) == 1 else _add_up(graph, combine, totals, final, level + 1)


def _terms(graph: Graph, key: Key) -> list[Key]:
    """Return the results for single blocks that add up to `key`, in order."""
    parts = _inputs(_partial(graph, key), _PARTIAL)
    return [term for part in parts for term in _terms(graph, part)] or [key]


def _partial(graph: Graph, key: Key) -> Any:
    """Return the task behind `key`, if all it does is combine parts of a reduction."""
    node = graph.get(key)
    line = _line(graph.get(node.target) if isinstance(node, Alias) else node)
    return line[0] if all(_inputs(task, _PARTIAL) for task in line) else None


def _line(node: Any) -> list[Any]:
    """Return the tasks that Dask has fused into `node`, first to last."""
    if getattr(getattr(node, "func", None), "__name__", None) == "_execute_subgraph":
        tasks = list(node.args[0].values())
        if tasks[0].dependencies == node.dependencies:
            return tasks
    return [node]


def _inputs(node: Any, kind: re.Pattern[str]) -> list[Key]:
    """Return the keys that `node` reduces along one axis, if it is a task of that kind."""
    if not isinstance(node, Task) or not isinstance(node.key, tuple):
        return []
    if not kind.match(name_of(node.key)) or len(node.args) != 1 or node.kwargs:
        return []
    items = getattr(node.args[0], "args", ())
    if not all(isinstance(item, Alias | TaskRef) for item in items):
        return []
    return [item.target if isinstance(item, Alias) else item.key for item in items]
