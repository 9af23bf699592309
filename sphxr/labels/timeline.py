"""The time axis of a run: its labels, its start and the steps between them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from sphxr.core import checks
from sphxr.core.limits import MAX_STEP
from sphxr.labels import times as clock
from sphxr.labels.metadata import ORIGIN
from sphxr.labels.valid_time import decoded, valid_time

_NAMES = {"number": "numbers", "timedelta": "timedeltas", "datetime": "dates"}


@dataclass(frozen=True, eq=False)
class Steps:
    """The n steps of a run; step i ends at output time i. Only the first may have no length."""

    lengths: np.ndarray
    """(n,) the length of each step."""
    elapsed: np.ndarray
    """(n,) the time from the start to each step's end."""
    numbers: np.ndarray
    """(n,) each step's `noise_step`: the `step` of its draws."""
    since: np.ndarray
    """(sources, n) how long each source has been on at each step's end; 0 before its onset."""
    active: np.ndarray
    """(sources, n) how long each source is on within each step."""


@dataclass(frozen=True, eq=False)
class Timeline:
    """Increasing output times and the start, all of one kind."""

    labels: np.ndarray
    start: np.ndarray
    is_scalar: bool = False
    origin: np.ndarray | None = None
    """For dates: where timedeltas count from."""
    taken: int = 0
    """The steps of the run that this one continues."""
    attrs: dict[str, object] = field(default_factory=dict)
    """What the user's own time axis says of the labels."""

    @property
    def is_timed(self) -> bool:
        """Whether time has a unit, the second."""
        return clock.kind(self.labels) != "number"

    @property
    def elapsed(self) -> np.ndarray:
        """The time from the start to each output time."""
        return clock.between(self.start, self.labels)

    @property
    def lengths(self) -> np.ndarray:
        """The length of each step."""
        first = clock.between(self.start, self.labels[:1])
        return np.concatenate([first, clock.between(self.labels[:-1], self.labels[1:])])

    @property
    def numbers(self) -> np.ndarray:
        """The `noise_step` at each output time."""
        return self.taken + np.cumsum(self.lengths > 0, dtype=np.int64)

    def coordinates(self) -> dict[str, tuple[str, np.ndarray, dict[str, object]]]:
        """Return the coordinates along `time`."""
        about: dict[str, object] = {"long_name": "steps of noise used so far"}
        time = ("time", self.labels, self.attrs)
        return {"time": time, "noise_step": ("time", self.numbers, about)}

    def locate(self, name: str, value: object) -> np.ndarray:
        """Return times, such as an onset, in the kind of the labels."""
        return _convert(name, clock.parse(name, value), self.labels, self.origin)

    def duration(self, name: str, value: object) -> float:
        """Return a positive length of time, such as dt, as a number."""
        length, timed = clock.durations(name, clock.instant(name, value))
        self.require_unit(name, timed)
        if length <= 0:
            raise ValueError(f"{name} must be positive, but got {value}")
        return float(length)

    def require_unit(self, name: str, is_timed: bool) -> None:
        """Refuse a timedelta beside times that are plain numbers."""
        if is_timed and not self.is_timed:
            raise TypeError(
                f"{name} is a timedelta, but the times are plain numbers without a unit; "
                "give both as numbers, or the times as timedeltas or dates"
            )

    def steps(self, onsets: Sequence[object] = ()) -> Steps:
        """Return the steps, for sources with these onsets."""
        lengths, elapsed = self.lengths, self.elapsed
        # Measured from the labels, so that a continued run finds the very same numbers.
        since = np.full((len(onsets), lengths.size), np.inf)
        for row, onset in zip(since, onsets, strict=True):
            if onset is not None:
                row[:] = clock.between(self.locate("onset", onset), self.labels)
        return Steps(
            lengths, elapsed, self.numbers, np.clip(since, 0, elapsed), np.clip(since, 0, lengths)
        )


def timeline(times: object, start: object = None, state: xr.DataArray | None = None) -> Timeline:
    """Check `times`, and find the start from `start` or from the input `state`."""
    label = None if state is None else valid_time(state)
    labels = _parse("times", times, None if label is None else decoded(label))
    is_scalar = labels.ndim == 0
    labels = labels.reshape(1) if is_scalar else labels
    _check_order(labels)
    now = None
    if state is not None and label is not None:
        now, doubt = _own_start(state, label, labels, _attrs_of(times, labels).get("units"))
        if doubt and start is None:
            checks.warn(f"{doubt}. To say when the run begins, pass start=")

    origin, attrs = None, _attrs_of(times, labels)
    begin = None if start is None else clock.instant("start", _parse("start", start, labels))
    if clock.kind(labels) == "timedelta":
        dates = (time for time in (begin, now) if time is not None)
        origin = next((time for time in dates if clock.kind(time) in clock.DATES), None)
        if origin is not None:
            labels, attrs = clock.after(clock.instant("the input's time", origin), labels), {}

    if begin is not None:
        begin, source = _convert("start", begin, labels, origin), "the start given"
    elif now is not None and clock.kind(now) == clock.kind(labels):
        begin = _convert("the input's time", clock.instant("the input's time", now), labels, None)
        source = "the input's own time; pass start= to count from elsewhere"
    else:
        dated = clock.kind(labels) in clock.DATES
        begin = labels[:1].reshape(()) if dated else np.zeros((), labels.dtype)
        source = "the default; pass start= to begin earlier"
    if clock.between(begin, labels[:1])[0] < 0:
        raise ValueError(
            f"the time {clock.text(labels[0, ...])} is before the start {clock.text(begin)}, "
            f"which is {source}"
        )

    taken = _steps_taken(state)
    if taken + labels.size > MAX_STEP:
        raise ValueError(
            f"noise_step would pass its limit of {MAX_STEP:,}; drop it and change seed"
        )
    if origin is None and clock.kind(labels) in clock.DATES:
        recorded = state.attrs.get(ORIGIN) if state is not None and taken else None
        origin = begin if recorded is None else _parse(ORIGIN, recorded, labels)
    return Timeline(labels, begin, is_scalar, origin, taken, attrs)


def opening_timeline(times: object) -> Timeline:
    """Check `times`, for a run that starts at the first of them."""
    labels = clock.parse("times", times)
    _check_order(np.atleast_1d(labels))
    return timeline(times, start=labels.flat[0])


def _attrs_of(times: object, labels: np.ndarray) -> dict[str, object]:
    """Return the attributes of a time axis that stay true; undecoded numbers need their units."""
    names = ["long_name", "standard_name", "axis"]
    names += ["units", "calendar"] if clock.kind(labels) == "number" else []
    given = times.attrs if isinstance(times, xr.DataArray | xr.Variable) else {}
    if given.get("standard_name") == "forecast_reference_time":  # a run's times are valid times
        names = names[2:]
    return {name: given[name] for name in names if name in given}


def _parse(name: str, value: object, reference: np.ndarray | None) -> np.ndarray:
    """Parse times. Text has no calendar of its own, so it takes the reference's."""
    if reference is not None and clock.kind(reference) == "cftime" and clock.is_date_text(value):
        return clock.in_calendar_of(reference, value)
    return clock.parse(name, value)


def _check_order(labels: np.ndarray) -> None:
    if labels.ndim != 1 or labels.size == 0:
        raise ValueError(f"times must be one time or a 1-D array, but have shape {labels.shape}")
    bad = np.flatnonzero(~clock.is_valid(labels))
    if bad.size:
        raise ValueError(f"times must be finite, but times[{bad[0]}] is {labels[bad[0]]}")
    bad = np.flatnonzero(clock.between(labels[:-1], labels[1:]) <= 0)
    if bad.size:
        first, second = (clock.text(labels[bad[0] + i, ...]) for i in range(2))
        raise ValueError(
            f"times must increase, but times[{bad[0] + 1}] = {second} follows "
            f"{first}; sort them and drop repeats, as np.unique does"
        )


def _convert(
    name: str, time: np.ndarray, like: np.ndarray, origin: np.ndarray | None
) -> np.ndarray:
    found, wanted = clock.kind(time), clock.kind(like)
    if found == "number" and wanted != "number" and not time.any():
        time, found = np.zeros(time.shape, "timedelta64[s]"), "timedelta"  # zero needs no unit
    if found == "timedelta" and origin is not None:
        return clock.after(origin, time)
    if (found, wanted) == ("datetime", "cftime"):
        return clock.in_calendar_of(like, time)
    if _family(time) != _family(like):
        raise TypeError(
            f"{name} and the times must be of one kind, but they are "
            f"{_family(time)} and {_family(like)}"
        )
    return time


def _family(times: np.ndarray) -> str:
    return _NAMES.get(clock.kind(times)) or f"cftime dates of the {times.flat[0].calendar} calendar"


def _own_start(
    state: xr.DataArray, label: xr.DataArray, labels: np.ndarray, units: object
) -> tuple[np.ndarray | None, str | None]:
    """Return the input's time, from its valid-time `label`, and any reason to doubt that start."""
    dated, has_time = clock.kind(labels) in clock.DATES, "time" in state.coords
    times = decoded(label)
    if times is None or not (has_time or clock.is_valid(times).all()):
        return None, None
    if label.dtype.kind in "iuf" and not dated:
        times = label.values  # undecoded numbers stay so, unless dates are asked for
    if np.unique(times).size != 1:
        # Whoever renames a dim of times, to evolve each over lead times, gets what was meant.
        if not (dated or has_time or label.name == "valid_time"):
            return None, None
        return decoded(state["time"]) if has_time else None, (
            f"the fields are valid at different times, by {label.name!r}, but the run starts "
            "them all at one, and that label does not advance; select one time"
        )

    now = times.ravel()[0, ...]
    own = f"the input's {label.name!r}, {clock.text(now)},"
    if dated and clock.kind(now) != clock.kind(labels):
        return now, (
            f"{own} is ignored, because {_family(now)} cannot be compared with "
            f"{_family(labels)}, so the field comes back unevolved at {clock.text(labels[0, ...])}"
        )
    if not has_time and _family(now) == _family(labels) and clock.between(now, labels[:1]) < 0:
        return None, f"{own} is after the first of the times, so it is ignored"
    if clock.kind(now) == "number" and units and label.attrs.get("units", units) != units:
        return (
            now,
            f"{own} is in {label.attrs['units']!r}, but is read as {units!r}, like the times",
        )
    return now, None


def _steps_taken(state: xr.DataArray | None) -> int:
    if state is None or "noise_step" not in state.coords:
        return 0
    found = np.unique(state["noise_step"].values)
    if found.size != 1 or found.dtype.kind not in "iuf" or not found[0] >= 0 or found[0] % 1:
        raise ValueError(f"noise_step must be one whole number from 0 up, but is {found}")
    return int(found[0])
