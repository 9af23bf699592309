"""The kinds of time: numbers, timedeltas, datetimes and cftime dates."""

from __future__ import annotations

import datetime as dt
import re
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from sphxr.core import checks

DATES = ("datetime", "cftime")
_UNITS = ("s", "ms", "us", "ns")
_NANOSECONDS = {
    name: length
    for names, length in {
        "W w week weeks": 604_800 * 10**9,
        "D d day days": 86_400 * 10**9,
        "h H hr hour hours": 3_600 * 10**9,
        "min minute minutes": 60 * 10**9,
        "s sec second seconds": 10**9,
        "ms": 10**6,
        "us": 10**3,
        "ns": 1,
    }.items()
    for name in names.split()
}
_TERM = rf"(\d+(?:\.\d*)?|\.\d+) *({'|'.join(_NANOSECONDS)})(?![A-Za-z]) *"


def parse(name: str, value: object) -> np.ndarray:
    """Return times as an array of numbers, timedelta64, datetime64 or cftime objects."""
    if np.ma.is_masked(value):
        raise ValueError(f"{name} must not have masked entries")
    if isinstance(value, list | tuple) and len({type(item) for item in value}) > 1:
        times = np.fromiter(value, object)  # NumPy would give a number its neighbour's unit
    else:
        times = np.array(value)
    if times.dtype.kind in "OU":
        times = _from_objects(name, times)
    if times.dtype.kind not in "iufmMO":
        raise TypeError(
            f"{name} must be numbers, timedeltas or dates, but got {checks.describe(value)}"
        )
    if times.dtype.kind in "mM":
        unit = np.datetime_data(times.dtype)[0]
        if times.dtype.kind == "m" and unit in ("Y", "M", "generic") and not np.isnat(times).any():
            raise ValueError(f"{name} has the unit {unit!r}, of no fixed length; use days")
        times = times.astype(f"{times.dtype.kind}8[{unit if unit in _UNITS else 's'}]")
    return times


def _from_objects(name: str, objects: np.ndarray) -> np.ndarray:
    items = []
    for item in map(checks.unwrap, objects.flat):
        if isinstance(item, dt.datetime) and item == item and item.tzinfo is not None:
            item = item.astimezone(dt.UTC).replace(tzinfo=None)
        if isinstance(item, str):
            item = _from_text(name, str(item))
        elif hasattr(item, "to_numpy"):  # pandas scalars, which hold nanoseconds
            item = item.to_numpy()
        elif isinstance(item, dt.timedelta):
            item = np.timedelta64(item)
        elif isinstance(item, dt.date):
            item = np.datetime64(item)
        items.append(item)
    kinds = {
        f"{item.calendar} dates" if hasattr(item, "calendar") else np.asarray(item).dtype.kind
        for item in items
    }
    if "O" in kinds or (len(kinds) > 1 and not kinds <= set("iuf")):
        found = ", ".join(sorted({type(item).__name__ for item in items}))
        raise TypeError(f"{name} must be numbers, timedeltas or dates of one kind, not {found}")
    return np.array(items).reshape(objects.shape)


def is_date_text(value: object) -> bool:
    """Tell whether `value` is text that begins like dates. A bare number is not a year."""
    return all(
        isinstance(item, str) and re.match(r" *-?\d+-\d", item) for item in np.asarray(value).flat
    )


def _split_zone(date: str) -> tuple[str, int]:
    """Return a date without its time zone, and the minutes by which that is ahead of UTC."""
    found = re.fullmatch(r"(.*\d[T ][\d:.]+) ?(?:Z|([-+])(\d\d):?(\d\d)?)", date.strip())
    if not found:
        return date.strip(), 0
    local, sign, hours, minutes = found.groups("0")
    return local, (60 * int(hours) + int(minutes)) * (-1 if sign == "-" else 1)


def _from_text(name: str, text: str) -> np.datetime64 | np.timedelta64:
    """Read a date, or a length of time. pandas would take "10" for 10 ns, and "1,5h" for 15 h."""
    reason = ""
    try:
        if is_date_text(text):
            local, ahead = _split_zone(text)
            return np.datetime64(local) - np.timedelta64(ahead, "m")
        if re.fullmatch(rf" *[-+]?(?:{_TERM})+", text):
            terms = re.findall(_TERM, text)
            length = round(sum(Fraction(count) * _NANOSECONDS[unit] for count, unit in terms))
            unit = next(unit for unit in _UNITS if length % _NANOSECONDS[unit] == 0)
            count = length // _NANOSECONDS[unit]
            return np.timedelta64(-count if "-" in text else count, unit)  # type: ignore[call-overload]
    except (ValueError, OverflowError) as error:
        reason = f" ({error})"
    raise TypeError(
        f"{name} must be numbers, timedeltas or dates, but got {checks.describe(text)}{reason}; "
        "as text, write '2000-01-31T12:00', or a length in W, D, h, min, s, ms, us or ns, like '6h'"
    )


def kind(times: np.ndarray) -> str:
    """Return "number", "timedelta", "datetime" or "cftime" for parsed times."""
    return {"m": "timedelta", "M": "datetime", "O": "cftime"}.get(times.dtype.kind, "number")


def is_valid(times: np.ndarray) -> NDArray[np.bool_]:
    """Tell which parsed times are neither NaN, NaT nor infinite."""
    return np.ones(times.shape, bool) if kind(times) == "cftime" else np.isfinite(times)


def instant(name: str, value: object) -> np.ndarray:
    """Return one valid time as a 0-d array."""
    time = parse(name, value)
    if time.ndim or not is_valid(time):
        raise ValueError(f"{name} must be one finite time, but got {checks.describe(value)}")
    return time


def durations(name: str, value: object) -> tuple[NDArray[np.float64], bool]:
    """Return lengths of time as floats, timedeltas in seconds, and whether they were those."""
    lengths = parse(name, value)
    if kind(lengths) in DATES:
        raise TypeError(f"{name} must be a number or a timedelta, not a date")
    if kind(lengths) == "timedelta":
        return np.asarray(lengths / np.timedelta64(1, "s")), True
    return lengths.astype(np.float64), False


def _coarsest(times: np.ndarray) -> np.ndarray:
    """Drop unused precision: nanoseconds overflow after 292 years."""
    candidates = (times.astype(f"{times.dtype.kind}8[{unit}]") for unit in _UNITS)
    return next(coarse for coarse in candidates if np.all(coarse == times))


def between(earlier: np.ndarray, later: np.ndarray) -> NDArray[np.float64]:
    """Return later - earlier for times of one kind, in seconds unless they are numbers."""
    if kind(later) == "number":
        return later.astype(np.float64) - earlier.astype(np.float64)
    if kind(later) == "cftime":
        gaps = np.asarray(later - earlier, "timedelta64[us]")
    else:
        gaps = _coarsest(later) - _coarsest(earlier)
    return np.asarray(gaps / np.timedelta64(1, "s"))


def after(date: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return the dates that lie timedeltas after a date."""
    if kind(date) == "cftime":
        return np.asarray(date + offsets.astype("timedelta64[us]").astype(object))
    dates = np.asarray(_coarsest(date) + _coarsest(offsets))
    try:
        like = dates.astype(date.dtype)
    except OverflowError:  # before version 2.5, NumPy wraps around instead
        return dates
    return like if np.array_equal(like.astype(dates.dtype), dates) else dates


def text(time: np.ndarray) -> str:
    """Return one time as text: ISO 8601 for a date, seconds for a timedelta."""
    if kind(time) == "cftime":
        return str(time.item().isoformat())
    if kind(time) == "datetime":
        return str(_coarsest(time))
    value, timed = durations("time", time)
    return f"{float(value)!r}{' s' if timed else ''}"


def in_calendar_of(reference: np.ndarray, dates: object) -> np.ndarray:
    """Return ISO 8601 text or datetime64 as the same days in a cftime date's calendar."""
    names = ("year", "month", "day", "hour", "minute", "second", "microsecond")
    defaults = dict(zip(names, (1, 1, 1, 0, 0, 0, 0), strict=True))

    def move(date: str) -> object:
        local, ahead = _split_zone(date)
        if not re.fullmatch(r"-?\d+-\d+(-\d+([T ]\d\d?(:\d+(:\d+(\.\d*)?)?)?)?)?", local):
            raise ValueError(f"{date!r} is not a date; write it like '2000-01-31T12:00'")
        whole, _, fraction = local.partition(".")
        numbers = [int(number) for number in re.findall(r"^-\d+|\d+", whole)]
        given = dict(zip(names, numbers, strict=False), microsecond=int(fraction.ljust(6, "0")[:6]))
        return reference.flat[0].replace(**{**defaults, **given}) - dt.timedelta(minutes=ahead)

    texts = np.asarray(dates).astype(str)
    return np.array([move(str(date)) for date in texts.flat]).reshape(texts.shape)
