"""What the estimators share: choosing the variable, and the power of each degree."""

from __future__ import annotations

import numpy as np
import xarray as xr

from sphxr.core.layout import Layout
from sphxr.lazy.blocks import map_fields
from sphxr.transforms.datasets import require_spherical


def real_variable(obj: xr.DataArray | xr.Dataset, method: str) -> xr.DataArray:
    """Return a real DataArray, or the one spherical variable of a Dataset."""
    if isinstance(obj, xr.Dataset):
        obj, names = require_spherical(obj)
        if len(names) > 1:
            raise ValueError(
                f"{method} takes one variable, but the Dataset has {tuple(names)}; "
                f"choose one, as in ds[{names[0]!r}].sphere.{method}(...)"
            )
        obj = obj[names[0]]
    if obj.dtype.kind == "c":
        raise TypeError(f"{method} needs a real field, but got {obj.dtype}; use .real or .imag")
    return obj


def mean_power(modes: xr.DataArray, layout: Layout) -> xr.DataArray:
    """Return the mean square of each degree over all packed fields, in double precision."""
    shape = (layout.lmax + 1,)
    power = map_fields(_power, modes.data, layout, shape=shape, dtype=float, name="degree-power")
    return xr.DataArray(power.mean(axis=tuple(range(modes.ndim - 1))), dims="l")


def _power(modes: np.ndarray, layout: Layout, threads: int) -> np.ndarray:
    return layout.sum_orders(np.square(modes, dtype=np.float64)) / layout.counts
