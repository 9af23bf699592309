"""Sums over the sphere: spectra, norms and the mean."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import xarray as xr

from sphxr.core import checks, metadata
from sphxr.core.layout import Layout
from sphxr.core.sphere import area, eigenvalue
from sphxr.lazy.blocks import map_fields
from sphxr.transforms.coefficients import MODE, coordinates
from sphxr.transforms.datasets import over_variables, require_spherical
from sphxr.transforms.expansion import expand, resolution


def power_spectrum(obj: Any) -> Any:
    """Return Σ_m |c_lm|² / h(l)."""

    def measure(array: xr.DataArray) -> xr.DataArray:
        expansion = expand(array, per_degree=_mean_power)
        power = expansion.modes.rename({MODE: "l"})
        units = metadata.product_units(power.attrs, power.attrs)
        power.attrs = metadata.derived(power.attrs, "power spectrum", units)
        return _over_degrees(power, expansion.layout)

    return over_variables(obj, measure)


def cross_spectrum(obj: Any, other: Any) -> Any:
    """Return Σ_m a_lm conj(b_lm) / h(l), up to the lower lmax of the two."""
    if isinstance(other, xr.DataArray):
        return over_variables(obj, lambda array: _cross(array, other))
    if not isinstance(other, xr.Dataset):
        raise TypeError(f"other must be a DataArray or a Dataset, but got {checks.describe(other)}")
    if isinstance(obj, xr.DataArray):
        return over_variables(other, lambda array: _cross(obj, array))
    other, names = require_spherical(other)

    def with_namesake(array: xr.DataArray) -> xr.DataArray:
        if array.name not in names:
            raise ValueError(
                f"other has no variable {array.name!r}, only {tuple(names)}; "
                "two Datasets are paired by name, so select the variables they share"
            )
        return _cross(array, other[array.name])

    return over_variables(obj, with_namesake)


def norm(obj: Any, s: float = 0) -> Any:
    """Return √(Σ (1 + l(l + n - 1))^s |c_lm|²)."""
    s = checks.finite("s", s)

    def measure(array: xr.DataArray) -> xr.DataArray:
        expansion = expand(array)
        modes, layout = expansion.modes, expansion.layout
        if s * math.log1p(eigenvalue(layout.lmax, layout.dimension)) > 700:
            raise ValueError(f"s={s:g} overflows at degree {layout.lmax}; use a smaller s")
        dtype = np.finfo(modes.dtype).dtype
        data = map_fields(_norm, modes.data, layout, s, shape=(), dtype=dtype, name="norm")
        result = metadata.labelled(data, modes.dims[:-1], modes)
        quantity = f"H^{s:g} norm" if s else "L2 norm"
        result.attrs = metadata.derived(modes.attrs, quantity, modes.attrs.get("units"))
        return result

    return over_variables(obj, measure)


def global_mean(obj: Any) -> Any:
    """Return c_00 / √(area of the sphere)."""

    def measure(array: xr.DataArray) -> xr.DataArray:
        expansion = expand(array, 0)
        modes = expansion.modes
        data = modes.data[..., 0] / math.sqrt(area(expansion.layout.dimension))
        return metadata.labelled(data, modes.dims[:-1], modes)

    return over_variables(obj, measure)


def _cross(first: xr.DataArray, second: xr.DataArray) -> xr.DataArray:
    layout, theirs = resolution(first), resolution(second)
    if layout.dimension != theirs.dimension:
        raise ValueError(
            f"the fields are on S^{layout.dimension} and S^{theirs.dimension}, "
            "but a cross-spectrum needs them on one sphere"
        )
    layout = Layout(min(layout.lmax, theirs.lmax), layout.dimension)
    a, b = (expand(array, layout.lmax).modes for array in (first, second))
    product = (a * b.conj()).transpose(..., MODE)
    shape, dtype = (layout.lmax + 1,), product.dtype
    data = map_fields(
        _mean_over_orders, product.data, layout, shape=shape, dtype=dtype, name="cross"
    )
    cross = metadata.labelled(data, (*product.dims[:-1], "l"), product)
    cross.name = a.name if a.name == b.name else None
    cross.attrs = metadata.derived({}, "cross-spectrum", metadata.product_units(a.attrs, b.attrs))
    return _over_degrees(cross, layout)


def _over_degrees(array: xr.DataArray, layout: Layout) -> xr.DataArray:
    return array.assign_coords({k: v for k, v in coordinates(layout).items() if k != "m"})


def _mean_over_orders(values: np.ndarray, layout: Layout, threads: int) -> np.ndarray:
    double = values.astype(np.result_type(values.dtype, np.float64), copy=False)
    return layout.sum_orders(double) / layout.counts


def _mean_power(modes: np.ndarray, layout: Layout, threads: int) -> np.ndarray:
    squares = np.square(modes.real, dtype=np.float64)
    if modes.dtype.kind == "c":
        squares += np.square(modes.imag, dtype=np.float64)
    return _mean_over_orders(squares, layout, threads)


def _norm(modes: np.ndarray, layout: Layout, s: float, threads: int) -> np.ndarray:
    weights = layout.counts * (1 + eigenvalue(layout.degrees, layout.dimension)) ** s
    return np.sqrt((_mean_power(modes, layout, threads) * weights).sum(axis=-1))
