"""Users' maps on the grid for products.

Harmonics interpolate a smooth map to rounding, but they ring at a coast: between 1 and 60 they
dip to -4, and a mask is no longer 0 or 1. So such a rough map is taken as constant on its cells.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from sphxr.core.layout import Layout
from sphxr.grids import latitudes
from sphxr.grids import missing as gaps
from sphxr.grids.grid import labelled_mesh
from sphxr.grids.mesh import Rings
from sphxr.grids.voronoi import unit_vectors
from sphxr.labels import maps, metadata
from sphxr.transforms import engines
from sphxr.transforms.dealiased import ProductGrid
from sphxr.transforms.engines.ducc import Transform
from sphxr.transforms.engines.least_squares import cell_areas
from sphxr.transforms.expansion import expand, resolution

Check = Callable[[str, Any], Any]


class Resampled:
    """One map for one grid. `check` is given its least value, and refuses what is too low."""

    def __init__(
        self, name: str, field: xr.DataArray, grid: ProductGrid, check: Check | None = None
    ) -> None:
        if not metadata.is_coefficients(field) and labelled_mesh(field).coverage == "partial":
            raise ValueError(
                f"{name} needs a value everywhere, but its grid lacks part of the globe, as an "
                "ocean's does; put it on a whole grid first, and say what holds in the holes"
            )
        self.grid, self.own = grid, resolution(field)
        if self.own.dimension != 2:
            raise ValueError(f"{name} is on S^{self.own.dimension}, but maps have to be on S^2")
        field = (
            field.astype(np.float64) if metadata.is_coefficients(field) else _decoded(name, field)
        )
        expansion = expand(field, min(self.own.lmax, 2 * grid.layout.lmax))
        modes = expansion.modes
        if several := [dim for dim in modes.dims[:-1] if modes.sizes[dim] != 1]:
            raise ValueError(
                f"{name} must be one map, but has {modes.sizes[several[0]]} along "
                f"{several[0]!r}; select one"
            )
        maps.refuse_gaps(name, ~np.isfinite(modes.values))
        self.smooth = self._synthesised(modes.values, expansion.layout)
        self.is_rough, least = False, self.smooth.min()
        if expansion.grid is not None:
            self.mesh = expansion.grid.mesh
            self.given = metadata.ending_with(field, expansion.grid.dims).values.ravel()
            least = self.given.min()
            self.is_rough = self._rings(check is not None)
        elif abs(least) < 1e-12 * np.abs(self.smooth).max():
            least = 0.0
        if check is not None:
            check(f"every value of {name}", least)

    def values(self) -> np.ndarray:
        """Return the map's value at each point."""
        if not self.is_rough:
            return self.smooth
        from scipy.spatial import KDTree

        theirs, ours = (
            unit_vectors(*m.angles()).reshape(-1, 3) for m in (self.mesh, self.grid.mesh)
        )
        nearest = KDTree(theirs).query(ours)[1]
        return self.given[nearest].reshape(self.grid.mesh.shape)

    def weights(self) -> np.ndarray:
        """Return values that stand for the map in its integrals with two fields.

        Those depend on its degrees up to 2 lmax alone. So the values may ring below zero, while
        the integrals are sums over the map's own points with positive weights.
        """
        lmax = self.grid.layout.lmax
        if not self.is_rough or self.own.lmax >= 2 * lmax:
            return self.smooth
        mesh = self.mesh
        if not (isinstance(mesh, Rings) and mesh.rule == latitudes.GAUSSIAN and mesh.lmax >= lmax):
            return self.values()
        weighted = mesh.to_standard(self.given.reshape(mesh.shape)).ravel() * cell_areas(mesh)
        modes = Transform(mesh, 2 * lmax).adjoint(weighted[None])
        return self._synthesised(modes, Layout(2 * lmax))

    def _synthesised(self, modes: np.ndarray, layout: Layout) -> np.ndarray:
        return engines.synthesise(modes.reshape(1, -1), "ducc", layout, self.grid.mesh, 1)[0]

    def _rings(self, is_bounded: bool) -> bool:
        """Tell whether the harmonics overshoot a plateau, or come near a bound of zero."""
        low, high = self.given.min(), self.given.max()
        slack = 1e-6 * (high - low)
        below, above = self.smooth.min() < low - slack, self.smooth.max() > high + slack
        # A smooth zonal map has its extremes on one or two rows.
        rows = 2 * self.mesh.shape[-1] if len(self.mesh.shape) == 2 else 6 * self.given.size**0.5
        has_plateau = max(np.count_nonzero(self.given == end) for end in (low, high)) > rows
        if has_plateau and (below or above or np.isin(self.given, (low, high)).all()):
            return True
        return bool(is_bounded and self.smooth.min() < low / 2 - slack)


def _decoded(name: str, field: xr.DataArray) -> xr.DataArray:
    values = gaps.decoded(field)
    maps.refuse_gaps(name, gaps.is_missing(values))
    return xr.DataArray(values.astype(np.float64), field.coords, field.dims)
