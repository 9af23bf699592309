"""Users' fields as a run takes them: packed coefficients, steady or over the run's times."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from sphxr.core import checks
from sphxr.core.layout import Layout
from sphxr.labels import times as clock
from sphxr.labels.timeline import Timeline, opening_timeline
from sphxr.labels.valid_time import decoded
from sphxr.linear.knots import Knots, Series
from sphxr.transforms.dealiased import ProductGrid
from sphxr.transforms.expansion import expand, resized, resolution


@dataclass(frozen=True, eq=False)
class Driver:
    """Packed fields that a scheme is given: steady, or along `time` at `knots`."""

    what: str
    modes: xr.DataArray
    knots: Knots | None = None


@dataclass(eq=False)
class Setting:
    """What terms and noises are tabulated for. It collects the fields that they drive a run by."""

    layout: Layout
    timeline: Timeline
    missing: str = "raise"
    factors: int = 3
    """How many fields are multiplied at most, which decides the grid."""
    fields: tuple[str, ...] = ()
    """The names of the fields that have inputs of their own."""
    drivers: list[Driver] = dataclasses.field(default_factory=list)

    @cached_property
    def grid(self) -> ProductGrid:
        """The grid for products."""
        return ProductGrid(self.layout, self.factors)

    def given(self, driver: Driver) -> Series:
        """Have the scheme given a driver's fields, and return where it will find them."""
        self.drivers.append(driver)
        return Series(len(self.drivers) - 1, driver.knots)

    def packed(self, field: xr.DataArray, what: str) -> xr.DataArray:
        """Return a real field as packed coefficients, cut off or padded to the run's lmax."""
        if field.dtype.kind == "c":
            raise TypeError(f"{what} must be real, but is complex")
        own, layout = resolution(field), self.layout
        if own.dimension != layout.dimension:
            raise ValueError(
                f"{what} is on S^{own.dimension}, but the run is on S^{layout.dimension}"
            )
        modes = expand(field, min(own.lmax, layout.lmax), missing=self.missing).modes
        return resized(modes, layout)


def during(series: xr.DataArray, line: Timeline, what: str) -> tuple[xr.DataArray, Knots]:
    """Return the part of a series over `time` that covers a run, without labels of time."""
    if "time" not in series.coords:
        raise ValueError(f"the dim 'time' of {what} needs labels, of the kind of the run's times")
    labels = times_of(series, line, what)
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
    return without_times(series).isel(time=used), Knots(times[used], edges)


def times_of(series: xr.DataArray, line: Timeline, what: str) -> np.ndarray:
    """Return the increasing times of a series, in the kind of the run's."""
    owner = what + ("'" if what.endswith("s") else "'s")
    times: np.ndarray | None = series["time"].values
    units = series["time"].attrs.get("units")
    if series["time"].dtype.kind in "iuf" and units:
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


def without_times(series: xr.DataArray) -> xr.DataArray:
    """Return a series without its labels along `time`."""
    return series.drop_vars([name for name in series.coords if "time" in series[name].dims])
