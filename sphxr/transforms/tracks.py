"""Values at positions that move along a dim of the data, such as a ship's along time."""

from __future__ import annotations

import math
from collections.abc import Hashable

import numpy as np
import xarray as xr

from sphxr.core import checks
from sphxr.core.layout import Layout
from sphxr.grids.locate import Positions
from sphxr.grids.mesh import Mesh, Points, Vectors
from sphxr.labels import metadata
from sphxr.transforms import engines
from sphxr.transforms.coefficients import MODE


def follow(modes: xr.DataArray, layout: Layout, where: Positions) -> xr.DataArray:
    """Return each field's values at its own positions, pairing the dims that both have."""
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
    module = engines.for_synthesis("auto", layout, mesh)
    steps = steps.reshape((1,) * (len(lead) - steps.ndim) + steps.shape)
    for index, step in np.ndenumerate(steps) if values.size else ():
        # All the fields of a step, such as an ensemble's members, go in one call.
        part = tuple(i if n > 1 else slice(None) for i, n in zip(index, steps.shape, strict=True))
        if isinstance(mesh, Vectors):
            here: Mesh = Vectors(mesh.vectors[step])
        else:
            here = Points(mesh.theta[step], mesh.phi[step])
        found = engines.synthesise(modes[part].reshape(-1, layout.size), module, layout, here, 1)
        values[part] = found.reshape(values[part].shape)
    return values
