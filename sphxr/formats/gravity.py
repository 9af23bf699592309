"""Gravity models, steady or varying in time: ICGEM's .gfc files, and GRACE's of level 2.

Rows are "key l m C S σC σS ...". In ICGEM's words (formats 1.0 and 2.0), a coefficient is
gfct + trnd·Δt + Σ acos·cos(2πΔt/p) + asin·sin(2πΔt/p), with Δt in years from its reference date.
A row with two dates holds between them, and Δt counts from the first. Dates are yyyymmdd.hhmm.

GRACE and GRACE-FO have a YAML header, or the older SHM one. A row is "GRCOF2 l m C S σC σS begin
end flags", or GRCOEF with one date. Mean fields add "GRDOTA l m C S σC σS date flags", a change
per year from that date.
"""

from __future__ import annotations

import calendar
import contextlib
import datetime
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from sphxr.core import checks
from sphxr.formats.terms import Contents, Terms, degree_and_order, standard_error
from sphxr.formats.text import Row, TextTable

_VARIABLE = ("gfct", "trnd", "dot", "acos", "asin")
_NORMS = {"fully_normalized": "4pi", "unnormalized": "unnorm"}
_TEXT_KEYS = ("modelname", "product_type", "tide_system")
_NUMBER_KEYS = ("earth_gravity_constant", "gravity_constant", "radius")

_GRACE_ROW = re.compile(r"""[\s"']*GR(COF2|COEF|DOTA)[\s,;|"']+\d""", re.IGNORECASE)
_NUMBER = r"[\s:]+([-+.\d]\S*)"
_VALUE = r"\s*:(?:\s*\n\s*(?:long_name|units)\s*:.*)*\s*value" + _NUMBER
# The YAML form, then the SHM form.
_GRACE_HEADER = {
    "earth_gravity_constant": rf"earth_gravity_param{_VALUE}|^EARTH{_NUMBER}",
    "radius": rf"mean_equator_radius{_VALUE}|^EARTH\s+\S+{_NUMBER}",
    "lmax": rf"^\s*degree\s*:{_NUMBER}|^SHM{_NUMBER}",
}

_SMALLEST_DATE = 1e7  # as yyyymmdd


class _Term(NamedTuple):
    line: int
    key: str
    pair: np.ndarray
    dates: list[float]
    period: float | None


class _GravityModel:
    """Collects rows, and gives their coefficients or their `errors` at a decimal year."""

    def __init__(self, table: TextTable, epoch: float | None, errors: bool) -> None:
        self.table, self.epoch, self.errors = table, epoch, errors
        self.terms = Terms()
        self.varying: dict[tuple[int, int], list[_Term]] = {}

    def add_steady(self, row: Row) -> None:
        """Add a coefficient that holds at all times."""
        self._add(row.line, *degree_and_order(self.table, row, 1), *self._pair(row))

    def add_varying(
        self, row: Row, key: str, dates: list[float], period: float | None = None
    ) -> None:
        """Add a term of a coefficient that varies, under its ICGEM `key`."""
        if self.epoch is None:
            raise ValueError(
                f"the model varies in time ({row.cells[0].lower()!r} on line {row.line}); "
                "pass epoch=, a date or a decimal year"
            )
        term = _Term(row.line, key, np.array(self._pair(row)), dates, period)
        self.varying.setdefault(degree_and_order(self.table, row, 1), []).append(term)

    def contents(
        self, lmax: float | None, normalization: str | None, attrs: dict[str, Any]
    ) -> Contents:
        """Return what the rows add up to. `lmax` is the degree that the header promises."""
        for (l, m), terms in self.varying.items():
            assert self.epoch is not None
            shares = _evaluate(terms, self.epoch)
            total = np.linalg.norm(shares, axis=0) if self.errors else np.sum(shares, axis=0)
            self._add(terms[0].line, l, m, *total)
        if self.varying and self.errors:
            checks.warn(
                "the file has no covariances between a coefficient's mean, trend and cycles, "
                "so their errors are combined as if they were independent"
            )
        attrs = attrs | ({"epoch": self.epoch} if self.varying else {})
        return Contents(self.terms.gathered(lmax), normalization, 1, attrs)

    def _pair(self, row: Row) -> tuple[float, float]:
        if not self.errors:
            return self.table.number(row, 3), self.table.number(row, 4)
        if standard_error(self.table, row, 5) >= _SMALLEST_DATE:
            row = Row(row.line, row.cells[:5])  # dates follow the coefficients at once
        return standard_error(self.table, row, 5), standard_error(self.table, row, 6)

    def _add(self, line: int, l: int, m: int, cosine: float, sine: float) -> None:
        self.terms.add(line, l, m, cosine)
        if m:
            self.terms.add(line, l, -m, sine)


def _evaluate(terms: list[_Term], epoch: float) -> list[np.ndarray]:
    """Return what each term of one (l, m) adds to its cosine and sine at the epoch."""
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
    shares = []
    for term in active.values():
        elapsed = epoch - (term.dates or active["gfct", None].dates)[0]
        if term.period is not None:
            wave = math.cos if term.key == "acos" else math.sin
            shares.append(term.pair * wave(2 * math.pi * elapsed / term.period))
        else:
            shares.append(term.pair * (elapsed if term.key == "trnd" else 1))
    return shares


def is_icgem(table: TextTable) -> bool:
    """Tell whether a file has ICGEM's end of header, or its rows, near the top."""
    marker = re.compile(r"""[\s"']*(end_of_head|gfct?[\s,;"']+\d)""", re.IGNORECASE)
    return any(map(marker.match, table.lines[:5000]))


def read_icgem(table: TextTable, epoch: float | None, errors: bool) -> Contents:
    """Return the coefficients or their errors, with time-variable terms at a decimal year."""
    header, rows = _split_header(table)
    if errors and "errors" in header and header["errors"].cells[1].lower() == "no":
        raise ValueError("the header says that there are no errors; read it without errors=True")
    model = _GravityModel(table, epoch, errors)
    for row in rows:
        key = row.cells[0].lower()
        if key == "gfc":
            model.add_steady(row)
        elif key in _VARIABLE:
            model.add_varying(row, "trnd" if key == "dot" else key, *_timing(table, row, key))
        else:
            raise ValueError(f"line {row.line} starts with {key[:40]!r}, which is no ICGEM key")

    attrs: dict[str, Any] = {key: header[key].cells[1] for key in _TEXT_KEYS if key in header}
    for key in _NUMBER_KEYS:
        with contextlib.suppress(KeyError, ValueError):  # free text may start with these words
            attrs[key] = table.number(header[key], 1)
    norm = header["norm"].cells[1].lower() if "norm" in header else None
    if norm is not None and norm not in _NORMS:
        raise ValueError(f"norm is {norm!r}, but ICGEM has only {' and '.join(_NORMS)}")
    promised = header.get("max_degree")
    lmax = table.whole_number(promised, 1, "max_degree") if promised else None
    return model.contents(lmax, _NORMS.get(norm or ""), attrs)


def _split_header(table: TextTable) -> tuple[dict[str, Row], Iterator[Row]]:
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


def _timing(table: TextTable, row: Row, key: str) -> tuple[list[float], float | None]:
    """Return the dates of a time-variable row as decimal years, and its period."""
    rest = [table.number(row, index) for index in range(5, len(row.cells))]
    period = None
    if key in ("acos", "asin"):
        # Errors come in pairs, as do the dates of an interval.
        if len(rest) % 2 == 0 or rest[-1] < 1e-9:
            raise ValueError(f"line {row.line} must end with the period in years")
        period = rest.pop()
    last = list(enumerate(rest, 5))[-2:]
    dates = [_year_of(_date(table, row, i)) for i, stamp in last if stamp >= _SMALLEST_DATE]
    if key == "gfct" and not dates:
        raise ValueError(f"line {row.line} needs a valid date as yyyymmdd")
    return dates, period


def first_grace_row(lines: Sequence[str]) -> int | None:
    """Return the index of the first row of coefficients, or None if this is no GRACE file."""
    return next((i for i, line in enumerate(lines[:5000]) if _GRACE_ROW.match(line)), None)


def read_grace(lines: Sequence[str], first: int, epoch: float | None, errors: bool) -> Contents:
    """Return the coefficients or their errors, with any trends taken to a decimal year."""
    table = TextTable([*[""] * first, *lines[first:]])  # the header's prose has commas of its own
    rows = [row for row in table.rows() if row.cells[0].upper() != "CMMNT"]
    trends = {
        degree_and_order(table, row, 1): row for row in rows if row.cells[0].upper() == "GRDOTA"
    }
    model, spans = _GravityModel(table, epoch, errors), set()
    for row in rows:
        key = row.cells[0].upper()
        if key not in ("GRCOF2", "GRCOEF", "GRDOTA"):
            raise ValueError(f"line {row.line} starts with {key[:40]!r}, which is no GRACE key")
        if trend := trends.get(degree_and_order(table, row, 1)):
            since = _year_of(_date(table, trend, 7))
            model.add_varying(row, "trnd" if key == "GRDOTA" else "gfct", [since])
        else:
            model.add_steady(row)
            spans.add(tuple(row.cells[7:9]) if key == "GRCOF2" else ())

    attrs = _grace_header("\n".join(lines[:first]))
    contents = model.contents(attrs.pop("lmax", None), "4pi", attrs)
    if not trends and len(spans) == 1:
        with contextlib.suppress(ValueError):  # some producers write zeros for the dates
            begin, end = (_date(table, rows[0], i) for i in (7, 8))
            contents.coords["time"] = np.datetime64(begin + (end - begin) / 2, "ns")
            contents.attrs.update(
                time_coverage_start=begin.isoformat(), time_coverage_end=end.isoformat()
            )
    return contents


def _date(table: TextTable, row: Row, index: int) -> datetime.datetime:
    try:
        return _date_of(table.number(row, index))
    except (ValueError, OverflowError):
        raise ValueError(f"line {row.line} needs a valid date as yyyymmdd") from None


def _grace_header(text: str) -> dict[str, Any]:
    if re.search(r"(^\s*normalization\s*:|^SHM\s).*un-?normali[sz]ed", text, re.M | re.I):
        raise ValueError(
            "GRACE's coefficients are fully normalised, but this header says otherwise"
        )
    attrs: dict[str, Any] = {}
    for name, pattern in _GRACE_HEADER.items():
        if found := re.search(pattern, text, re.MULTILINE):
            with contextlib.suppress(ValueError):
                attrs[name] = float((found[1] or found[2]).upper().replace("D", "E"))
    if tide := re.search(r"(?:permanent_tide_flag\s*:\s*|normalized\s+)(in|ex)clusive", text):
        attrs["tide_system"] = "zero_tide" if tide[1] == "in" else "tide_free"
    return attrs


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
            return _year_of(_date_of(year))
        if 0 < year < 10_000:
            return year
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError(
        "epoch must be a date such as '2010-07-01' or a decimal year such as 2010.5, "
        f"but got {checks.describe(epoch)}"
    )


def _year_of(date: datetime.datetime) -> float:
    """Return a date as a decimal year."""
    length = datetime.timedelta(365 + calendar.isleap(date.year))
    return date.year + (date - datetime.datetime(date.year, 1, 1)) / length


def _date_of(stamp: float) -> datetime.datetime:
    """Return the date that is written as yyyymmdd.hhmm."""
    day, clock = divmod(round(stamp * 10_000), 10_000)
    date = datetime.datetime(day // 10_000, day // 100 % 100, day % 100)
    return date + datetime.timedelta(hours=clock // 100, minutes=clock % 100)
