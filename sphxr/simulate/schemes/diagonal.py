"""The exact flow of a linear equation that acts on each harmonic alone."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from sphxr.equations.modes import Decay, Modes
from sphxr.noise.normal_inverse_gaussian import Subordinated
from sphxr.noise.wiener import Brownian
from sphxr.simulate.schemes.sources import Additive, Draws, Responses, pieces
from sphxr.transforms.dealiased import ProductGrid


class Tables(NamedTuple):
    """The operators over one length of time h, for each entry of a packed state."""

    propagator: np.ndarray
    """(k, k, size)"""
    ramps: np.ndarray
    """(3, k, size) the responses to the forcings 1, s/h and (s/h)²."""
    deviations: np.ndarray | None
    """(size,) for real scalars, that of the response to white noise, with the sign of b."""


def _tabulate(modes: Modes, spread: Callable[[Any], np.ndarray], length: float) -> Tables:
    index, h = np.arange(len(modes.inputs)), np.asarray(length)
    deviations = None
    if isinstance(modes, Decay):
        deviations = spread(np.copysign(modes.covariance(index, h)[:, 0, 0] ** 0.5, modes.gains))
    tables = modes.propagator(index, h), modes.ramps(index, h, 3)
    propagator, ramps = (spread(np.moveaxis(table, 0, -1)) for table in tables)
    return Tables(propagator, ramps, deviations)


class Diagonal:
    """A `LinearFlow` by the tables of `modes`, which `spread` repeats for each coefficient."""

    def __init__(
        self, modes: Modes, grid: ProductGrid, spread: Callable[[Any], np.ndarray] | None = None
    ) -> None:
        spread = spread or grid.layout.spread
        self.grid, self.inputs = grid, spread(modes.inputs.T)
        self.responses = Responses(grid.layout, modes)
        self.tables = lru_cache(16)(partial(_tabulate, modes, spread))
        self.effects: dict[tuple[Additive, range], np.ndarray] = {}

    def jump(self, kicks: np.ndarray) -> np.ndarray:
        return self._response(self.inputs, kicks)

    def flow(
        self, u: np.ndarray, sources: Additive, cells: range, *terms: np.ndarray
    ) -> np.ndarray:
        u = self._solved(u, sources.width * len(cells), *terms)
        if sources.draws or sources.pushes:
            # The stages of an integrator ask for the same halves, and then for the whole.
            effect = self._effect(sources, cells, u.shape)
            self.effects = dict([*self.effects.items(), ((sources, cells), effect)][-3:])
            u += effect
        return u

    def _solved(self, u: np.ndarray, h: float, *terms: np.ndarray) -> np.ndarray:
        tables = self.tables(h)
        result = tables.propagator[:, 0] * u[:, :1]
        for entry in range(1, u.shape[1]):
            result += tables.propagator[:, entry] * u[:, entry, None]
        for ramp, term in zip(tables.ramps, terms, strict=False):
            result += self._response(ramp, term)
        return result

    def _response(self, to_unit: np.ndarray, forcing: np.ndarray) -> np.ndarray:
        """Return (rows, k, size), from the response `to_unit` forcing."""
        if forcing.dtype.kind != "c":
            return to_unit * forcing[:, None]
        product = (to_unit[0] + 1j * to_unit[1]) * forcing
        return np.stack([product.real, product.imag], axis=1)

    def _effect(self, sources: Additive, cells: range, shape: tuple[int, ...]) -> np.ndarray:
        """Return what the sources leave at the end of `cells`."""
        if (known := self.effects.get((sources, cells))) is not None:
            return known
        width = sources.width
        if len(cells) > 1:
            early, late = cells[: len(cells) // 2], cells[len(cells) // 2 :]
            total = self._solved(self._effect(sources, early, shape), width * len(late))
            return total + self._effect(sources, late, shape)
        total = np.zeros(shape)
        for _, length, value, change in pieces(sources.pushes, width * cells[0], width):
            total = self._solved(total, length, value, change)
        for draws in sources.draws:
            if active := draws.active(cells[0]):
                self._add_noise(total, draws, cells[0], active)
        return total

    def _add_noise(self, total: np.ndarray, draws: Draws, cell: int, active: float) -> None:
        if draws.scale is None and draws.source.exact:
            draws.add_to(total, cell, self.responses)
            return
        # There is no exact draw. Each coefficient keeps its exact variance, or else its mean.
        tables = self.tables(active)
        if isinstance(draws.source, Brownian | Subordinated) and tables.deviations is not None:
            gains = tables.deviations / active**0.5
        else:
            gains = tables.ramps[0] / active
        total += self._response(gains, draws.scaled_increment([cell], self.grid))
