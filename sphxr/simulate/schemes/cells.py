"""What the sources do within one step, for a scheme that takes it in substeps.

A step is divided into equal cells, which draw as whole steps do, each with keys of its own. The
first keeps the step's keys, so that a step of one cell has the draws of the other schemes.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial, reduce

import numpy as np
from numpy.typing import ArrayLike

from sphxr.core.layout import Layout
from sphxr.equations.terms import at_input
from sphxr.linear.by_degree import ByDegree
from sphxr.linear.euler import increments
from sphxr.linear.knots import Interpolant
from sphxr.linear.system import Response, Span
from sphxr.noise.source import Scale, Source
from sphxr.random.philox import philox
from sphxr.transforms.dealiased import ProductGrid

_KEYS_AT_ONCE = 64
_SLACK = 1e-9  # rounding in the times must not split an interval


@dataclass(frozen=True, eq=False)
class StepForcing:
    """A forcing that is on from the time `onset` of the step."""

    rates: Interpolant
    onset: float
    input: int
    scale: Scale | None = None


class Responses:
    """A cell's responses of `system`, or without one increments. One task reuses them in place."""

    def __init__(self, layout: Layout, system: ByDegree | None = None) -> None:
        self.layout = layout
        self._of_length = lru_cache(32)(partial(_response, layout, system))

    def __call__(self, number: int, active: float, input: int) -> Response:
        response = self._of_length(active, input)
        response.span.numbers[0] = number
        return response


def _response(layout: Layout, system: ByDegree | None, active: float, input: int) -> Response:
    span = Span(layout, np.zeros(1, np.int64), np.array([active]), np.array([active]))
    return increments(span) if system is None else system.fed(input).response(0, span)


@dataclass(eq=False)
class Draws:
    """One random source, in the cells of the step of that `number`."""

    source: Source
    input: int
    keys: np.ndarray
    number: int
    width: float
    onset: float
    increments: Responses
    _batch: tuple[int, np.ndarray] | None = None

    @cached_property
    def twin(self) -> Draws:
        """The same source with independent draws."""
        return replace(self, keys=_folded(self.keys, 1, 0), _batch=None)

    def active(self, cell: int) -> float:
        """Return for how long the source is on, up to the cell's end."""
        if self.onset <= cell * self.width:
            return self.width
        return max(0.0, (cell + 1) * self.width - self.onset)

    def add_to(self, states: np.ndarray, cell: int, responses: Responses) -> None:
        """Add a cell's effect to `states`: (rows, k, size)."""
        if active := self.active(cell):
            response = responses(self.number, active, self.input)
            self.source.add_to(states[None], response, self._keys_of(cell))

    def increment(self, cells: Sequence[int]) -> np.ndarray:
        """Return ΔL over `cells`, before it is scaled: (rows, size)."""
        total = np.zeros((self.keys.size, 1, self.increments.layout.size))
        for cell in cells:
            self.add_to(total, cell, self.increments)
        return total[:, 0]

    def scaled_increment(self, cells: Sequence[int], grid: ProductGrid) -> np.ndarray:
        """Return ΔL over `cells`, times any map."""
        total, scale = self.increment(cells), self.source.scale
        return total if scale is None else grid.weighted(total, scale.weights)

    def _keys_of(self, cell: int) -> np.ndarray:
        if cell == 0:
            return self.keys
        batch, index = divmod(cell, _KEYS_AT_ONCE)
        if self._batch is None or self._batch[0] != batch:
            cells = np.arange(cell - index, cell - index + _KEYS_AT_ONCE)
            self._batch = batch, _folded(self.keys[None], 0, cells[:, None])
        return self._batch[1][index]


def _folded(keys: np.ndarray, position: int, substep: ArrayLike) -> np.ndarray:
    """Return new keys. No draw has the last slot, so they are independent of all draws."""
    counter = (np.asarray(word, np.uint64)[()] for word in (position, 0, substep, 2**32 - 1))
    return philox(keys, *counter)[0]


@dataclass(frozen=True, eq=False)
class Additive:
    """The sources of one step that do not depend on the solution. A cell is `width` long."""

    width: float
    inputs: int
    draws: Sequence[Draws]
    forcings: Sequence[StepForcing]

    @cached_property
    def by_input(self) -> list[Additive]:
        """The sources of each input, as those of a system of its own."""
        return [
            Additive(
                self.width,
                1,
                [replace(draws, input=0) for draws in self.draws if draws.input == input],
                [replace(forcing, input=0) for forcing in self.forcings if forcing.input == input],
            )
            for input in range(self.inputs)
        ]

    def pieces(self, cells: range) -> Iterator[tuple[float, float, np.ndarray, np.ndarray]]:
        """Split cells where forcing bends. Yield offsets, lengths, first values and changes."""
        if not self.forcings:
            return
        start, h = self.width * cells[0], self.width * len(cells)
        bends = np.concatenate([np.append(x.rates.times, x.onset) for x in self.forcings]) - start
        inside = np.unique(bends[(bends > _SLACK * h) & (bends < h - _SLACK * h)])
        for early, late in itertools.pairwise([0.0, *inside, h]):
            if on := [x for x in self.forcings if x.onset < start + (early + late) / 2]:
                first, last = (self._total(on, start + time) for time in (early, late))
                yield early, late - early, first, last - first

    def _total(self, on: Sequence[StepForcing], time: float) -> np.ndarray:
        return reduce(np.add, (at_input(x.rates.at(time), x.input, self.inputs) for x in on))
