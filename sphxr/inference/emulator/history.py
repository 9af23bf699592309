"""What has been observed, as an emulator's state: where runs start, and what forecasts rest on."""

from __future__ import annotations

import math
from dataclasses import dataclass

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.array.core import slices_from_chunks
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef
from numpy.typing import ArrayLike

from sphxr.core import Floats, checks
from sphxr.grids.grid import labelled_mesh
from sphxr.grids.missing import warn_of_markers
from sphxr.inference.emulator.forced import Climate, climate_at
from sphxr.inference.emulator.record import MapSeries, Step, doubles, read
from sphxr.inference.emulator.systems import Harmonics, Patterns, intervals_of, unit_places
from sphxr.labels import times as clock
from sphxr.labels import units
from sphxr.labels.members import labels_members
from sphxr.labels.metadata import is_coefficients
from sphxr.labels.timeline import Timeline, timeline
from sphxr.simulate import chunks as chunking
from sphxr.transforms.conversions import to_grid

_UNITS = {1: "months", 3: "seasons", 12: "years"}
_FIXED_UNITS = {60.0: "minutes", 3600: "hours", 86400: "days", 432000: "pentads", 604800: "weeks"}

Setting = tuple[Patterns | Harmonics, Climate, Floats]
"""What all tasks share: the system, the climate at their times, and the intervals up to those."""


@dataclass(frozen=True, eq=False)
class History:
    """Maps of all of an emulator's variables, on its grid."""

    series: MapSeries
    fields: list[xr.DataArray]
    """In the emulator's order, over (sample, time) and its dims."""
    members: xr.DataArray | None
    """The user's labels, along their dim or as a scalar."""

    @classmethod
    def of(cls, obj: object, maps: list[xr.DataArray], who: str) -> History:
        """Check the argument `who` against a map of each of the emulator's variables."""
        if not isinstance(obj, xr.DataArray | xr.Dataset):
            raise TypeError(f"{who} must be a DataArray or a Dataset, not {checks.describe(obj)}")
        like, wanted = maps[0], [own.name for own in maps]
        series = read(to_grid(obj, like) if is_coefficients(obj) else obj, who, 1)
        names = wanted if len(series.given) == len(maps) == 1 else [x.name for x in series.given]
        if not set(wanted) <= set(names):
            raise ValueError(f"{who} must have the variables {wanted}, but has {names}")
        order = [names.index(name) for name in wanted]
        for index, own in zip(order, maps, strict=True):
            units.check_same([series.given[index].rename(who), own.rename("the fit")])
        fields = [series.fields[index] for index in order]
        if set(like.dims) == set(series.grid.dims):
            fields = [field.transpose(..., *like.dims) for field in fields]
        grids = labelled_mesh(fields[0]), labelled_mesh(like)
        is_alike = fields[0].shape[2:] == like.shape
        if not (is_alike and np.abs(unit_places(grids[0]) - unit_places(grids[1])).max() < 1e-4):
            raise ValueError(
                f"{who} is on another grid than the emulator, or in another order: {grids[0]!r} "
                f"against {grids[1]!r}; regrid it, as with .interp_like(emulator.mean)"
            )
        first = series.given[0]
        labels = [first[k] for k in (*first.dims, *first.coords) if labels_members(k, first)]
        members = max(labels, key=lambda x: (x.size, x.ndim, x.name == "sample"), default=None)
        return cls(series, fields, members)

    def members_for(self, asked: xr.DataArray | None) -> xr.DataArray | None:
        """Return the labels of the members of a run, if `samples=` has `asked` for these."""
        own = self.members
        if own is None or (asked is not None and own.size == 1):
            return asked
        if asked is not None and not np.array_equal(own, asked):
            raise ValueError(
                f"initial has {own.size} members along {own.name!r}, and each is continued; leave "
                "samples= out, or select one member to start them all from"
            )
        return own

    def continued(self, times: ArrayLike) -> Timeline:
        """Return the timeline of a run that goes on from the last map."""
        first, last = self.series.given[0], self.series.times[-1:]
        kinds = clock.kind(last), clock.kind(clock.parse("times", times))
        follows = kinds[0] in clock.DATES and (kinds[1] == "timedelta" or clock.is_date_text(times))
        if kinds[0] != kinds[1] and not follows:
            raise ValueError(
                f"initial has times of the kind {kinds[0]}, and times are {kinds[1]}; give both "
                "the same kind and calendar"
            )
        state = xr.DataArray(0, {"time": ((), last[0, ...], first["time"].attrs)})
        if "noise_step" in first.coords:
            state["noise_step"] = first["noise_step"].fillna(0).max().values
        ends = f"initial ends at {clock.text(last[0, ...])}, and must end before the times"
        try:
            line = timeline(times, state=state)
        except ValueError as error:
            raise ValueError(ends) if "before the start" in str(error) else error from None
        if not line.lengths[0]:
            raise ValueError(ends)
        return line

    def beliefs(self, setting: Setting, each: int = 0) -> da.Array:
        """Return the belief (time, member, entry) after each of the last maps, in that `setting`.

        `each` is the bytes that will be made from one of them.
        """
        system, climate, intervals = setting
        # One series is another anomaly to each member, if their predictors differ.
        members = max(self.fields[0].sizes["sample"], climate[0].weights.shape[1])
        times = len(intervals)
        size = max(each, system.belief.itemsize, 8 * len(self.fields) * system.like.size)
        chunks = tuple(chunking.plan({"time": times, "sample": members}, size, {}).values())
        arrays = [field.data[:, -times:].swapaxes(0, 1) for field in self.fields]
        if all(isinstance(array, np.ndarray) for array in arrays):  # refuse other units at once
            _anomalies([x[-1:] for x in arrays], climate, slice(-1, None), slice(None))
        shape = (*chunks, *system.like.shape)
        blocks = [da.asarray(x, chunks=(chunks[0], *[-1] * (x.ndim - 1))) for x in arrays]
        blocks = [da.broadcast_to(x, (times, members, *shape[2:])).rechunk(shape) for x in blocks]
        name = f"sphxr-belief-{tokenize(setting, blocks)}"
        tasks: list[Task | DataNode] = [shared := DataNode(f"setting-{name}", setting)]
        indices = np.ndindex(*map(len, chunks))
        for (t, r), (span, rows) in zip(indices, slices_from_chunks(chunks), strict=True):
            maps = (TaskRef((x.name, t, r, *[0] * (x.ndim - 2))) for x in blocks)
            before = TaskRef((name, t - 1, r, 0)) if t and system.reach else None
            tasks.append(Task((name, t, r, 0), _filter, shared.ref(), before, span, rows, *maps))
        graph = HighLevelGraph.from_collections(name, {x.key: x for x in tasks}, blocks)
        entries = system.belief.itemsize // 8
        return da.Array(graph, name, (*chunks, (entries,)), meta=np.empty((0, 0, 0)))


def _anomalies(maps: list[np.ndarray], climate: Climate, span: slice, rows: slice) -> Floats:
    mean, spread = (part.at(span, rows) for part in climate)
    values = np.concatenate([doubles(x).reshape(*x.shape[:2], -1) for x in maps], axis=-1)
    warn_of_markers(np.where(spread > 0, values, np.nan))
    z = np.where(spread > 0, (values - mean) / np.where(spread > 0, spread, 1), 0)
    for own in np.split(np.abs(z), len(maps), axis=-1):
        if (own > 10).sum() > (own > 0).sum() / 2:
            raise ValueError(
                "most of the given values are over 10 standard deviations from the emulator's "
                "mean; give them the units of its data, and anomalies only if it was fitted to such"
            )
    return z


def _filter(
    setting: Setting, before: Floats | None, span: slice, rows: slice, *maps: np.ndarray
) -> Floats:
    """Return the beliefs after a block of maps, from those after the block `before`."""
    system, climate, intervals = setting
    z = _anomalies(list(maps), climate, span, rows)
    beliefs = np.zeros((*z.shape[:2], system.belief.itemsize // 8))
    belief = beliefs[0] if before is None else before[-1]
    for index, interval in enumerate(intervals[span]):
        beliefs[index] = belief = system.seen(belief, z[index], interval)
    return beliefs


def step_for(data: xr.Dataset, times: np.ndarray) -> Step:
    """Return the step that a forecast from `times` counts in, or refuse them."""
    if "time_step" not in data.attrs and times.size == 1:
        raise ValueError("this emulator's file does not say its step; give a longer history")
    step = Step.of_emulator(data) if "time_step" in data.attrs else Step.of(times)
    if not step.is_even(times):
        raise ValueError(
            "forecast needs evenly spaced times, whole steps of the emulator's record apart, and "
            "those of history are uneven or finer; add any that lack with .reindex, or use "
            "simulate(initial=), which takes any times"
        )
    return step


def lead_label(leads: ArrayLike, step: Step, is_timed: bool) -> xr.Variable:
    """Check `leads`, and return them as a coordinate."""
    values = np.atleast_1d(leads)
    are_numbers = values.dtype.kind in "iuf" and values.ndim == 1 and values.size
    if not are_numbers or not (np.diff(np.r_[-1.0, values, 1e6]) > 0).all() or (values % 1).any():
        raise ValueError(
            "leads must be increasing whole numbers of the record's steps, below a million, such "
            f"as range(1, 13), but got {checks.describe(leads)}"
        )
    unit = _UNITS.get(step.months) if step.months else _FIXED_UNITS.get(step.length)
    about = {"units": unit} if unit and is_timed else {}
    return xr.Variable("lead", values.astype(np.int64), about)


def outlooks(
    data: xr.Dataset,
    system: Patterns | Harmonics,
    past: History,
    valid: np.ndarray,
    predictors: object,
) -> da.Array:
    """Return lazy forecasts (init, member, statistic, lead, variable, *grid) for `valid` times."""
    inits, shape = past.series.times, (2, valid.shape[1], len(past.fields), *system.like.shape)
    before, after = (climate_at(data, x, predictors, past.members) for x in (inits, valid.ravel()))
    beliefs = past.beliefs((system, before, intervals_of(data, inits)), 8 * math.prod(shape))
    intervals = intervals_of(data, np.hstack([inits[:, None], valid]))[:, 1:]
    return beliefs.map_blocks(
        _outlook,
        dask.delayed((system, after, intervals), pure=True, traverse=False),
        drop_axis=2,
        new_axis=range(2, 2 + len(shape)),
        chunks=(*beliefs.chunks[:2], *shape),
        meta=np.empty((0,) * (2 + len(shape)), data.attrs["output_dtype"]),
    )


def _outlook(beliefs: Floats, setting: Setting, block_info: dict) -> np.ndarray:
    (system, climate, intervals), own = setting, block_info[None]
    (first, _), rows = own["array-location"][:2]
    result = np.empty((*own["chunk-shape"][:4], climate[0].maps.shape[1]), own["dtype"])
    for init, (belief, out) in enumerate(zip(beliefs, result, strict=True), first):
        span = slice(init * intervals.shape[1], (init + 1) * intervals.shape[1])
        mean, spread = (part.at(span, slice(*rows)) for part in climate)
        for lead, (z, variance) in enumerate(system.outlook(belief, intervals[init])):
            out[:, 0, lead] = mean[lead] + spread[lead] * z
            out[:, 1, lead] = spread[lead] * np.sqrt(variance.clip(0))
    return result.reshape(own["chunk-shape"])
