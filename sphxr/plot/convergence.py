"""Errors of a convergence study on log-log axes, beside the predicted slope."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, NullLocator

from sphxr.core import checks
from sphxr.plot.labels import LITERAL, name_of, value_of

_MAX_LINES = 40


def plot_convergence(
    result: xr.Dataset, ax: Any, label: str | None, title: str | None, **kwargs: Any
) -> Any:
    """Draw a study; see `sphxr.convergence.plot`."""
    if not isinstance(result, xr.Dataset) or not {"error", "rate", "predicted_rate"} <= {*result}:
        raise TypeError(
            "result must be the Dataset of in_degree or in_time, with error, rate and "
            f"predicted_rate, but got {checks.describe(result)}"
        )
    dim = "dt" if "dt" in result.dims else "lmax"
    if dim not in result.dims:
        raise ValueError(f"result needs the dim 'lmax' or 'dt', but has {tuple(result.dims)}")
    others = {name: size for name, size in result["error"].sizes.items() if name != dim}
    if (lines := np.prod([*others.values()])) > _MAX_LINES:
        raise ValueError(
            f"this would be {lines} lines, past the limit of {_MAX_LINES}; select some"
        )
    if ax is None:
        ax = plt.subplots(layout="constrained")[1]
    is_shared = bool(ax.lines and ax.get_ylabel())

    for position in np.ndindex(*others.values()):
        one = result.isel(dict(zip(others, position, strict=True)))
        words = [] if label is None else [str(label)]
        words += [_name(result[name][i]) for name, i in zip(others, position, strict=True)]
        _draw(ax, one, dim, words, kwargs)
    if ax.get_xscale() == "log":
        _ticks(ax, dim)
    is_timed = result[dim].dtype.kind == "m"
    ax.set_xlabel("highest degree" if dim == "lmax" else "time step" + " [s]" * is_timed)
    # Errors of different kinds may share the axes, which then must not name the last alone.
    name = name_of(result["error"])
    ax.set_ylabel("error" if is_shared and ax.get_ylabel() != name else name, **LITERAL)
    if title is not None:
        ax.set_title(str(title), **LITERAL)
    # Given explicitly, since a legend would hide labels that start with an underscore.
    named = [line for line in ax.lines if not line.get_label().startswith("_child")]
    legend = ax.legend(named, [""] * len(named), fontsize="small", ncols=1 + (len(named) > 12))
    for text, line in zip(legend.texts, named, strict=True):
        text.set(text=line.get_label(), **LITERAL)
    return ax


def _ticks(ax: Any, dim: str) -> None:
    """Label degrees and short ranges with plain numbers: the default labels would overlap."""
    low, high = ax.get_xlim()
    ax.xaxis.set_minor_formatter(NullFormatter())
    if dim == "dt" and high > 100 * low:
        return
    if high < 8 * low:
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=dim == "lmax"))
    else:
        ax.xaxis.set_major_locator(LogLocator(2) if dim == "lmax" else LogLocator(subs=(1, 3)))
    ax.xaxis.set_minor_locator(NullLocator())
    ax.xaxis.set_major_formatter("{x:g}")


def _name(coord: xr.DataArray) -> str:
    return value_of(coord) if coord.dtype.kind in "UO" else f"{coord.name} = {value_of(coord)}"


def _draw(ax: Any, study: xr.Dataset, dim: str, words: list[str], style: dict[str, Any]) -> None:
    x = study["step" if dim == "dt" else dim].values.astype(np.float64)
    y, rate, predicted = study["error"].values, float(study["rate"]), float(study["predicted_rate"])
    (shown,) = np.nonzero((x > 0) & (y > 0) & np.isfinite(y))
    shown = shown[np.argsort(x[shown])]
    x, y, sign = x[shown], y[shown], 1 if dim == "dt" else -1
    if study.sizes[dim] < study["rate"].attrs.get("levels", 0):  # some were selected since the fit
        rate = sign * np.polyfit(np.log(x), np.log(y), 1)[0] if np.unique(x).size > 1 else np.nan

    words = [*words, f"rate {rate:.2f}" if np.isfinite(rate) else "no rate"]
    words += [f"predicted {predicted:.3g}"] if np.isfinite(predicted) else []
    style = {"marker": "o", "markersize": 4, **normalize_kwargs(style, Line2D)}
    (line,) = ax.plot(x, y, label=", ".join(words), **style)
    if x.size:
        ax.set(xscale="log", yscale="log")
    color = line.get_color()
    if "standard_error" in study:
        bars = 2 * study["standard_error"].values[shown]
        ax.vlines(x, np.maximum(y - bars, y / 100), y + bars, color=color, linewidth=1)
    if np.isfinite(predicted) and x.size > 1:
        slope = sign * predicted
        # A little above the finer half of the points, where the order shows best.
        finer = slice(None, (x.size + 1) // 2) if dim == "dt" else slice(x.size // 2, None)
        height = 1.5 * np.exp(np.median(np.log(y[finer]) - slope * np.log(x[finer])))
        guide = {"color": color, "linestyle": "--", "linewidth": 1}
        ax.plot(x, height * x**slope, **guide)
