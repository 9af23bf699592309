"""The exact flow of a linear equation that acts on each harmonic alone."""

from __future__ import annotations

import functools

import numpy as np

from sphxr.equations.modes import Decay, Modes
from sphxr.noise.wiener import Brownian
from sphxr.simulate.schemes.sources import Additive, Draws, Responses, pieces
from sphxr.transforms.dealiased import ProductGrid


class Diagonal:
    """A `LinearFlow` by the tables of `modes`, which it keeps for each length of time."""

    def __init__(self, modes: Modes, grid: ProductGrid) -> None:
        self.modes, self.grid, self.layout = modes, grid, grid.layout
        self.responses = Responses(self.layout, modes)
        self.tables = functools.lru_cache(16)(self._tables)
        self.effect = functools.lru_cache(2)(self._effect)
        self.gains = functools.lru_cache(4)(self._gains)

    def jump(self, kicks: np.ndarray) -> np.ndarray:
        return self._applied(self.layout.spread(self.modes.inputs.T), kicks)

    def flow(
        self, u: np.ndarray, sources: Additive, cells: range, *terms: np.ndarray
    ) -> np.ndarray:
        u = self._solved(u, sources.width * len(cells), *terms)
        if sources.draws or sources.pushes:
            u += self.effect(sources, cells, u.shape)
        return u

    def _tables(self, h: float) -> tuple[np.ndarray, np.ndarray]:
        """Return exp(D h) as (k, k, size), and the responses to 1, t and t² as (3, k, size)."""
        degrees, length = self.layout.degrees, np.float64(h)
        tables = self.modes.propagator(degrees, length), self.modes.ramps(degrees, length, 3)
        propagator, ramps = (self.layout.spread(np.moveaxis(table, 0, -1)) for table in tables)
        return propagator, ramps

    def _solved(self, u: np.ndarray, h: float, *terms: np.ndarray) -> np.ndarray:
        propagator, ramps = self.tables(h)
        result = propagator[:, 0] * u[:, :1]
        for entry in range(1, u.shape[1]):
            result += propagator[:, entry] * u[:, entry, None]
        for ramp, term in zip(ramps, terms, strict=False):
            result += self._applied(ramp, term)
        return result

    def _applied(self, response: np.ndarray, forcing: np.ndarray) -> np.ndarray:
        if forcing.dtype.kind != "c":
            return response * forcing[:, None]
        product = (response[0] + 1j * response[1]) * forcing
        return np.stack([product.real, product.imag], axis=1)

    def _effect(self, sources: Additive, cells: range, shape: tuple[int, ...]) -> np.ndarray:
        """Return what the sources leave at the end of `cells`."""
        if len(cells) > 1:  # the stages of an integrator have asked for these halves already
            early, late = cells[: len(cells) // 2], cells[len(cells) // 2 :]
            first, second = (self.effect(sources, half, shape) for half in (early, late))
            return self._solved(first, sources.width * len(late)) + second
        total = np.zeros(shape)
        for length, value, change in pieces(
            sources.pushes, sources.width * cells[0], sources.width
        ):
            total = self._solved(total, length, value, change)
        for draws in sources.draws:
            if draws.scale is None:
                draws.add_to(total, cells[0], self.responses)
            elif active := draws.active(cells[0]):
                total += self._scaled(draws, cells, active)
        return total

    def _scaled(self, draws: Draws, cells: range, active: float) -> np.ndarray:
        assert draws.scale is not None
        kicks = self.grid.analyse(
            draws.scale.weights * self.grid.synthesise(draws.increment(cells))
        )
        return self.gains(active, isinstance(draws.source, Brownian)) * kicks[:, None]

    def _gains(self, h: float, is_gaussian: bool) -> np.ndarray:
        """Return the factor of an increment that keeps each mean, or else each variance, exact."""
        if not (is_gaussian and isinstance(self.modes, Decay)):
            return self.tables(h)[1][0] / h
        variances = self.modes.covariance(self.layout.degrees, np.float64(h))[:, 0, 0]
        return self.layout.spread(np.copysign(np.sqrt(variances / h), self.modes.gains))
