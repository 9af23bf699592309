"""`plot_surface`: a field as the radius of a deformed sphere."""

from __future__ import annotations

from typing import Any, cast

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.cm import ScalarMappable
from mpl_toolkits.mplot3d import Axes3D
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from scipy.ndimage import gaussian_filter

from sphxr.core import checks
from sphxr.grids.voronoi import vectors_at
from sphxr.plot import colors, figures
from sphxr.plot.fields import Subject, with_true_positions
from sphxr.plot.maps import closing_on_error
from sphxr.plot.sampling import Sampler
from sphxr.transforms.datasets import only_variable

_ROWS = 200
_DEFAULT_RELIEF = 0.2


def plot_surface(
    obj: xr.DataArray | xr.Dataset,
    *,
    relief: float | None = None,
    part: str | None = None,
    elev: float = 20,
    azim: float = -60,
    ax: Axes3D | None = None,
    title: str | None = None,
    add_colorbar: bool = True,
    add_labels: bool = True,
    cbar_kwargs: dict[str, Any] | None = None,
    **options: Any,
) -> Poly3DCollection:
    """Draw the surface, and return its polygons."""
    array = only_variable(with_true_positions(obj), "plot_surface")
    if ax is not None and getattr(ax, "name", None) != "3d":
        raise TypeError(
            "ax must be 3-D: make it with plt.subplots(subplot_kw={'projection': '3d'})"
        )
    if relief is not None and checks.nonnegative("relief", relief) >= 1:
        raise ValueError(f"relief is a fraction of the radius, below 1, but got {relief}")
    elev, azim = checks.finite("elev", elev), checks.finite("azim", azim)
    size = figures.take_size(options, ax)
    source = Subject(array, (), part, (_ROWS, _ROWS))

    lat, lon = np.meshgrid(
        np.linspace(-90, 90, _ROWS + 1), np.linspace(0, 360, 2 * _ROWS + 1), indexing="ij"
    )
    sampler = Sampler(source.grid)
    if sampler.stations:
        raise ValueError(
            "these positions are stations, with no field between them; draw them with "
            ".sphere.plot(), or make a field with .sphere.krige()"
        )
    values = sampler.stencil(lat, lon)(source.values(source.array), smooth=not source.blocky)
    if np.isnan(values).all():
        raise ValueError("there is nothing to draw: every value is missing")
    for pole in (0, -1):  # a grid without the poles would leave a slit there
        known = values[pole][~np.isnan(values[pole])]
        values[pole] = known.mean() if known.size else np.nan
    radius, directions = _radius(values, lat, relief), vectors_at(lat, lon)
    quads = _corners(radius[..., None] * directions)
    # Only for the lighting, which would show a coarse grid's cells as facets.
    cell = _ROWS / np.sqrt(np.prod(source.grid.shape) / 2)
    rounded = gaussian_filter(radius, min(0.4 * cell, 5), mode=("nearest", "wrap"))
    colours = source.color_options(figures.take(options, colors.KEYWORDS))
    scale = colors.color_scale([values], **colours)
    mappable = ScalarMappable(scale.norm, scale.cmap)
    faces = mappable.to_rgba(np.ma.masked_invalid(_corners(values).mean(axis=1)))
    faces[:, :3] = _lit(faces[:, :3], _corners(rounded[..., None] * directions), elev, azim)

    with closing_on_error():
        if ax is None:
            figsize = figures.figure_size((1, 1), 1.0, (0, 0.6 * add_colorbar), **size)
            figure = plt.figure(figsize=figsize, layout="tight")
            ax = cast(Axes3D, figure.add_subplot(projection="3d"))
        # Smoothed edges would let the background through between faces.
        style = {"antialiased": False, "linewidth": 0, "rasterized": True, **options}
        surface = Poly3DCollection(quads, facecolors=faces, **style)
        ax.add_collection3d(surface)
        _frame(ax, quads, elev, azim)
        if add_colorbar:
            label = source.label if add_labels else ""
            bar_options = {"pad": 0.0, "aspect": 25, **(cbar_kwargs or {})}
            surface.colorbar = scale.add_bar(mappable, [ax], label, **bar_options)
        heading = (figures.title_of(source.array) if add_labels else "") if title is None else title
        ax.set_title(str(heading), fontsize="medium", **figures.LITERAL)
    return surface


def _radius(values: np.ndarray, lat: np.ndarray, relief: float | None) -> np.ndarray:
    """Return a positive field as it is, and any other as a relief on the unit sphere."""
    known = ~np.isnan(values)
    mean = np.average(values[known], weights=np.cos(np.radians(lat[known])))
    filled = np.where(known, values, mean)
    if relief is None and filled.min() > 0:
        return filled
    reach = np.abs(filled - mean).max() or 1.0
    return 1 + (_DEFAULT_RELIEF if relief is None else relief) * (filled - mean) / reach


def _corners(nodes: np.ndarray) -> np.ndarray:
    """Return the four corners of each cell, anticlockwise from outside: (cells, 4, ...)."""
    corners = [nodes[:-1, :-1], nodes[:-1, 1:], nodes[1:, 1:], nodes[1:, :-1]]
    return np.stack(corners, axis=2).reshape(-1, 4, *nodes.shape[2:])


def _lit(rgb: np.ndarray, quads: np.ndarray, elev: float, azim: float) -> np.ndarray:
    """Return the colours under a lamp above and to the left of the viewer."""
    quads = quads / np.abs(quads).max()
    normals = np.cross(quads[:, 2] - quads[:, 0], quads[:, 3] - quads[:, 1])
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
    eye, lamp = vectors_at(np.array([elev, elev + 28]), np.array([azim, azim - 38]))
    halfway = (eye + lamp) / np.linalg.norm(eye + lamp)
    diffuse = 0.42 + 0.62 * np.clip(normals @ lamp, 0, 1)
    gleam = 0.16 * np.clip(normals @ halfway, 0, 1) ** 24
    return np.clip(rgb * diffuse[:, None] + gleam[:, None], 0, 1)


def _frame(ax: Axes3D, quads: np.ndarray, elev: float, azim: float) -> None:
    """Fill the axes with the surface, undistorted."""
    points = quads[:, 0]
    centre = (points.min(axis=0) + points.max(axis=0)) / 2
    reach = np.linalg.norm(points - centre, axis=1).max()
    xlim, ylim, zlim = ((middle - reach, middle + reach) for middle in centre)
    ax.set(xlim=xlim, ylim=ylim, zlim=zlim)
    ax.set_proj_type("ortho")
    ax.set_box_aspect((1, 1, 1), zoom=1.58)  # more would be clipped by the axes
    ax.view_init(elev, azim)
    ax.set_axis_off()
