"""Round trips of NumPy batches through a Gaussian grid on which products do not alias."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sphxr.core import limits
from sphxr.core.layout import Layout
from sphxr.grids import latitudes
from sphxr.grids.mesh import Rings
from sphxr.transforms import engines


@dataclass(frozen=True)
class ProductGrid:
    """The grid that projects a product of so many `factors` in `layout` without error.

    Three factors also cover one field, or its gradient, times a map of twice its degree.
    All is on the unit sphere, and vectors are (n, 2, lat, lon), east before north.
    """

    layout: Layout
    factors: int = 3
    threads: int = 1

    def __dask_tokenize__(self) -> Any:
        return type(self).__name__, self.layout.lmax, self.factors

    def __reduce__(self) -> Any:
        return type(self), (self.layout, self.factors, self.threads)

    @cached_property
    def mesh(self) -> Rings:
        """The grid, from north to south."""
        from scipy.fft import next_fast_len

        degree = (self.factors + 1) * self.layout.lmax
        nlat, nlon = degree // 2 + 1, next_fast_len(degree + 1, real=True)
        limits.field_size(nlat * nlon, f"the grid for products at lmax={self.layout.lmax:,}")
        return Rings(latitudes.nodes(latitudes.GAUSSIAN, nlat), nlon, rule=latitudes.GAUSSIAN)

    @cached_property
    def _engines(self) -> tuple[str, str]:
        choices = engines.for_synthesis, engines.for_analysis
        return tuple(choose("auto", self.layout, self.mesh) for choose in choices)  # type: ignore[return-value]

    def synthesise(self, modes: np.ndarray) -> np.ndarray:
        """Return the values of packed coefficients."""
        return engines.synthesise(modes, self._engines[0], self.layout, self.mesh, self.threads)

    def analyse(self, values: np.ndarray) -> np.ndarray:
        """Return the projection of values on the harmonics."""
        return engines.analyse(values, self._engines[1], self.layout, self.mesh, self.threads)

    def weighted(self, modes: np.ndarray, weights: Any) -> np.ndarray:
        """Return the projection of fields times a map on the grid."""
        values = self.synthesise(modes)
        values *= weights
        return self.analyse(values)

    def gradient(self, modes: np.ndarray) -> np.ndarray:
        """Return the gradients of packed coefficients."""
        from sphxr.transforms import vectors

        where = self.layout, self.mesh, self.threads
        return engines.on_real_and_imaginary(vectors.gradient, modes, *where)

    def divergence(self, fluxes: np.ndarray) -> np.ndarray:
        """Return the packed divergence of real vectors."""
        from sphxr.transforms import vectors

        return vectors.analyse(fluxes, self.layout, self.mesh, self.threads)[:, 1]

    def winds(self, modes: np.ndarray) -> np.ndarray:
        """Return the vectors of packed vorticity and divergence, end to end: (n, 2 size)."""
        from sphxr.transforms import vectors

        pairs = modes.reshape(len(modes), 2, -1)
        return vectors.synthesise(pairs, self.layout, self.mesh, self.threads)


@dataclass(frozen=True, eq=False)
class Fields:
    """A batch of packed coefficients, whose values are made once if they are needed."""

    grid: ProductGrid
    modes: np.ndarray

    @cached_property
    def values(self) -> np.ndarray:
        return self.grid.synthesise(self.modes)
