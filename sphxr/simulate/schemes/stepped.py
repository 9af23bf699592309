"""Exponential integrators for du = (D u + N(u)) dt + dL: any equation without memory.

An integrator asks only for the linear flow and for the tendency N, and knows no physics.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial, reduce
from typing import NamedTuple, Protocol, Self

import numpy as np

from sphxr.equations.heat import Medium
from sphxr.equations.terms import Breakdown, Fields, Rates, Tendency, at_input, top_speed
from sphxr.labels import times as clock
from sphxr.labels.timeline import Timeline
from sphxr.lazy import schedulers, threads
from sphxr.linear.dense import DenseSystem
from sphxr.linear.euler import substep_counts
from sphxr.linear.knots import Interpolant
from sphxr.noise.source import Scale
from sphxr.simulate.discretisation import Discretisation
from sphxr.simulate.ensemble import Ensemble
from sphxr.simulate.graph import Inputs, Scheme
from sphxr.simulate.problem import InitialValueProblem
from sphxr.simulate.schemes.cells import Additive, Draws, Responses, StepForcing
from sphxr.simulate.schemes.flows import DegreeFlow, DenseFlow, ImplicitFlow, LinearFlow, SideBySide
from sphxr.transforms.dealiased import ProductGrid

_THREADED_VALUES = 2**16  # coefficients in a block, from which threads pay

_MAX_FACTORISED = 64**2  # real numbers up to which maps are kept exact; seeds depend on it

_BETWEEN_SPEEDS = 8  # substeps between two looks at a flow's own winds, which are not free


class Substep(Protocol):
    """The equation on one substep, whose time runs from 0 to 1."""

    def tendency(self, u: np.ndarray, time: float) -> np.ndarray:
        """Return N(u)."""

    def kicked(self, u: np.ndarray) -> np.ndarray:
        """Return u plus the substep's increments of the noises that depend on u."""

    def flow(self, u: np.ndarray, start: float, end: float, *terms: np.ndarray) -> np.ndarray:
        """Solve the linear equation from `start` to `end`, with its additive noise.

        In N's place stands the polynomial with these `terms` in a time from 0 to 1.
        """


def euler(step: Substep, u: np.ndarray) -> np.ndarray:
    """Hold N at its first value."""
    first = step.tendency(u, 0)
    return step.flow(step.kicked(u), 0, 1, first)


def rk4(step: Substep, u: np.ndarray) -> np.ndarray:
    """Fit a parabola to N, by the stages of Cox and Matthews (2002)."""
    first = step.tendency(u, 0)
    u = step.kicked(u)
    halfway = step.flow(u, 0, 0.5, first)
    second = step.tendency(halfway, 0.5)
    third = step.tendency(step.flow(u, 0, 0.5, second), 0.5)
    last = step.tendency(step.flow(halfway, 0.5, 1, 2 * third - first), 1)
    middle = second + third
    return step.flow(u, 0, 1, first, 2 * middle - 3 * first - last, 2 * (first - middle + last))


class Integrator(NamedTuple):
    advance: Callable[[Substep, np.ndarray], np.ndarray]
    parts: int
    """Into how many equal parts its flows divide a substep."""
    order: int


INTEGRATORS = {
    "exponential-euler": Integrator(euler, 1, 1),
    "exponential-rk4": Integrator(rk4, 2, 4),
}


class SpeedLimit(NamedTuple):
    """The speed of winds from which the substeps are unstable, and what to say of one past it."""

    speed: float
    warning: Callable[[float], str]


@dataclass(frozen=True, eq=False)
class Watch:
    """The labels by which a run that breaks down is stopped, and the `largest` that it can hold."""

    start: np.ndarray
    times: np.ndarray
    rows: dict[Hashable, np.ndarray]
    """The labels along each dim of the ensemble."""
    largest: float
    limit: SpeedLimit | None

    @classmethod
    def of(cls, line: Timeline, rows: Ensemble, dtype: np.dtype, limit: SpeedLimit | None) -> Watch:
        """Return the watch over a run whose results have that precision."""
        labels = {
            dim: rows.coords[dim].values if dim in rows.coords else np.arange(size)
            for dim, size in rows.sizes.items()
        }
        return cls(line.start, line.labels, labels, float(np.finfo(dtype).max), limit)

    def check(self, u: np.ndarray, h: float) -> None:
        """Refuse states that are no longer finite, after substeps of `h`."""
        limit = self.largest / u.shape[-1]  # their maps must be finite too
        if not (-limit < u.min() and u.max() < limit):
            unit = "" if clock.kind(self.start) == "number" else " s"
            raise Breakdown(
                int(np.argmin((np.abs(u) < limit).all(axis=(1, 2)))),
                "the solution blew up",
                f"it is NaN or too large to hold. Shorten dt, which made substeps of {h:g}{unit}"
                ". If the time stays the same, the equation itself blows up, or a function is "
                "undefined there",
            )

    def place(self, row: int, step: int, time: float) -> str:
        """Name a `time` into a step, and the member in a `row` of the ensemble."""
        index = np.unravel_index(row, [labels.size for labels in self.rows.values()])
        where = ", ".join(
            f"{dim}={labels[i]}" for (dim, labels), i in zip(self.rows.items(), index, strict=True)
        )
        began = self.times[step - 1, ...] if step else self.start
        if clock.kind(began) == "number":
            when = f"{began + time:g}"
        else:
            when = clock.text(clock.after(began, np.asarray(round(time), "m8[s]")))
        return f"at the time {when}, in the member {where or 'sample=0'}"


class Progress(NamedTuple):
    """The solution, and how far into a span it has come."""

    u: np.ndarray
    substeps: int = 0
    outputs: tuple[np.ndarray, ...] = ()


def linear_parts(posed: Discretisation) -> list[Discretisation]:
    """Return the parts that have a flow each: the whole with its couplings, or else each field."""
    couplings = tuple(tendency for tendency in posed.tendencies if tendency.strengths)
    if couplings and posed.shape[0] * posed.layout.size <= _MAX_FACTORISED:
        return [replace(posed, tendencies=couplings)]
    return [replace(posed, linear=(part,), tendencies=()) for part in posed.linear]


def is_factorised(part: Discretisation) -> bool:
    """Tell whether one of the `linear_parts` is kept exact by dense matrices."""
    is_small = part.layout.size <= _MAX_FACTORISED and not part.is_graded
    return bool(part.tendencies) or (part.by_degree is None and is_small)


class SteppedScheme(Scheme[Progress]):
    """Equal substeps between the output times, none longer than dt. They are never stored.

    The noise of each step is drawn in so many `cells`, by default as few as the integrator needs.
    Runs with equal cells share their noise.
    """

    has_legs = True

    def __init__(self, problem: InitialValueProblem, posed: Discretisation, watch: Watch) -> None:
        self.posed, self.integrator, self.watch = posed, INTEGRATORS[problem.method], watch
        self.shape, self.is_complex = (posed.shape[0], posed.layout.size), posed.is_complex
        self.counts = substep_counts(posed.steps.lengths, problem.dt)
        self.cells = self.counts * self.integrator.parts if problem.cells is None else problem.cells
        self.factors: dict[int, DenseSystem] = {}
        self.needs_preparing = any(map(is_factorised, linear_parts(posed)))
        # Transforms are fastest on 8 rows at a time, and more blocks keep more cores busy.
        self.effort = float(np.clip(2**17 / math.prod(self.shape), 1, 8))

    def prepared(self) -> Self:
        ready, parts = copy.copy(self), enumerate(linear_parts(self.posed))
        ready.factors = {i: x.factorised().for_steps() for i, x in parts if is_factorised(x)}
        return ready

    def seconds(self, rows: int) -> np.ndarray:
        values = math.prod(self.shape)
        each = 1e-4 + 4e-8 * rows * values * (1 + self.posed.layout.lmax / 200)
        if self.needs_preparing or self.posed.by_degree is None:
            each = each + 4e-10 * rows * values**2 if self.needs_preparing else 40 * each
        return each * (self.counts * self.integrator.order + self.cells / 4)

    def split(self, grid: ProductGrid) -> tuple[LinearFlow, list[Tendency]]:
        """Return the linear part for one task, and the tendencies that it leaves."""
        parts, flows = linear_parts(self.posed), list[LinearFlow]()
        for index, part in enumerate(parts):
            if index in self.factors:
                flows.append(DenseFlow(self.factors[index], grid))
            elif isinstance(system := part.linear[0], Medium):
                flows.append(ImplicitFlow(replace(system, grid=grid), self.integrator.order))
            else:
                flows.append(DegreeFlow(system, grid))
        others = [x for x in self.posed.tendencies if x not in parts[0].tendencies]
        return flows[0] if len(flows) == 1 else SideBySide(flows), others

    def start(self, initial: np.ndarray) -> Progress:
        return Progress(initial)

    def advance(self, state: Progress, span: slice, inputs: Inputs) -> tuple[Progress, np.ndarray]:
        state = self.leg(state, span, inputs, 1.0)
        return Progress(state.u), np.stack(state.outputs)

    def leg(self, state: Progress, span: slice, inputs: Inputs, share: float) -> Progress:
        u, done, outputs = state.u, state.substeps, list(state.outputs)
        ends, limit = np.cumsum(self.counts[span]), self.watch.limit
        until, later = int(share * ends[-1]), int(self.counts[span.start :].sum())
        grid = self.posed.grid or ProductGrid(self.posed.layout, 1)
        link = _Link(self, replace(grid, is_threaded=u.size >= _THREADED_VALUES), span, inputs)
        # What overflows is reported by `watch`.
        with threads.share(False), np.errstate(all="ignore"):
            while done < until:
                step, end = span.start + len(outputs), int(ends[len(outputs)])
                first, stop = end - int(self.counts[step]), min(until, end)
                for substep in link.substeps(step, range(done - first, stop - first)):
                    done += 1
                    try:
                        u = self.integrator.advance(substep, u)
                        self.watch.check(u, substep.length)
                        for tendency in link.tendencies if done == end else ():
                            tendency.check(substep.fields(u))
                    except Breakdown as error:
                        place = self.watch.place(inputs.rows[error.row], step, substep.end)
                        raise ValueError(f"{error.what} {place}: {error.advice}") from None
                    is_due = any(substep.series) or (later - done) % _BETWEEN_SPEEDS == 0
                    if limit and is_due and (speed := substep.speed(u)) > limit.speed:
                        schedulers.warn(limit.warning(speed))
                        limit = None
                done, outputs = stop, [*outputs, u] if stop == end else outputs
        return Progress(u, done, tuple(outputs))


class _Link:
    """The work of one task: steps in `span`, for one block of rows."""

    def __init__(
        self, scheme: SteppedScheme, grid: ProductGrid, span: slice, inputs: Inputs
    ) -> None:
        self.scheme, self.grid, self.span, self.inputs = scheme, grid, span, inputs
        self.linear, self.tendencies = scheme.split(grid)
        self.increments, self.is_complex = Responses(grid.layout), scheme.is_complex
        self.width = scheme.posed.shape[1]
        self.on_grid = [lru_cache(3)(partial(_on_grid, x, inputs, grid)) for x in self.tendencies]

    def substeps(self, step: int, wanted: range) -> Iterator[_Substep]:
        """Yield some of the substeps of a step."""
        posed, cells = self.scheme.posed, int(self.scheme.cells[step])
        if not (length := float(posed.steps.lengths[step])):
            return
        draws, forcings = [], []
        for index, source in enumerate(posed.sources):
            if (onset := length - float(posed.steps.active[index, step])) == length:
                continue
            given = self.inputs.of(index, source)
            if source.series is None:
                where = int(posed.steps.numbers[step]), length / cells, onset
                draws.append(Draws(source, source.input, given, *where, self.increments))
            else:
                rates = source.rates(given, step, self.span, length)
                forcings.append(StepForcing(rates, onset, source.input, source.scale))
        additive = Additive(
            length / cells,
            1 if self.is_complex else self.width,
            [own for own in draws if own.source.is_additive],
            [own for own in forcings if own.scale is None],
        )
        draws = [own for own in draws if not own.source.is_additive]
        forcings = [own for own in forcings if own.scale is not None]
        series = [
            tendency.series.within(step, self.span, values) if tendency.series else None
            for tendency, values in zip(self.tendencies, self.on_grid, strict=True)
        ]
        each = cells // int(self.scheme.counts[step])
        for i in wanted:
            yield _Substep(self, additive, draws, forcings, series, range(i * each, (i + 1) * each))


def _on_grid(tendency: Tendency, inputs: Inputs, grid: ProductGrid, knot: int) -> np.ndarray:
    assert tendency.series is not None
    return tendency.on_grid(inputs.fields[tendency.series.number][knot], grid)


@dataclass(eq=False)
class _Substep:
    """A `Substep` that consists of `cells`."""

    link: _Link
    additive: Additive
    draws: Sequence[Draws]
    forcings: Sequence[StepForcing]
    """These two are the sources that depend on the solution."""
    series: Sequence[Interpolant | None]
    """What each tendency is given."""
    cells: range
    latest: tuple[np.ndarray, Fields] | None = None

    @property
    def length(self) -> float:
        return self.additive.width * len(self.cells)

    @property
    def end(self) -> float:
        return self.additive.width * self.cells.stop

    def tendency(self, u: np.ndarray, time: float) -> np.ndarray:
        now, fields = self.end - (1 - time) * self.length, self.fields(u)
        rates = [
            fields.rates(tendency, series.at(now) if series else None)
            for tendency, series in zip(self.link.tendencies, self.series, strict=True)
        ]
        for forcing in self.forcings:
            share = np.clip((self.end - forcing.onset) / self.length, 0, 1)
            rates.append(
                self._scaled(share * forcing.rates.at(now), forcing.scale, forcing.input, u)
            )
        return fields.projected(rates) if rates else np.zeros((1, self.link.width, u.shape[-1]))

    def speed(self, u: np.ndarray) -> float:
        """Return the top speed of the winds at the substep's end, in radians per time."""
        fields, pairs = self.fields(u), zip(self.link.tendencies, self.series, strict=True)
        return sum(
            top_speed(x.winds(fields, own.at(self.end) if own else None)) for x, own in pairs
        )

    def kicked(self, u: np.ndarray) -> np.ndarray:
        kicks = [
            self._scaled(x.increment(self.cells), x.source.scale, x.input, u) for x in self.draws
        ]
        return u + self.link.linear.jump(self.fields(u).projected(kicks)) if kicks else u

    def flow(self, u: np.ndarray, start: float, end: float, *terms: np.ndarray) -> np.ndarray:
        cells = self.cells[int(start * len(self.cells)) : int(end * len(self.cells))]
        return self.link.linear.flow(u, self.additive, cells, *terms)

    def fields(self, u: np.ndarray) -> Fields:
        """Return the entries that terms and noises see, and whose values they may share."""
        if self.latest is None or self.latest[0] is not u:
            link = self.link
            is_shared = bool(self.draws or self.forcings) or len(link.tendencies) > 1
            self.latest = u, Fields.of(u[:, : link.width], link.is_complex, link.grid, is_shared)
        return self.latest[1]

    def _scaled(self, modes: np.ndarray, scale: Scale | None, input: int, u: np.ndarray) -> Rates:
        """Return packed fields times the scale of their source, whose field is at `input`."""
        assert scale is not None
        values = self.fields(u).values
        factors = [function(values[:, input]) for function in scale.functions]
        factors += [scale.weights] if isinstance(scale.weights, np.ndarray) else []
        product = reduce(np.multiply, factors, self.link.grid.synthesise(modes))
        return Rates(at_input(product, input, values.shape[1]))
