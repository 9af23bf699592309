"""Saving a fitted model as a NetCDF file."""

from __future__ import annotations

import numbers
import os
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr


def save(data: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write `data` to `path`. A write that fails leaves an earlier file whole."""
    data = data.drop_encoding()
    for variable in data.variables.values():
        variable.attrs = {str(key): _storable(value) for key, value in variable.attrs.items()}
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"the folder {target.parent} does not exist; create it first")
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        data.to_netcdf(Path(folder, "partial.nc"), engine="netcdf4")
        Path(folder, "partial.nc").replace(target)


def _storable(value: object) -> object:
    """Return an attribute as it is if NetCDF can hold it, and otherwise as text."""
    if isinstance(value, list | tuple) and all(isinstance(item, numbers.Real) for item in value):
        value = np.array(value)
    if isinstance(value, np.ndarray | np.generic | int | float):
        array = np.asarray(value)
        return value if array.dtype.kind in "iuf" and array.ndim <= 1 else str(value)
    return str(value)
