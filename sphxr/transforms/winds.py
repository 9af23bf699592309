"""From a user's winds to packed vorticity and divergence, and from those to labelled components."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sphxr.core import checks, metadata, units
from sphxr.core.layout import Layout
from sphxr.grids import locate
from sphxr.grids import missing as gaps
from sphxr.grids.grid import labelled_mesh
from sphxr.grids.labelled import LabelledMesh
from sphxr.grids.mesh import Mesh
from sphxr.lazy.blocks import map_fields
from sphxr.transforms import components
from sphxr.transforms.coefficients import MODE


@dataclass(frozen=True, eq=False)
class Winds:
    """The two components, on the same dims, of which the grid's come last."""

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
        if labelled_mesh(north) != grid:
            raise ValueError(
                f"{u!r} and {v!r} lie on different grids, {grid!r} and {labelled_mesh(north)!r}; "
                "interpolate staggered components to the same positions first"
            )
        grid.resolved()
        if "c" in (checks.working_dtype(array.dtype).kind for array in (east, north)):
            raise TypeError(f"winds must be real, but the dtypes are {east.dtype}, {north.dtype}")
        stated = [array.attrs["units"] for array in (east, north) if "units" in array.attrs]
        if len({str(sorted((units.powers(x) or {str(x): 1}).items())) for x in stated}) > 1:
            raise ValueError(
                f"{u!r} is in {stated[0]}, but {v!r} in {stated[1]}; give both the same units"
            )
        if east.dims != north.dims:
            east, north = xr.broadcast(east, north)
        return cls(*(metadata.ending_with(array, grid.dims) for array in (east, north)), grid)

    @property
    def layout(self) -> Layout:
        """All that the grid resolves."""
        return Layout(self.grid.resolved())

    @property
    def units(self) -> Any:
        return self.u.attrs.get("units", self.v.attrs.get("units"))

    def analysed(self, radius: float, lmax: int | None = None) -> tuple[xr.DataArray, xr.DataArray]:
        """Return packed vorticity and divergence, up to `lmax` if the grid resolves more."""
        units.warn_of_radius(self.u.name, self.units, radius)
        layout = self.layout if lmax is None else Layout(min(lmax, self.layout.lmax))
        data = self.map(_analyse, layout, radius, shape=(2, layout.size), name="helmholtz")
        return self.labelled(data[..., 0, :], MODE), self.labelled(data[..., 1, :], MODE)

    def map(self, function: Callable[..., np.ndarray], *args: Any, **result: Any) -> Any:
        """Apply `function(batch, mesh, *args, threads)` to batches of (n, 2, *mesh.shape)."""
        axes = len(self.grid.dims) + 1
        both = np.stack([gaps.decoded(self.u), gaps.decoded(self.v)], axis=-axes)
        dtype = checks.working_dtype(both.dtype)
        return map_fields(function, both, self.grid.mesh, *args, axes=axes, dtype=dtype, **result)

    def labelled(self, data: Any, dim: Hashable) -> xr.DataArray:
        """Return `data` with a last `dim` in place of the grid's, and the labels that remain."""
        lead = self.u.dims[: -len(self.grid.dims)]
        coords = self.u.coords
        spatial = [name for name in coords if set(coords[name].dims) & set(self.grid.dims)]
        result = xr.DataArray(data, metadata.standalone_coords(coords, spatial), (*lead, dim))
        result.name = None
        return result


def _analyse(
    values: np.ndarray, mesh: Mesh, layout: Layout, radius: float, threads: int
) -> np.ndarray:
    from sphxr.transforms import vectors

    try:
        gaps.complete(values, mesh, "raise")
    except ValueError:
        raise ValueError(
            f"found {np.count_nonzero(gaps.is_missing(values))} missing values in the winds, and "
            "a transform needs the whole sphere; use .fillna(0) where nothing flows, as on land "
            "or below ground, and interpolate across other gaps"
        ) from None
    return vectors.analyse(values, layout, mesh, threads) / radius
