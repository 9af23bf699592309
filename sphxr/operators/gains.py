"""The forms that a filter's response takes, as one factor per degree."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sphxr.core import checks
from sphxr.core.layout import Layout
from sphxr.spectra import Spectrum


def gains(response: Any, layout: Layout) -> xr.DataArray:
    """Return finite factors along a last, unlabelled dim `l`, from 0 to the layout's lmax."""
    if isinstance(response, Spectrum):
        response = response(layout.degrees, layout.dimension)
    elif callable(response):
        response = _evaluated(response, layout)
    if not isinstance(response, xr.DataArray):
        if np.ndim(response) != 1:
            raise TypeError(
                "response must be a function of l, a 1-D array from l = 0 or a DataArray over l, "
                f"but got {checks.describe(response)}"
            )
        coords = {"l": response.index.values} if isinstance(response, pd.Series) else None
        values = response if np.ma.isMaskedArray(response) else np.asarray(response)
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


def _evaluated(function: Any, layout: Layout) -> Any:
    # A division by zero at l = 0 is either discarded by the function or reported by degree.
    with np.errstate(all="ignore"):
        try:
            values = function(layout.degrees.astype(np.float64))
        except (TypeError, ValueError, IndexError):  # written for one integer at a time
            values = [function(l) for l in range(layout.lmax + 1)]
    return np.full(layout.lmax + 1, values) if np.ndim(values) == 0 else values
