"""Estimating a joint spectrum: for each degree, the mean products of the fields' coefficients."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable

import dask
import dask.array as da
import numpy as np
import xarray as xr

from sphxr.core import checks, limits
from sphxr.core.layout import Layout
from sphxr.grids import missing
from sphxr.grids.areas import areas
from sphxr.labels import metadata
from sphxr.spectra.joint import JointSpectrum, Rows, require_same_dims, tabulated, with_law
from sphxr.transforms.coefficients import MODE
from sphxr.transforms.datasets import fields_of
from sphxr.transforms.expansion import Array, expand, resolution

_LARGEST_SCALES = 16  # the coefficients in which a climatology is looked for
_MOST_LOST = 0.05  # of a field's variance


def joint_spectrum(
    obj: xr.DataArray | xr.Dataset, dims: Hashable | Iterable[Hashable] = ()
) -> JointSpectrum:
    """Return the estimate; see the accessor method of this name."""
    dims = list(dims) if isinstance(dims, Iterable) and not isinstance(dims, str) else [dims]
    fields = _real_fields(obj)
    layout = min(map(resolution, fields.values()), key=lambda own: own.lmax)
    modes = {name: expand(field, layout.lmax).modes for name, field in fields.items()}
    if absent := [d for d in dims if not any(d in array.dims for array in modes.values())]:
        known = tuple({d: None for array in modes.values() for d in array.dims[:-1]})
        raise ValueError(f"dims must be among {known}, but names {absent[0]!r}")
    others = {name: {*array.dims[:-1]} - {*dims} for name, array in modes.items()}
    require_same_dims(others, "add that dim to dims, or leave one of the variables out")
    first = next(iter(modes.values()))
    pooled = [dim for dim in first.dims[:-1] if dim not in dims]
    if not (count := math.prod(first.sizes[dim] for dim in pooled)):
        raise ValueError(f"there are no fields to estimate from: one of {tuple(pooled)} is empty")
    rows = Rows.like({name: _one_of(array, pooled) for name, array in modes.items()})
    limits.field_size((layout.lmax + 1) * rows.size**2, f"a joint spectrum of {rows.size} fields")

    parts = [array.transpose(*pooled, ...).data for array in modes.values()]
    parts = [part.reshape(*part.shape[: len(pooled)], -1, layout.size) for part in parts]
    squares = [_mean_square(field, pooled).data.ravel() for field in fields.values()]
    (products, sums), squares = dask.compute(_sums(parts, layout), squares)
    products, hemispheres = products[:-2], products[-2:]
    matrices = products / (count * layout.counts[:, None, None])
    if (bad := ~np.isfinite(matrices.diagonal(axis1=1, axis2=2)).all(axis=0)).any():
        raise ValueError(
            f"{rows.names()[bad.argmax()] or 'the data'} has coefficients that are NaN or "
            "infinite; if they stand for zero, use .fillna(0)"
        )
    power = np.einsum("lii->li", products) / count
    _warn_of_lost_variance(rows, power.sum(axis=0), np.concatenate(squares), layout)
    if not _warn_of_mean(rows, np.square(sums / count).sum(axis=-1), power.sum(axis=0), count):
        _warn_of_changing_sign(rows, hemispheres, power, count * layout.counts)
    return with_law(tabulated(matrices, rows))


def _real_fields(obj: xr.DataArray | xr.Dataset) -> dict[Hashable, xr.DataArray]:
    """Return a Dataset's spherical variables by name, or a lone array under None."""
    is_lone = isinstance(obj, xr.DataArray)
    fields = {None if is_lone else field.name: field for field in fields_of(obj)}
    if any(field.dtype.kind == "c" for field in fields.values()):
        raise TypeError("a joint spectrum is of real fields; take real and imaginary parts apart")
    return fields


def _mean_square(field: xr.DataArray, pooled: list[Hashable]) -> xr.Variable:
    """Return the integral of each row's square over the sphere, with all its scales."""
    if metadata.is_coefficients(field):
        values, weights = expand(field).modes.variable, xr.Variable((), 1.0)
    else:
        values, weights = xr.Variable(field.dims, missing.decoded(field)), areas(field).variable
    total = (values.astype(float) ** 2 * weights).sum(weights.dims or MODE, skipna=False)
    return total.mean(pooled, skipna=False)


def _one_of(modes: xr.DataArray, pooled: list[Hashable]) -> xr.DataArray:
    """Return an array with the labels of one draw."""
    stale = [name for name, coord in modes.coords.items() if set(coord.dims) & set(pooled)]
    like = modes.drop_vars(stale).isel(dict.fromkeys([*pooled, MODE], 0))
    like.attrs = metadata.recorded(like.attrs)
    return like


def _sums(parts: list[Array], layout: Layout) -> tuple[Array, Array]:
    """Sum `_products` and the first coefficients over the leading axes of (..., rows, size)."""
    lead = tuple(range(parts[0].ndim - 2))
    stack: Array = np.concatenate(parts, axis=-2)
    n, sums = stack.shape[-2], stack[..., :_LARGEST_SCALES].sum(lead, np.float64)
    if not isinstance(stack, da.Array):
        return _products(stack, layout).sum(lead), sums
    stack = stack.rechunk({len(lead): -1})
    products = da.map_blocks(
        _products,
        stack,
        layout,
        new_axis=stack.ndim,
        chunks=(*(1,) * len(lead), layout.lmax + 3, n, n),
        meta=np.empty((0,) * (stack.ndim + 1)),
    )
    return products.sum(lead, split_every=2), sums


def _products(block: np.ndarray, layout: Layout) -> np.ndarray:
    """Return Σ c cᵀ for each degree, over its orders and the leading axes, which are kept.

    Two more matrices follow: the sums over all degrees for the fields times 1 ± sin(latitude).
    """
    *lead, n, size = block.shape
    by_row = block.reshape(-1, n, size).swapaxes(0, 1)
    products = np.zeros((layout.lmax + 3, n, n))
    degrees = np.split(by_row, layout.offsets[1:-1], axis=-1)
    for l, own in enumerate(degrees):
        tilted = np.zeros(own.shape)
        with np.errstate(invalid="ignore", over="ignore"):
            if l and layout.dimension == 2:
                tilted[..., 1:-1] = _ladder(l) * degrees[l - 1]
            if l < layout.lmax and layout.dimension == 2:
                tilted += _ladder(l + 1) * degrees[l + 1][..., 1:-1]
            for index, values in (l, own), (-2, own + tilted), (-1, own - tilted):
                values = np.ascontiguousarray(values, np.float64).reshape(n, -1)
                products[index] += values @ values.T
    return products.reshape(*(1,) * len(lead), *products.shape)


def _ladder(l: int) -> np.ndarray:
    """Return ∫ sin(latitude) Y_lm Y_(l-1)m for the orders of degree l - 1."""
    return np.sqrt((l**2 - np.arange(1 - l, l) ** 2) / (4 * l**2 - 1))


def _warn_of_lost_variance(rows: Rows, kept: np.ndarray, whole: np.ndarray, layout: Layout) -> None:
    lost = (whole - kept) / np.where(whole > 0, whole, 1)
    if lost.max() > _MOST_LOST:
        checks.warn(
            f"{lost.max():.0%} of the variance of {rows.names()[lost.argmax()] or 'the data'} lies "
            f"past l = {layout.lmax}, where the joint spectrum ends, so draws will lack it; give "
            "all variables a finer grid, or scale the draws up to the data's spread"
        )


def _warn_of_mean(rows: Rows, of_mean: np.ndarray, power: np.ndarray, count: int) -> bool:
    """Warn if a row's mean field has far more of the power than the 1 / count of chance."""
    shares = of_mean / np.where(power > 0, power, 1)
    if found := bool(shares.max() > np.clip(20 / count, 0.5, 0.98)):
        checks.warn(
            f"{shares.max():.0%} of the power of {rows.names()[shares.argmax()] or 'the data'} is "
            "in its mean and its largest steady scales, which draws will have as random variance; "
            "subtract a climatology first, as in data - data.mean('time')"
        )
    return found


def _warn_of_changing_sign(
    rows: Rows, hemispheres: np.ndarray, power: np.ndarray, draws: np.ndarray
) -> None:
    """Warn if two rows have opposite correlations in the north and the south, beyond chance."""
    deviations = np.sqrt(np.einsum("hii->hi", hemispheres)) + 1e-150
    north, south = hemispheres / deviations[:, :, None] / deviations[:, None]
    shares = power / (power.sum(axis=0) + 1e-300)
    # Weighting towards one pole raises the variance of a correlation by 9/5.
    chance = np.sqrt(1.8 * (shares.T / draws) @ shares)
    weaker = np.minimum(np.abs(north), np.abs(south))
    weaker *= (north * south < 0) & (weaker > 3 * chance)
    if weaker.max() > 0.2:
        i, j = np.unravel_index(weaker.argmax(), weaker.shape)
        checks.warn(
            f"{rows.names()[i]} and {rows.names()[j]} have the correlation {north[i, j]:.2f} in "
            f"the north and {south[i, j]:.2f} in the south, but draws have one correlation "
            "everywhere; multiply one of them by a function that changes sign at the equator, "
            "such as tanh(lat / 10), and multiply its draws by that again"
        )
