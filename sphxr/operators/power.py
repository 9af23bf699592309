"""Sums over the sphere: spectra, norms and the mean."""

from __future__ import annotations

import math

import numpy as np
import xarray as xr

from sphxr.core import checks
from sphxr.core.layout import Layout
from sphxr.core.sphere import area, eigenvalue
from sphxr.labels import metadata
from sphxr.lazy.blocks import map_fields
from sphxr.operators import masks
from sphxr.operators.coupling import Bins, Edges, band_means, edges_of
from sphxr.transforms.coefficients import MODE, coordinates
from sphxr.transforms.datasets import over_variables, require_spherical
from sphxr.transforms.expansion import Data, expand, resolution


def power_spectrum(
    obj: Data, missing: str = "raise", weights: xr.DataArray | None = None, bins: Bins = None
) -> Data:
    """Return Σ_m |c_lm|² / h(l), or its estimate under a mask."""

    def measure(array: xr.DataArray) -> xr.DataArray:
        if masks.skips(array, missing) or weights is not None:
            field = masks.masked(array, missing, weights)
            power, attrs = _under_masks([field], bins), field.values.attrs
        else:
            expansion = expand(array, per_degree=packed_power)
            power = _over_degrees(expansion.modes.rename({MODE: "l"}), expansion.layout, bins)
            attrs = power.attrs
        units = metadata.product_units(attrs, attrs)
        power.attrs = metadata.derived(attrs, "power spectrum", units)
        return power

    return over_variables(obj, measure)


def cross_spectrum(
    obj: Data, other: Data, missing: str, weights: xr.DataArray | None, bins: Bins
) -> xr.DataArray | xr.Dataset:
    """Return Σ_m a_lm conj(b_lm) / h(l), up to the lower lmax of the two."""

    def cross(*pair: xr.DataArray) -> xr.DataArray:
        if any(masks.skips(array, missing) for array in pair) or weights is not None:
            found = _under_masks(masks.masked_pair(pair, missing, weights), bins)
        else:
            found = _whole_cross(pair[0], pair[1], bins)
        found.name = pair[0].name if pair[0].name == pair[1].name else None
        units = metadata.product_units(pair[0].attrs, pair[1].attrs)
        found.attrs = metadata.derived({}, "cross-spectrum", units)
        return found

    if isinstance(other, xr.DataArray):
        return over_variables(obj, lambda array: cross(array, other))
    if not isinstance(other, xr.Dataset):
        raise TypeError(f"other must be a DataArray or a Dataset, but got {checks.describe(other)}")
    if isinstance(obj, xr.DataArray):
        return over_variables(other, lambda array: cross(obj, array))
    theirs, names = require_spherical(other)

    def with_namesake(array: xr.DataArray) -> xr.DataArray:
        if array.name not in names:
            raise ValueError(
                f"other has no variable {array.name!r}, only {tuple(names)}; "
                "two Datasets are paired by name, so select the variables they share"
            )
        return cross(array, theirs[array.name])

    return over_variables(obj, with_namesake)


def norm(obj: Data, s: float) -> Data:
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


def global_mean(obj: Data, *, missing: str = "raise") -> Data:
    """Return c_00 / √(area of the sphere), or the mean of the valid part."""

    def measure(array: xr.DataArray) -> xr.DataArray:
        if masks.skips(array, missing):
            return masks.valid_mean(masks.masked(array, missing))
        expansion = expand(array, 0)
        modes = expansion.modes
        data = modes.data[..., 0] / math.sqrt(area(expansion.layout.dimension))
        return metadata.labelled(data, modes.dims[:-1], modes)

    return over_variables(obj, measure)


def _whole_cross(first: xr.DataArray, second: xr.DataArray, bins: Bins) -> xr.DataArray:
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
    return _over_degrees(metadata.labelled(data, (*product.dims[:-1], "l"), product), layout, bins)


def _under_masks(fields: list[masks.Masked], bins: Bins) -> xr.DataArray:
    layout = Layout(min(field.lmax for field in fields))
    return _labelled(masks.corrected_spectrum(fields, edges_of(bins, layout.lmax)), layout, bins)


def _over_degrees(spectrum: xr.DataArray, layout: Layout, bins: Bins) -> xr.DataArray:
    if bins is not None:
        edges = edges_of(bins, layout.lmax)
        shape, dtype = (len(edges) - 1,), spectrum.dtype
        data = map_fields(_in_bands, spectrum.data, edges, shape=shape, dtype=dtype, name="bands")
        spectrum = metadata.labelled(data, spectrum.dims, spectrum)
    return _labelled(spectrum, layout, bins)


def _labelled(spectrum: xr.DataArray, layout: Layout, bins: Bins) -> xr.DataArray:
    coords = {name: coord for name, coord in coordinates(layout).items() if name != "m"}
    if bins is not None:
        means = band_means(layout.degrees, edges_of(bins, layout.lmax))
        coords["l"] = ("l", means, {"long_name": "degree"})
    return spectrum.assign_coords(coords)


def _in_bands(spectra: np.ndarray, edges: Edges, threads: int) -> np.ndarray:
    return band_means(spectra, edges)


def _mean_over_orders(values: np.ndarray, layout: Layout, threads: int) -> np.ndarray:
    double = values.astype(np.result_type(values.dtype, np.float64), copy=False)
    return layout.sum_orders(double) / layout.counts


def packed_power(modes: np.ndarray, layout: Layout, threads: int) -> np.ndarray:
    """Return the mean square of each degree, for a batch of packed fields."""
    from sphxr.transforms.kernels import add_squares

    power = np.zeros((len(modes), layout.lmax + 1))
    modes = modes.astype(checks.working_dtype(modes.dtype), copy=False)
    for part in (modes.real, modes.imag) if modes.dtype.kind == "c" else (modes,):
        add_squares(power, np.ascontiguousarray(part), layout.offsets)
    return power / layout.counts


def _norm(modes: np.ndarray, layout: Layout, s: float, threads: int) -> np.ndarray:
    weights = layout.counts * (1 + eigenvalue(layout.degrees, layout.dimension)) ** s
    return np.sqrt((packed_power(modes, layout, threads) * weights).sum(axis=-1))
