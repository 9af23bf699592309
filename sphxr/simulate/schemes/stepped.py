"""Substeps of an exponential integrator, for any equation without memory."""

from __future__ import annotations

import copy
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from sphxr.core.knots import Knots
from sphxr.equations.advection import Transport
from sphxr.equations.base import modes_of
from sphxr.equations.modes import Modes
from sphxr.equations.terms import Tendency
from sphxr.lazy import threads
from sphxr.simulate.geography import Geography, Scale
from sphxr.simulate.schemes.base import InitialValueProblem, Scheme
from sphxr.simulate.schemes.blow_up import Watch
from sphxr.simulate.schemes.diagonal import Diagonal
from sphxr.simulate.schemes.eigenbasis import Eigenbasis, Factors, factorised
from sphxr.simulate.schemes.euler import substep_counts
from sphxr.simulate.schemes.implicit import Implicit
from sphxr.simulate.schemes.integrators import INTEGRATORS
from sphxr.simulate.schemes.sources import Additive, Draws, Push, Responses, Series
from sphxr.transforms.dealiased import Fields, ProductGrid

_THREADED_VALUES = 2**16  # coefficients in a block, from which threads pay
_MAX_FACTORISED = 63  # the lmax up to which maps are kept exact; a seed's values depend on it

State = tuple[np.ndarray, Any]
"""The solution, and the last value of a stored path."""


class LinearFlow(Protocol):
    """The linear part of an equation. States are (rows, k, size), and forcing is (rows, size)."""

    def jump(self, kicks: np.ndarray) -> np.ndarray:
        """Return the change of the state when L jumps by `kicks`."""

    def flow(
        self, u: np.ndarray, sources: Additive, cells: range, *terms: np.ndarray
    ) -> np.ndarray:
        """Return a new state at the end of `cells`, as `Substep.flow` describes."""


class SteppedScheme(Scheme):
    """Equal substeps between the output times, none longer than dt. They are never stored.

    Its last input is each row's number for `watch`. The noise is drawn in `cells` parts of each
    step, by default as few as the integrator needs; runs with equal cells share their noise.
    """

    def __init__(
        self,
        ivp: InitialValueProblem,
        method: str,
        dt: float | None,
        watch: Watch,
        has_path: bool = False,
        cells: int | None = None,
    ) -> None:
        self.layout, self.sources, self.steps = ivp.layout, ivp.sources, ivp.steps
        self.method, self.watch, self.knots = method, watch, dict(ivp.knots)
        self.geography = ivp.geography or Geography(
            ProductGrid(self.layout), None, (None,) * len(self.sources), (), None, ()
        )
        self.has_path = has_path
        self.counts = substep_counts(self.steps.lengths, dt)
        self.cells = self.counts * INTEGRATORS[method].parts
        if cells is not None:
            self.cells = np.full_like(self.counts, cells)
        self.modes: Modes | None = None
        self.factors: Factors | None = None
        if self.geography.medium is None:
            self.modes = modes_of(ivp.equation, self.layout.degrees, self.layout.dimension)
            self.size, self.is_complex = self.modes.size, self.modes.is_complex
        # Transforms are fastest on 8 rows at a time, and more blocks keep more cores busy.
        self.effort = float(np.clip(2**17 / self.layout.size, 1, 8))

    def prepared(self) -> SteppedScheme:
        medium = self.geography.medium
        if medium is None or self.layout.lmax > _MAX_FACTORISED or medium.is_graded:
            return self
        ready = copy.copy(self)
        ready.factors = factorised(medium)
        return ready

    def linear_flow(self, grid: ProductGrid) -> LinearFlow:
        """Return the linear part for one task."""
        if self.factors is not None:
            return Eigenbasis(self.factors, grid)
        if (medium := self.geography.medium) is not None:
            return Implicit(dataclasses.replace(medium, grid=grid), INTEGRATORS[self.method].order)
        assert self.modes is not None
        return Diagonal(self.modes, grid)

    def start(self, initial: np.ndarray) -> State:
        return initial, None

    def advance(
        self, state: State, span: slice, inputs: Sequence[np.ndarray]
    ) -> tuple[State, np.ndarray]:
        (u, before), integrator = state, INTEGRATORS[self.method]
        block = np.empty((span.stop - span.start, *u.shape))
        grid = dataclasses.replace(self.geography.grid, is_threaded=u.size >= _THREADED_VALUES)
        # What overflows is reported by `watch`.
        with threads.share(False), np.errstate(all="ignore"):
            link = _Link(self, grid, span, inputs)
            for values, step in zip(block, range(span.start, span.stop), strict=True):
                path = inputs[-2][step - span.start] if self.has_path else None
                for substep in link.substeps(step, None if before is None else path - before):
                    u = integrator.advance(substep, u)
                    self.watch.check(u, inputs[-1], step, substep.end, substep.length)
                values[...], before = u, path
        return (u, before if before is None else before.copy()), block


class _Link:
    """The work of one task: the steps in `span`, for one block of rows."""

    def __init__(
        self, scheme: SteppedScheme, grid: ProductGrid, span: slice, inputs: Sequence[np.ndarray]
    ) -> None:
        self.scheme, self.grid, self.span, self.inputs = scheme, grid, span, inputs
        geography = scheme.geography
        self.linear = scheme.linear_flow(grid)
        self.increments = Responses(scheme.layout)
        self.tendencies: list[Tendency] = list(geography.nonlinear)
        if geography.winds is not None:
            self.tendencies.append(Transport(geography.winds))
        self.winds = [
            (knots, functools.lru_cache(3)(lambda i, packed=packed: grid.winds(packed[i])))
            for knots, packed in zip(
                geography.changing_winds, inputs[len(scheme.sources) :], strict=False
            )
        ]

    def substeps(self, step: int, increment: np.ndarray | None) -> Iterator[_Substep]:
        """Yield the substeps of a step, over which a stored path gains `increment`."""
        scheme, steps = self.scheme, self.scheme.steps
        length, cells = float(steps.lengths[step]), int(scheme.cells[step])
        if not length:
            return
        sources: list[Draws | Push] = []
        if increment is not None:
            sources.append(Push(Series(np.empty(0), lambda _: increment / length), 0.0))
        for index, (source, scale) in enumerate(
            zip(scheme.sources, scheme.geography.scales, strict=True)
        ):
            given, active = self.inputs[index], float(steps.active[index, step])
            if not active:
                continue
            if given.dtype == np.uint64:
                where = int(steps.numbers[step]), length / cells, length - active
                sources.append(Draws(source, scale, given, *where, self.increments))
            else:
                knots = scheme.knots.get(index)
                values = (given if knots else given[None]).__getitem__
                sources.append(Push(self._series(knots, values, step), length - active, scale))

        scaled = [source for source in sources if source.scale and source.scale.functions]
        additive = Additive(
            length / cells,
            [source for source in sources if isinstance(source, Draws) and source not in scaled],
            [source for source in sources if isinstance(source, Push) and source not in scaled],
        )
        winds = [self._series(knots, values, step) for knots, values in self.winds]
        each = cells // int(scheme.counts[step])
        for first in range(0, cells, each):
            yield _Substep(self, additive, scaled, winds, range(first, first + each))

    def _series(self, knots: Knots | None, values: Callable[..., Any], step: int) -> Series:
        if knots is None:
            return Series(np.empty(0), values)
        return Series(knots.times[knots.window(self.span)] - knots.edges[step], values)


@dataclass(eq=False)
class _Substep:
    """A `Substep` that consists of `cells`."""

    link: _Link
    additive: Additive
    scaled: Sequence[Draws | Push]
    """The sources that depend on the solution."""
    winds: Sequence[Series]
    cells: range
    latest: tuple[np.ndarray, Fields] | None = None

    @property
    def length(self) -> float:
        return self.additive.width * len(self.cells)

    @property
    def end(self) -> float:
        return self.additive.width * self.cells.stop

    def tendency(self, u: np.ndarray, time: float) -> np.ndarray:
        now, fields = self.end - (1 - time) * self.length, self._fields(u)
        products = [tendency(fields) for tendency in self.link.tendencies]
        if self.winds:
            products.append(
                Transport(functools.reduce(np.add, (v.at(now) for v in self.winds)))(fields)
            )
        for push in self.scaled:
            if isinstance(push, Push):
                share = np.clip((self.end - push.onset) / self.length, 0, 1)
                products.append(self._times(push.scale, fields, share * push.rates.at(now)))
        return self._projected(products) if products else np.zeros((1, 1))

    def kicked(self, u: np.ndarray) -> np.ndarray:
        products = [
            self._times(draws.scale, self._fields(u), draws.increment(self.cells))
            for draws in self.scaled
            if isinstance(draws, Draws)
        ]
        return u + self.link.linear.jump(self._projected(products)) if products else u

    def flow(self, u: np.ndarray, start: float, end: float, *terms: np.ndarray) -> np.ndarray:
        cells = self.cells[int(start * len(self.cells)) : int(end * len(self.cells))]
        return self.link.linear.flow(u, self.additive, cells, *terms)

    def _fields(self, u: np.ndarray) -> Fields:
        """Return the first component, which the terms and the noises may share."""
        if self.latest is None or self.latest[0] is not u:
            modes = u[:, 0] + 1j * u[:, 1] if self.link.scheme.is_complex else u[:, 0]
            is_shared = bool(self.scaled) or len(self.link.scheme.geography.nonlinear) > 1
            self.latest = u, Fields(self.link.grid, modes, is_shared)
        return self.latest[1]

    def _times(self, scale: Scale | None, fields: Fields, modes: np.ndarray) -> np.ndarray:
        assert scale is not None
        factors = [function(fields.values) for function in scale.functions]
        factors += [] if scale.weights is None else [scale.weights]
        return functools.reduce(np.multiply, factors, self.link.grid.synthesise(modes))

    def _projected(self, products: list[np.ndarray]) -> np.ndarray:
        return self.link.grid.analyse(functools.reduce(np.add, products))
