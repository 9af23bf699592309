"""The words on a picture, taken from names, attributes and coordinates."""

from __future__ import annotations

import textwrap
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Text properties under which $ and _ are only characters."""

_BOOKKEEPING = ("noise_step", "sphere_dimension")


def name_of(array: xr.DataArray) -> str:
    """Return the long name, else the standard name, else the name, else nothing."""
    for key in ("long_name", "standard_name"):
        if str(array.attrs.get(key, "")).strip():
            return str(array.attrs[key]).strip()
    return "" if array.name is None else str(array.name)


def units_of(array: xr.DataArray) -> str:
    """Return the units, or nothing."""
    return str(array.attrs.get("units", array.attrs.get("unit", ""))).strip()


def label_of(array: xr.DataArray, default: str = "value") -> str:
    """Return "name [units]", wrapped to the width of a colour bar."""
    units = units_of(array)
    return wrap((name_of(array) or default) + (f" [{units}]" if units else ""))


def wrap(text: str, width: int = 70) -> str:
    """Break a long text into at most three lines."""
    return textwrap.fill(text, width, max_lines=3, placeholder=" ...")


def title_of(array: xr.DataArray, names: Iterable[Hashable] | None = None) -> str:
    """Return "time = 3 d, sample = 0" from scalar coordinates: those named, or all."""
    if names is None:
        names = [
            name
            for name, coord in array.coords.items()
            if coord.ndim == 0
            and name not in _BOOKKEEPING
            and "grid_mapping_name" not in coord.attrs
        ]
    return wrap(", ".join(f"{name} = {value_of(array[name])}" for name in names))


def value_of(coord: xr.DataArray) -> str:
    """Return the value of a scalar coordinate as briefly as it can be read."""
    value: Any = coord.values[()]
    kind = coord.dtype.kind
    if kind == "M":
        return str(np.datetime_as_string(value, unit="auto")).replace("T", " ")
    if kind == "m":
        return _duration(value)
    if kind in "iuf":
        units = units_of(coord)
        number = f"{value:.6g}" if kind == "f" and not float(value).is_integer() else f"{value:.0f}"
        return f"{number} {units}" if len(units) < 16 and units not in ("", "1") else number
    return str(value).removesuffix(" 00:00:00")


def _duration(value: np.timedelta64) -> str:
    if np.isnat(value):
        return "NaT"
    seconds = pd.Timedelta(value).total_seconds()
    for unit, length in (("d", 86_400), ("h", 3_600), ("min", 60)):
        if abs(seconds) >= length and 4 * seconds % length == 0:
            return f"{seconds / length:g} {unit}"
    return f"{seconds:g} s" if seconds else "0"
