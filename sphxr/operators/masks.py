"""Users' fields and weights under a mask: from labelled arrays to `valid_part`, and back."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from sphxr.core import Floats, checks
from sphxr.core.layout import Layout
from sphxr.grids import locate
from sphxr.grids import missing as gaps
from sphxr.grids.grid import LabelledMesh, labelled_mesh
from sphxr.grids.mesh import Cells, Gathered, Mesh, base_of
from sphxr.labels import metadata
from sphxr.lazy.blocks import map_fields
from sphxr.operators import bands, valid_part
from sphxr.operators.coupling import cell_areas, top_degree
from sphxr.transforms.coefficients import MODE
from sphxr.transforms.expansion import expand, of_field, resolution, synthesise


@dataclass(frozen=True, eq=False)
class Masked:
    """Fields at the distinct points of their mesh, along `MODE`, with NaN in the gaps."""

    values: xr.DataArray
    mesh: Mesh
    lmax: int
    weights: Floats | None


def skips(array: xr.DataArray, missing: str) -> bool:
    """Tell whether the argument `missing` asks to leave out gaps that `array` can have."""
    if isinstance(missing, str) and missing == "fill":
        raise ValueError(
            "a fill would bias this result; pass missing='skip' to use the valid part alone"
        )
    skip = checks.choice("missing", missing, ("raise", "skip")) == "skip"
    return skip and not metadata.is_coefficients(array)


def masked(array: xr.DataArray, missing: str, weights: Any = None) -> Masked:
    """Return a field as `Masked`. Unless `missing` is "skip", gaps must have no weight."""
    if metadata.is_coefficients(array):
        raise ValueError("weights apply to a field; call .sphere.to_grid(weights) first")
    grid = labelled_mesh(array)
    if grid.coverage != "partial" or missing != "skip":
        grid.resolved()  # refuses regions, and says what to do about holes
    mesh, base = grid.cells, base_of(grid.cells)
    flat = None if weights is None else _flat_weights(weights, array, grid)
    field = metadata.ending_with(array, grid.dims)
    data = map_fields(
        _flatten,
        gaps.decoded(field),
        mesh,
        None if missing == "skip" else flat,
        axes=len(grid.dims),
        shape=cell_areas(base).shape,
        dtype=checks.working_dtype(array.dtype),
        name="distinct-points",
    )
    lmax = base.degree if isinstance(base, Cells) else grid.resolved()
    return Masked(of_field(array, grid, data, Layout(lmax)).modes, base, lmax, flat)


def masked_pair(pair: Sequence[xr.DataArray], missing: str, weights: Any) -> list[Masked]:
    """Return two fields, each under its own mask. Coefficients go onto the other one's grid."""
    fields = [array for array in pair if not metadata.is_coefficients(array)]
    if len(fields) == 1:
        known = masked(fields[0], missing)
        top = top_degree(known.mesh, known.lmax)
        (table,) = (array for array in pair if array is not fields[0])
        lmax = resolution(table).lmax
        expansion = expand(table, min(top, lmax))
        field = synthesise(expansion.modes, expansion.layout, fields[0])
        other = replace(masked(field, missing, weights), lmax=min(lmax, known.lmax))
        return [other if array is table else masked(array, missing, weights) for array in pair]
    return [masked(array, missing, weights) for array in pair]


def _flatten(values: np.ndarray, mesh: Mesh, needed: Floats | None, threads: int) -> np.ndarray:
    values = mesh.to_base(values) if isinstance(mesh, Gathered) else values
    flat = base_of(mesh).to_standard(values).reshape(len(values), -1)
    absent = gaps.is_missing(flat)
    if needed is not None and (count := np.count_nonzero(absent & (needed > 0))):
        raise ValueError(
            f"found {count} missing values where the weights are not zero; "
            "pass missing='skip' to leave them out"
        )
    flat = np.where(absent, np.nan, flat)
    gaps.warn_of_markers(flat if needed is None else flat[:, needed > 0])
    return flat


def _flat_weights(weights: Any, array: xr.DataArray, grid: LabelledMesh) -> Floats:
    if not isinstance(weights, xr.DataArray) or weights.dtype.kind not in "biuf":
        raise TypeError(
            f"weights must be a real DataArray on the field's grid, not {checks.describe(weights)}"
        )
    weights = weights.squeeze(
        [d for d, n in weights.sizes.items() if n == 1 and d not in grid.dims]
    )
    if not set(weights.dims) <= set(grid.dims):
        raise ValueError(
            f"weights must be one map over the field's dims {grid.dims}, but has {weights.dims}; "
            "for a mask that changes, use .where(mask) and missing='skip'"
        )
    metadata.check_aligned(array, weights, "the weights")
    for name in set(locate.find(array)) & set(weights.coords):
        offsets = (weights[name].variable - array[name].variable + 180) % 360 - 180
        if np.abs(offsets.values).max() > 0.051:  # more than rounding
            raise ValueError(
                f"the weights have other values of {name!r} than the field; put their cells in "
                "the field's order, as for nested and ring HEALPix, or regrid them"
            )
    sizes: dict[Hashable, int] = dict(zip(grid.dims, grid.shape, strict=True))
    values = xr.Variable(weights.dims, np.asarray(gaps.decoded(weights))).set_dims(sizes).values
    flat = np.nan_to_num(_flatten(values[None].astype(np.float64), grid.cells, None, 1)[0])
    if flat.min() < 0 or not flat.any():
        raise ValueError(
            f"weights must be zero or more, and not all zero, but run from {flat.min():g} "
            f"to {flat.max():g}"
        )
    return flat


def valid_mean(field: Masked) -> xr.DataArray:
    """Return the mean of the valid values by area, or NaN if there are none."""
    values = field.values
    data = map_fields(
        valid_part.means, values.data, field.mesh, shape=(), dtype=values.dtype, name="mean"
    )
    return metadata.labelled(data, values.dims[:-1], values)


def corrected_spectrum(fields: list[Masked], edges: bands.Edges) -> xr.DataArray:
    """Return the spectrum of one field, or the cross-spectrum of two, in bands along `l`."""
    dims = [f"{MODE}{i}" for i in range(len(fields))]
    arrays = [field.values.rename({MODE: dim}) for field, dim in zip(fields, dims, strict=True)]
    return xr.apply_ufunc(
        valid_part.spectra,
        *arrays,
        kwargs={
            "meshes": [field.mesh for field in fields],
            "weights": [field.weights for field in fields],
            "top": min(top_degree(field.mesh, field.lmax) for field in fields),
            "edges": edges,
        },
        input_core_dims=[[dim] for dim in dims],
        output_core_dims=[["l"]],
        join="inner",
        dask="parallelized",
        output_dtypes=[valid_part.spectrum_dtype(arrays)],
        dask_gufunc_kwargs={"output_sizes": {"l": len(edges) - 1}},
    )
