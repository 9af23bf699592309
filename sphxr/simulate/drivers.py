"""Fields that drive a run: forcing, series that are linear in time, and stored paths."""

from __future__ import annotations

import dataclasses
import itertools
import math
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from sphxr.core import checks, limits
from sphxr.core.knots import Knots
from sphxr.core.layout import Layout
from sphxr.labels import times as clock
from sphxr.labels.maps import is_map
from sphxr.labels.timeline import Timeline, opening_timeline
from sphxr.labels.valid_time import decoded
from sphxr.lazy.blocks import map_fields
from sphxr.noise.base import Term
from sphxr.noise.scaled import scale_of, unscaled
from sphxr.simulate.chunks import Chunks
from sphxr.simulate.geography import Scale, scale_for
from sphxr.transforms.coefficients import MODE
from sphxr.transforms.dealiased import ProductGrid
from sphxr.transforms.expansion import expand, resized, resolution


@dataclasses.dataclass(frozen=True, eq=False)
class Driver:
    """Packed fields that a scheme is given. Along `time` they are at `knots`, or at the steps."""

    what: str
    modes: xr.DataArray
    knots: Knots | None = None

    def steps_per_block(self) -> int:
        """Return how many steps have a block's worth of knots, on average."""
        assert self.knots is not None
        times = self.modes.sizes["time"]
        each = 8 * self.modes.sizes[MODE] * times / (self.knots.edges.size - 1)
        return max(1, math.floor(4 * limits.BLOCK_BYTES / each))

    def blocked(self, plan: Chunks) -> da.Array:
        """Return the fields with a block for each task of `plan`."""
        if "time" not in self.modes.dims:
            return blocked(self.modes, {dim: plan[dim] for dim in plan if dim != "time"})
        if self.knots is None:
            return blocked(self.modes, plan)
        spans = itertools.pairwise([0, *itertools.accumulate(plan["time"])])
        windows = [np.r_[self.knots.window(slice(*span))] for span in spans]
        modes = self.modes.isel(time=np.concatenate(windows))
        return blocked(modes, plan | {"time": tuple(map(len, windows))})


def blocked(modes: xr.DataArray, plan: Chunks) -> da.Array:
    """Return packed values in the dims and chunks of `plan`, of length 1 where they lack a dim."""
    data = modes.variable.set_dims([*plan, MODE]).data
    pairs = zip(plan.values(), data.shape, strict=False)
    chunks = (*(lengths if size > 1 else -1 for lengths, size in pairs), -1)
    return data.rechunk(chunks) if isinstance(data, da.Array) else da.from_array(data, chunks)


def forcing_driver(term: Term, line: Timeline, layout: Layout, missing: str) -> tuple[Term, Driver]:
    """Return a forcing's fields times any maps that scale it, and the term that remains."""
    field, knots = unscaled(term).field, None  # type: ignore[attr-defined]
    if "time" in field.dims:
        field, knots = during(field, line, "the forcing")
    modes = driving_modes(field, layout, missing, "the forcing")
    if (factors := scale_of(term)) and all(map(is_map, factors)):
        grid = ProductGrid(layout)
        result: dict[str, Any] = {"shape": (layout.size,), "dtype": np.float64, "name": "weighted"}
        data = map_fields(_weighted, modes.data, grid, scale_for(factors, grid), **result)
        term, modes = unscaled(term), modes.copy(data=data)
    return term, Driver("the forcing", modes, knots)


def driving_modes(field: xr.DataArray, layout: Layout, missing: str, what: str) -> xr.DataArray:
    """Return a real field packed in `layout`, cut off or padded to its lmax."""
    if field.dtype.kind == "c":
        raise TypeError(f"{what} must be real, but is complex")
    own = resolution(field)
    if own.dimension != layout.dimension:
        raise ValueError(f"{what} is on S^{own.dimension}, but the run is on S^{layout.dimension}")
    return resized(expand(field, min(own.lmax, layout.lmax), missing=missing).modes, layout)


def _weighted(modes: np.ndarray, grid: ProductGrid, scale: Scale, _: int) -> np.ndarray:
    batches = np.split(modes.astype(np.float64), range(8, len(modes), 8))
    return np.concatenate([grid.weighted(batch, scale.weights) for batch in batches])


def during(series: xr.DataArray, line: Timeline, what: str) -> tuple[xr.DataArray, Knots]:
    """Return the part of a series over `time` that covers a run, without labels of time."""
    if "time" not in series.coords:
        raise ValueError(f"the dim 'time' of {what} needs labels, of the kind of the run's times")
    labels = _times_of(series, line, what)
    # From the series' own first time, so that a continued run finds the very same numbers.
    times = clock.between(labels[:1].reshape(()), labels)
    edges = np.concatenate([clock.between(labels[:1], run) for run in (line.start, line.labels)])
    tolerance = 1e-6 * np.diff(times).min()
    if edges[0] < -tolerance or edges[-1] > times[-1] + tolerance:
        ends = (
            clock.text(t)
            for t in (labels[0, ...], labels[-1, ...], line.start, line.labels[-1, ...])
        )
        raise ValueError(
            "the times of {} reach from {} to {}, which does not cover the run from {} to {}; "
            "extend them, or shorten the run".format(what, *ends)
        )
    edges = edges.clip(0, times[-1])
    used = Knots(times, edges).window(slice(0, line.labels.size))
    series = series.drop_vars([name for name in series.coords if "time" in series[name].dims])
    return series.isel(time=used), Knots(times[used], edges)


def _times_of(series: xr.DataArray, line: Timeline, what: str) -> np.ndarray:
    owner = what + ("'" if what.endswith("s") else "'s")
    times: Any = series["time"].values
    units = series["time"].attrs.get("units")
    if times.dtype.kind in "iuf" and units:
        if line.is_timed:
            times = decoded(series["time"])
        elif line.attrs.get("units", units) != units:
            checks.warn(
                f"{owner} times are in {units!r}, but are read as {line.attrs['units']!r}, like "
                "the run's; decode both with xr.decode_cf"
            )
    labels = line.locate(f"{owner} times", times)
    try:
        opening_timeline(labels)
    except ValueError as error:
        raise ValueError(f"{owner} {error}") from None
    return labels


def walk(path: xr.DataArray, line: Timeline) -> tuple[xr.DataArray, Timeline, np.ndarray]:
    """Match a run's times with those of a packed path.

    Returns the path from the start to the last output time, its times, and the positions
    of the output times among them.
    """
    labels = _times_of(path, line, "the path")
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
