"""Means and spectra of fields with gaps or weights, from their valid values alone."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial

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
from sphxr.operators import coupling
from sphxr.operators.coupling import Edges, Window, band_means, top_degree
from sphxr.transforms import engines
from sphxr.transforms.coefficients import MODE
from sphxr.transforms.engines.least_squares import cell_areas
from sphxr.transforms.expansion import expand, of_field, resolution, synthesise

_SHARP_DEGREES = 16  # below this, a taper costs more area than it saves in leaks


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


def masked(array: xr.DataArray, missing: str, weights: xr.DataArray | None = None) -> Masked:
    """Return a field as `Masked`. Unless `missing` is "skip", gaps must have no weight."""
    if metadata.is_coefficients(array):
        raise ValueError("weights apply to a field; call .sphere.to_grid(weights) first")
    grid = labelled_mesh(array)
    if grid.coverage != "partial" or missing != "skip":
        grid.resolved()  # refuses regions, and says what to do about holes
    mesh = grid.own_cells if missing == "skip" else grid.cells
    base = base_of(mesh)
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


def masked_pair(
    pair: Sequence[xr.DataArray], missing: str, weights: xr.DataArray | None
) -> list[Masked]:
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


def _flat_weights(weights: xr.DataArray | None, array: xr.DataArray, grid: LabelledMesh) -> Floats:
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
    data = map_fields(_means, values.data, field.mesh, shape=(), dtype=values.dtype, name="mean")
    return metadata.labelled(data, values.dims[:-1], values)


def corrected_spectrum(fields: list[Masked], edges: Edges) -> xr.DataArray:
    """Return the spectrum of one field, or the cross-spectrum of two, in bands along `l`."""
    dims = [f"{MODE}{i}" for i in range(len(fields))]
    arrays = [field.values.rename({MODE: dim}) for field, dim in zip(fields, dims, strict=True)]
    dtype = np.result_type(*(array.dtype for array in arrays))
    dtype = np.finfo(dtype).dtype if len(arrays) == 1 else dtype
    meshes, weights = [field.mesh for field in fields], [field.weights for field in fields]
    top = min(top_degree(field.mesh, field.lmax) for field in fields)
    return xr.apply_ufunc(
        _spectra,
        *arrays,
        kwargs={"meshes": meshes, "weights": weights, "top": top, "edges": edges, "dtype": dtype},
        input_core_dims=[[dim] for dim in dims],
        output_core_dims=[["l"]],
        join="inner",
        dask="parallelized",
        output_dtypes=[dtype],
        dask_gufunc_kwargs={"output_sizes": {"l": len(edges) - 1}},
    )


def _means(values: np.ndarray, mesh: Mesh, threads: int) -> np.ndarray:
    """Return the mean of each field's valid values by area, or NaN if it has none."""
    areas, found = cell_areas(mesh), []
    for field in values:
        valid = ~np.isnan(field)
        if valid.all() and mesh.lmax is not None:
            found.append(_analysed(field, mesh, Layout(0))[0] / math.sqrt(4 * np.pi))
        else:
            found.append(np.average(field[valid], weights=areas[valid]) if valid.any() else np.nan)
    return np.array(found)


def _analysed(field: np.ndarray, mesh: Mesh, layout: Layout) -> np.ndarray:
    """Return the coefficients of a flat field without gaps, as they are without a mask."""
    values = mesh.from_standard(field.reshape(mesh.to_standard(mesh.areas()).shape))
    return engines.analyse(values[None], "auto", layout, mesh, 1)[0]


def _spectra(
    *blocks: np.ndarray,
    meshes: list[Mesh],
    weights: list[Floats | None],
    top: int,
    edges: Edges,
    dtype: np.dtype,
) -> np.ndarray:
    """Return the spectra in bands of a block of fields, or the cross-spectra of two."""
    lead = np.broadcast_shapes(*(block.shape[:-1] for block in blocks))

    def fields_at(index: tuple[int, ...]) -> list[np.ndarray]:
        return [np.broadcast_to(block, (*lead, block.shape[-1]))[index] for block in blocks]

    def windows_of(fields: list[np.ndarray]) -> list[Window]:
        return list(map(_window, meshes, fields, weights))

    found: list[np.ndarray] = []
    for windows, series in itertools.groupby(map(fields_at, np.ndindex(lead)), windows_of):
        if all(w.mesh.lmax is not None and np.ptp(w.weights) == 0 for w in windows):
            layout = Layout(edges[-1] - 1)
            for fields in series:
                modes = list(map(partial(_analysed, layout=layout), fields, meshes))
                found.append(band_means(_product(modes, layout), edges))
        else:
            found.extend(_corrected(list(series), windows, top, edges))
    result = np.reshape(found, (*lead, len(edges) - 1))
    return (result if dtype.kind == "c" else result.real).astype(dtype)


def _window(mesh: Mesh, field: np.ndarray, given: Floats | None) -> Window:
    weights = ~np.isnan(field) * (1.0 if given is None else given)
    if not weights.any():
        raise ValueError(
            "a field has no valid value at all, so it has no spectrum; "
            "drop such fields first, for example with .dropna(dim, how='all')"
        )
    return Window(mesh, weights)


def _product(modes: Sequence[np.ndarray], layout: Layout) -> np.ndarray:
    return layout.sum_orders(modes[0] * modes[-1].conj()) / layout.counts


def _corrected(
    series: list[list[np.ndarray]], windows: list[Window], top: int, edges: Edges
) -> np.ndarray:
    """Take the low bands from the masks as they are, and the high ones from their tapers."""
    sharp = coupling.coupling(windows[0], windows[-1], top, coupling.last_row(top))
    rows, pseudo = coupling.estimator(sharp, edges), _pseudo_spectra(series, windows, top)
    spectra, response = np.einsum("bl,fl->fb", rows, pseudo), rows @ sharp.matrix
    high, soft = tuple(edge for edge in edges if edge >= _SHARP_DEGREES), sharp
    wanted = band_means(np.eye(top + 1), edges).T
    is_exact = np.allclose(response[wanted[:, 0] == 0], wanted[wanted[:, 0] == 0])
    if (len(high) > 1 or not is_exact) and (
        tapers := [coupling.tapered(w, top) for w in windows]
    ) != windows:
        soft = coupling.coupling(tapers[0], tapers[-1], top, coupling.last_row(top))
        pseudo = _pseudo_spectra(series, tapers, top)
        if len(high) > 1 and (found := coupling.find_estimator(soft, high)) is not None:
            spectra[:, -len(found) :] = np.einsum("bl,fl->fb", found, pseudo)
            response[-len(found) :] = found @ soft.matrix
    coupling.warn_if_too_steep(response, edges, soft, pseudo)
    return spectra


def _pseudo_spectra(series: list[list[np.ndarray]], windows: list[Window], top: int) -> np.ndarray:
    layout, found = Layout(coupling.last_row(top)), []
    for fields in series:
        pairs = (w.split(field, layout.lmax) for field, w in zip(fields, windows, strict=True))
        levels, modes = zip(*pairs, strict=True)
        found.append(_product(modes, layout))
        found[-1][0] = 4 * np.pi * levels[0] * np.conj(levels[-1])
    return np.array(found)
