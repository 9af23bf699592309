"""What the sources do within one step, for a scheme that takes it in substeps.

A step is divided into equal cells, which draw as whole steps do, each with keys of its own. The
first keeps the step's keys, so that a step of one cell has the draws of the other schemes.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sphxr.core.layout import Layout
from sphxr.equations.modes import Decay, Modes
from sphxr.noise.source import Source, Substeps
from sphxr.random.philox import philox
from sphxr.simulate.geography import Scale
from sphxr.simulate.schemes.exact import ExactResponse
from sphxr.transforms.dealiased import ProductGrid

_KEYS_AT_ONCE = 64
_SLACK = 1e-9  # rounding in the times must not split an interval


@dataclass(frozen=True, eq=False)
class Series:
    """Values that are linear between `times`, which count from the step's beginning."""

    times: np.ndarray
    values: Callable[[int], np.ndarray]

    def at(self, time: float) -> np.ndarray:
        if not self.times.size:
            return self.values(0)
        after = min(max(int(self.times.searchsorted(time)), 1), self.times.size - 1)
        early, late = self.times[after - 1 : after + 1]
        share = (time - early) / (late - early)
        return (1 - share) * self.values(after - 1) + share * self.values(after)


@dataclass(frozen=True, eq=False)
class Push:
    """A forcing that is on from the time `onset` of the step."""

    rates: Series
    onset: float
    scale: Scale | None = None


def pieces(pushes: Sequence[Push], start: float, h: float) -> Iterator[tuple[Any, ...]]:
    """Split an interval where forcing bends. Yield offsets, lengths, first values and changes."""
    if not pushes:
        return
    bends = np.concatenate([np.append(push.rates.times, push.onset) for push in pushes]) - start
    inside = np.unique(bends[(bends > _SLACK * h) & (bends < h - _SLACK * h)])
    for early, late in itertools.pairwise([0.0, *inside, h]):
        on = [push.rates for push in pushes if push.onset < start + (early + late) / 2]
        if on:
            first, last = (sum(rates.at(start + t) for rates in on) for t in (early, late))
            yield early, late - early, first, last - first


class _Response(ExactResponse):
    """A cell's response, whose tables serve every cell of its length."""

    @functools.cached_property
    def _tables(self) -> tuple[np.ndarray, Substeps]:
        return super().steady(), super().substeps()

    def steady(self) -> np.ndarray:
        return self._tables[0]

    def substeps(self) -> Substeps:
        return self._tables[1]


class _Increment(_Response):
    """No equation: the increment of the source itself."""

    def substeps(self) -> Substeps:
        unit = np.ones((1, self.layout.lmax + 1, 1, 1))
        one, none = np.ones(1, np.int64), np.zeros(1)
        return Substeps(one, self.active, one, none, np.empty((1, 0)), unit)


def _response(layout: Layout, modes: Modes | None, active: float) -> ExactResponse:
    lengths, numbers = np.array([active]), np.zeros(1, np.int64)
    if modes is not None:
        return _Response(layout, numbers, lengths, lengths, modes)
    ones = np.ones(layout.lmax + 1)
    return _Increment(layout, numbers, lengths, lengths, Decay(0 * ones, ones))


class Responses:
    """Responses of `modes`, or without them increments. They are reused in place, by one task."""

    def __init__(self, layout: Layout, modes: Modes | None = None) -> None:
        self.layout = layout
        self._of_length = functools.lru_cache(16)(functools.partial(_response, layout, modes))

    def __call__(self, number: int, active: float) -> ExactResponse:
        response = self._of_length(active)
        response.numbers[0] = number
        return response


@dataclass(eq=False)
class Draws:
    """One random source, in the cells of the step of that `number`."""

    source: Source
    scale: Scale | None
    keys: np.ndarray
    number: int
    width: float
    onset: float
    increments: Responses
    _batch: tuple[int, np.ndarray] | None = None

    @functools.cached_property
    def twin(self) -> Draws:
        """The same source with independent draws."""
        return dataclasses.replace(self, keys=_folded(self.keys, 1, 0), _batch=None)

    def active(self, cell: int) -> float:
        """Return for how long the source is on, up to the cell's end."""
        if self.onset <= cell * self.width:
            return self.width
        return max(0.0, (cell + 1) * self.width - self.onset)

    def add_to(self, states: np.ndarray, cell: int, responses: Responses) -> None:
        """Add a cell's effect to `states`: (rows, k, size)."""
        if active := self.active(cell):
            self.source.add_to(states[None], responses(self.number, active), self._keys_of(cell))

    def increment(self, cells: Sequence[int]) -> np.ndarray:
        """Return ΔL over `cells`, before it is scaled: (rows, size)."""
        total = np.zeros((self.keys.size, 1, self.increments.layout.size))
        for cell in cells:
            self.add_to(total, cell, self.increments)
        return total[:, 0]

    def scaled_increment(self, cells: Sequence[int], grid: ProductGrid) -> np.ndarray:
        """Return ΔL over `cells`, times any map."""
        total = self.increment(cells)
        return grid.weighted(total, self.scale.weights) if self.scale else total

    def _keys_of(self, cell: int) -> np.ndarray:
        if cell == 0:
            return self.keys
        batch, index = divmod(cell, _KEYS_AT_ONCE)
        if self._batch is None or self._batch[0] != batch:
            cells = np.arange(cell - index, cell - index + _KEYS_AT_ONCE)
            self._batch = batch, _folded(self.keys[None], 0, cells[:, None])
        return self._batch[1][index]


def _folded(keys: np.ndarray, position: int, substep: Any) -> np.ndarray:
    """Return new keys. No draw has the last slot, so they are independent of all draws."""
    counter = (np.asarray(word, np.uint64)[()] for word in (position, 0, substep, 2**32 - 1))
    return philox(keys, *counter)[0]


@dataclass(frozen=True, eq=False)
class Additive:
    """The sources of one step that do not depend on the solution. A cell is `width` long."""

    width: float
    draws: Sequence[Draws]
    pushes: Sequence[Push]
