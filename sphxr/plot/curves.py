"""Curves on log-log axes: the power or kinetic energy of each degree, and errors of convergence."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Hashable, Mapping
from fractions import Fraction
from typing import Any

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from dask.base import compute
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from sphxr.core import checks
from sphxr.core.sphere import area, multiplicity
from sphxr.operators.power import power_spectrum
from sphxr.operators.winds import ENERGIES, kinetic_energy_spectrum
from sphxr.plot import figures
from sphxr.spectra import Spectrum, as_spectrum
from sphxr.spectra.base import last_degree
from sphxr.transforms.datasets import spherical_variables
from sphxr.transforms.winds import pairs_in, stated_among, warn_if_taken_as_scalars

_BAND = (5, 95)
_DECADES = 20
_LEGEND_LINES = 8
_MAX_LINES = 1000
_AXES_KEYWORDS = ("xscale", "yscale", "xlim", "ylim", "xticks", "yticks")
_MODEL_STYLES = ("--", ":", "-.")
_VARIABLE_STYLES = ("-", (0, (4, 1.5)), (0, (1, 1.2)), (0, (5, 1.2, 1, 1.2)), (0, (9, 3)))
# The enstrophy cascade of large scales, and the mesoscale range (Nastrom and Gage 1985).
_ENERGY_SLOPES = (-3, -5 / 3)

_MAX_STUDIES = 40


def plot_spectrum(
    obj: xr.DataArray | xr.Dataset,
    *,
    model: Any = None,
    hue: Hashable | None = "time",
    ax: Axes | None = None,
    per: str | None = None,
    slopes: ArrayLike | None = None,
    title: str | None = None,
    add_legend: bool = True,
    **options: Any,
) -> Axes:
    """Draw the spectra of `obj`, and return the axes."""
    size = figures.take_size(options, ax)
    view = figures.take(options, _AXES_KEYWORDS)
    cmap = mpl.colormaps.get_cmap(options.pop("cmap", "viridis"))
    spectra = _spectra(obj, hue)
    energy = all(map(_is_energy, spectra))
    if per is not None:
        checks.choice("per", per, ("degree",) if energy else ("coefficient", "degree"))
    if slopes is None:
        slopes = _ENERGY_SLOPES if energy else ()
    slopes = [checks.finite("a slope", slope) for slope in np.ravel(slopes)]
    dimension = int(spectra[0].coords.get("sphere_dimension", 2))
    lmax = max(int(spectrum["l"].max()) for spectrum in spectra)
    models = _model_curves(model, lmax, dimension)
    names = [str(spectrum.name) for spectrum in spectra] if len(spectra) > 1 else [""]
    spectra = list(compute(*spectra))
    yscale = view.pop("yscale", "log")
    if yscale == "log" and any((spectrum < 0).mean() > 0.5 for spectrum in spectra):
        checks.warn(
            "most of this spectrum is negative, which a logarithmic axis cannot show; "
            "draw its abs(), or pass yscale='symlog'"
        )
    quantity = "kinetic energy per degree" if energy else "power per coefficient"
    if per == "degree" and not energy:
        quantity = "degree variance"
        spectra = [s.copy(data=s.values * _share(s["l"].values, dimension)) for s in spectra]
        models = [(text, l, values * _share(l, dimension)) for text, l, values in models]

    if ax is None:
        figsize = figures.figure_size((1, 1), 1.5, (0, 0), **{"size": 4.2, **size})
        _, ax = plt.subplots(figsize=figsize, layout="tight")
    ax.set(xscale="log", yscale=yscale)
    earlier = len(ax.lines)
    _draw_all(ax, dict(zip(names, spectra, strict=True)), hue, cmap, options)
    points = _above_rounding(ax.lines[earlier:])
    _draw_slopes(ax, points, slopes)
    lowest = ax.dataLim.minposy
    if (energy or per == "degree") and points.size and not earlier:
        lowest = 10 * points[:, 1].min()
    # A model far below the data still shows its peak.
    lowest = min([lowest, *(values.max() for _, _, values in models if values.any())])
    for number, (text, degrees, values) in enumerate(models):
        style = _MODEL_STYLES[number % len(_MODEL_STYLES)]
        ax.plot(degrees, _positive(values), style, color="0.1", lw=1.1, zorder=3, label=text)
    if ax.get_autoscaley_on() and yscale == "log":
        # Variables in other units may lie any distance apart, and each gets its room.
        peaks = [peak for spectrum in spectra if (peak := float(spectrum.max())) > 0]
        _trim(ax, lowest, min(peaks) / 1e6 if len(peaks) > 1 and not energy else np.inf)
    ax.set(**view)
    _decorate(ax, spectra, quantity, title)
    if add_legend:
        # Variables that pool the same members need one entry for their bands.
        bands = {band.get_label(): band for band in reversed(ax.collections)}.values()
        drawn = [artist for artist in ax.get_children() if artist in (*ax.lines, *bands)]
        figures.add_legend(ax, drawn, frameon=False)
    return ax


def _trim(ax: Axes, lowest: float, needed: float) -> None:
    """Keep a model or a diffused field that dives to 1e-300 from flattening the rest."""
    top = ax.dataLim.y1
    bottom = min(max(top / 10.0**_DECADES, lowest / 100), needed)
    if ax.dataLim.minposy < bottom < top:
        ax.set_ylim(bottom, top * (top / bottom) ** 0.05, auto=None)


def _spectra(obj: xr.DataArray | xr.Dataset, hue: Hashable | None) -> list[xr.DataArray]:
    """Return the power over l ≥ 1 of each variable, still lazy."""
    power = _measured(obj)
    arrays = [power] if isinstance(power, xr.DataArray) else list(power.data_vars.values())
    if hue not in (None, "time", *power.dims) or hue == "l":
        raise ValueError(f"hue={hue!r} is not among the dims besides l in {tuple(power.dims)}")
    spectra = []
    for array in (array for array in arrays if "l" in array.dims):
        if array.dtype.kind == "c":
            raise ValueError("a complex cross-spectrum has no log-log plot; draw its abs()")
        if array.sizes.get(hue, 0) > _MAX_LINES:
            raise ValueError(
                f"hue={hue!r} would be {array.sizes[hue]:,} lines, past the limit of "
                f"{_MAX_LINES:,}; select fewer, or pool them with hue=None"
            )
        array = array.assign_coords(l=array["l"]).isel(l=array["l"].values > 0)
        if array.size == 0:
            raise ValueError("there is nothing to draw: a log-log plot needs degrees from l = 1")
        array = array.squeeze([d for d in array.dims if d != "l" and array.sizes[d] == 1])
        spectra.append(array.transpose(..., "l"))
    if not spectra:
        raise ValueError("there is nothing to draw: no variable runs along l")
    return spectra


def _measured(obj: xr.DataArray | xr.Dataset) -> xr.DataArray | xr.Dataset:
    """Return spectra as they are, the kinetic energy of a pair of winds, or else the power."""
    if "l" in obj.dims and "m" not in obj.dims and "m" not in obj.coords:
        return obj
    stated = [array.name for array in stated_among(obj)]
    if (
        isinstance(obj, xr.Dataset)
        and len(stated) == 2 == len(spherical_variables(obj)[1])
        and pairs_in(obj[stated])
    ):
        return kinetic_energy_spectrum(obj)
    warn_if_taken_as_scalars(obj)
    return power_spectrum(obj)


def _is_energy(spectrum: xr.DataArray) -> bool:
    """Tell by the long name, or by the name if arithmetic has dropped that."""
    if "long_name" in spectrum.attrs:
        return str(spectrum.attrs["long_name"]).endswith("kinetic energy per degree")
    return spectrum.name in ENERGIES


def _share(degrees: np.ndarray, dimension: int) -> np.ndarray:
    """Return the factor from A_l to its degree's part of the variance at a point."""
    return multiplicity(degrees, dimension) / area(dimension)


def _model_curves(model: Any, lmax: int, dimension: int) -> list[tuple[str, Any, Any]]:
    if model is None:
        return []
    several = isinstance(model, list | tuple) and all(callable(m) or np.ndim(m) for m in model)
    named = model.items() if isinstance(model, Mapping) else None
    curves = []
    for name, given in named or [(None, m) for m in (model if several else [model])]:
        spectrum = as_spectrum(given)
        degrees = np.arange(1, min(lmax, last_degree(spectrum) or lmax) + 1)
        if name is None:
            is_model = isinstance(given, Spectrum) and last_degree(given) is None
            # The parameters of a fitted model are cut to four digits.
            name = re.sub(r"\d+\.\d{5,}(e[-+]\d+)?", lambda x: f"{float(x[0]):.4g}", repr(given))
            name = name if is_model else "model"
        curves.append((str(name), degrees, spectrum(degrees, dimension)))
    return curves


def _draw_all(
    ax: Axes,
    spectra: dict[str, xr.DataArray],
    hue: Hashable,
    cmap: mpl.colors.Colormap,
    options: dict[str, Any],
) -> None:
    """Draw named spectra. Where colour tells the labels of `hue` apart, dashes tell the names."""
    options = normalize_kwargs(options, Line2D)
    coloured = [spectrum[hue] for spectrum in spectra.values() if hue in spectrum.dims]
    many = sum(coord.size for coord in coloured) > _LEGEND_LINES
    shades = _shades(ax, coloured[0], cmap, many) if coloured else None
    for number, (name, spectrum) in enumerate(spectra.items()):
        style: dict[str, Any] = {"linewidth": 0.9 if many else 1.5}
        if coloured:
            style["linestyle"] = _VARIABLE_STYLES[number % len(_VARIABLE_STYLES)]
        if name == "total" and _is_energy(spectrum):  # it would hide the larger of its parts
            style |= {"zorder": 1.9} | ({} if coloured else {"color": "0.7", "linewidth": 3.2})
        _draw(ax, spectrum, hue, str(options.get("label", name)), shades, many, style | options)


def _draw(
    ax: Axes, power: xr.DataArray, hue: Hashable, name: str, shades: Any, many: bool, style: Any
) -> None:
    """Draw a line for each label of `hue`: the mean over the other dims, in their band."""
    pooled = [dim for dim in power.dims if dim not in ("l", hue)]
    count = power.sizes.get(hue, 1)
    table = power.transpose(*[hue] * (hue in power.dims), ..., "l").values
    table = table.astype(np.float64).reshape(count, -1, power.sizes["l"])
    style = {key: value for key, value in style.items() if key != "label"}
    drawable: Any = _positive if ax.get_yscale() == "log" else np.asarray
    for index, members in enumerate(table):
        colour = {"color": shades[index]} if count > 1 else {}
        values = drawable(members.mean(axis=0))
        (line,) = ax.plot(power["l"], values, **colour | style)
        if "marker" not in style and (alone := _alone(values)).any():
            line.set(marker=".", markevery=alone)
        words = [name] if name else []
        if count > 1 and not many:
            words.append(figures.equality(power[hue][index]))
        elif pooled and count == 1:
            words.append(f"mean over {', '.join(map(str, pooled))}")
        if words and (index == 0 or not many):
            line.set_label(", ".join(words))
        if pooled and not many:
            low, high = drawable(np.percentile(members, _BAND, axis=0))
            band = ax.fill_between(power["l"], low, high, color=line.get_color(), alpha=0.22, lw=0)
            if index == count - 1:
                band.set_label(f"{_BAND[0]}–{_BAND[1]}% of {len(members)}")


def _above_rounding(lines: list[Line2D]) -> np.ndarray:
    """Return the points of `lines`, less those past a truncation or of a part that is absent."""
    points = np.concatenate([line.get_xydata() for line in lines])
    return points[points[:, 1] > 1e-12 * np.nanmax(points[:, 1], initial=0)]


def _draw_slopes(ax: Axes, points: np.ndarray, slopes: list[float]) -> None:
    """Draw power laws side by side above the upper degrees of `points`, just clear of them."""
    degrees, values = np.log(points).T
    if not slopes or not degrees.size or not np.ptp(degrees):
        return
    edges = np.linspace(degrees.max() - 0.55 * np.ptp(degrees), degrees.max(), len(slopes) + 1)
    for slope, span in zip(slopes, itertools.pairwise(edges), strict=True):
        below = (degrees >= degrees[degrees <= span[0]].max()) & (degrees <= span[1])
        height = (values - slope * degrees)[below].max() + np.log(2)
        x, y = np.exp(span), np.exp(height + slope * np.array(span))
        ax.plot(x, y, color="0.25", lw=0.9, zorder=3)
        fraction = Fraction(slope).limit_denominator(6)
        power = str(fraction) if math.isclose(fraction, slope) else f"{slope:.3g}"
        middle = np.sqrt(x.prod()), np.sqrt(y[0]) * np.sqrt(y[1])
        ax.annotate(
            rf"$\ell^{{{power}}}$", middle, (2, 3), textcoords="offset points", color="0.25"
        )


def _shades(ax: Axes, coord: xr.DataArray, cmap: mpl.colors.Colormap, with_bar: bool) -> np.ndarray:
    """Return colours in the order of a coordinate, and explain many of them in a colour bar."""
    ramp = mpl.colors.ListedColormap(cmap(np.linspace(0, 0.88, coord.size)))
    if with_bar:
        norm = mpl.colors.Normalize(-0.5, coord.size - 0.5)
        bar = ax.figure.colorbar(mpl.cm.ScalarMappable(norm, ramp), ax=ax, aspect=30, pad=0.02)
        ticks = np.unique(np.linspace(0, coord.size - 1, 5).round().astype(int)).tolist()
        bar.set_ticks(ticks, labels=[figures.value_of(coord[i]) for i in ticks], **figures.LITERAL)
        bar.set_label(str(coord.name), **figures.LITERAL)
        bar.outline.set_linewidth(0.5)
    return ramp(np.arange(coord.size))


def _positive(values: np.ndarray) -> np.ndarray:
    return np.where(values > 0, values, np.nan)


def _alone(values: np.ndarray) -> np.ndarray:
    """Return where a value has no neighbour, so that a line would not show it."""
    shown = np.pad(np.isfinite(values), 1)
    return shown[1:-1] & ~shown[:-2] & ~shown[2:]


def _decorate(ax: Axes, spectra: list[xr.DataArray], quantity: str, title: str | None) -> None:
    units = {figures.units_of(spectrum) for spectrum in spectra}
    unit = units.pop() if len(units) == 1 else ""
    ax.set_xlabel("degree ℓ")
    ax.set_ylabel(quantity + (f" [{unit}]" if unit else ""), **figures.LITERAL)
    if ax.get_xscale() == "log":
        ax.xaxis.set_major_formatter("{x:g}")
        # The default's 3 × 10¹ runs into 4 × 10¹.
        ax.xaxis.set_minor_formatter(ticker.LogFormatter())
    heading = figures.title_of(spectra[0]) if title is None else str(title)
    if heading:
        ax.set_title(heading, fontsize="medium", **figures.LITERAL)
    ax.grid(linewidth=0.4, color="0.88")
    ax.set_axisbelow(True)
    ax.spines[["top", "right"]].set_visible(False)


def plot_convergence(
    result: xr.Dataset, ax: Axes | None, label: str | None, title: str | None, **kwargs: Any
) -> Axes:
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
    if (lines := np.prod([*others.values()])) > _MAX_STUDIES:
        raise ValueError(
            f"this would be {lines} lines, past the limit of {_MAX_STUDIES}; select some"
        )
    if ax is None:
        ax = plt.subplots(layout="constrained")[1]
    is_shared = bool(ax.lines and ax.get_ylabel())

    for position in np.ndindex(*others.values()):
        one = result.isel(dict(zip(others, position, strict=True)))
        words = [] if label is None else [str(label)]
        for coord in (result[name][i] for name, i in zip(others, position, strict=True)):
            is_name = coord.dtype.kind in "UO"
            words.append(figures.value_of(coord) if is_name else figures.equality(coord))
        _draw_study(ax, one, dim, words, kwargs)
    if ax.get_xscale() == "log":
        _study_ticks(ax, dim)
    is_timed = result[dim].dtype.kind == "m"
    ax.set_xlabel("highest degree" if dim == "lmax" else "time step" + " [s]" * is_timed)
    # Errors of different kinds may share the axes, which then must not name the last alone.
    name = figures.name_of(result["error"])
    ax.set_ylabel("error" if is_shared and ax.get_ylabel() != name else name, **figures.LITERAL)
    if title is not None:
        ax.set_title(str(title), **figures.LITERAL)
    figures.add_legend(ax, ax.lines, ncols=1 + (len(ax.lines) > 24))
    return ax


def _study_ticks(ax: Axes, dim: str) -> None:
    """Label degrees and short ranges with plain numbers: the default labels would overlap."""
    low, high = ax.get_xlim()
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())
    if dim == "dt" and high > 100 * low:
        return
    if high < 8 * low:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(5, integer=dim == "lmax"))
    else:
        base, subs = (2, [1]) if dim == "lmax" else (10, [1, 3])
        ax.xaxis.set_major_locator(ticker.LogLocator(base, subs))
    ax.xaxis.set_minor_locator(ticker.NullLocator())
    ax.xaxis.set_major_formatter("{x:g}")


def _draw_study(
    ax: Axes, study: xr.Dataset, dim: str, words: list[str], style: dict[str, Any]
) -> None:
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
        ax.plot(x, height * x**slope, color=color, linestyle="--", linewidth=1)
