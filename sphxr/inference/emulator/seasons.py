"""The time of year, in any calendar, and functions of it."""

from __future__ import annotations

import numpy as np
import xarray as xr

from sphxr.core import Floats
from sphxr.labels import times as clock

PARTS = {"none": 1, "month": 12, "day": 24}
"""The equal parts of the year that have a spread of their own, for each kind of season."""
NONE = {"season": "none", "mean_waves": 1, "response_waves": 1}
_MOST_HARMONICS = 6
_YEARS_EACH = 3  # that it takes to fit a harmonic of the spread, or of a response


def settings(times: np.ndarray, member: np.ndarray) -> dict[str, object]:
    """Return the kind of season, and the waves that a record of these maps can determine."""
    days = np.median(np.diff(np.unique(clock.between(times[:1], times)))) / 86400
    season = "month" if days > 27.5 else "day"
    part = (phase(times, season) * PARTS[season]).astype(int)
    if days > 31.5:
        raise ValueError(
            f"seasonal=True needs monthly or finer data, but the times are {days:.0f} days apart"
        )
    seen = np.unique([part, member, xr.DataArray(times).dt.year.values], axis=1)[0]
    counts = np.bincount(seen, minlength=PARTS[season])
    if counts.min() < 2:
        raise ValueError(
            "the record is too short for seasonal=True, which needs every part of at least 2 "
            f"years: month {1 + counts.argmin() * 12 // counts.size} is covered in {counts.min()}"
        )
    harmonics = int(np.clip(counts.min() // _YEARS_EACH, 2, _MOST_HARMONICS))
    # Twelve months leave no room for a thirteenth wave.
    mean, response = (min(2 * n + 1, PARTS[season]) for n in (_MOST_HARMONICS, harmonics))
    return {"season": season, "mean_waves": mean, "response_waves": response}


def phase(times: np.ndarray, season: str) -> Floats:
    """Return the share of its year that has passed at each time. A month counts as its middle."""
    if season == "none":
        return np.zeros(times.size)
    if clock.kind(times) not in clock.DATES:
        raise ValueError(
            f"a seasonal emulator needs dates, but the times are {clock.kind(times)}s; "
            "decode them with xr.decode_cf, or make them with xr.date_range"
        )
    dates = xr.DataArray(times).dt
    if season == "month":
        return np.asarray((dates.month.values - 0.5) / 12)
    days = dates.dayofyear - 1 + dates.hour / 24 + dates.minute / 1440
    return np.asarray((days / dates.days_in_year).values)


def waves(phases: Floats, count: int) -> Floats:
    """Return the first `count` of 1, sin 2πs, cos 2πs, sin 4πs and so on, as columns."""
    k = np.arange(count)
    angles = 2 * np.pi * np.outer(phases, (k + 1) // 2)
    return np.where(k % 2, np.sin(angles), np.cos(angles))


def shares(phases: Floats, parts: int) -> Floats:
    """Return the weights (time, part) that interpolate between the middles of the year's parts."""
    offsets = (phases[:, None] * parts - 0.5 - np.arange(parts)) % parts
    return (1 - offsets).clip(0) + (offsets + 1 - parts).clip(0)
