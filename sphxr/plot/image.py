"""Drawing a field by asking, for each pixel, which place on the globe it shows.

Projecting pixels back, where a mesh would project cells forward, leaves no cell to be cut
at the map's edge: there is no seam in any projection, and the cost is set by the picture.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import MouseEvent
from matplotlib.cbook import normalize_kwargs
from matplotlib.collections import PathCollection
from matplotlib.contour import QuadContourSet
from matplotlib.image import AxesImage
from matplotlib.transforms import IdentityTransform
from scipy.ndimage import maximum_filter

from sphxr.plot.axes import places, projected
from sphxr.plot.colors import ColorScale
from sphxr.plot.sampling import Sampler, Stencil, is_on_globe

_MAX_PIXELS = 3_000_000
_CONTOUR_POINTS = 250_000


def _stencil(ax: Axes, sampler: Sampler, x: np.ndarray, y: np.ndarray) -> Stencil:
    """Return the stencil of a raster. Panels and frames share theirs, so the last is kept."""
    ends = tuple(f"{end:.9g}" for end in (x[0], x[-1], y[0], y[-1]))
    key = getattr(ax, "projection", None), x.size, y.size, ends
    if key not in sampler.kept:
        lat, lon = places(ax, *np.meshgrid(x, y))
        # A pixel on the globe's outline may have its centre outside: it takes a neighbour's place.
        own = np.where(is_on_globe(lat, lon), np.arange(lat.size).reshape(lat.shape), -1)
        taken = np.where(own < 0, maximum_filter(own, 3), own)
        lat, lon = (np.where(taken < 0, np.nan, np.take(angle, taken)) for angle in (lat, lon))
        sampler.kept = {key: sampler.stencil(lat, lon)}
    return sampler.kept[key]


class FieldImage(AxesImage):
    """An image of a field on its own grid, resampled for the view each time it is drawn."""

    def __init__(
        self, ax: Axes, sampler: Sampler, values: np.ndarray, scale: ColorScale, **options: Any
    ) -> None:
        super().__init__(ax, cmap=scale.cmap, norm=scale.norm, **options)
        self._sampler = sampler
        self.set_data(values)
        ax.add_image(self)
        self.set_clip_path(ax.patch)

    def set_data(self, A: Any) -> None:
        """Show other values on the same grid."""
        super().set_data(np.reshape(A, (-1, self._sampler.lat.shape[-1])))

    def get_extent(self) -> tuple[float, float, float, float]:
        """Return the limits of the view, which the image always fills."""
        return *self.axes.get_xlim(), *self.axes.get_ylim()

    def get_cursor_data(self, event: MouseEvent) -> float | None:
        """Return the value of the cell under the pointer."""
        where = places(self.axes, np.array([event.xdata]), np.array([event.ydata]))
        value = self._sampler.stencil(*where)(np.ma.asarray(self.get_array()), smooth=False)[0]
        return None if np.isnan(value) else value

    def make_image(self, renderer: Any, magnification: float = 1.0, unsampled: bool = False) -> Any:
        """Return the view's pixels and their corner, as matplotlib asks of an image."""
        box: Any = self.axes.bbox
        left, bottom = np.floor(box.p0 * magnification)
        width, height = np.ceil(box.size * magnification).astype(int) + 1
        # Past a size, pixels are sampled in blocks and repeated.
        block = int(np.ceil(np.sqrt(width * height / _MAX_PIXELS)))
        (x0, x1, y0, y1), size = self.get_extent(), box.size * magnification
        x = x0 + (x1 - x0) * (np.arange(0, width, block) + (block - 1) / 2) / size[0]
        y = y0 + (y1 - y0) * (np.arange(0, height, block) + (block - 1) / 2) / size[1]
        stencil = _stencil(self.axes, self._sampler, x, y)
        values = stencil(np.ma.asarray(self.get_array()), self.get_interpolation() != "nearest")
        pixels = self.to_rgba(np.ma.masked_invalid(values), bytes=True)
        alpha = self.get_alpha()
        pixels[..., 3] = pixels[..., 3] * stencil.drawn * (1 if alpha is None else alpha)
        pixels = pixels.repeat(block, axis=0).repeat(block, axis=1)
        return pixels, left / magnification, bottom / magnification, IdentityTransform()


def draw_contours(
    ax: Axes, sampler: Sampler, values: np.ndarray, scale: ColorScale, filled: bool, **options: Any
) -> QuadContourSet:
    """Add contours, traced in map coordinates over the present view."""
    xlim, ylim = ax.get_xlim(), ax.get_ylim()
    rows = np.sqrt(_CONTOUR_POINTS * abs(np.diff(ylim)[0] / np.diff(xlim)[0]))
    x = np.linspace(xlim[0], xlim[1], max(2, round(_CONTOUR_POINTS / rows)))
    y = np.linspace(ylim[0], ylim[1], max(2, round(rows)))
    stencil = _stencil(ax, sampler, x, y)
    raster = stencil(values, smooth=True)
    if "colors" not in options:
        options = {"cmap": scale.cmap, "norm": scale.norm, **options}
    options = {"levels": scale.levels, "extend": scale.extend, "transform": ax.transData, **options}
    if not filled:
        options.setdefault("linewidths", 1.0)
    elif np.isnan(raster[stencil.drawn]).any():  # left white, a gap would read as zero
        ax.set_facecolor(tuple(scale.cmap.get_bad()))
    # matplotlib's own methods: cartopy's would measure the paths to rescale the view.
    trace = Axes.contourf if filled else Axes.contour
    return trace(ax, x, y, np.ma.masked_invalid(raster), **options)


def draw_markers(
    ax: Axes, sampler: Sampler, values: np.ndarray, scale: ColorScale, **options: Any
) -> PathCollection:
    """Add a marker at each position that has a value."""
    xlim, ylim = ax.get_xlim(), ax.get_ylim()
    x, y = projected(ax, sampler.lat.ravel(), sampler.lon.ravel())
    seen = np.count_nonzero(
        (min(xlim) <= x) & (x <= max(xlim)) & (min(ylim) <= y) & (y <= max(ylim))
    )
    # Together they cover about a tenth of the map, in square points.
    area = ax.bbox.width * ax.bbox.height * (72 / ax.figure.dpi) ** 2
    size = options.setdefault("s", float(np.clip(0.1 * area / (seen or 1), 1.5, 45)))
    # An edge sets a pale marker off from the page.
    edge = {"edgecolor": "0.25", "linewidth": 0.07 * np.sqrt(size) * (np.max(size) > 8)}
    style = {"cmap": scale.cmap, "norm": scale.norm, "zorder": 2.6, **edge}
    style |= normalize_kwargs(options, PathCollection)
    return Axes.scatter(ax, x, y, c=values.ravel(), transform=ax.transData, **style)
