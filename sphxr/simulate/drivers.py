"""Fields that drive a run: steady forcing, and stored paths."""

from __future__ import annotations

import dataclasses

import numpy as np
import xarray as xr

from sphxr.core import times as clock
from sphxr.core.layout import Layout
from sphxr.simulate.timeline import Timeline, opening_timeline
from sphxr.transforms.expansion import expand, resized, resolution


def driving_modes(field: xr.DataArray, layout: Layout, missing: str, what: str) -> xr.DataArray:
    """Return a real field packed in `layout`, cut off or padded to its lmax."""
    if field.dtype.kind == "c":
        raise TypeError(f"{what} must be real, but is complex")
    own = resolution(field)
    if own.dimension != layout.dimension:
        raise ValueError(f"{what} is on S^{own.dimension}, but the run is on S^{layout.dimension}")
    return resized(expand(field, min(own.lmax, layout.lmax), missing=missing).modes, layout)


def walk(path: xr.DataArray, line: Timeline) -> tuple[xr.DataArray, Timeline, np.ndarray]:
    """Match a run's times with those of a packed path.

    Returns the path from the start to the last output time, its times, and the positions
    of the output times among them.
    """
    labels = line.locate("the path's times", path["time"].values)
    try:
        opening_timeline(labels)
    except ValueError as error:
        raise ValueError(f"the path's {error}") from None
    offsets = clock.between(line.start, labels)
    # Numbers made in two ways, by arange and by linspace say, differ in their last digits.
    tolerance = 1e-6 * np.diff(offsets).min(initial=abs(offsets[-1]))
    start = clock.text(line.start)
    spellings = [start]
    if line.origin is not None:  # a path over timedeltas records its start as one
        spellings.append(f"{float(clock.between(line.origin, line.start))!r} s")
    path = path.drop_vars([name for name in path.coords if "time" in path[name].dims])
    if offsets[0] > tolerance and path.attrs.get("path_start", start) in spellings:
        path = path.pad(time=(1, 0), constant_values=0)
        labels, offsets = np.concatenate([line.start.reshape(1), labels]), np.append(0, offsets)

    wanted = np.append(0, line.elapsed)
    nearest = np.minimum(np.searchsorted(offsets, wanted - tolerance), offsets.size - 1)
    absent = np.flatnonzero(np.abs(offsets[nearest] - wanted) > tolerance)
    if absent.size and absent[0] == 0:
        raise ValueError(
            f"the path has no value at the start {start}, so its first increment is unknown; "
            "keep that time in the path, or pass one of its times as start="
        )
    if absent.size:
        time = clock.text(line.labels[absent[:1] - 1].reshape(()))
        raise ValueError(
            f"the output time {time} is not among the path's times, which are the steps"
        )
    used = slice(nearest[0], nearest[-1] + 1)
    steps = dataclasses.replace(line, labels=labels[used], start=labels[nearest[:1]].reshape(()))
    return path.isel(time=used), steps, nearest[1:] - nearest[0]
