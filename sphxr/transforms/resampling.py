"""Users' maps on the grid for products.

Harmonics interpolate a smooth map to rounding, but they ring at a coast: between 1 and 60 they
dip to -4, and a mask is no longer 0 or 1. So such a rough map is taken as constant on its cells.
The grid's points may then miss a small feature, or make too much of it, which has to be corrected.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from sphxr.core import checks
from sphxr.core.layout import Layout
from sphxr.core.pointwise import Pointwise
from sphxr.grids import latitudes
from sphxr.grids import missing as gaps
from sphxr.grids.grid import labelled_mesh
from sphxr.grids.mesh import Mesh, Rings
from sphxr.grids.voronoi import unit_vectors
from sphxr.labels import maps, metadata
from sphxr.transforms import engines
from sphxr.transforms.dealiased import ProductGrid
from sphxr.transforms.engines.ducc import Transform
from sphxr.transforms.engines.least_squares import cell_areas
from sphxr.transforms.expansion import expand, resolution

Check = Callable[[str, float], object]


def pointwise_on(
    grid: ProductGrid,
    function: Callable[..., ArrayLike],
    maps: Sequence[xr.DataArray | float],
    fields: Sequence[str],
) -> Pointwise:
    """Return a `Reaction`'s function with its maps on the grid."""
    resampled = {
        i: Resampled(f"Reaction's map {i + 1}", given, grid)
        for i, given in enumerate(maps)
        if isinstance(given, xr.DataArray)
    }
    plain = [resampled[i].sampled if isinstance(x, xr.DataArray) else x for i, x in enumerate(maps)]
    small = {i: each for i, each in resampled.items() if each.is_unresolved}
    pointwise = Pointwise(function, plain, fields)
    if not small:
        return pointwise
    # Corrected values are no longer the map's own, so they suit only a linear function.
    if pointwise.is_linear_in({i: (x.given.min(), x.given.max()) for i, x in small.items()}):
        return Pointwise(
            function, [small[i].values() if i in small else x for i, x in enumerate(plain)], fields
        )
    checks.warn(
        f"Reaction's map {min(small) + 1} has features too small for lmax={grid.layout.lmax}, so "
        "their integral is off by over a tenth. That is corrected only if the function is linear "
        "in the map: write it as in lambda u, mask: mask * f(u), or raise lmax"
    )
    return pointwise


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
            self.mesh, self.areas = expansion.grid.mesh, expansion.grid.cells.areas().ravel()
            self.given = metadata.ending_with(field, expansion.grid.dims).values.ravel()
            least = self.given.min()
            self.is_rough = self._rings(check is not None)
        elif abs(least) < 1e-12 * np.abs(self.smooth).max():
            least = 0.0
        if check is not None:
            check(f"every value of {name}", least)

    @cached_property
    def sampled(self) -> np.ndarray:
        """The map's own value at each point."""
        return (
            self.given[self._cells].reshape(self.grid.mesh.shape) if self.is_rough else self.smooth
        )

    @cached_property
    def is_unresolved(self) -> bool:
        """Whether sampling changes the integral by over a tenth, counting each sign apart."""
        if not self.is_rough:
            return False
        true, found = (
            np.array([np.sum(values.clip(0) * areas), np.sum(-values.clip(max=0) * areas)])
            for values, areas in (
                (self.given, self.areas),
                (self.sampled, self.grid.mesh.areas()),
            )
        )
        return bool(np.abs(found - true).max() > true.sum() / 10)

    def values(self) -> np.ndarray:
        """Return the map's value at each point, or others if those lose its integral."""
        if not self.is_unresolved:
            return self.sampled
        if self.own.lmax >= 2 * self.grid.layout.lmax:
            return self.smooth
        # A coarser map's harmonics are not known, so each cell hands its excess over the
        # background to the points in it, or to the nearest one. No value changes its sign.
        areas, level = self.grid.mesh.areas().ravel(), np.median(self.given)
        background = self.given.clip(min(level, 0), max(level, 0))
        excess = (self.given - background) * self.areas
        covered = np.bincount(self._cells, areas, self.given.size)
        values = background[self._cells] + excess[self._cells] / covered[self._cells]
        missed = np.where(covered, 0, excess)
        values += np.bincount(_nearest(self.grid.mesh, self.mesh), missed, areas.size) / areas
        return values.reshape(self.grid.mesh.shape)

    @cached_property
    def _cells(self) -> np.ndarray:
        return _nearest(self.mesh, self.grid.mesh)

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


def _nearest(among: Mesh, to: Mesh) -> np.ndarray:
    """Return for each position of one mesh the flat index of the nearest of another."""
    from scipy.spatial import KDTree

    theirs, ours = (unit_vectors(*mesh.angles()).reshape(-1, 3) for mesh in (among, to))
    return KDTree(theirs).query(ours)[1]


def _decoded(name: str, field: xr.DataArray) -> xr.DataArray:
    values = gaps.decoded(field)
    maps.refuse_gaps(name, gaps.is_missing(values))
    return xr.DataArray(values.astype(np.float64), field.coords, field.dims)
