"""The linear part of an equation within a substep: by degree, by matrices, or implicitly."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from sphxr.equations.heat import Medium
from sphxr.equations.terms import at_input
from sphxr.linear.by_degree import ByDegree, plain
from sphxr.linear.dense import DenseSystem
from sphxr.linear.matrices import product
from sphxr.noise.source import Source
from sphxr.simulate.schemes.cells import Additive, Draws, Responses
from sphxr.transforms.dealiased import ProductGrid

# By the integrator's order: the rows of a stiffly accurate, singly diagonal tableau (Hairer and
# Wanner 1996, section IV.6), and the relative residual at which a stage counts as solved.
_GAMMA = 1 - math.sqrt(0.5)
_STAGES: dict[int, tuple[list[list[float]], float]] = {
    1: ([[_GAMMA], [1 - _GAMMA, _GAMMA]], 1e-5),
    4: (
        [
            [1 / 4],
            [1 / 2, 1 / 4],
            [17 / 50, -1 / 25, 1 / 4],
            [371 / 1360, -137 / 2720, 15 / 544, 1 / 4],
            [25 / 24, -49 / 48, 125 / 16, -85 / 12, 1 / 4],
        ],
        1e-9,
    ),
}
_MAX_ITERATIONS = 5000


class LinearFlow(Protocol):
    """States are (rows, k, size), and forcing is (1 or rows, inputs, size)."""

    def jump(self, kicks: np.ndarray) -> np.ndarray:
        """Return the change of the state when L jumps by `kicks`."""

    def flow(
        self, u: np.ndarray, sources: Additive, cells: range, *terms: np.ndarray
    ) -> np.ndarray:
        """Return a new state at the end of `cells`, as `Substep.flow` describes."""


def is_drawn_exactly(system: ByDegree, source: Source) -> bool:
    """Tell whether a noise has an exact draw. A joint one needs all its fields in the system."""
    return source.is_exact and source.scale is None and len(source.partners) <= system.size


def keeps_variance(system: ByDegree, source: Source, input: int) -> bool:
    """Tell whether a noise's increments can be resized to give their field its exact variance.

    That would be at the cost of any field which this one drives, or shares the noise with.
    """
    if source.has_jumps or len(source.partners) > 1 or system.is_complex:
        return False
    if system.noise_input.shape[-1] == 1:
        return system.is_scalar
    return not np.delete(system.drift[..., input], input, axis=1).any()


class ExactFlow(ABC):
    """A flow without error in time. What the sources leave is added to the solution."""

    def __init__(self, grid: ProductGrid) -> None:
        self.grid = grid
        self.effects: dict[tuple[Additive, range], np.ndarray] = {}

    @abstractmethod
    def _solved(self, u: np.ndarray, h: float, *terms: np.ndarray) -> np.ndarray:
        """Return a new state a time h later, under the polynomial forcing with these `terms`."""

    @abstractmethod
    def _add_noise(self, total: np.ndarray, draws: Draws, cell: int, active: float) -> None:
        """Add what a noise leaves at the end of a cell, of which it is on for the last `active`."""

    def flow(
        self, u: np.ndarray, sources: Additive, cells: range, *terms: np.ndarray
    ) -> np.ndarray:
        u = self._solved(u, sources.width * len(cells), *terms)
        if sources.draws or sources.forcings:
            # The stages of an integrator ask for the same halves, and then for the whole.
            effect = self._effect(sources, cells, u.shape)
            self.effects = dict([*self.effects.items(), ((sources, cells), effect)][-3:])
            u += effect
        return u

    def _effect(self, sources: Additive, cells: range, shape: tuple[int, ...]) -> np.ndarray:
        """Return what the sources leave at the end of `cells`."""
        if (known := self.effects.get((sources, cells))) is not None:
            return known
        if len(cells) > 1:
            early, late = cells[: len(cells) // 2], cells[len(cells) // 2 :]
            total = self._solved(self._effect(sources, early, shape), sources.width * len(late))
            return total + self._effect(sources, late, shape)
        total = np.zeros(shape)
        for _, length, value, change in sources.pieces(cells):
            total = self._solved(total, length, value, change)
        for draws in sources.draws:
            if active := draws.active(cells[0]):
                self._add_noise(total, draws, cells[0], active)
        return total


class DegreeFlow(ExactFlow):
    """The `LinearFlow` of a system that acts on each harmonic alone."""

    def __init__(self, system: ByDegree, grid: ProductGrid) -> None:
        super().__init__(grid)
        self.system, self.responses = system, Responses(grid.layout, system)
        self.tables = lru_cache(64)(system.tables)

    def jump(self, kicks: np.ndarray) -> np.ndarray:
        change = np.zeros((len(kicks), self.system.size, kicks.shape[-1]))
        self._add(change, self.system.noise_input, kicks)
        return change

    def _solved(self, u: np.ndarray, h: float, *terms: np.ndarray) -> np.ndarray:
        (propagator, phi, _), result = self.tables(h), np.zeros(u.shape)
        for table, vectors in zip((propagator, *phi), (u, *terms), strict=False):
            self._add(result, table, vectors)
        return result

    def _add(self, total: np.ndarray, table: np.ndarray, vectors: np.ndarray) -> None:
        from sphxr.linear.kernels import add_product

        add_product(total, plain(table), plain(vectors), self.grid.layout.offsets)

    def _add_noise(self, total: np.ndarray, draws: Draws, cell: int, active: float) -> None:
        if is_drawn_exactly(self.system, draws.source):
            draws.add_to(total, cell, self.responses)
            return
        # There is no exact draw. Each coefficient keeps its exact variance, or else its mean.
        _, phi, deviations = self.tables(active)
        is_kept = keeps_variance(self.system, draws.source, draws.input)
        gains = deviations / active**0.5 if is_kept and deviations is not None else phi[0] / active
        kicks = draws.scaled_increment([cell], self.grid)
        self._add(total, gains[..., draws.input, None], kicks[:, None])


class DenseFlow(ExactFlow):
    """The `LinearFlow` of a dense system. It takes and gives harmonics, and works in its basis."""

    def __init__(self, system: DenseSystem, grid: ProductGrid) -> None:
        super().__init__(grid)
        self.tables, self.basis = system.tables, system.basis

    def jump(self, kicks: np.ndarray) -> np.ndarray:
        return product(self._entered(kicks), self.basis.outward).reshape(kicks.shape)

    def flow(
        self, u: np.ndarray, sources: Additive, cells: range, *terms: np.ndarray
    ) -> np.ndarray:
        x = product(u.reshape(len(u), -1), self.basis.inward)
        return product(super().flow(x, sources, cells, *terms), self.basis.outward).reshape(u.shape)

    def _entered(self, forcing: np.ndarray) -> np.ndarray:
        return product(forcing.reshape(len(forcing), -1), self.basis.inputs)

    def _solved(self, u: np.ndarray, h: float, *terms: np.ndarray) -> np.ndarray:
        propagator, phi, _ = self.tables(h)
        pairs = ((term, table) for term, table in zip(terms, phi, strict=False) if term.any())
        return sum((_times(self._entered(x), table) for x, table in pairs), _times(u, propagator))

    def _add_noise(self, total: np.ndarray, draws: Draws, cell: int, active: float) -> None:
        _, phi, deviations = self.tables(active)
        shares = [(draws, gains := phi[0] / active)]
        if draws.source.is_gaussian and deviations is not None:
            # What the increment leaves open comes from a second draw, of each mode's variance.
            shares.append((draws.twin, np.sqrt((deviations**2 / active - gains**2).clip(0))))
        inputs = total.shape[-1] // self.grid.layout.size
        for own, gains in shares:
            kicks = at_input(own.scaled_increment([cell], self.grid), own.input, inputs)
            total += _times(self._entered(kicks), gains)


def _times(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return rows * matrix if matrix.ndim == 1 else rows @ matrix


class SideBySide(NamedTuple):
    """The `LinearFlow` of fields that have one each."""

    flows: Sequence[LinearFlow]

    def jump(self, kicks: np.ndarray) -> np.ndarray:
        return np.hstack([own.jump(kicks[:, i, None]) for i, own in enumerate(self.flows)])

    def flow(
        self, u: np.ndarray, sources: Additive, cells: range, *terms: np.ndarray
    ) -> np.ndarray:
        fields = (
            own.flow(u[:, i, None], sources.by_input[i], cells, *(x[:, i, None] for x in terms))
            for i, own in enumerate(self.flows)
        )
        return np.hstack(list(fields))


class ImplicitFlow:
    """A `LinearFlow` for M du = -K u dt + dL, of at least that `order`, by L-stable stages.

    It serves `Heat` with maps at any lmax, without matrices. No part that acts on each harmonic
    alone could stand for such an equation: land relaxes 60 times as fast as the sea. With the sea's
    rates the rest would need tiny steps to be stable, and with the land's to be accurate.
    """

    def __init__(self, medium: Medium, order: int) -> None:
        self.medium, self.layout = medium, medium.grid.layout
        self.tableau, self.tolerance = _STAGES[order]
        # The same equation with the maps' means preconditions the stages.
        self.capacity, self.rates = float(np.mean(medium.capacity)), medium.mean_rates
        uniform = np.eye(1, self.layout.size)
        self.totals = medium.times(uniform, 1, 0)[0, 0], medium.times(uniform, 0, 1)[0, 0]

    def jump(self, kicks: np.ndarray) -> np.ndarray:
        return self._solved(kicks[:, 0], 0.0)[:, None]

    def flow(
        self, u: np.ndarray, sources: Additive, cells: range, *terms: np.ndarray
    ) -> np.ndarray:
        h = sources.width * len(cells)
        slopes: list[np.ndarray] = []
        mean, trend = self._line_through(sources, cells)

        def stage(weights: Sequence[float]) -> np.ndarray:
            return u[:, 0] + h * sum(a * slope for a, slope in zip(weights, slopes, strict=False))

        for row in self.tableau:
            time = sum(row)
            forcing = (
                mean + (time - 0.5) * trend + sum(f[:, 0] * time**j for j, f in enumerate(terms))
            )
            slopes.append(self._solved(forcing - self.medium.times(stage(row), 0, 1), row[-1] * h))
        return stage(self.tableau[-1])[:, None]

    def _line_through(self, sources: Additive, cells: range) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean of dL/dt over `cells`, and the change of the forcing's best line."""
        h, grid = sources.width * len(cells), self.medium.grid
        mean = trend = np.zeros((1, 1, 1))
        for start, length, value, change in sources.pieces(cells):
            share, centre = length / h, (start + length / 2) / h - 0.5
            mean = mean + share * (value + change / 2)
            trend = trend + share * (12 * centre * (value + change / 2) + share * change)
        for draws in sources.draws:
            mean = mean + draws.scaled_increment(cells, grid)[:, None] / h
        return mean[:, 0], trend[:, 0]

    def _solved(self, target: np.ndarray, h: float) -> np.ndarray:
        """Solve (M + h K) x = target by conjugate gradients, for each row on its own."""
        inverse = self.layout.spread(1 / (self.capacity + h * self.rates))
        scale = np.abs(target).max(axis=1, keepdims=True)  # squares must not overflow
        residual = target / np.where(scale > 0, scale, 1)
        solution, direction = np.zeros_like(residual), inverse * residual
        squares = _inner(residual, direction)
        enough = self.tolerance**2 * squares
        for _ in range(_MAX_ITERATIONS):
            if not (rows := np.flatnonzero(squares > enough)).size:
                # What is left over must not add to the total heat.
                solution[:, 0] += residual[:, 0] / (self.totals[0] + h * self.totals[1])
                return solution * scale
            image = self.medium.times(direction[rows], 1, h)
            length = squares[rows] / _inner(direction[rows], image)
            solution[rows] += length * direction[rows]
            residual[rows] -= length * image
            steepest, before = inverse * residual[rows], squares[rows]
            squares[rows] = _inner(residual[rows], steepest)
            direction[rows] = steepest + squares[rows] / before * direction[rows]
        raise ValueError(
            f"an implicit step of Heat did not converge in {_MAX_ITERATIONS:,} iterations; "
            "lessen the contrast between the least and the greatest values of its maps"
        )


def _inner(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("ri,ri->r", first, second)[:, None]  # BLAS would round by its threads


def implicit_factor(x: np.ndarray, order: int) -> np.ndarray:
    """Return what the implicit stages make of exp(-x)."""
    stages: list[np.ndarray] = []
    for row in _STAGES[order][0]:
        earlier = sum(a * stage for a, stage in zip(row, stages, strict=False))
        stages.append((1 - x * earlier) / (1 + x * row[-1]))
    return stages[-1]
