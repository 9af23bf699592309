"""Dates as geodesy writes them: decimal years, and yyyymmdd.hhmm."""

from __future__ import annotations

import datetime
import re
from typing import Any

import numpy as np

from sphxr.core import checks

SMALLEST_DATE = 1e7  # as yyyymmdd


def decimal_year(epoch: Any) -> float:
    """Return a date, a yyyymmdd number or a decimal year as a decimal year."""
    epoch = checks.unwrap(epoch)
    try:
        if isinstance(epoch, str) and re.fullmatch(r"\d+(\.\d*)?", epoch):
            epoch = float(epoch)
        if isinstance(epoch, str | np.datetime64):
            epoch = np.datetime64(epoch).astype("datetime64[us]").item()
        if hasattr(epoch, "timetuple"):  # datetime's dates, and cftime's
            return year_of(datetime.datetime(*epoch.timetuple()[:6]))
        year = checks.finite("epoch", epoch)
        if year >= SMALLEST_DATE:
            return year_of(date_of(year))
        if 0 < year < 10_000:
            return year
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError(
        "epoch must be a date such as '2010-07-01' or a decimal year such as 2010.5, "
        f"but got {checks.describe(epoch)}"
    )


def year_of(date: datetime.datetime) -> float:
    """Return a date as a decimal year."""
    start, end = (datetime.datetime(date.year + step, 1, 1) for step in (0, 1))
    return date.year + (date - start) / (end - start)


def date_of(stamp: float) -> datetime.datetime:
    """Return the date that is written as yyyymmdd.hhmm."""
    day, clock = divmod(round(stamp * 10_000), 10_000)
    date = datetime.datetime(day // 10_000, day // 100 % 100, day % 100)
    return date + datetime.timedelta(hours=clock // 100, minutes=clock % 100)
