"""`to_coeffs`, `to_grid` and `at`, for a DataArray or a Dataset."""

from __future__ import annotations

from typing import Any

import xarray as xr

from sphxr.grids import locate
from sphxr.grids.grid import labelled_mesh
from sphxr.transforms.coefficients import unpacked
from sphxr.transforms.datasets import over_variables
from sphxr.transforms.expansion import evaluate, expand, synthesise
from sphxr.transforms.tracks import follow


def to_coeffs(
    obj: Any, lmax: int | None = None, *, missing: str = "raise", engine: str = "auto"
) -> Any:
    """Return the coefficients up to `lmax`."""

    def transform(array: xr.DataArray) -> xr.DataArray:
        expansion = expand(array, lmax, missing=missing, engine=engine)
        return unpacked(expansion.modes, expansion.layout)

    return over_variables(obj, transform)


def to_grid(obj: Any, grid: Any = None, *, engine: str = "auto") -> Any:
    """Return the values on a grid."""
    target = None if grid is None else labelled_mesh(grid)

    def transform(array: xr.DataArray) -> xr.DataArray:
        expansion = expand(array, engine=engine)
        return synthesise(expansion.modes, expansion.layout, target, engine)

    return over_variables(obj, transform)


def at(obj: Any, lat: Any = None, lon: Any = None, *, points: Any = None) -> Any:
    """Return the values at latitudes and longitudes, or at unit vectors."""
    if (lat is None) != (lon is None) or (lat is None) == (points is None):
        raise TypeError("at takes either both lat and lon, or points=")
    where = locate.from_angles(lat, lon) if points is None else locate.from_vectors(points)
    # The dim of plain arrays is no name of the user's, and pairs with nothing.
    named = {dim for x in (lat, lon, points) if isinstance(x, xr.DataArray) for dim in x.dims}

    def transform(array: xr.DataArray) -> xr.DataArray:
        expansion = expand(array)
        if (dimension := expansion.layout.dimension) != where.dimension:
            raise ValueError(
                f"the field is on S^{dimension}, but the positions are on S^{where.dimension}; "
                f"pass points= with unit vectors of {dimension + 1} components in rows"
            )
        shared = set(expansion.modes.dims) & {*where.dims, *where.coords}
        if shared and shared <= named:
            return follow(expansion.modes, expansion.layout, where)
        return evaluate(expansion.modes, expansion.layout, where.mesh, where.dims, where.coords)

    return over_variables(obj, transform)
