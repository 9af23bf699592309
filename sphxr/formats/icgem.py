"""ICGEM's .gfc files, static or time-variable, in formats 1.0 and 2.0.

A time-variable coefficient is gfct + trnd·Δt + Σ acos·cos(2πΔt/p) + asin·sin(2πΔt/p),
with Δt in years from its reference date. In format 2.0 each row holds on an interval of
dates, and Δt counts from the interval's start.
"""

from __future__ import annotations

import contextlib
import datetime
import itertools
import math
import re
from array import array
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sphxr.core import checks
from sphxr.formats.cells import Row, Table
from sphxr.formats.terms import Series, degree_and_order, gather

_VARIABLE = ("gfct", "trnd", "dot", "acos", "asin")
_NORMS = {"fully_normalized": "4pi", "unnormalized": "unnorm"}
_TEXT_KEYS = ("modelname", "product_type", "tide_system")
_NUMBER_KEYS = ("earth_gravity_constant", "gravity_constant", "radius")
_SMALLEST_DATE = 1e7  # as yyyymmdd


class _Term(NamedTuple):
    line: int
    key: str
    pair: np.ndarray
    dates: list[float]
    period: float | None


def is_icgem(table: Table) -> bool:
    """Tell whether a file has ICGEM's end of header, or its rows, near the top."""
    marker = re.compile(r"""[\s"']*(end_of_head|gfct?[\s,;"']+\d)""", re.IGNORECASE)
    return any(map(marker.match, table.lines[:5000]))


def read_icgem(table: Table, epoch: float | None) -> Series:
    """Return the coefficients, with their time-variable terms at a decimal year."""
    header, rows = _split_header(table)
    keys, values = array("q"), array("d")

    def add(line: int, l: int, m: int, cosine: float, sine: float) -> None:
        keys.extend((line, l, m, line, l, -m) if m else (line, l, 0))
        values.extend((cosine, sine) if m else (cosine,))

    variable: dict[tuple[int, int], list[_Term]] = {}
    for row in rows:
        key = row.cells[0].lower()
        if key != "gfc" and key not in _VARIABLE:
            raise ValueError(f"line {row.line} starts with {key[:40]!r}, which is no ICGEM key")
        l, m = degree_and_order(table, row, 1)
        if key == "gfc":
            add(row.line, l, m, table.number(row, 3), table.number(row, 4))
        elif epoch is None:
            raise ValueError(
                f"the model varies in time ({key!r} on line {row.line}); "
                "pass epoch=, a date or a decimal year"
            )
        else:
            variable.setdefault((l, m), []).append(_term(table, row, key))
    for (l, m), terms in variable.items():
        assert epoch is not None
        add(terms[0].line, l, m, *_evaluate(terms, epoch))

    attrs: dict[str, Any] = {key: header[key].cells[1] for key in _TEXT_KEYS if key in header}
    for key in _NUMBER_KEYS:
        with contextlib.suppress(KeyError, ValueError):  # free text may start with these words
            attrs[key] = table.number(header[key], 1)
    if variable:
        attrs["epoch"] = epoch
    norm = header["norm"].cells[1].lower() if "norm" in header else None
    if norm is not None and norm not in _NORMS:
        raise ValueError(f"norm is {norm!r}, but ICGEM has only {' and '.join(_NORMS)}")
    promised = header.get("max_degree")
    lmax = table.whole_number(promised, 1, "max_degree") if promised else None
    return Series(gather(keys, values, lmax), _NORMS.get(norm or ""), 1, attrs)


def decimal_year(epoch: Any) -> float:
    """Return a date, a yyyymmdd number or a decimal year as a decimal year."""
    epoch = checks.unwrap(epoch)
    try:
        if isinstance(epoch, str) and re.fullmatch(r"\d+(\.\d*)?", epoch):
            epoch = float(epoch)
        if isinstance(epoch, str | np.datetime64):
            epoch = np.datetime64(epoch).astype("datetime64[us]").item()
        if hasattr(epoch, "timetuple"):  # datetime's dates, and cftime's
            return _year_of(datetime.datetime(*epoch.timetuple()[:6]))
        year = checks.finite("epoch", epoch)
        if year >= _SMALLEST_DATE:
            return _year_of_stamp(year)
        if 0 < year < 10_000:
            return year
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError(
        "epoch must be a date such as '2010-07-01' or a decimal year such as 2010.5, "
        f"but got {checks.describe(epoch)}"
    )


def _year_of(date: datetime.datetime) -> float:
    start, end = (datetime.datetime(date.year + step, 1, 1) for step in (0, 1))
    return date.year + (date - start) / (end - start)


def _year_of_stamp(stamp: float) -> float:
    """Convert yyyymmdd.hhmm."""
    day, clock = divmod(round(stamp * 10_000), 10_000)
    date = datetime.datetime(day // 10_000, day // 100 % 100, day % 100)
    return _year_of(date + datetime.timedelta(hours=clock // 100, minutes=clock % 100))


def _split_header(table: Table) -> tuple[dict[str, Row], Iterator[Row]]:
    header: dict[str, Row] = {}
    rows = table.rows()
    for row in rows:
        key = row.cells[0].lower()
        if key.startswith("end_of_head"):
            break
        if key in ("gfc", *_VARIABLE) and len(row.cells) > 4 and row.cells[1].isdigit():
            return header, itertools.chain([row], rows)
        if key.startswith("begin_of_head"):
            header.clear()
        elif len(row.cells) > 1:
            header[key] = row
    return header, rows


def _term(table: Table, row: Row, key: str) -> _Term:
    pair = np.array([table.number(row, 3), table.number(row, 4)])
    rest = [table.number(row, index) for index in range(5, len(row.cells))]
    period = None
    if key in ("acos", "asin"):
        # Errors come in pairs, as do the dates of an interval.
        if len(rest) % 2 == 0 or rest[-1] <= 0:
            raise ValueError(f"line {row.line} must end with the period in years")
        period = rest.pop()
    try:
        dates = [_year_of_stamp(stamp) for stamp in rest[-2:] if stamp >= _SMALLEST_DATE]
    except (ValueError, OverflowError):
        dates = None
    if dates is None or (key == "gfct" and not dates):
        raise ValueError(f"line {row.line} needs a valid date as yyyymmdd")
    return _Term(row.line, "trnd" if key == "dot" else key, pair, dates, period)


def _evaluate(terms: list[_Term], epoch: float) -> np.ndarray:
    """Return the cosine and sine coefficients of one (l, m) at the epoch."""
    active: dict[tuple[str, float | None], _Term] = {}
    for term in terms:
        if len(term.dates) < 2 or term.dates[0] <= epoch < term.dates[1]:
            other = active.setdefault((term.key, term.period), term)
            if other is not term:
                raise ValueError(f"lines {other.line} and {term.line} give the same term")
    if ("gfct", None) not in active:
        dates = [date for term in terms if term.key == "gfct" for date in term.dates]
        if not dates:
            raise ValueError(f"line {terms[0].line} has no 'gfct' row to give its reference date")
        raise ValueError(
            f"epoch {epoch:.3f} is in none of the intervals of the coefficient on line "
            f"{terms[0].line}, which span {min(dates):.3f} to {max(dates):.3f}"
        )
    total = np.zeros(2)
    for term in active.values():
        elapsed = epoch - (term.dates or active["gfct", None].dates)[0]
        if term.period is not None:
            wave = math.cos if term.key == "acos" else math.sin
            total += term.pair * wave(2 * math.pi * elapsed / term.period)
        else:
            total += term.pair * (elapsed if term.key == "trnd" else 1)
    return total
