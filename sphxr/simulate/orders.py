"""The orders in which the links of a run can be taken, and what each keeps waiting.

Dask follows one chain to its end before it starts the next. Whatever combines members then
waits, for every time, until the last member is done. Going time by time holds a state for every
member instead. Between the two lie bands of members that advance together.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from sphxr.simulate.sums import SUM, Key, name_of

STATE = "sphxr-state-"
"""How the keys of states begin: they are (name, time, *rows), and only links use them."""
RECEIPT = "sphxr-receipt-"
"""How the keys begin that note that a link's block has been picked."""
DRAW = "sphxr-draw-"
"""In the names of the tasks that independent fields start from, also once they are fused."""

# Numbers of chains that advance together, besides all. A reduction combines four at a time.
_BANDS = (1, 4, 16)
_NONE = -1
_MANY = -2


class Link(NamedTuple):
    """Where a link lies. Chains are numbered as the results first ask for them."""

    time: int
    chain: int


class Tasks:
    """A graph with its tasks numbered, each after those it needs."""

    def __init__(self, needs: Mapping[Key, Collection[Key]]) -> None:
        self.number = _depth_first(needs)
        self.needs = [[self.number[need] for need in needs[key]] for key in self.number]
        self.kinds: dict[str, int] = {}
        self.kind = [self.kinds.setdefault(_kind(key), len(self.kinds)) for key in self.number]
        chains: dict[Key, int] = {}
        states = {
            number: Link(key[1], chains.setdefault((key[0], *key[2:]), len(chains)))
            for key, number in self.number.items()
            if name_of(key).startswith(STATE)
        }
        if not states:  # each block of independent fields then counts as a link of one chain
            draws = (n for key, n in self.number.items() if DRAW in name_of(key))
            states = dict.fromkeys(draws, Link(0, 0))
        self.chains = max(1, len(chains))
        self.links = {
            number: states[need]
            for number, inputs in enumerate(self.needs)
            for need in inputs
            if need in states
        }

    def order_matters(self) -> bool:
        """Tell whether there is a running sum, or chains meet before the result is gathered."""
        origins: list[int] = []
        meetings = 0
        for number, inputs in enumerate(self.needs):
            found = {origins[need] for need in inputs} - {_NONE}
            if number in self.links:
                found.add(self.links[number].chain)
            meetings += len(found) > 1 and _MANY not in found
            origins.append(_MANY if len(found) > 1 else next(iter(found), _NONE))
        return meetings > 1 or SUM in self.kinds


class Order:
    """A turn for every task, from a sequence of the links.

    A task's turn is that of the last link it needs, so a block is used up before the next is
    made. A task that needs no link has the turn of the first task that needs it.
    """

    def __init__(self, tasks: Tasks, links: Iterable[int]) -> None:
        self.end = len(tasks.links)
        turns = [_NONE] * len(tasks.needs)
        for turn, link in enumerate(links):
            turns[link] = turn
        for number, inputs in enumerate(tasks.needs):
            turns[number] = max([turns[number], *(turns[need] for need in inputs)])
        free = [turn == _NONE for turn in turns]
        self.turns = turns = [self.end if turn == _NONE else turn for turn in turns]
        last_use = [_NONE] * len(turns)
        for number in reversed(range(len(turns))):
            for need in tasks.needs[number]:
                last_use[need] = max(last_use[need], turns[number])
                if free[need]:
                    turns[need] = min(turns[need], turns[number])
        table = np.array([turns, last_use, tasks.kind])
        # The results that wait for a later turn.
        self.made, self.used, self.kind = table[:, table[1] > table[0]]

    def held(self, sizes: np.ndarray) -> np.ndarray:
        """Return the bytes that wait after each turn, given the size of each kind of result."""
        made, used = (
            np.bincount(turns, sizes[self.kind], self.end + 1) for turns in (self.made, self.used)
        )
        return np.cumsum(made - used)


def candidates(tasks: Tasks) -> list[Order]:
    """Return the orders to choose from, starting with Dask's own: one chain at a time."""
    links = tasks.links
    bands = [*(band for band in _BANDS if band < tasks.chains), tasks.chains]
    # Within a band, links go as the results ask for them. That fails if they ask backwards.
    sequences = [sorted(links, key=lambda k: links[k].chain // band) for band in bands]
    sequences.append(sorted(links, key=links.__getitem__))
    return [Order(tasks, each) for each in dict.fromkeys(map(tuple, sequences))]


def _depth_first(needs: Mapping[Key, Collection[Key]]) -> dict[Key, int]:
    """Number the tasks as the results ask for them, block after block."""
    number: dict[Key, int] = {}
    results = set(needs).difference(*needs.values())
    stack = [(key, False) for key in sorted(results, key=_position, reverse=True)]
    while stack:
        key, has_inputs = stack.pop()
        if has_inputs:
            number[key] = len(number)
        elif key not in number:
            stack.append((key, True))
            stack.extend((need, False) for need in sorted(needs[key], key=_position, reverse=True))
    return number


def _position(key: Key) -> tuple[bool, list[int], str]:
    """Sort by block, but a running sum before the block that is added to it."""
    index = [part for part in key if isinstance(part, int)] if isinstance(key, tuple) else []
    name = name_of(key)
    return not name.startswith(SUM), index, name


def _kind(key: Key) -> str:
    """Name the results of one size. The states of runs that are joined together count as one."""
    name = name_of(key)
    return next((start for start in (STATE, SUM) if name.startswith(start)), name)
