"""The projection, the view and the furniture of a map."""

from __future__ import annotations

from typing import Any

import cartopy.crs as ccrs
import numpy as np
from matplotlib.ticker import MaxNLocator

from sphxr.core import checks
from sphxr.plot.sampling import Sampler, unit_vectors

Limits = tuple[tuple[float, float], tuple[float, float]]


def check_projection(projection: Any) -> None:
    """Refuse what is not a cartopy projection."""
    if not isinstance(projection, ccrs.Projection):
        raise TypeError(
            "projection must be a cartopy projection, such as cartopy.crs.Mollweide(), "
            f"but got {checks.describe(projection)}"
        )


def default_projection(sampler: Sampler, extent: Any) -> ccrs.Projection:
    """Return Robinson for the globe, and for a region or an extent one centred on it."""
    if extent is None and _is_worldwide(sampler):
        return ccrs.Robinson()
    lat, lon = _outline(sampler) if extent is None else _box(extent)
    x, y, z = unit_vectors(lat, lon).mean(axis=0)
    middle = float(np.degrees(np.arctan2(y, x))) if np.hypot(x, y) > 0.02 else 0.0
    if abs(lat).max() > 85 and lat.min() * lat.max() >= 0:
        return ccrs.LambertAzimuthalEqualArea(middle, np.degrees(np.arctan2(z, np.hypot(x, y))))
    return ccrs.PlateCarree(middle)


def view(projection: Any, sampler: Sampler, extent: Any) -> Limits:
    """Return the limits along x and y that show `extent`, or else the field."""
    if extent is not None:
        lat, lon = _box(extent)
    elif _is_worldwide(sampler) and projection is not None:
        return projection.x_limits, projection.y_limits
    else:
        lat, lon = _outline(sampler)
    if projection is None:
        return (lon.min(), lon.max()), (lat.min(), lat.max())
    points = projection.transform_points(_geographic(projection), lon, lat)[:, :2]
    points = points[np.isfinite(points).all(axis=1)]
    whole = np.array([projection.x_limits, projection.y_limits])
    if len(points) > 1:
        seen = np.clip(np.stack([points.min(0), points.max(0)], 1), whole[:, :1], whole[:, 1:])
        whole = seen if (seen[:, 0] < seen[:, 1]).all() else whole
    return (whole[0, 0], whole[0, 1]), (whole[1, 0], whole[1, 1])


def places(ax: Any, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return latitude and longitude at map coordinates. Plain axes show degrees."""
    if not hasattr(ax, "projection"):
        return y, x
    found = _geographic(ax.projection).transform_points(ax.projection, x, y)
    return found[..., 1], found[..., 0]


def aspect_of(limits: Limits) -> float:
    """Return the width of a view over its height."""
    (x0, x1), (y0, y1) = limits
    return float(np.clip(abs((x1 - x0) / (y1 - y0)), 0.3, 6))


def add_graticule(ax: Any, labelled: bool) -> None:
    """Draw faint meridians and parallels."""
    if not hasattr(ax, "projection"):
        ax.grid(linewidth=0.3)
        return
    meridians = None
    if labelled and isinstance(ax.projection, ccrs.PlateCarree):
        # Across the date line, cartopy would space them for the whole globe.
        middle = places(ax, np.zeros(1), np.zeros(1))[1][0]
        ticks = MaxNLocator(8, steps=[1, 1.5, 2, 3, 5, 6, 10]).tick_values(
            *(middle + ax.get_xlim())
        )
        meridians = np.unique((np.array(ticks) + 180) % 360 - 180)
    ax.gridlines(
        xlocs=meridians,
        draw_labels=["left", "bottom"] if labelled else False,
        linewidth=0.3,
        color="0.2",
        alpha=0.4,
        rotate_labels=False,
        xlabel_style={"size": "small"},
        ylabel_style={"size": "small"},
    )


def is_zoomed(projection: Any, limits: Limits) -> bool:
    """Tell whether a view leaves part of the projection out."""
    return projection is not None and limits != (projection.x_limits, projection.y_limits)


def _geographic(projection: ccrs.Projection) -> ccrs.CRS:
    # Not as_geodetic(), which for a rotated pole is rotated too.
    return ccrs.Geodetic(globe=projection.globe)


def _outline(sampler: Sampler) -> tuple[np.ndarray, np.ndarray]:
    """Return some of the grid's points, with its corners."""
    shape = sampler.lat.shape
    picks = np.ix_(*(np.linspace(0, size - 1, min(size, 200)).astype(int) for size in shape))
    lat, lon = sampler.lat[picks].ravel(), sampler.lon[picks].ravel()
    known = np.isfinite(lat) & np.isfinite(lon)
    return lat[known], lon[known]


def _is_worldwide(sampler: Sampler) -> bool:
    if not sampler.regional:
        return True
    lat, lon = _outline(sampler)
    lon = np.unique(lon % 360)
    return bool(np.ptp(lat) > 110 and np.diff(lon, append=lon[0] + 360).max() < 60)


def _box(extent: Any) -> tuple[np.ndarray, np.ndarray]:
    if np.shape(extent) != (4,):
        raise ValueError(f"extent is (west, east, south, north), but got {checks.describe(extent)}")
    west, east, south, north = (checks.finite("extent", edge) for edge in extent)
    if west == east or not -90 <= south < north <= 90:
        raise ValueError(
            f"extent is (west, east, south, north) in degrees, but got {tuple(extent)}"
        )
    east += 360 * (east < west)
    lon, lat = np.meshgrid(np.linspace(west, east, 181), np.linspace(south, north, 31))
    return lat.ravel(), lon.ravel()
