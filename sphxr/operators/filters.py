"""Linear operators that give back the kind they are given: filters and rotation."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from sphxr.core import checks, limits
from sphxr.core.layout import Layout
from sphxr.core.sphere import EARTH_RADIUS, eigenvalue
from sphxr.labels import metadata, units
from sphxr.lazy.blocks import map_fields
from sphxr.spectra import Spectrum
from sphxr.transforms import engines
from sphxr.transforms.coefficients import MODE
from sphxr.transforms.datasets import over_variables, require_spherical
from sphxr.transforms.engines import ducc
from sphxr.transforms.expansion import Data, expand, resolution

Response = Callable[..., ArrayLike] | ArrayLike
"""A factor for each degree: a spectrum, a function of l, or values from l = 0."""


def lmax(obj: xr.DataArray | xr.Dataset) -> int:
    """Return the last degree of coefficients, or the highest that a field's grid resolves."""
    if isinstance(obj, xr.DataArray):
        return resolution(obj).lmax
    ds, names = require_spherical(obj)
    found = {name: resolution(ds[name]).lmax for name in names}
    if len(set(found.values())) > 1:
        raise ValueError(f"the variables differ in lmax, {found}; select one of them")
    return found[names[0]]


def truncate(obj: Data, lmax: int, *, missing: str = "raise") -> Data:
    """Remove the degrees above `lmax`."""
    lmax = limits.degree(lmax)

    def operate(array: xr.DataArray) -> xr.DataArray:
        if "l" in array.dims and lmax > (last := resolution(array).lmax):
            raise ValueError(
                f"cannot truncate to lmax={lmax}, since the coefficients stop at {last}; "
                "use .sphere.pad(lmax) to add zeros"
            )
        expansion = expand(array, lmax, missing=missing)
        return expansion.restore(expansion.modes)

    return over_variables(obj, operate)


def pad(obj: Data, lmax: int) -> Data:
    """Add zero coefficients up to `lmax`."""
    lmax = limits.degree(lmax)

    def operate(array: xr.DataArray) -> xr.DataArray:
        if lmax < (last := resolution(array).lmax):
            raise ValueError(
                f"cannot pad to lmax={lmax}, since the degrees already reach {last}; "
                "use .sphere.truncate(lmax) to remove some"
            )
        expansion = expand(array, lmax)
        return expansion.restore(expansion.modes)

    return over_variables(obj, operate)


def filter(obj: Data, response: Response, *, missing: str = "raise") -> Data:
    """Multiply each degree by its response."""
    return _by_degree(obj, lambda layout: response, missing)


def smooth(obj: Data, fwhm: float, *, missing: str = "raise") -> Data:
    """Multiply by exp(-l(l + n - 1)σ²/2), where σ = fwhm/√(8 ln 2)."""
    fwhm = checks.angle("fwhm", checks.nonnegative("fwhm", fwhm))
    if fwhm > 360:
        raise ValueError(
            f"fwhm is in degrees, at most 360, but got {fwhm:g}; "
            "for a length on the sphere, pass np.degrees(length / radius)"
        )
    if fwhm > 90:
        checks.warn(
            f"fwhm is in degrees, so smooth({fwhm:g}) leaves little but the global mean; "
            f"for {fwhm:g} km on the Earth, pass {math.degrees(1e3 * fwhm / EARTH_RADIUS):.3g}"
        )
    rate = math.radians(fwhm) ** 2 / (16 * math.log(2))
    return _by_degree(obj, lambda layout: np.exp(-rate * _eigenvalues(layout)), missing)


def laplacian(obj: Data, radius: float = 1, *, missing: str = "raise") -> Data:
    """Multiply by -l(l + n - 1)/radius²."""
    radius = checks.positive("radius", radius)
    return _by_degree(
        obj,
        lambda layout: -_eigenvalues(layout) / radius / radius,
        missing,
        lambda attrs: metadata.derived(attrs, "Laplacian", None),
    )


def inverse_laplacian(obj: Data, radius: float = 1) -> Data:
    """Multiply by -radius²/l(l + n - 1), and the mean by zero."""
    radius = checks.positive("radius", radius)
    arrays = [obj] if isinstance(obj, xr.DataArray) else obj.data_vars.values()
    units.warn_of_radius([array.attrs.get("units") for array in arrays], radius)
    return _by_degree(
        obj,
        lambda layout: inverse_eigenvalues(layout, radius),
        "raise",
        lambda attrs: metadata.derived(
            attrs, "inverse Laplacian", units.times_length(attrs.get("units"), radius, 2)
        ),
    )


def rotate(obj: Data, alpha: float, beta: float, gamma: float) -> Data:
    """Turn a field by Rz(alpha)·Ry(beta)·Rz(gamma), in degrees."""
    named = {"alpha": alpha, "beta": beta, "gamma": gamma}
    angles = tuple(math.radians(checks.angle(*angle) % 360) for angle in named.items())

    def operate(array: xr.DataArray) -> xr.DataArray:
        expansion = expand(array)
        modes, layout = expansion.modes, expansion.layout
        if layout.dimension != 2:
            raise ValueError(
                f"rotate works on S^2, but these coefficients are on S^{layout.dimension}; "
                "evaluate them at rotated points with .sphere.at(points=...)"
            )
        shape, dtype = (layout.size,), modes.dtype
        data = map_fields(
            _turn, modes.data, layout, angles, shape=shape, dtype=dtype, name="rotate"
        )
        return expansion.restore(modes.copy(deep=False, data=data))

    return over_variables(obj, operate)


def _turn(modes: np.ndarray, layout: Layout, angles: tuple[float, ...], threads: int) -> np.ndarray:
    return engines.on_real_and_imaginary(ducc.rotate, modes, layout, angles, threads)


def inverse_eigenvalues(layout: Layout, radius: float) -> np.ndarray:
    """Return the inverse Laplacian's factor for each degree, which is zero for the mean."""
    return np.append(0, -radius * radius / _eigenvalues(layout)[1:])


def _eigenvalues(layout: Layout) -> np.ndarray:
    return eigenvalue(layout.degrees, layout.dimension)


def _by_degree(
    obj: Data, response: Callable[[Layout], Response], missing: str, describe: Callable = dict
) -> Data:
    """Multiply by a response; `describe` turns the data's attributes into the result's."""

    def operate(array: xr.DataArray) -> xr.DataArray:
        factors = _gains(response(layout := resolution(array)), layout)
        expansion = expand(array, missing=missing)
        modes = expansion.modes
        if factors.ndim == 1:
            result = scaled(modes, layout, factors.values)
        else:
            spread = xr.DataArray(
                layout.spread(factors.values), factors.coords, (*factors.dims[:-1], MODE)
            )
            metadata.check_aligned(modes, spread, "the response")
            result = (modes * spread).astype(_product_dtype(modes, factors))
            result.name = modes.name
        result.attrs = describe(modes.attrs)
        return expansion.restore(result)

    return over_variables(obj, operate)


def scaled(modes: xr.DataArray, layout: Layout, factors: np.ndarray) -> xr.DataArray:
    """Return packed coefficients times a factor for each degree."""
    shape, dtype = (layout.size,), _product_dtype(modes, factors)
    data = map_fields(_scale, modes.data, layout, factors, shape=shape, dtype=dtype, name="filter")
    return modes.copy(deep=False, data=data)


def _product_dtype(modes: xr.DataArray, factors: np.ndarray | xr.DataArray) -> np.dtype:
    return np.result_type(modes.dtype, np.complex64 if factors.dtype.kind == "c" else "f4")


def _scale(modes: np.ndarray, layout: Layout, factors: np.ndarray, threads: int) -> np.ndarray:
    return modes * layout.spread(factors)


def _gains(response: Response, layout: Layout) -> xr.DataArray:
    """Return finite factors along a last, unlabelled dim `l`, from 0 to the layout's lmax."""
    if isinstance(response, Spectrum):
        response = response(layout.degrees, layout.dimension)
    elif callable(response):
        response = _evaluated(response, layout)
    if not isinstance(response, xr.DataArray):
        values = response if np.ma.isMaskedArray(response) else np.asarray(response)
        if np.ndim(values) != 1:
            raise TypeError(
                "response must be a function of l, a 1-D array from l = 0 or a DataArray over l, "
                f"but got {checks.describe(response)}"
            )
        coords = {"l": response.index.values} if isinstance(response, pd.Series) else None
        response = xr.DataArray(values, coords, "l")  # masked becomes NaN
    if response.dtype.kind not in "biufc":
        raise TypeError(f"response must be numbers, but its dtype is {response.dtype}")
    if "l" not in response.dims or "m" in response.dims:
        raise ValueError(f"response must run along l and not m, but its dims are {response.dims}")

    labels = response["l"].values
    if (absent := np.setdiff1d(layout.degrees, labels)).size:
        raise ValueError(
            f"response has no value for l = {absent[0]}, but the degrees run from 0 to "
            f"{layout.lmax}; extend it, with zeros to remove degrees, or truncate first"
        )
    if np.unique(labels).size < labels.size:
        raise ValueError("response has some degrees twice along l; give each of them once")
    response = response.assign_coords(l=labels).sel(l=layout.degrees).transpose(..., "l")
    response = response.reset_coords(drop=True).drop_vars("l").compute()
    response = response.astype(np.result_type(response.dtype, np.float64))
    if (bad := np.nonzero(~np.isfinite(response.values))[-1]).size:
        raise ValueError(f"response is not finite at l = {bad.min()}; give that degree a value")
    return response


def _evaluated(function: Callable[..., ArrayLike], layout: Layout) -> Response:
    # A division by zero at l = 0 is either discarded by the function or reported by degree.
    with np.errstate(all="ignore"):
        try:
            values = function(layout.degrees.astype(np.float64))
        except (TypeError, ValueError, IndexError):  # written for one integer at a time
            values = np.array([function(l) for l in range(layout.lmax + 1)])
    return np.full(layout.lmax + 1, values) if np.ndim(values) == 0 else values
