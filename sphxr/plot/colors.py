"""One colour scale for all the panels or frames of a picture, from xarray's keywords."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib import colors as mcolors
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.ticker import FixedLocator, MaxNLocator

from sphxr.core import checks
from sphxr.plot.figures import LITERAL

KEYWORDS = ("vmin", "vmax", "cmap", "center", "robust", "extend", "levels", "colors", "norm")
MASK_COLOR = "0.8"
_ENDS = {(0, 0): "neither", (1, 0): "min", (0, 1): "max", (1, 1): "both"}
_MAX_LEVELS = 1000
_SLIM = {"fraction": 0.06, "shrink": 0.6, "aspect": 32, "pad": 0.04}
_STEPS = [1, 2, 2.5, 4, 5, 10]


@dataclass(frozen=True)
class ColorScale:
    """How values become colours."""

    cmap: mcolors.Colormap
    norm: mcolors.Normalize
    extend: str
    levels: np.ndarray | None

    def add_bar(
        self, mappable: ScalarMappable, axes: list[Axes], label: str, /, **options: Any
    ) -> Colorbar:
        """Add a slim colour bar under `axes`. `options` are those of `Figure.colorbar`."""
        label = options.pop("label", label)
        if options.get("cax") is None:
            if "location" not in options:
                options.setdefault("orientation", "horizontal")
            options = {"ax": axes if len(axes) > 1 else axes[0], **_SLIM, **options}
        if not hasattr(mappable, "levels"):  # contours carry their own
            options.setdefault("extend", self.extend)
        figure = axes[0].figure
        bar = figure.colorbar(mappable, **options)
        bar.set_label(str(label), **LITERAL)
        bar.ax.spines[:].set_linewidth(0.5)
        bar.ax.tick_params(width=0.5, length=2.5, labelsize="small")
        if self.levels is not None:
            bar.minorticks_off()
            if bar.orientation == "horizontal" and "ticks" not in options:
                inches = bar.ax.bbox.width / figure.dpi
                bar.locator = FixedLocator(self.levels.tolist(), int(np.clip(inches / 0.4, 3, 10)))
        elif type(self.norm) is mcolors.Normalize and "ticks" not in options:
            bar.locator = MaxNLocator(7 if figure.bbox.width > 6 * figure.dpi else 5, steps=_STEPS)
        return bar


def color_scale(
    arrays: Iterable[np.ndarray],
    *,
    partial: bool = False,
    lines: bool = False,
    vmin: float | None = None,
    vmax: float | None = None,
    cmap: str | mcolors.Colormap | list[str] | None = None,
    center: float | None = None,
    robust: bool | None = False,
    extend: str | None = None,
    levels: Any = None,
    colors: Any = None,
    norm: Any = None,
) -> ColorScale:
    """Return the scale for `arrays`, which are `partial` if more will be drawn.

    As in xarray, data of both signs get a diverging map centred on zero, unless
    `center=False` or two limits that are not opposite are given.
    """
    if norm is not None and (vmin is not None or vmax is not None):
        raise ValueError("give the limits either in norm or as vmin and vmax, not both")
    if cmap is not None and colors is not None:
        raise ValueError("give either cmap or colors, not both")
    vmin = None if vmin is None else checks.finite("vmin", vmin)
    vmax = None if vmax is None else checks.finite("vmax", vmax)
    if vmin is not None and vmax is not None and vmin >= vmax:
        raise ValueError(f"vmin must be below vmax, but they are {vmin:g} and {vmax:g}")
    if isinstance(norm, mcolors.BoundaryNorm) and levels is None:
        levels, norm = norm.boundaries, None
    if levels is not None and np.ndim(levels):
        levels = np.unique(np.asarray(levels, dtype=float))
        if levels.size == 0 or not np.isfinite(levels).all():
            raise ValueError(f"levels must be finite numbers, but got {checks.describe(levels)}")

    values = _summary(arrays)
    lowest, highest = values.min(), values.max()
    low, high = np.percentile(values, [2, 98]) if robust else (lowest, highest)
    if norm is None:
        low, high, diverging = _limits(float(low), float(high), vmin, vmax, center)
        norm = mcolors.Normalize(low, high)
    else:
        if not norm.scaled():
            norm = copy.deepcopy(norm)
            norm.autoscale_None(values)
        low, high = norm.vmin, norm.vmax
        diverging = low < 0 < high and center is not False
    if levels is not None:
        if not np.ndim(levels):
            levels = _spaced_levels(levels, norm, vmin is not None and vmax is not None)
        low, high = levels[0], levels[-1]
    if extend is None:
        slack = 1e-6 * (high - low) * (type(norm) is mcolors.Normalize)  # rounding earns no arrow
        beyond = int(lowest < low - slack), int(highest > high + slack)
        extend = "both" if partial else _ENDS[beyond]
    checks.choice("extend", extend, tuple(_ENDS.values()))

    if lines and diverging and cmap is None:
        cmap = "coolwarm"  # lines near zero would be white on white
    palette = _palette(cmap if colors is None else colors, diverging, colors is not None)
    if levels is not None and levels.size > 1:
        palette, norm = _discrete(palette, levels, extend)
    if palette.get_bad()[3] == 0:
        palette = palette.with_extremes(bad=MASK_COLOR)
    return ColorScale(palette, norm, extend, levels)


def _summary(arrays: Iterable[np.ndarray]) -> np.ndarray:
    """Return a sample of the finite values that has their extremes."""
    kept = []
    for array in arrays:
        finite = array[np.isfinite(array)].astype(np.float64)
        if finite.size:
            # An odd stride does not fall in step with the rows of a grid.
            kept += [finite[:: finite.size // 50_000 | 1], np.array([finite.min(), finite.max()])]
    return np.concatenate(kept) if kept else np.zeros(1)


def _limits(
    low: float, high: float, vmin: float | None, vmax: float | None, center: float | None
) -> tuple[float, float, bool]:
    low, high = (low if vmin is None else vmin), (high if vmax is None else vmax)
    # Rounding in a transform does not make a field signed.
    signed = min(-low, high) > 1e-12 * max(-low, high)
    diverging = center is not False and (center is not None or signed or low == high == 0)
    if vmin is not None and vmax is not None:
        diverging = diverging and (center is not None or math.isclose(-vmin, vmax))
    elif diverging:
        middle = 0.0 if center is None else checks.finite("center", center)
        given = [limit for limit in (vmin, vmax) if limit is not None] or [low, high]
        reach = max(abs(limit - middle) for limit in given)
        low, high = middle - reach, middle + reach
    if high - low <= 1e-12 * max(abs(low), abs(high)):
        middle = next(limit for limit in (vmin, vmax, (low + high) / 2) if limit is not None)
        margin = 0.05 * abs(middle) or 1.0
        low, high = middle - margin * (vmin is None), middle + margin * (vmax is None)
    return low, high, diverging


def _spaced_levels(count: int, norm: Any, exact: bool) -> np.ndarray:
    count = checks.integer("levels", count, 2)
    if count > _MAX_LEVELS:
        raise ValueError(f"levels={count:,} is past the limit of {_MAX_LEVELS:,}")
    low, high = norm.vmin, norm.vmax
    if exact or type(norm) is not mcolors.Normalize:
        return np.asarray(norm.inverse(np.linspace(0, 1, count)))
    return np.array(MaxNLocator(count - 1, steps=_STEPS).tick_values(low, high))


def _palette(choice: Any, diverging: bool, listed: bool) -> mcolors.Colormap:
    if choice is None:
        choice = xr.get_options()["cmap_divergent" if diverging else "cmap_sequential"]
    if listed or isinstance(choice, list | tuple):
        return mcolors.ListedColormap(mcolors.to_rgba_array(choice))
    return mpl.colormaps.get_cmap(choice)


def _discrete(
    palette: mcolors.Colormap, levels: np.ndarray, extend: str
) -> tuple[mcolors.Colormap, mcolors.Normalize]:
    below, above = extend in ("min", "both"), extend in ("max", "both")
    shades = palette(np.linspace(0, 1, levels.size - 1 + below + above))
    inner = mcolors.ListedColormap(shades[below : len(shades) - above])
    stepped = inner.with_extremes(under=shades[0], over=shades[-1], bad=tuple(palette.get_bad()))
    return stepped, mcolors.BoundaryNorm(levels, inner.N)
