"""The exact flow of `Heat` with maps, in the basis where it acts on each entry alone."""

from __future__ import annotations

import numpy as np

from sphxr.equations.modes import Decay
from sphxr.noise.wiener import Brownian
from sphxr.simulate.dense.algebra import product
from sphxr.simulate.dense.flows import Eigenmodes
from sphxr.simulate.schemes.diagonal import Diagonal
from sphxr.simulate.schemes.sources import Additive, Draws
from sphxr.transforms.dealiased import ProductGrid


class Eigenbasis(Diagonal):
    """A `LinearFlow` whose tables are by eigenmode. It takes and gives harmonics."""

    def __init__(self, modes: Eigenmodes, grid: ProductGrid) -> None:
        super().__init__(Decay(modes.rates, np.ones(modes.rates.size)), grid, np.asarray)
        self.basis = modes.basis

    def jump(self, kicks: np.ndarray) -> np.ndarray:
        return product(super().jump(kicks), self.basis.outward)

    def flow(
        self, u: np.ndarray, sources: Additive, cells: range, *terms: np.ndarray
    ) -> np.ndarray:
        u = super().flow(product(u, self.basis.inward), sources, cells, *terms)
        return product(u, self.basis.outward)

    def _response(self, to_unit: np.ndarray, forcing: np.ndarray) -> np.ndarray:
        if not forcing.any():
            return np.zeros((1, 1, 1))
        return super()._response(to_unit, product(forcing, self.basis.inputs))

    def _add_noise(self, total: np.ndarray, draws: Draws, cell: int, active: float) -> None:
        tables = self.tables(active)
        gains = tables.ramps[0] / active
        total += self._response(gains, draws.scaled_increment([cell], self.grid))
        if isinstance(draws.source, Brownian) and tables.deviations is not None:
            # What the increment leaves open comes from a second draw, of each mode's variance.
            rest = np.sqrt((tables.deviations**2 / active - gains**2).clip(0))
            total += self._response(rest, draws.twin.scaled_increment([cell], self.grid))
