"""Estimating a joint spectrum: for each degree, the mean products of the fields' coefficients."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Iterable
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from sphxr.core import checks, limits
from sphxr.core.layout import Layout
from sphxr.labels import metadata
from sphxr.spectra.joint import JointSpectrum, Rows, require_same_dims, tabulated, with_law
from sphxr.transforms.coefficients import MODE
from sphxr.transforms.datasets import require_spherical
from sphxr.transforms.expansion import expand, resolution

_LARGEST_SCALES = 16  # the coefficients in which a climatology is looked for


def joint_spectrum(obj: xr.DataArray | xr.Dataset, dims: Any = ()) -> JointSpectrum:
    """Return the estimate; see the accessor method of this name."""
    dims = list(dims) if isinstance(dims, Iterable) and not isinstance(dims, str) else [dims]
    modes, layout = _expanded(obj)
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
    products, sums = _sums(parts, layout)
    matrices = products / (count * layout.counts[:, None, None])
    if (bad := ~np.isfinite(matrices.diagonal(axis1=1, axis2=2)).all(axis=0)).any():
        raise ValueError(
            f"{rows.names()[bad.argmax()] or 'the data'} has coefficients that are NaN or "
            "infinite; if they stand for zero, use .fillna(0)"
        )
    _warn_of_mean(rows, np.square(sums / count).sum(axis=-1), products / count, count)
    return with_law(tabulated(matrices, rows))


def _expanded(obj: xr.DataArray | xr.Dataset) -> tuple[dict[Hashable, xr.DataArray], Layout]:
    """Return each variable packed, up to the degree that all of them reach."""
    fields: dict[Hashable, Any] = {None: obj}
    if isinstance(obj, xr.Dataset):
        obj, names = require_spherical(obj)
        fields = {name: obj[name] for name in names}
    if any(field.dtype.kind == "c" for field in fields.values()):
        raise TypeError("a joint spectrum is of real fields; take real and imaginary parts apart")
    layout = min(map(resolution, fields.values()), key=lambda own: own.lmax)
    return {name: expand(field, layout.lmax).modes for name, field in fields.items()}, layout


def _one_of(modes: xr.DataArray, pooled: list[Hashable]) -> xr.DataArray:
    """Return an array with the labels of one draw."""
    stale = [name for name, coord in modes.coords.items() if set(coord.dims) & set(pooled)]
    like = modes.drop_vars(stale).isel(dict.fromkeys([*pooled, MODE], 0))
    like.attrs = metadata.recorded(like.attrs)
    return like


def _sums(parts: list[Any], layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Sum `_products` and the first coefficients over the leading axes of (..., rows, size)."""
    lead = tuple(range(parts[0].ndim - 2))
    stack: Any = np.concatenate(parts, axis=-2)
    n, sums = stack.shape[-2], stack[..., :_LARGEST_SCALES].sum(lead, np.float64)
    if not isinstance(stack, da.Array):
        return _products(stack, layout).sum(lead), sums
    stack = stack.rechunk({len(lead): -1})
    products = da.map_blocks(
        _products,
        stack,
        layout,
        new_axis=stack.ndim,
        chunks=(*(1,) * len(lead), layout.lmax + 1, n, n),
        meta=np.empty((0,) * (stack.ndim + 1)),
    )
    return dask.compute(products.sum(lead, split_every=2), sums)


def _products(block: np.ndarray, layout: Layout) -> np.ndarray:
    """Return Σ c cᵀ for each degree, over its orders and the leading axes, which are kept."""
    *lead, n, size = block.shape
    by_row = block.reshape(-1, n, size).swapaxes(0, 1)
    products = np.empty((layout.lmax + 1, n, n))
    for total, (start, stop) in zip(products, itertools.pairwise(layout.offsets), strict=True):
        values = np.ascontiguousarray(by_row[..., start:stop], np.float64).reshape(n, -1)
        with np.errstate(invalid="ignore", over="ignore"):
            np.matmul(values, values.T, out=total)
    return products.reshape(*(1,) * len(lead), *products.shape)


def _warn_of_mean(rows: Rows, of_mean: np.ndarray, products: np.ndarray, count: int) -> None:
    """Warn if a row's mean field has far more of the power than the 1 / count of chance."""
    power = np.einsum("lii->i", products)
    shares = of_mean / np.where(power > 0, power, 1)
    if shares.max() > np.clip(20 / count, 0.5, 0.98):
        checks.warn(
            f"{shares.max():.0%} of the power of {rows.names()[shares.argmax()] or 'the data'} is "
            "in its mean and its largest steady scales, which draws will have as random variance; "
            "subtract a climatology first, as in data - data.mean('time')"
        )
