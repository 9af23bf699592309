"""Maps as parameters of equations and noises: the checks that need no grid."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeGuard

import numpy as np
import xarray as xr
from dask.base import tokenize

from sphxr.core import checks
from sphxr.labels.metadata import is_coefficients


def is_map(value: object) -> TypeGuard[xr.DataArray]:
    """Tell whether a parameter is a field, as opposed to a number."""
    return isinstance(value, xr.DataArray) and value.ndim > 0


def loaded(name: str, field: xr.DataArray) -> xr.DataArray:
    """Return a real map without gaps, in memory of its own."""
    if checks.working_dtype(field.dtype).kind == "c":
        raise TypeError(f"{name} must be real, but is complex")
    if field.sizes.get("time", 1) > 1:
        raise ValueError(
            f"{name} must be one steady map, but has {field.sizes['time']} times; select one, "
            "or take their mean"
        )
    field = field.compute().copy(deep=True)
    if not is_coefficients(field):
        refuse_gaps(name, ~np.isfinite(field.values))
    return field


def refuse_gaps(name: str, gaps: np.ndarray) -> None:
    """Refuse a map that is missing wherever `gaps` is true."""
    if gaps.any():
        raise ValueError(
            f"{name} has gaps: {np.count_nonzero(gaps):,} of its values are missing, and it needs "
            "one everywhere; say what holds there with .fillna(...)"
        )


def number_or_map(check: Callable[[str, object], float]) -> Callable[[str, object], object]:
    """Extend a check of a number's lower bound to maps."""

    def checked(name: str, value: object) -> float | xr.DataArray:
        if not is_map(value):
            if isinstance(value, xr.Dataset) or np.asarray(value).ndim > 1:
                raise TypeError(
                    f"{name} must be a number, or a map as a DataArray with latitudes and "
                    f"longitudes, but got {checks.describe(value)}"
                )
            return check(name, value)
        field = loaded(name, value)
        is_raw = {"scale_factor", "add_offset", "_FillValue", "missing_value"} & set(field.attrs)
        if not (is_raw or is_coefficients(field)):  # these are checked once they are on a grid
            check(f"every value of {name}", float(field.min()))
        return field

    return checked


def key(value: object) -> object:
    """Return a parameter as something that compares and hashes, as a map does not."""
    return tokenize(value) if isinstance(value, xr.DataArray | xr.Dataset) else value
