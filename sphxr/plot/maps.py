"""`plot` and `animate`: one map, panels of them, or frames that are computed as they are needed."""

from __future__ import annotations

import contextlib
import functools
import math
import re
from collections.abc import Callable, Hashable, Iterable, Iterator
from pathlib import Path
from typing import Any

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from cartopy.crs import Projection
from dask.base import compute
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from xarray.plot import FacetGrid

from sphxr.core import checks
from sphxr.plot import axes, colors, figures
from sphxr.plot.coastlines import add_coastlines
from sphxr.plot.fields import Subject, with_true_positions
from sphxr.plot.image import FieldImage, draw_contours, draw_markers
from sphxr.plot.sampling import Sampler
from sphxr.transforms.datasets import fields_of

_TIGHT = {"layout": "tight", "h_pad": 2.5}
_KINDS = ("image", "contourf", "contour", "scatter")
# xarray's keywords for laying out a mesh. The grid is known here, so they change nothing.
_MESH_KEYWORDS = ("x", "y", "infer_intervals", "shading")

_WINDOW_BYTES = 128 * 2**20
_LAZY_PROBES = 3
_EAGER_PROBES = 200
_BUTTONS = {
    "minus": "−",
    "fast-backward": "|◄",
    "step-backward": "‹",
    "play fa-flip-horizontal": "◄",
    "pause": "❚❚",
    "play": "►",
    "step-forward": "›",
    "fast-forward": "►|",
    "plus": "+",
}


@contextlib.contextmanager
def closing_on_error() -> Iterator[None]:
    """Leave no half-made figure behind."""
    before = set(plt.get_fignums())
    try:
        yield
    except BaseException:
        for number in set(plt.get_fignums()) - before:
            plt.close(number)
        raise


@closing_on_error()
def plot(obj: xr.DataArray | xr.Dataset, **options: Any) -> Any:
    """Draw maps, and return the artist, the FacetGrid, or a dict of artists by variable."""
    picture = Picture(obj, **options)
    picture.draw(picture.arrays)
    if len(picture.arrays) > 1:
        return {x.name: artist for x, artist in zip(picture.arrays, picture.artists, strict=True)}
    return picture.facet_grid if picture.facets else picture.artists[0]


class Picture:
    """A figure of maps: panels of one variable on one scale, or one map for each variable."""

    def __init__(
        self,
        obj: xr.DataArray | xr.Dataset,
        along: tuple[Hashable, ...] = (),
        *,
        ax: Axes | None = None,
        projection: Projection | None = None,
        kind: str | None = None,
        row: Hashable | None = None,
        col: Hashable | None = None,
        col_wrap: int | None = None,
        part: str | None = None,
        coastlines: bool = True,
        gridlines: bool | None = None,
        extent: ArrayLike | None = None,
        title: str | None = None,
        add_colorbar: bool | None = None,
        add_labels: bool = True,
        cbar_ax: Axes | None = None,
        cbar_kwargs: dict[str, Any] | None = None,
        subplot_kws: dict[str, Any] | None = None,
        **options: Any,
    ) -> None:
        if kind is not None:
            checks.choice("kind", kind, _KINDS)
        self.facets = [dim for dim in (row, col) if dim is not None]
        self.title, self.labelled = title, add_labels is not False
        arrays = fields_of(with_true_positions(obj))
        _check_arrangement(arrays, self.facets, ax)
        rows = (180, 360) if self.facets else (360, 1080)
        advice = ", or draw panels with col={dim!r}"
        self.sources = [Subject(a, [*along, *self.facets], part, rows, advice) for a in arrays]
        self.arrays = [source.array for source in self.sources]
        samplers = {grid: Sampler(grid) for grid in {source.grid for source in self.sources}}
        self.samplers = [samplers[source.grid] for source in self.sources]
        self.kinds = [kind or ("scatter" if s.stations else "image") for s in self.samplers]

        self.color_options = figures.take(options, colors.KEYWORDS)
        size = figures.take_size(options, ax)
        subplot_kws = dict(subplot_kws or {})
        projection = subplot_kws.pop("projection", projection)
        margin = self.kinds[0] == "scatter"
        self.view = axes.take_view(options, ax, projection, extent, self.samplers[0], margin)
        figures.take(options, _MESH_KEYWORDS)
        self.interpolation = options.pop("interpolation", None)
        if self.interpolation is not None:
            checks.choice("interpolation", self.interpolation, ("nearest", "bilinear"))
        self.options = options
        self.colorbar = kind != "contour" or "colors" not in self.color_options
        self.colorbar = self.colorbar if add_colorbar is None else add_colorbar
        self.cbar_options = {"cax": cbar_ax, **(cbar_kwargs or {})}

        alone = ax is None and not self.facets and len(arrays) == 1
        gridlines = alone and self.view.zoomed if gridlines is None else gridlines
        self.degrees = checks.flag("gridlines", gridlines) and self.view.zoomed
        self.facet_grid: Any = None
        subplot_kws["projection"] = self.view.projection
        self.axes = self._new_axes(row, col, col_wrap, size, subplot_kws) if ax is None else [ax]
        self.figure = self.axes[0].figure  # which may be a subfigure
        for number, panel in enumerate(self.axes):
            self.view.apply(panel)
            panel.spines[:].set_linewidth(0.6)
            if checks.flag("coastlines", coastlines):
                add_coastlines(panel, 0.5 if len(self.axes) == 1 else 0.35)
            if gridlines:
                axes.add_graticule(panel, self.view, self._sides(number), small=len(self.axes) > 1)
        self.in_view = [
            self.view.selector(self.axes[0], sampler, self._is_smooth(number))
            for number, sampler in enumerate(self.samplers)
        ]
        self.scales: list[colors.ColorScale] = []
        self.artists: list[Any] = []

    def fix_scales(self, values: Callable[[int], Iterable[np.ndarray]], partial: bool) -> None:
        """Choose the colours of each variable from `values(its number)`."""
        for number, source in enumerate(self.sources):
            options = source.color_options(self.color_options)
            kind = self.kinds[number]
            if kind.startswith("contour") and options.get("levels") is None:
                options["levels"] = 15 if kind == "contourf" else 11
            options["lines"] = kind == "contour"
            stacks = (stack.reshape(-1, *source.grid.shape) for stack in values(number))
            shown = (self.in_view[number](field) for stack in stacks for field in stack)
            self.scales.append(colors.color_scale(shown, partial=partial, **options))

    def draw(self, selections: list[xr.DataArray]) -> None:
        """Show a selection from each source, in place of what was shown before."""
        stacks = [
            source.values(selection.transpose(*self.facets, ...)).reshape(-1, *source.grid.shape)
            for source, selection in zip(self.sources, selections, strict=True)
        ]
        if not self.scales:
            self.fix_scales(lambda number: stacks[number], partial=False)
        first, old = not self.artists, self.artists or [None] * len(self.axes)
        panels = [(number, values) for number, stack in enumerate(stacks) for values in stack]
        self.artists = [
            self._draw_panel(ax, number, values, artist)
            for ax, (number, values), artist in zip(self.axes, panels, old, strict=True)
        ]
        if first and self.colorbar:
            self._add_colorbars()
        self._add_titles(selections[0])
        if first and self.facets:
            self.freeze_layout()

    def freeze_layout(self) -> None:
        """Lay the figure out now, and not again."""
        root = self.figure.figure
        if engine := root.get_layout_engine():
            engine.execute(root)
            engine.execute(root)  # fixed aspect ratios settle on the second pass
            root.set_layout_engine(None)

    def _sides(self, number: int) -> list[str]:
        """Return the sides of a map that show degrees. Among panels, only outer ones do."""
        columns = self.facet_grid.axs.shape[1] if self.facets else 0
        left = not columns or number % columns == 0
        bottom = not columns or number + columns >= len(self.axes)
        return (["left"] * left + ["bottom"] * bottom) * self.degrees

    def _is_smooth(self, number: int) -> bool | None:
        """Tell whether a variable is interpolated between its cells. Markers have no cells."""
        if self.kinds[number] != "image":
            return None if self.kinds[number] == "scatter" else True
        if self.interpolation is not None:
            return self.interpolation == "bilinear"
        return not (self.sources[number].blocky or self.samplers[number].healpix)

    def _new_axes(self, row: Any, col: Any, wrap: Any, size: Any, subplot_kws: Any) -> list[Any]:
        array, count = self.arrays[0], len(self.arrays)
        count *= math.prod(array.sizes[dim] for dim in self.facets)
        if len(self.facets) == 2:
            shape, wrap = (array.sizes[row], array.sizes[col]), None
        else:
            if wrap is None or wrap == "auto":
                wrap = 1 if row is not None else count if count < 4 else _columns(count)
            wrap = min(checks.integer("col_wrap", wrap, 1), count)
            shape = math.ceil(count / wrap), wrap
        extra_lines = max(source.label.count("\n") for source in self.sources)
        bar = (0.6 + 0.25 * extra_lines) * self.colorbar
        top = 0.3 + 0.2 * figures.title_of(array).count("\n")
        margin = (0.3, bar + top) if self.facets else (0.3 + bar, top)
        figsize = figures.figure_size(shape, self.view.aspect, margin, **size)
        if self.facets:
            repeated = [dim for dim in self.facets if not array.get_index(dim).is_unique]
            self.facet_grid = Facets(
                array.drop_vars(repeated), col, row, wrap, sharex=False, sharey=False,
                figsize=figsize, subplot_kws=subplot_kws,
            )  # fmt: skip
            figure, panels = self.facet_grid.fig, self.facet_grid.axs
            self.facet_grid.figure = figure  # as on a single map
        else:
            figure, panels = plt.subplots(*shape, figsize=figsize, subplot_kw=subplot_kws)
        # Users call plt.tight_layout(), which raises under another engine with a colour bar.
        # The gap keeps a colour bar's label from reading as the title of the map below.
        figure.set_layout_engine(**{"layout": "compressed"} if self.facets else _TIGHT)
        for spare in np.ravel(panels)[count:]:
            spare.set_visible(False)
        return list(np.ravel(panels)[:count])

    def _draw_panel(self, ax: Axes, number: int, values: np.ndarray, old: Any) -> Any:
        kind, sampler, scale = self.kinds[number], self.samplers[number], self.scales[number]
        options = dict(self.options)
        if kind == "image" and old is not None:
            old.set_data(values)
            return old
        if kind == "image":
            options["interpolation"] = "bilinear" if self._is_smooth(number) else "nearest"
            return FieldImage(ax, sampler, values, scale, **options)
        if old is not None:
            old.remove()
        if kind == "scatter":
            return draw_markers(ax, sampler, values, scale, **options)
        if kind == "contour" and "colors" in self.color_options:
            options["colors"] = self.color_options["colors"]
        return draw_contours(ax, sampler, values, scale, kind == "contourf", **options)

    def _add_colorbars(self) -> None:
        groups = [self.axes] if self.facets else [[ax] for ax in self.axes]
        width, height = np.divide(self.figure.bbox.size, self.figure.dpi)
        for number, group in enumerate(groups):
            label = self.sources[number].label if self.labelled else ""
            options = dict(self.cbar_options)
            if not self.facets and (self.degrees or self.view.projection is None):  # room for them
                options.setdefault("pad", 0.4 / height)
            elif len(group) > 1 and not {"location", "orientation"} & set(options):
                options.setdefault("pad", 0.12 / height)
                options.setdefault("shrink", min(0.7, 4.8 / width))
            bar = self.scales[number].add_bar(self.artists[number], group, label, **options)
            if self.facet_grid is not None:
                self.facet_grid.cbar = bar

    def _add_titles(self, shown: xr.DataArray) -> None:
        heading = figures.title_of(shown) if self.labelled else ""
        heading = heading if self.title is None else str(self.title)
        if heading and len(self.axes) == 1 and not self.facets:
            self.axes[0].set_title(heading, fontsize="medium", **figures.LITERAL)
        elif heading:
            self.figure.suptitle(heading, fontsize="medium", **figures.LITERAL)
        if self.facets and self.labelled:
            places = np.ndindex(*(shown.sizes[dim] for dim in self.facets))
            for ax, place in zip(self.axes, places, strict=True):
                coords = (shown[dim][i] for dim, i in zip(self.facets, place, strict=True))
                text = ", ".join(map(figures.equality, coords))
                ax.set_title(figures.wrap(text, 45), fontsize="small", pad=4, **figures.LITERAL)


def _columns(count: int) -> int:
    """Return the number of columns, up to four, that leaves the fewest panels empty."""
    return 2 if count == 4 else min((3, 4) if count < 12 else (4, 3), key=lambda n: -count % n)


def _check_arrangement(arrays: list[xr.DataArray], facets: list[Hashable], ax: object) -> None:
    if ax is not None and not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib or cartopy Axes, but got {checks.describe(ax)}")
    if facets and ax is not None:
        raise ValueError("col= and row= make their own figure, so they cannot go with ax=")
    if len(arrays) > 1 and (facets or ax is not None):
        names = tuple(array.name for array in arrays)
        raise ValueError(
            f"ax=, col= and row= draw one variable, but there are {names}; "
            f"select one, as in ds[{names[0]!r}]"
        )
    panels = len(arrays) * math.prod(arrays[0].sizes.get(dim, 1) for dim in facets)
    if panels > figures.MAX_PANELS:
        raise ValueError(
            f"this would be {panels:,} panels, past the limit of {figures.MAX_PANELS}; "
            "select fewer, or use .sphere.animate()"
        )


class Facets(FacetGrid):
    """A FacetGrid whose `map` draws over the panels and leaves the rest of the figure alone."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        # xarray titles and lays out a grid in its first `map`, so use that one up on empty panels.
        self._is_empty = True
        self.map(lambda: None)
        self._is_empty = False

    def set_titles(self, *args: Any, **kwargs: Any) -> None:
        """Title the panels as xarray does."""
        if not self._is_empty:
            super().set_titles(*args, **kwargs)


class MapAnimation(FuncAnimation):
    """A FuncAnimation that plays in a notebook and writes GIFs, with no network or program."""

    def _repr_html_(self) -> str:
        # JPEG frames are a fifth of the size, and past the limit frames would be dropped.
        with mpl.rc_context({"animation.frame_format": "jpeg", "animation.embed_limit": 500}):
            player = self.to_jshtml()
        # matplotlib's player downloads a font for its buttons, so characters take its place.
        player = re.sub('<i class="fa fa-(.*?)"></i>', lambda x: _BUTTONS.get(x[1], "?"), player)
        return re.sub("<link[^>]*>", "", player)

    def save(self, filename: str | Path, writer: Any = None, *args: Any, **kwargs: Any) -> None:
        """Write the animation, as `matplotlib.animation.Animation.save` does."""
        if writer is None and str(filename).lower().endswith((".gif", ".webp", ".apng")):
            writer = "pillow"
        super().save(filename, writer, *args, **kwargs)

    def __del__(self) -> None:
        """Do not warn when never played: nothing was computed in vain."""


@closing_on_error()
def animate(
    obj: xr.DataArray | xr.Dataset, dim: Hashable, fps: float, **options: Any
) -> MapAnimation:
    """Return the animation of `plot` along `dim`."""
    fps = checks.positive("fps", fps)
    if dim in obj.dims and not any(coord.dims == (dim,) for coord in obj.coords.values()):
        obj = obj.assign_coords({dim: np.arange(obj.sizes[dim])})  # to tell the frames apart
    picture = Picture(obj, (dim,), **options)
    _draw_first_frame(picture, dim)
    figure = picture.figure.figure  # the root, if the axes are in a subfigure
    if options.get("ax") is None:
        picture.freeze_layout()  # or it would tremble as the title changes
        if "inline" in mpl.get_backend():
            plt.close(figure)  # or a notebook would show a still beside the player

    # Each computation of a lazy run steps from its start, so many frames are loaded at once.
    count = obj.sizes[dim]
    length = max(1, _WINDOW_BYTES * count // sum(array.nbytes for array in picture.arrays))

    @functools.lru_cache(maxsize=1)
    def window(start: int) -> tuple[xr.DataArray, ...]:
        return compute(*_select(picture.arrays, dim, slice(start, start + length)))

    def show(index: int) -> list[Any]:
        picture.draw(_select(window(index - index % length), dim, index % length))
        return picture.artists

    return MapAnimation(figure, show, count, interval=1000 / fps, cache_frame_data=False)


def _draw_first_frame(picture: Picture, dim: Hashable) -> None:
    """Choose the colours from the frames that are cheap to look at, and draw the first."""
    given = {key: value for key, value in picture.color_options.items() if value is not None}
    settled = {"vmin", "vmax"} <= set(given) or np.ndim(given.get("levels", 0)) > 0
    settled = settled or ("norm" in given and given["norm"].scaled())
    arrays, count = picture.arrays, picture.arrays[0].sizes[dim]
    lazy = any(array.chunks is not None for array in arrays)
    probes = min(count, (1 if settled else _LAZY_PROBES) if lazy else _EAGER_PROBES)
    picks = np.linspace(0, count - 1, probes).round().astype(int)
    if lazy:
        arrays, picks = compute(*_select(arrays, dim, picks)), np.arange(probes)

    def values(number: int) -> Iterator[np.ndarray]:
        return (picture.sources[number].values(arrays[number].isel({dim: i})) for i in picks)

    picture.fix_scales(values, partial=probes < count)
    picture.draw(_select(arrays, dim, 0))


def _select(
    arrays: Iterable[xr.DataArray], dim: Hashable, at: int | slice | np.ndarray
) -> list[xr.DataArray]:
    return [array.isel({dim: at}) for array in arrays]
