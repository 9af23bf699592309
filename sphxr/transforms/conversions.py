"""`to_coeffs`, `to_grid` and `at`, for a DataArray or a Dataset."""

from __future__ import annotations

import math
from collections.abc import Hashable

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from sphxr.core import checks
from sphxr.core.layout import Layout
from sphxr.grids import locate
from sphxr.grids.grid import labelled_mesh
from sphxr.grids.locate import Positions
from sphxr.grids.mesh import Mesh, Points, Vectors
from sphxr.labels import metadata
from sphxr.transforms import engines
from sphxr.transforms.coefficients import MODE, unpacked
from sphxr.transforms.datasets import over_variables
from sphxr.transforms.expansion import Data, GridLike, evaluate, expand, synthesise


def to_coeffs(
    obj: Data, lmax: int | None = None, *, missing: str = "raise", engine: str = "auto"
) -> Data:
    """Return the coefficients up to `lmax`."""

    def transform(array: xr.DataArray) -> xr.DataArray:
        expansion = expand(array, lmax, missing=missing, engine=engine)
        return unpacked(expansion.modes, expansion.layout)

    return over_variables(obj, transform)


def to_grid(obj: Data, grid: GridLike | None = None, *, engine: str = "auto") -> Data:
    """Return the values on a grid."""
    target = None if grid is None else labelled_mesh(grid)

    def transform(array: xr.DataArray) -> xr.DataArray:
        expansion = expand(array, engine=engine)
        return synthesise(expansion.modes, expansion.layout, target, engine)

    return over_variables(obj, transform)


def at(
    obj: Data,
    lat: ArrayLike | None = None,
    lon: ArrayLike | None = None,
    *,
    points: ArrayLike | None = None,
) -> Data:
    """Return the values at latitudes and longitudes, or at unit vectors."""
    if points is None and lat is not None and lon is not None:
        where = locate.from_angles(lat, lon)
    elif points is not None and lat is None and lon is None:
        where = locate.from_vectors(points)
    else:
        raise TypeError("at takes either both lat and lon, or points=")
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
            return _follow(expansion.modes, expansion.layout, where)
        return evaluate(expansion.modes, expansion.layout, where.mesh, where.dims, where.coords)

    return over_variables(obj, transform)


def _follow(modes: xr.DataArray, layout: Layout, where: Positions) -> xr.DataArray:
    """Return each field's values at its own positions, such as a ship's along time."""
    sizes = dict(zip(where.dims, where.mesh.shape, strict=True))
    shared = [dim for dim in where.dims if dim in modes.dims]
    new = [dim for dim in where.dims if dim not in shared]
    shape = [sizes[dim] for dim in shared]
    labels = {dim: where.coords[dim] for dim in shared if dim in where.coords}
    steps = xr.DataArray(np.arange(math.prod(shape)).reshape(shape), labels, shared)
    metadata.check_aligned(modes, steps, "the positions")

    mesh = _by_step(where, [*shared, *new], (steps.size, *(sizes[dim] for dim in new)))
    values = xr.apply_ufunc(
        _values,
        modes.variable,
        steps.variable,
        kwargs={"layout": layout, "mesh": mesh},
        input_core_dims=[[MODE], []],
        output_core_dims=[new],
        dask="parallelized",
        output_dtypes=[checks.working_dtype(modes.dtype)],
        dask_gufunc_kwargs={"output_sizes": {dim: sizes[dim] for dim in new}},
    )
    coords = {k: v for k, v in where.coords.items() if k not in modes.xindexes}
    modes = modes.drop_vars(new, errors="ignore")
    return metadata.labelled(values.data, values.dims, modes, coords)


def _by_step(where: Positions, dims: list[Hashable], shape: tuple[int, ...]) -> Mesh:
    """Return the positions in the order of `dims`, with the steps along one first axis."""
    mesh, axes = where.mesh, [where.dims.index(dim) for dim in dims]
    if isinstance(mesh, Vectors):
        return Vectors(mesh.vectors.transpose(*axes, -1).reshape(*shape, where.dimension + 1))
    theta, phi = np.broadcast_arrays(*mesh.angles())
    return Points(theta.transpose(axes).reshape(shape), phi.transpose(axes).reshape(shape))


def _values(
    modes: np.ndarray, steps: np.ndarray, layout: Layout, mesh: Points | Vectors
) -> np.ndarray:
    lead, dtype = modes.shape[:-1], checks.working_dtype(modes.dtype)
    values = np.empty((*lead, *mesh.shape[1:]), dtype)
    steps = steps.reshape((1,) * (len(lead) - steps.ndim) + steps.shape)
    for index, step in np.ndenumerate(steps) if values.size else ():
        # All the fields of a step, such as an ensemble's members, go in one call.
        part = tuple(i if n > 1 else slice(None) for i, n in zip(index, steps.shape, strict=True))
        if isinstance(mesh, Vectors):
            here: Mesh = Vectors(mesh.vectors[step])
        else:
            here = Points(mesh.theta[step], mesh.phi[step])
        found = engines.synthesise(modes[part].reshape(-1, layout.size), "auto", layout, here, 1)
        values[part] = found.reshape(values[part].shape)
    return values
