"""Meridians and parallels, and their labels."""

from __future__ import annotations

from typing import Any

import cartopy.crs as ccrs
import numpy as np
from cartopy.mpl.ticker import LatitudeFormatter, LongitudeFormatter
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from sphxr.plot.axes import View, places, pole_of, projected

_STEPS = [1, 1.5, 2, 3, 5, 6, 10]
_LINES = {"linewidth": 0.3, "color": "0.2", "alpha": 0.4}


def add_graticule(ax: Any, view: View, sides: list[str], small: bool) -> None:
    """Draw faint lines, with degrees on `sides`, or all round a disc. `small` is for panels."""
    if view.projection is None:
        ax.grid(linewidth=0.3)
        return
    size, most = ("x-small", 4) if small else ("small", 8)
    if view.rim is not None:
        _add_polar(ax, view, view.rim, size if sides else None)
        return
    meridians = parallels = None
    if view.zoomed and isinstance(view.projection, ccrs.PlateCarree):
        # Across the date line, cartopy would space them for the whole globe.
        middle = places(ax, np.zeros(1), np.zeros(1))[1][0]
        west, east = middle + np.array(view.xlim)
        steps = _STEPS if east - west < 150 else [3, 4.5, 6, 9]
        ticks = np.array(MaxNLocator(most, steps=steps).tick_values(west, east))
        meridians = np.unique((ticks + 180) % 360 - 180)
        parallels = MaxNLocator(most if view.aspect < 3 else 4, steps=_STEPS)
    ax.gridlines(
        xlocs=meridians,
        ylocs=parallels,
        draw_labels=sides or False,
        x_inline=False,
        y_inline=False,
        rotate_labels=False,
        xlabel_style={"size": size},
        ylabel_style={"size": size},
        **_LINES,
    )


def _add_polar(ax: Any, view: View, rim: float, size: str | None) -> None:
    ends = sorted((rim, 90 * pole_of(view.projection)))
    parallels = np.array(MaxNLocator(4, steps=_STEPS).tick_values(*ends))
    parallels = parallels[(parallels > ends[0] + 1e-3) & (parallels < ends[1] - 1e-3)]
    ax.gridlines(xlocs=np.arange(-180, 180, 30), ylocs=parallels, **_LINES)
    if size is None:
        return
    halo = [withStroke(linewidth=1.5, foreground="w", alpha=0.7)]
    inner = projected(ax, parallels, np.full(parallels.size, 165.0))
    for lat, x, y in zip(parallels, *inner, strict=True):
        text = LatitudeFormatter()(lat)
        ax.text(x, y, text, size=size, ha="center", va="center", path_effects=halo, clip_on=True)
    meridians = np.arange(-150.0, 180, 60)
    outer = np.column_stack(projected(ax, np.full(meridians.size, rim), meridians))
    outward = 2 * (ax.transData - ax.transAxes).transform(outer) - 1
    for lon, place, (u, v) in zip(meridians, outer, outward, strict=True):
        if abs(u) > 0.4:  # above is the title, and below the colour bar
            ax.annotate(
                LongitudeFormatter()(lon), place, (3 * u, 6 * v), textcoords="offset points",
                ha="left" if u > 0 else "right", va="center", size=size, annotation_clip=False,
            )  # fmt: skip
