"""The exact flow of `Heat` with maps, in the basis where it acts on each entry alone."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sphxr.equations.modes import Decay
from sphxr.noise.wiener import Brownian
from sphxr.simulate.dense.algebra import Matrix, panels, product
from sphxr.simulate.dense.system import eigenmodes
from sphxr.simulate.geography import Medium
from sphxr.simulate.schemes.diagonal import Diagonal
from sphxr.simulate.schemes.sources import Additive, Draws
from sphxr.transforms.dealiased import ProductGrid


class Factors(NamedTuple):
    """The rates, and the matrices of a `Basis`, ready for many products."""

    rates: np.ndarray
    inward: Matrix
    outward: Matrix
    inputs: Matrix


def factorised(medium: Medium) -> Factors:
    """Return the eigenmodes of `medium`."""
    modes = eigenmodes(medium)
    basis = modes.basis
    return Factors(modes.rates, *map(panels, (basis.inward, basis.outward, basis.inputs)))


class Eigenbasis(Diagonal):
    """A `LinearFlow` whose tables are by eigenmode. It takes and gives harmonics."""

    def __init__(self, basis: Factors, grid: ProductGrid) -> None:
        super().__init__(Decay(basis.rates, np.ones(basis.rates.size)), grid, np.asarray)
        self.basis = basis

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
