"""`animate`: maps along a dim, computed as they are needed."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterator
from typing import Any

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from dask.base import compute
from matplotlib.animation import FuncAnimation

from sphxr.core import checks
from sphxr.plot.maps import Picture, closing_on_error

_WINDOW_BYTES = 128 * 2**20
_LAZY_PROBES = 3
_EAGER_PROBES = 200


class Frames:
    """Selections from some arrays along a dim, loaded a window at a time.

    Each computation of a lazy run steps from its start, so frame by frame the cost would be
    quadratic. The window therefore doubles as playing goes on, up to a size in bytes.
    """

    def __init__(self, arrays: list[xr.DataArray], dim: Hashable) -> None:
        self.arrays, self.dim, self.count = arrays, dim, arrays[0].sizes[dim]
        self._longest = max(1, _WINDOW_BYTES * self.count // sum(a.nbytes for a in arrays))
        self._span = range(0)
        self._window: list[xr.DataArray] = []

    def __getitem__(self, index: int) -> list[xr.DataArray]:
        if index not in self._span:
            length = 2 * len(self._span) if index == self._span.stop else 1
            stop = index + max(1, length)
            # The rest of a chunk is computed anyway.
            ends = np.cumsum(self.arrays[0].chunksizes.get(self.dim, ()))
            stop = int(ends[ends >= stop].min(initial=self.count)) if ends.size else stop
            span = range(index, min(stop, index + self._longest, self.count))
            self._window, self._span = self.load(slice(span.start, span.stop)), span
        return [array.isel({self.dim: index - self._span.start}) for array in self._window]

    def load(self, indexer: Any) -> list[xr.DataArray]:
        """Compute a selection from all the arrays at once, since they may share their steps."""
        return list(compute(*(array.isel({self.dim: indexer}) for array in self.arrays)))


class MapAnimation(FuncAnimation):
    """A FuncAnimation that plays in a notebook and writes GIFs with no outside program."""

    def _repr_html_(self) -> str:
        # JPEG frames are a fifth of the size, and past the limit frames would be dropped.
        with mpl.rc_context({"animation.frame_format": "jpeg", "animation.embed_limit": 500}):
            return self.to_jshtml()

    def save(self, filename: Any, writer: Any = None, *args: Any, **kwargs: Any) -> None:
        """Write the animation, as `matplotlib.animation.Animation.save` does."""
        if writer is None and os.fsdecode(filename).lower().endswith((".gif", ".webp", ".apng")):
            writer = "pillow"
        super().save(filename, writer, *args, **kwargs)

    def __del__(self) -> None:
        """Do not warn when never played: nothing was computed in vain."""


def animate(obj: Any, dim: Hashable = "time", fps: float = 10, **options: Any) -> MapAnimation:
    """Return the animation of `plot` along `dim`."""
    fps = checks.positive("fps", fps)
    if dim in obj.dims and not any(coord.dims == (dim,) for coord in obj.coords.values()):
        obj = obj.assign_coords({dim: np.arange(obj.sizes[dim])})  # to tell the frames apart
    with closing_on_error():
        picture = Picture(obj, (dim,), **options)
        frames = Frames([source.array for source in picture.sources], dim)
        _fix_scales(picture, frames)
        picture.draw(frames[0])
        if options.get("ax") is None:
            # A layout worked out for each frame would tremble as the title changes.
            picture.freeze_layout()

    def show(index: int) -> list[Any]:
        picture.draw(frames[index])
        return picture.artists

    figure = picture.figure.figure  # the root, if the axes are in a subfigure
    movie = MapAnimation(figure, show, frames.count, interval=1000 / fps, cache_frame_data=False)
    if options.get("ax") is None and "inline" in mpl.get_backend():
        plt.close(figure)  # or a notebook would show a still beside the player
    return movie


def _fix_scales(picture: Picture, frames: Frames) -> None:
    """Choose the colours from the frames that are cheap to look at."""
    given = {key: value for key, value in picture.color_options.items() if value is not None}
    norm = given.get("norm")
    settled = {"vmin", "vmax"} <= set(given) or np.ndim(given.get("levels", 0)) > 0
    settled = settled or (norm is not None and norm.scaled())
    lazy = any(array.chunks is not None for array in frames.arrays)
    probes = min(frames.count, (1 if settled else _LAZY_PROBES) if lazy else _EAGER_PROBES)
    picks = np.linspace(0, frames.count - 1, probes).round().astype(int)
    probed = frames.load(picks) if lazy else None

    def values(number: int) -> Iterator[np.ndarray]:
        array = frames.arrays[number] if probed is None else probed[number]
        for index in picks if probed is None else range(probes):
            yield picture.sources[number].values(array.isel({frames.dim: index}))

    picture.fix_scales(values, partial=probes < frames.count)
