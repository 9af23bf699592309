"""The projection of a map, the part of the globe that it shows, and its meridians and parallels."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cartopy.crs as ccrs
import numpy as np
from cartopy.crs import Projection
from cartopy.mpl.geoaxes import GeoAxes
from matplotlib.axes import Axes
from matplotlib.path import Path
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from sphxr.core import checks
from sphxr.grids.voronoi import degrees_of, vectors_at
from sphxr.plot.figures import take
from sphxr.plot.sampling import Sampler, go_round

Degrees = tuple[np.ndarray, np.ndarray]
"""Latitudes and longitudes."""

_CAP = 45  # the latitude at which a polar stereographic map of a global field ends

_STEPS = [1, 1.5, 2, 3, 5, 6, 10]
_LINES = {"linewidth": 0.3, "color": "0.2", "alpha": 0.4}


@dataclass(frozen=True)
class View:
    """A projection, or None for plain axes, and what of it is shown."""

    projection: Projection | None
    xlim: tuple[float, float]
    ylim: tuple[float, float]
    rim: float | None = None
    """The latitude of the edge, if the view is a disc around a pole."""
    cropped: bool = False
    """Whether part of the field may be left out."""
    settings: tuple[tuple[str, Any], ...] = ()
    """What to set on the axes."""

    @property
    def aspect(self) -> float:
        """The width over the height."""
        return float(np.clip(np.ptp(self.xlim) / np.ptp(self.ylim), 0.3, 6))

    @property
    def zoomed(self) -> bool:
        """Whether part of the projection is left out."""
        if self.projection is None:
            return False
        return (self.xlim, self.ylim) != (self.projection.x_limits, self.projection.y_limits)

    def apply(self, ax: GeoAxes) -> None:
        """Make the axes show this view."""
        ax.set(**dict(self.settings))
        if self.rim is not None:
            turn = np.linspace(0, 2 * np.pi, 361)
            circle = Path(0.5 + 0.5 * np.column_stack([np.cos(turn), np.sin(turn)]), closed=True)
            ax.set_boundary(circle, transform=ax.transAxes)

    def selector(self, ax: Axes, sampler: Sampler, smooth: bool | None) -> Callable[..., Any]:
        """Return a function from a field to the values in view. Markers have `smooth=None`."""
        counted: Any = slice(None) if smooth is None else sampler.locator.counted
        if self.cropped and (self.zoomed or self.projection is None):
            cells = np.arange(sampler.lat.size)[counted]
            x, y = projected(ax, sampler.lat.ravel()[cells], sampler.lon.ravel()[cells])
            cells = cells[self._holds(x, y)]
            if smooth is not None:
                # Cells outside colour the edge of the view, and on a coarse grid perhaps all of it.
                x, y = np.meshgrid(np.linspace(*self.xlim, 150), np.linspace(*self.ylim, 150))
                held = self._holds(x, y)
                stencil = sampler.stencil(*places(ax, x[held], y[held]))
                if stencil.inside.any():
                    return lambda field: np.append(field.ravel()[cells], stencil(field, smooth))
            counted = cells if cells.size else counted
        return lambda field: field.ravel()[counted]

    def _holds(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        u = abs(x - np.mean(self.xlim)) / np.ptp(self.xlim)
        v = abs(y - np.mean(self.ylim)) / np.ptp(self.ylim)
        return (np.maximum(u, v) if self.rim is None else np.hypot(u, v)) <= 0.5 + 1e-9


def take_view(
    options: dict[str, Any],
    ax: Axes | None,
    projection: Projection | None,
    extent: Any,
    sampler: Sampler,
    margin: bool,
) -> View:
    """Remove xarray's keywords for the axes from `options`, and return the view to draw.

    A `margin` keeps markers at the edge of a region whole.
    """
    given = {k: v for k in ("xlim", "ylim") if (v := options.pop(k, None)) is not None}
    flipped = {f"{name}lim" for name in "xy" if options.pop(f"{name}increase", None) is False}
    ticks = take(options, ("xticks", "yticks"))
    if options.pop("transform", None) not in (None, ccrs.PlateCarree()):
        raise ValueError(
            "the positions are longitudes and latitudes, so transform= can only be PlateCarree(); "
            "projection= chooses the map"
        )
    projection = _checked(ax, projection)
    chosen = ax is None and projection is None
    in_metres = projection is not None and np.ptp(projection.x_limits) > 1e4
    if given and extent is None and (chosen or in_metres) and _are_degrees(given):
        lat, lon = _box((-180, 180, -90, 90)) if sampler.worldwide else sampler.outline
        whole = {"xlim": (lon.min(), lon.max()), "ylim": (lat.min(), lat.max())}
        extent = [end for ends in (whole | given).values() for end in sorted(ends)]
        flipped |= {key for key, ends in given.items() if ends[0] > ends[1]}
        given = {}

    kept = ax is not None and extent is None and not ax.get_autoscale_on()
    region = _box(extent) if extent is not None else None if sampler.worldwide else sampler.outline
    projection = _centred_on(region, extent is not None) if chosen else projection
    if region is None and isinstance(projection, ccrs.Stereographic) and pole_of(projection):
        region = _box((0, 360, *sorted(pole_of(projection) * np.array([_CAP, 90]))))
    rim = None if region is None or kept or given else _rim(projection, region)
    if ax is not None and kept:
        limits = np.array([ax.get_xlim(), ax.get_ylim()])
    else:
        limits = _limits(projection, region, sampler, rim, margin and extent is None)
    ends = dict(zip(("xlim", "ylim"), limits.tolist(), strict=True))
    for key, pair in given.items():
        ends[key] = [own if end is None else end for end, own in zip(pair, ends[key], strict=True)]
    xlim, ylim = ((min(pair), max(pair)) for pair in ends.values())
    ends |= {key: sorted(ends[key], reverse=True) for key in flipped}
    cropped = kept or bool(given) or extent is not None or rim is not None
    return View(projection, xlim, ylim, rim, cropped, (*ticks.items(), *ends.items()))


def projected(ax: Axes, lat: np.ndarray, lon: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the map coordinates of places. Plain axes show degrees."""
    if not hasattr(ax, "projection"):
        west = min(ax.get_xlim())
        return west + (lon - west) % 360, lat
    return tuple(_project(ax.projection, lat, lon))


def places(ax: Axes, x: np.ndarray, y: np.ndarray) -> Degrees:
    """Return latitude and longitude at map coordinates. Plain axes show degrees."""
    if not hasattr(ax, "projection"):
        return y, x
    found = _geographic(ax.projection).transform_points(ax.projection, x, y)
    return found[..., 1], found[..., 0]


def _checked(ax: Axes | None, asked: object) -> Projection | None:
    if asked is not None and not isinstance(asked, Projection):
        raise TypeError(
            "projection must be a cartopy projection, such as cartopy.crs.Mollweide(), "
            f"but got {checks.describe(asked)}"
        )
    own = asked if ax is None else getattr(ax, "projection", None)
    if asked is not None and asked != own:
        raise ValueError(
            "the projection of ax= cannot be changed; make the axes with "
            "plt.subplots(subplot_kw={'projection': ...})"
        )
    return own


def _are_degrees(limits: dict[str, Any]) -> bool:
    most = {"xlim": 360, "ylim": 90}
    return all(end is not None and abs(end) <= most[key] for key in limits for end in limits[key])


def _centred_on(region: Degrees | None, is_box: bool) -> Projection:
    if region is None:
        return ccrs.Robinson()
    lat, lon = region
    mean = vectors_at(lat, lon).mean(axis=0)
    north, east = map(float, degrees_of(mean))
    middle = east if np.hypot(*mean[:2]) > 0.02 else 0.0
    if abs(lat).max() > 85 and lat.min() * lat.max() >= 0:
        polar = ccrs.LambertAzimuthalEqualArea(0, 90 * np.sign(north))
        if _rim(polar, region) is not None:
            return polar
        return ccrs.LambertAzimuthalEqualArea(middle, north)
    if is_box:
        return ccrs.PlateCarree((lon.min() + lon.max()) / 2)
    return ccrs.PlateCarree(0 if go_round(lon, 30) else middle)


def pole_of(projection: Projection) -> int:
    """Return 1 or -1 if the parallels are circles round the north or south pole, or else 0."""
    for sign in (1, -1):
        lat, lon = np.array([90.0, 80, 80, 80]) * sign, np.array([0.0, 10, 130, 250])
        points = _project(projection, lat, lon)
        if np.isfinite(points).all():
            arms = points[:, 1:] - points[:, :1]
            radius, whole = np.hypot(*arms).max(), np.ptp(projection.x_limits)
            # Round the far pole of an azimuthal map they are circles too, but wide ones.
            if np.hypot(*arms.sum(axis=1)) < 1e-6 * radius and radius < whole / 4:
                return sign
    return 0


def _rim(projection: Projection | None, region: Degrees) -> float | None:
    """Return the latitude that bounds a region, if that is a circle on the map."""
    if projection is None or not (sign := pole_of(projection)):
        return None
    lat, lon = region
    rim = sign * float((sign * lat).min())
    x, y = _project(projection, np.array([rim, 90.0 * sign]), np.zeros(2))
    fits = np.hypot(x[0] - x[1], y[0] - y[1]) <= np.ptp(projection.x_limits) / 2
    return rim if fits and abs(rim) < 90 and go_round(lon[abs(lat - rim) < 1], 60) else None


def _limits(
    projection: Projection | None,
    region: Degrees | None,
    sampler: Sampler,
    rim: float | None,
    margin: bool,
) -> np.ndarray:
    """Return the limits along x and y that show a region, or the globe."""
    if projection is None:
        whole = np.array([[-360.0, 720], [-90, 90]])
        points = np.array((region or sampler.outline)[::-1])
    else:
        whole = np.array([projection.x_limits, projection.y_limits])
        if region is None:
            return whole
        if rim is not None:
            region = np.full(1440, rim), np.arange(1440) / 4
        points = _project(projection, *region)
    points = points[:, np.isfinite(points).all(axis=0)]
    if not points.size:
        return whole
    seen = np.stack([points.min(axis=1), points.max(axis=1)], axis=1)
    if margin and rim is None:
        seen += np.array([-1, 1]) * (0.06 * np.ptp(seen, axis=1).max() or np.ptp(whole[1]) / 18)
    seen = np.clip(seen, whole[:, :1], whole[:, 1:])
    return seen if (seen[:, 0] < seen[:, 1]).all() else whole


def _project(projection: Projection, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    lon = np.where(abs(lon) > 180, (lon + 180) % 360 - 180, lon)  # PlateCarree() would not wrap
    return projection.transform_points(_geographic(projection), lon, lat)[:, :2].T


def _geographic(projection: Projection) -> ccrs.CRS:
    # Not as_geodetic(), which for a rotated pole is rotated too.
    return ccrs.Geodetic(globe=projection.globe)


def _box(extent: Any) -> Degrees:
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


def add_graticule(ax: GeoAxes, view: View, sides: list[str], small: bool) -> None:
    """Draw faint lines, with degrees on `sides`, or all round a disc. `small` is for panels."""
    if view.projection is None:
        ax.grid(linewidth=0.3)
        return
    size, most = ("x-small", 4) if small else ("small", 8)
    meridians: np.ndarray | None = None
    parallels: np.ndarray | MaxNLocator | None = None
    if is_disc := view.rim is not None:
        ends = sorted((view.rim, 90 * pole_of(view.projection)))
        ticks = np.array(MaxNLocator(4, steps=_STEPS).tick_values(*ends))
        parallels = ticks[(ticks > ends[0] + 1e-3) & (ticks < ends[1] - 1e-3)]
        meridians = np.arange(-150, 180, 60)  # none at the top, where the title is
    elif view.zoomed and isinstance(view.projection, ccrs.PlateCarree):
        # Across the date line, cartopy would space them for the whole globe.
        middle = places(ax, np.zeros(1), np.zeros(1))[1][0]
        west, east = middle + np.array(view.xlim)
        steps = _STEPS if east - west < 150 else [3, 4.5, 6, 9]
        ticks = np.array(MaxNLocator(most, steps=steps).tick_values(west, east))
        meridians = np.unique((ticks + 180) % 360 - 180)
        parallels = MaxNLocator(most if view.aspect < 3 else 4, steps=_STEPS)
    style = {"size": size, "path_effects": [withStroke(linewidth=1.5, foreground="w", alpha=0.7)]}
    lines = ax.gridlines(
        xlocs=meridians,
        ylocs=parallels,
        draw_labels=bool(sides) and (is_disc or sides),
        x_inline=False,
        y_inline=is_disc,
        rotate_labels=False,
        xlabel_style={"size": size},
        ylabel_style=style,
        **_LINES,
    )
    lines.set_zorder(2.55)  # over the coasts, which would cross out degrees inside a disc
