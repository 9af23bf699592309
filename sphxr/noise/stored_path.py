"""One realisation L(t) that a user has kept, as a noise. Its times are the steps."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from sphxr.labels import times as clock
from sphxr.labels.timeline import Timeline
from sphxr.labels.valid_time import over_time
from sphxr.linear.knots import Interpolant, Knots
from sphxr.linear.system import Response
from sphxr.noise.base import Drive, NoiseTerm
from sphxr.noise.source import Source
from sphxr.transforms.drivers import Driver, Setting, times_of, without_times


@dataclass(frozen=True, repr=False, eq=False)
class StoredPath(NoiseTerm):
    """Coefficients or maps over time, of which the changes drive a run."""

    values: xr.DataArray

    def __repr__(self) -> str:
        attrs = self.values.attrs
        if {"path_start", "noise", "seed"} <= set(attrs):
            return f"path of {attrs['noise']} with seed {attrs['seed']}"
        return "a given path"

    def _drive(self) -> Drive:
        path = over_time(self.values)
        if "time" not in path.dims or "time" not in path.coords:
            raise ValueError(
                "a DataArray as noise is a path L(t) and needs the labelled dim 'time', but has "
                f"{path.dims}; use Wiener(spectrum) for noise, or Forcing(field) for a source"
            )
        return Drive(self, "path", is_exact=False, field=path, is_path=True)

    def _source(self, drive: Drive, setting: Setting) -> Source:
        assert drive.field is not None
        modes = without_times(setting.packed(drive.field, "the path"))
        used = walk(drive.field, setting.timeline).used
        if used[0] < 0:
            modes, used = modes.pad(time=(1, 0), constant_values=0), used + 1
        # The first step ends at the start, so both its ends are the first value.
        ends = np.arange(used.size + 1.0)
        driver = Driver("the path", modes.isel(time=np.append(used[0], used)), Knots(ends, ends))
        return Increments(series=setting.given(driver))


@dataclass(frozen=True, eq=False)
class Increments(Source):
    """Forcing at the steady rate that gives each step the path's increment."""

    def add_to(self, block: np.ndarray, response: Response, given: np.ndarray) -> None:
        lengths = response.span.lengths[:, None, None]
        response.add_steady(block, np.diff(given, axis=0) / np.where(lengths > 0, lengths, 1))

    def rates(self, given: np.ndarray, step: int, span: slice, length: float) -> Interpolant:
        rate = (given[step - span.start + 1] - given[step - span.start]) / length
        return Interpolant(np.empty(0), lambda _: rate)


class Walk(NamedTuple):
    """The part of a path from a run's start to its last output time."""

    used: np.ndarray
    """Positions in the path. One before the first stands for zero."""
    steps: Timeline
    outputs: np.ndarray
    """The positions of the output times among the steps."""


def walk(path: xr.DataArray, line: Timeline) -> Walk:
    """Match a run's times with those of a path."""
    labels = times_of(path, line, "the path")
    offsets = clock.between(line.start, labels)
    # Numbers made in two ways, by arange and by linspace say, differ in their last digits.
    tolerance = 1e-6 * np.diff(offsets).min(initial=abs(offsets[-1]))
    start = clock.text(line.start)
    spellings = [start]
    if line.origin is not None:  # a path over timedeltas records its start as one
        spellings.append(f"{float(clock.between(line.origin, line.start))!r} s")
    before = 0
    if offsets[0] > tolerance and path.attrs.get("path_start", start) in spellings:
        before = 1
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
    used = np.arange(nearest[0], nearest[-1] + 1)
    steps = dataclasses.replace(line, labels=labels[used], start=labels[nearest[:1]].reshape(()))
    return Walk(used - before, steps, nearest[1:] - nearest[0])
