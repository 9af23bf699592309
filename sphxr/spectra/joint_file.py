"""The NetCDF file of a joint spectrum, as docs/joint.md describes it."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np
import xarray as xr

from sphxr.core import checks, netcdf
from sphxr.core.version import __version__
from sphxr.labels import metadata
from sphxr.spectra.rows import Rows

FORMAT_KEY, FORMAT = "sphxr_joint_spectrum_format", 1
_MATRIX, _LONE, _NAME = "sphxr_matrix", "sphxr_rows", "sphxr_name"
_PREFIX = "field_"  # the attributes describe the draws, and not the row numbers that hold them


def write(matrices: np.ndarray, rows: Rows, path: str | os.PathLike[str]) -> None:
    """Save the matrices, and each variable's row numbers with its labels."""
    data = xr.Dataset(attrs={FORMAT_KEY: FORMAT, "sphxr_version": __version__})
    for name, numbers in rows.variables.items():
        attrs = {f"{_PREFIX}{key}": value for key, value in numbers.attrs.items()}
        if name is None and numbers.name is not None:
            attrs[_NAME] = numbers.name
        labels = metadata.plain_labels(numbers, numbers.coords)
        stored = xr.DataArray(numbers.values, labels, numbers.dims, attrs=attrs)
        data[_LONE if name is None else name] = stored
    data[_MATRIX] = ("l", "sphxr_row", "sphxr_column"), matrices
    netcdf.save(data, path)


def read(path: str | os.PathLike[str]) -> tuple[np.ndarray, Rows]:
    """Return what `write` saved."""
    # Labels that were plain numbers stay so, even if their units are hours.
    durations = xr.coders.CFTimedeltaCoder(decode_via_units=False)
    data = xr.load_dataset(Path(path).expanduser(), engine="netcdf4", decode_timedelta=durations)
    if FORMAT_KEY not in data.attrs or _MATRIX not in data:
        raise ValueError(
            f"{path} is not a saved joint spectrum; make one with JointSpectrum.to_netcdf, or if "
            "it holds a matrix, use JointSpectrum(xr.load_dataarray(path))"
        )
    if (found := checks.unwrap(data.attrs[FORMAT_KEY])) != FORMAT:
        raise ValueError(
            f"{path} is a joint spectrum of format {found}, but sphxr {__version__} reads "
            f"format {FORMAT}; upgrade sphxr"
        )
    variables = {}
    for name, numbers in data.drop_vars(_MATRIX).data_vars.items():
        attrs = dict(numbers.attrs)
        numbers.name = attrs.pop(_NAME, None) if name == _LONE else name
        numbers.attrs = {key.removeprefix(_PREFIX): value for key, value in attrs.items()}
        variables[None if name == _LONE else name] = numbers
    order = np.array([row for numbers in variables.values() for row in numbers.values.flat])
    matrices = data[_MATRIX].values
    is_whole = np.array_equal(np.sort(order), np.arange(order.size))
    if not is_whole or matrices.shape[1:] != (order.size, order.size):
        raise ValueError(f"{path} is damaged: its variables do not match the rows of its matrices")
    return matrices[:, order[:, None], order], Rows.like(variables)
