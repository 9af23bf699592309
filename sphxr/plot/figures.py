"""The size of a figure, and the words on it, which come from names, attributes and coordinates."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from sphxr.core import checks

KEYWORDS = ("figsize", "size", "aspect")
MAX_PANELS = 100

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Text properties under which $ and _ are only characters."""

_BOOKKEEPING = ("noise_step", "sphere_dimension")


def take(options: dict[str, Any], keys: Iterable[str]) -> dict[str, Any]:
    """Remove those of `keys` that are among `options`, and return them."""
    return {key: options.pop(key) for key in keys if key in options}


def take_size(options: dict[str, Any], ax: Axes | None) -> dict[str, Any]:
    """Remove the keywords of `figure_size` from `options`, and return them."""
    given = {key: value for key in KEYWORDS if (value := options.pop(key, None)) is not None}
    if given and ax is not None:
        raise ValueError(f"{next(iter(given))}= sizes a new figure, so it cannot go with ax=")
    return given


def figure_size(
    shape: tuple[int, int],
    ratio: float,
    margin: tuple[float, float],
    *,
    figsize: tuple[float, float] | None = None,
    size: float | None = None,
    aspect: float | str | None = None,
) -> tuple[float, float]:
    """Return inches for (rows, columns) of panels, `size` high and `ratio` times as wide.

    `margin` is the height to add for each row, and once for the figure.
    """
    if figsize is not None:
        return figsize
    rows, columns = shape
    if aspect is not None and not isinstance(aspect, str):
        ratio = checks.positive("aspect", aspect)
    if size is None:
        width = 8.0 if columns == 1 else max(11.0 / columns, 2.4)
        size = min(width / ratio, max(9.0 / rows, 1.2), 4.8)
    size = checks.positive("size", size)
    return max(columns * size * ratio + 0.2, 3.5), rows * (size + margin[0]) + margin[1]


def add_legend(ax: Axes, handles: Sequence[Artist], **style: Any) -> None:
    """Add a legend that shows labels as given: matplotlib's hides those starting with _."""
    handles = [h for h in handles if not re.fullmatch(r"_child\d+|_nolegend_|", str(h.get_label()))]
    if handles:
        box = ax.legend(handles, ["."] * len(handles), fontsize="small", **style)
        for entry, handle in zip(box.get_texts(), handles, strict=True):
            entry.set(text=wrap(str(handle.get_label()), 60), **LITERAL)


def name_of(array: xr.DataArray) -> str:
    """Return the long name, else the standard name, else the name, else nothing."""
    for key in ("long_name", "standard_name"):
        if str(array.attrs.get(key, "")).strip():
            return str(array.attrs[key]).strip()
    return "" if array.name is None else str(array.name)


def units_of(array: xr.DataArray) -> str:
    """Return the units, or nothing."""
    return str(array.attrs.get("units", array.attrs.get("unit", ""))).strip()


def wrap(text: str, width: int = 70) -> str:
    """Break a long text into at most three lines."""
    return textwrap.fill(text, width, max_lines=3, placeholder=" ...")


def title_of(array: xr.DataArray) -> str:
    """Return "time = 3 d, sample = 0" from the scalar coordinates."""
    labels = {name: coord for name, coord in array.coords.items() if name not in _BOOKKEEPING}
    shown = [x for x in labels.values() if not x.ndim and "grid_mapping_name" not in x.attrs]
    # Lines break between coordinates, and not at these no-break spaces.
    items = (equality(coord).replace(" ", "\xa0") for coord in shown)
    return wrap(", ".join(items)).replace("\xa0", " ")


def equality(coord: xr.DataArray) -> str:
    """Return "time = 3 d" for a scalar coordinate."""
    return f"{coord.name} = {value_of(coord)}"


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
        if date := _date(float(value), units):
            return date
        whole = kind != "f" or (float(value).is_integer() and abs(value) < 1e15)
        number = str(int(value)) if whole else f"{value:.6g}"
        return f"{number} {units}" if len(units) < 16 and units not in ("", "1") else number
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return text.removesuffix(" 00:00:00")


def _date(value: float, units: str) -> str | None:
    """Return the date that the digits of a number spell, if its units are such as yyyymm."""
    units = re.sub(r"^\w+ as |[-_ ]", "", units.lower())  # CDO writes "day as %Y%m%d.%f"
    units = units.replace("%y", "yyyy").replace("%m", "mm").replace("%d", "dd")
    if not (layout := re.fullmatch(r"(yyyy(mm(dd(hh(mm)?)?)?)?)(\.%f)?", units)):
        return None
    if not 0 <= value < 10 ** len(layout[1]):
        return f"{value:.12g}"
    digits, fraction = f"{int(value):0{len(layout[1])}d}", value % 1
    if fraction and len(digits) != 8:
        return f"{value:.12g}"
    if fraction:
        digits += "{:02d}{:02d}".format(*divmod(min(round(1440 * fraction), 1439), 60))
    date = "-".join(filter(None, (digits[:4], digits[4:6], digits[6:8])))
    return f"{date} {digits[8:10]}:{digits[10:] or '00'}" if digits[8:] else date


def _duration(value: np.timedelta64) -> str:
    if np.isnat(value):
        return "NaT"
    seconds = value / np.timedelta64(1, "s")
    for unit, length in (("d", 86_400), ("h", 3_600), ("min", 60)):
        if abs(seconds) >= length and 4 * seconds % length == 0:
            return f"{seconds / length:g} {unit}"
    return f"{seconds:g} s" if seconds else "0"
