"""Round trips of NumPy batches through a Gaussian grid on which products do not alias."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from sphxr.core import limits
from sphxr.core.layout import Layout
from sphxr.grids import latitudes
from sphxr.grids.mesh import Rings
from sphxr.lazy.threads import present_share
from sphxr.transforms import engines, vectors
from sphxr.transforms.engines import batched


@dataclass(frozen=True)
class ProductGrid:
    """The grid that projects a product of so many `factors` in `layout` without error.

    Three factors also cover one field, or its gradient, times a map of twice its degree.
    All is on the unit sphere, and vectors are (n, 2, lat, lon), east before north.
    """

    layout: Layout
    factors: int = 3
    is_threaded: bool = False

    def __dask_tokenize__(self) -> tuple[str, int, int]:
        return type(self).__name__, self.layout.lmax, self.factors

    def __reduce__(self) -> tuple[type, tuple[Layout, int, bool]]:
        return type(self), (self.layout, self.factors, self.is_threaded)

    @property
    def threads(self) -> int:
        """The cores that a transform may use now."""
        return present_share() if self.is_threaded else 1

    @cached_property
    def mesh(self) -> Rings:
        """The grid, from north to south. One past the limit is refused."""
        from scipy.fft import next_fast_len

        degree = (self.factors + 1) * self.layout.lmax
        # The batched engine needs 16 rows, and room for the orders of a gradient.
        nlat = max(degree // 2 + 1, 16)
        nlon = next_fast_len(max(degree + 1, 2 * self.layout.lmax + 3), real=True)
        limits.field_size(nlat * nlon, f"the grid for products at lmax={self.layout.lmax:,}")
        return Rings(latitudes.nodes(latitudes.GAUSSIAN, nlat), nlon, rule=latitudes.GAUSSIAN)

    def synthesise(self, modes: np.ndarray, layout: Layout | None = None) -> np.ndarray:
        """Return the values of packed coefficients, by default in the grid's `layout`."""
        job = layout or self.layout, self.mesh, self.threads, True
        return engines.on_real_and_imaginary(batched.synthesise, modes, *job)

    def analyse(self, values: np.ndarray) -> np.ndarray:
        """Return the projection of values on the harmonics."""
        job = self.layout, self.mesh, self.threads, True
        return engines.on_real_and_imaginary(batched.analyse, values, *job)

    def weighted(self, modes: np.ndarray, weights: np.ndarray | float) -> np.ndarray:
        """Return the projection of fields times a map on the grid."""
        values = self.synthesise(modes)
        values *= weights
        return self.analyse(values)

    def gradient(self, modes: np.ndarray) -> np.ndarray:
        """Return the gradients of packed coefficients."""
        slopes = self._slopes(modes)
        slopes *= self._secants
        return slopes

    def jacobian(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the upward component of ∇first × ∇second, from packed coefficients."""
        from sphxr.transforms.kernels import cross

        slopes, count = self._slopes(first, second), len(first)
        values = np.empty((count, *self.mesh.shape), slopes.dtype)
        cross(values, slopes[:count], slopes[count:], self._secants[:, 0] ** 2)
        return values

    @cached_property
    def _secants(self) -> np.ndarray:
        return 1 / np.sin(self.mesh.theta)[:, None]

    def _slopes(self, *batches: np.ndarray) -> np.ndarray:
        """Return gradients times cos(lat). Those are scalars, whose transforms batch far better."""
        from sphxr.transforms.kernels import derivatives

        modes, wider = np.concatenate(batches), Layout(self.layout.lmax + 1)
        slopes = np.zeros((len(modes), 2, wider.size), np.result_type(modes, np.float64))
        derivatives(slopes, modes, _steps(wider))
        values = self.synthesise(slopes.reshape(-1, wider.size), wider)
        return values.reshape(len(modes), 2, *self.mesh.shape)

    def divergence(self, fluxes: np.ndarray) -> np.ndarray:
        """Return the packed divergence of real vectors."""
        return vectors.analyse(fluxes, self.layout, self.mesh, self.threads)[:, 1]

    def winds(self, modes: np.ndarray) -> np.ndarray:
        """Return the vectors of packed vorticity and divergence, end to end: (n, 2 size)."""
        pairs = modes.reshape(len(modes), 2, -1)
        return vectors.synthesise(pairs, self.layout, self.mesh, self.threads)


@lru_cache(maxsize=4)
def _steps(layout: Layout) -> np.ndarray:
    l = layout.spread(layout.degrees)
    m = np.arange(layout.size) - l * (l + 1)
    return np.sqrt((l**2 - m**2) / np.abs(4 * l**2 - 1))
