"""What the estimators share: choosing the variable, and the power of each degree."""

from __future__ import annotations

import xarray as xr

from sphxr.core.layout import Layout
from sphxr.lazy.blocks import map_fields
from sphxr.operators.power import packed_power
from sphxr.transforms.datasets import only_variable


def real_variable(obj: xr.DataArray | xr.Dataset, method: str) -> xr.DataArray:
    """Return a real DataArray, or the one spherical variable of a Dataset."""
    obj = only_variable(obj, method)
    if obj.dtype.kind == "c":
        raise TypeError(f"{method} needs a real field, but got {obj.dtype}; use .real or .imag")
    return obj


def mean_power(modes: xr.DataArray, layout: Layout) -> xr.DataArray:
    """Return the mean square of each degree over all packed fields, in double precision."""
    shape = (layout.lmax + 1,)
    power = map_fields(packed_power, modes.data, layout, shape=shape, dtype=float, name="power")
    return xr.DataArray(power.mean(axis=tuple(range(modes.ndim - 1))), dims="l")
