"""Coastlines that need no download. Made with Natural Earth: see NOTICE."""

from __future__ import annotations

import json
from functools import cache
from importlib import resources
from typing import Any

import cartopy.crs as ccrs
import numpy as np
import shapely
from matplotlib.collections import LineCollection
from matplotlib.patheffects import withStroke


@cache
def outline() -> shapely.MultiLineString:
    """Return the world's coasts, in degrees of longitude and latitude."""
    lines = json.loads(resources.files(__name__).joinpath("outline.json").read_text())
    return shapely.MultiLineString([np.reshape(line, (-1, 2)) / 100 for line in lines])


def add_coastlines(ax: Any, linewidth: float) -> None:
    """Draw the coasts on a cartopy map, or on plain axes of longitude and latitude."""
    style: dict[str, Any] = {"edgecolor": "0.12", "linewidth": linewidth, "zorder": 2.5}
    # A pale edge is lost on light colours, and carries the line across dark ones.
    style["path_effects"] = [withStroke(linewidth=linewidth + 0.9, foreground="w", alpha=0.6)]
    if hasattr(ax, "projection"):
        ax.add_geometries([outline()], ccrs.PlateCarree(), facecolor="none", **style)
        return
    shifts = (-360, 0, 360)
    lines = [np.add(line.coords, (shift, 0)) for line in outline().geoms for shift in shifts]
    ax.add_collection(LineCollection(lines, **style), autolim=False)
