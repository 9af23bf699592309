"""From a user's winds to packed vorticity and divergence, and from those to labelled components."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sphxr.core import checks
from sphxr.core.layout import Layout
from sphxr.grids import locate
from sphxr.grids import missing as gaps
from sphxr.grids.grid import Grid, labelled_mesh
from sphxr.grids.labelled import LabelledMesh
from sphxr.grids.mesh import Gathered, Mesh
from sphxr.labels import metadata, units
from sphxr.lazy.blocks import map_fields
from sphxr.transforms import components, engines, vectors
from sphxr.transforms.engines import memory
from sphxr.transforms.expansion import Expansion, of_field, on_positions


@dataclass(frozen=True, eq=False)
class Winds:
    """The two components, on the same dims."""

    u: xr.DataArray
    v: xr.DataArray
    grid: LabelledMesh

    @classmethod
    def of(cls, ds: Any, u: Hashable = None, v: Hashable = None) -> Winds:
        """Find the winds in a Dataset, and check that they can be analysed."""
        u, v = components.find(ds, u, v)
        ds = locate.promote(ds)
        east, north = ds[u], ds[v]
        if metadata.is_coefficients(east) or metadata.is_coefficients(north):
            raise ValueError(
                f"{u!r} and {v!r} are coefficients, but the components of winds are no scalars; "
                "pass them as fields, or keep vorticity and divergence as coefficients"
            )
        grid = labelled_mesh(east)
        positions = locate.find(east)
        shared = None not in positions and positions == locate.find(north)
        if not shared and labelled_mesh(north) != grid:
            raise ValueError(
                f"{u!r} and {v!r} lie on different grids, {grid!r} and {labelled_mesh(north)!r}; "
                "interpolate staggered components to the same positions first"
            )
        if grid.coverage == "partial":
            raise ValueError(
                f"winds need the whole globe, but {u!r} and {v!r} lie on {grid!r}; interpolate "
                "them to a global grid, with zeros where nothing flows"
            )
        grid.resolved()
        if "c" in (checks.working_dtype(array.dtype).kind for array in (east, north)):
            raise TypeError(f"winds must be real, but the dtypes are {east.dtype}, {north.dtype}")
        units.check_same([east, north])
        if east.dims != north.dims:
            east, north = xr.broadcast(east, north)
        return cls(east, north, grid)

    @property
    def layout(self) -> Layout:
        """All that the grid resolves, also if it lacks a pole."""
        return Layout(self.grid.cells.limit or self.grid.resolved())

    @property
    def units(self) -> Any:
        return self.u.attrs.get("units", self.v.attrs.get("units"))

    def analysed(self, radius: float, lmax: int | None = None) -> tuple[xr.DataArray, xr.DataArray]:
        """Return packed vorticity and divergence, up to `lmax` if the grid resolves more."""
        vorticity, divergence = self.expansions(radius, lmax)
        return vorticity.modes, divergence.modes

    def expansions(self, radius: float, lmax: int | None = None) -> list[Expansion]:
        """Return `analysed`, with what it takes to put results on the winds' coordinates."""
        units.warn_of_radius([self.units], radius)
        layout = self.layout if lmax is None else Layout(min(lmax, self.layout.lmax))
        return self._mapped(_analyse, layout, radius, shape=(2, layout.size))

    def energies(self) -> list[xr.DataArray]:
        """Return the rotational and divergent parts of the mean of (u² + v²)/2, by degree."""
        layout = self.layout
        return [part.modes for part in self._mapped(_energies, layout, shape=(2, layout.lmax + 1))]

    def _mapped(
        self, function: Callable[..., np.ndarray], layout: Layout, *args: Any, shape: Any
    ) -> list[Expansion]:
        grid, axes = self.grid, len(self.grid.dims) + 1
        both = [gaps.decoded(metadata.ending_with(x, grid.dims)) for x in (self.u, self.v)]
        data = map_fields(
            function,
            _stacked(both, -axes),
            layout,
            grid.cells,
            *args,
            axes=axes,
            shape=shape,
            dtype=checks.working_dtype(np.result_type(*(x.dtype for x in both))),
            name=f"winds{function.__name__}",
        )
        unnamed = self.u.copy(deep=False)
        unnamed.name, unnamed.attrs = None, {}
        return [of_field(unnamed, grid, data[..., part, :], layout) for part in (0, 1)]


def east_and_north(
    function: Callable[..., np.ndarray], data: Any, *args: Any, source: Expansion, grid: Any = None
) -> list[xr.DataArray]:
    """Return the components that `function(batch, layout, mesh, *args, threads)` synthesises.

    `data` has the leading dims of `source.modes`. The grid is by default that of `source`.
    """
    modes, layout = source.modes, source.layout
    own = grid is None and source.grid is not None
    default = source.grid or Grid.gaussian(layout.lmax + 1)
    grid = labelled_mesh(default if grid is None else grid)
    data = map_fields(
        _synthesise,
        data,
        function,
        layout,
        grid.mesh,
        *args,
        axes=data.ndim - modes.ndim + 1,
        shape=(2, *grid.shape),
        dtype=checks.working_dtype(data.dtype),
        name="vectors",
    )
    lead = (slice(None),) * (modes.ndim - 1)
    fields = [on_positions(data[*lead, part], modes, grid.dims, grid.coords()) for part in (0, 1)]
    fields = [metadata.ending_with(field, grid.order) for field in fields]
    return [source.like_source(field) for field in fields] if own else fields


def _stacked(both: list[Any], axis: int) -> Any:
    if not all(type(x) is np.ndarray for x in both):
        return np.stack(both, axis)
    shape = list(both[0].shape)
    shape.insert(axis + 1, 2)
    return np.stack(both, axis, memory.empty(np.result_type(*both), tuple(shape))[0])


def _synthesise(modes: np.ndarray, function: Callable[..., np.ndarray], *args: Any) -> np.ndarray:
    return engines.on_real_and_imaginary(function, modes, *args)


def _analyse(
    values: np.ndarray, layout: Layout, mesh: Mesh, radius: float, threads: int
) -> np.ndarray:
    return vectors.analyse(_complete(values, mesh), layout, mesh, threads) / radius


def _energies(values: np.ndarray, layout: Layout, mesh: Mesh, threads: int) -> np.ndarray:
    modes = vectors.orthonormal(_complete(values, mesh), layout, mesh, threads)
    return layout.sum_orders(np.square(modes, out=modes)) / (8 * np.pi)


def _complete(values: np.ndarray, mesh: Mesh) -> np.ndarray:
    counted = mesh.to_base(values) if isinstance(mesh, Gathered) else values
    try:
        gaps.complete(counted, mesh, "raise")
    except ValueError:
        raise ValueError(
            f"found {np.count_nonzero(gaps.is_missing(counted))} missing values in the winds, and "
            "a transform needs the whole sphere; use .fillna(0) where nothing flows, as on land "
            "or below ground, and interpolate across other gaps"
        ) from None
    return values
