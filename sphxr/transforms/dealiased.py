"""Round trips of NumPy batches through a Gaussian grid on which products do not alias."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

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

    def analyse(self, values: np.ndarray, layout: Layout | None = None) -> np.ndarray:
        """Return the projection of values on the harmonics, by default those of `layout`."""
        job = layout or self.layout, self.mesh, self.threads, True
        return engines.on_real_and_imaginary(batched.analyse, values, *job)

    def weighted(self, modes: np.ndarray, weights: np.ndarray | float) -> np.ndarray:
        """Return the projection of fields times a map on the grid."""
        values = self.synthesise(modes)
        values *= weights
        return self.analyse(values)

    def gradient(self, modes: np.ndarray) -> np.ndarray:
        """Return the gradients of packed coefficients."""
        slopes = self._slopes(modes)
        slopes *= self.secants
        return slopes

    def jacobian(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the upward component of ∇first × ∇second, from packed coefficients."""
        from sphxr.transforms.kernels import cross

        slopes, count = self._slopes(first, second), len(first)
        values = np.empty((count, *self.mesh.shape), slopes.dtype)
        cross(values, slopes[:count], slopes[count:], self.secants[:, 0] ** 2)
        return values

    @cached_property
    def wider(self) -> Layout:
        """The layout of a vector's components times cos(lat), which are scalars."""
        return Layout(self.layout.lmax + 1)

    @cached_property
    def secants(self) -> np.ndarray:
        """1 / cos(lat), as a column."""
        return 1 / np.sin(self.mesh.theta)[:, None]

    def _slopes(self, *batches: np.ndarray) -> np.ndarray:
        """Return gradients times cos(lat). Those are scalars, whose transforms batch far better."""
        parts = derivatives(self.layout)
        slopes = np.array([part @ modes for batch in batches for modes in batch for part in parts])
        return self.synthesise(slopes, self.wider).reshape(-1, 2, *self.mesh.shape)

    def divergence(self, fluxes: np.ndarray) -> np.ndarray:
        """Return the packed divergence of real vectors."""
        found = self.analyse((fluxes * self.secants).reshape(-1, *self.mesh.shape), self.wider)
        east, north = derivatives(self.layout)  # by parts, it is minus their transposes
        return np.array([-(east.T @ a + north.T @ b) for a, b in found.reshape(len(fluxes), 2, -1)])

    def winds(self, modes: np.ndarray) -> np.ndarray:
        """Return the vectors of packed vorticity and divergence, end to end: (n, 2 size)."""
        pairs = modes.reshape(len(modes), 2, -1)
        return vectors.synthesise(pairs, self.layout, self.mesh, self.threads)


@lru_cache(maxsize=4)
def derivatives(layout: Layout) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Return ∂/∂lon and cos(lat) ∂/∂lat, from packed coefficients to those of one degree more."""
    at, l = np.arange(layout.size, dtype=np.int32), layout.spread(layout.degrees).astype(np.int32)
    m, shape = at - l * (l + 1), ((layout.lmax + 2) ** 2, layout.size)
    up, down = (np.sqrt((n**2 - m**2) / np.abs(4.0 * n**2 - 1)) for n in (l + 1, l))
    east = sparse.csr_array((-1.0 * m, (at - 2 * m, at)), shape)
    north = sparse.csr_array((-l * up, (at + 2 * l + 2, at)), shape)
    return east, north + sparse.csr_array(((l + 1) * down, ((at - 2 * l).clip(0), at)), shape)
