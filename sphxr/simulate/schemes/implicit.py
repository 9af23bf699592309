"""The flow of `Heat` with maps at any lmax, by L-stable implicit stages and no matrices.

No part that acts on each harmonic alone could stand for such an equation: land relaxes 60 times
as fast as the sea. With the sea's rates the rest would need tiny steps to be stable, and with the
land's to be accurate. So the whole linear operator is stepped implicitly.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from sphxr.core.sphere import eigenvalue
from sphxr.simulate.geography import Medium
from sphxr.simulate.schemes.sources import Additive, pieces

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


class Implicit:
    """A `LinearFlow` for M du = -K u dt + dL, of at least that `order`."""

    def __init__(self, medium: Medium, order: int) -> None:
        self.medium, self.layout = medium, medium.grid.layout
        self.tableau, self.tolerance = _STAGES[order]
        # The same equation with the maps' means preconditions the stages.
        diffusivity, damping = (
            0.0 if values is None else max(values.mean(), 0.0)
            for values in (medium.diffusivity, medium.damping)
        )
        self.capacity = float(np.mean(medium.capacity))
        self.rates = medium.rates + diffusivity * eigenvalue(self.layout.degrees) + damping
        uniform = np.eye(1, self.layout.size)
        self.totals = medium.times(uniform, 1, 0)[0, 0], medium.times(uniform, 0, 1)[0, 0]

    def jump(self, kicks: np.ndarray) -> np.ndarray:
        return self._solved(kicks, 0.0)[:, None]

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
            forcing = mean + (time - 0.5) * trend + sum(f * time**j for j, f in enumerate(terms))
            slopes.append(self._solved(forcing - self.medium.times(stage(row), 0, 1), row[-1] * h))
        return stage(self.tableau[-1])[:, None]

    def _line_through(self, sources: Additive, cells: range) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean of dL/dt over `cells`, and the change of the forcing's best line."""
        h, grid = sources.width * len(cells), self.medium.grid
        mean = trend = np.zeros((1, 1))
        for start, length, value, change in pieces(sources.pushes, sources.width * cells[0], h):
            share, centre = length / h, (start + length / 2) / h - 0.5
            mean = mean + share * (value + change / 2)
            trend = trend + share * (12 * centre * (value + change / 2) + share * change)
        for draws in sources.draws:
            mean = mean + draws.scaled_increment(cells, grid) / h
        return mean, trend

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
