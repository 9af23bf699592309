"""Users' arrays of degrees, angles and variances: checked on the way in, labelled going out."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from sphxr.core import Floats, checks


def real_array(name: str, value: ArrayLike) -> Floats:
    """Return a float64 copy of real numbers, with NaN where they are masked."""
    array: np.ndarray = np.ma.asarray(value.values if isinstance(value, xr.DataArray) else value)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be real numbers, but got {checks.describe(value)}")
    return np.array(np.ma.filled(array.astype(np.float64), np.nan))


def check_values(l: Floats, values: Floats) -> None:
    """Refuse variances that are negative or not finite, naming the first such degree."""
    (bad,) = np.nonzero(~(np.isfinite(values) & (values >= 0)))
    if bad.size:
        first = bad[l[bad].argmin()]
        fault = "negative" if np.isfinite(values[first]) else "not finite"
        raise ValueError(
            f"the spectrum is {fault} at l = {l[first]:.15g} ({values[first]:g}); "
            "it holds variances, which must be finite and at least 0"
        )


def shaped_like(argument: object, values: Floats, name: str) -> Any:
    """Return `values` as a scalar, an array or a DataArray, whichever `argument` is."""
    if isinstance(argument, xr.DataArray):
        return xr.DataArray(values, argument.coords, argument.dims, name)
    return values[()]


def read_table(values: Any) -> Floats:
    """Return A_0, A_1, ... from an array, a pandas Series or a DataArray over l, checked."""
    if hasattr(values, "to_xarray"):  # a pandas Series, whose index must not be ignored
        values = values.to_xarray()
    if isinstance(values, xr.Dataset | str) or np.ndim(values) == 0:
        raise TypeError(
            "a spectrum must be a model such as PowerLaw(3), a 1-D array from l = 0, a "
            f"DataArray over l or a function of l, but got {checks.describe(values)}"
        )
    if isinstance(values, xr.DataArray):
        values = _one_dimensional(values)
    table = real_array("a spectrum", values)
    if table.ndim != 1 or table.size == 0:
        raise ValueError(f"a spectrum must be 1-D and start at l = 0, but has shape {table.shape}")
    check_values(np.arange(table.size, dtype=np.float64), table)
    return table


def _one_dimensional(values: xr.DataArray) -> xr.DataArray:
    """Return a labelled table in the order l = 0, 1, 2, ..."""
    if "l" in values.dims:
        values = values.squeeze([d for d in values.dims if d != "l" and values.sizes[d] == 1])
    if values.ndim != 1:
        advice = "take .sphere.power_spectrum()" if "m" in values.dims else "select or average"
        advice = "wrap it in JointSpectrum" if "other" in values.dims else advice
        raise ValueError(
            f"a spectrum must have the one dim 'l', but has {values.dims}; {advice} first"
        )
    return by_degree(values, values.dims[0])


def by_degree(values: xr.DataArray, dim: Hashable) -> xr.DataArray:
    """Return `values` in the order l = 0, 1, 2, ... along `dim`."""
    labels = values["l"] if "l" in values.coords and values["l"].ndim else values[dim]
    degrees = real_array(f"the coordinate {labels.name!r} of a spectrum", labels)
    order = np.argsort(degrees)
    (wrong,) = np.nonzero(degrees[order] != np.arange(degrees.size))
    if wrong.size:
        advice = (
            "fill in a binned spectrum with .interp(l=range(lmax + 1)), which leaves NaN to be "
            "replaced outside its labels"
            if (degrees != np.floor(degrees)).any()
            else "missing degrees can be set to zero with .reindex(l=range(lmax + 1), fill_value=0)"
        )
        raise ValueError(
            f"a spectrum needs every degree once from l = 0, but along {labels.name!r} it has "
            f"{degrees[order[wrong[0]]]:g} in place of l = {wrong[0]}; {advice}"
        )
    return values.isel({dim: order})
