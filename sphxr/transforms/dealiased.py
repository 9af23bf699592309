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

    def add_gradient(
        self, out: np.ndarray, modes: np.ndarray, factors: np.ndarray, is_turned: bool = False
    ) -> None:
        """Add cos(lat) ∇ of one field, or cos(lat) k × ∇, to two `wider` scalars.

        The field has these packed `modes` times `factors` by degree.
        """
        from sphxr.transforms.kernels import add_gradient

        modes = np.require(modes, out.dtype, ["C", "W"])  # one signature to compile
        add_gradient(out, modes, factors, is_turned, _links(self.wider))

    def convergence(self, parts: np.ndarray, is_turned: bool = False) -> np.ndarray:
        """Return minus the divergence, or the curl, from a vector's `wider` parts over cos(lat)."""
        from sphxr.transforms.kernels import convergence

        convergence(modes := np.empty(self.layout.size), parts, is_turned, _links(self.wider))
        return modes

    def _slopes(self, *batches: np.ndarray) -> np.ndarray:
        """Return gradients times cos(lat). Those are scalars, whose transforms batch far better."""
        fields, ones = [modes for batch in batches for modes in batch], np.ones(self.wider.lmax)
        slopes = np.zeros((len(fields), 2, self.wider.size), np.result_type(float, *batches))
        for own, modes in zip(slopes, fields, strict=True):
            self.add_gradient(own, modes, ones)
        values = self.synthesise(slopes.reshape(-1, self.wider.size), self.wider)
        return values.reshape(-1, 2, *self.mesh.shape)

    def divergence(self, fluxes: np.ndarray) -> np.ndarray:
        """Return the packed divergence of real vectors."""
        found = self.analyse((fluxes * self.secants).reshape(-1, *self.mesh.shape), self.wider)
        return -np.array([self.convergence(parts) for parts in found.reshape(len(fluxes), 2, -1)])

    def winds(self, modes: np.ndarray) -> np.ndarray:
        """Return the vectors of packed vorticity and divergence, end to end: (n, 2 size)."""
        pairs = modes.reshape(len(modes), 2, -1)
        return vectors.synthesise(pairs, self.layout, self.mesh, self.threads)


@lru_cache(maxsize=4)
def _links(layout: Layout) -> np.ndarray:
    """Return the factors by which sin(lat) links each harmonic to that of one degree less."""
    l = layout.spread(layout.degrees).astype(float)
    m = np.arange(layout.size) - l * (l + 1)
    return np.sqrt((l**2 - m**2) / np.abs(4 * l**2 - 1))
