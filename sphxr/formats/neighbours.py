"""What the conversions to pyshtools and healpy share."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import xarray as xr

from sphxr.transforms.coefficients import unpacked
from sphxr.transforms.datasets import require_spherical
from sphxr.transforms.expansion import expand


def each_variable(obj: Any, convert: Callable[[xr.DataArray], Any]) -> Any:
    """Convert a DataArray, or the spherical variables of a Dataset into a dict by name."""
    if isinstance(obj, xr.DataArray):
        return convert(obj)
    ds, names = require_spherical(obj)
    return {name: convert(ds[name]) for name in names}


def table_on_the_sphere(coeffs: xr.DataArray) -> xr.DataArray:
    """Return coefficients on S², checked and sorted, with l and m last."""
    expansion = expand(coeffs)
    if (dimension := expansion.layout.dimension) != 2:
        raise ValueError(f"only coefficients on S^2 convert, but these are on S^{dimension}")
    return unpacked(expansion.modes, expansion.layout)
