"""Level-2 files of GRACE and GRACE-FO, under a YAML header or the older SHM one.

A row is "GRCOF2 l m C S σC σS begin end flags", or GRCOEF with one date. Mean fields add
"GRDOTA l m C S σC σS date flags", a change per year from that date.
"""

from __future__ import annotations

import contextlib
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from sphxr.formats.cells import Row, Table
from sphxr.formats.epochs import date_of, year_of
from sphxr.formats.gravity import Model
from sphxr.formats.terms import Series, degree_and_order

_ROW = re.compile(r"""[\s"']*GR(COF2|COEF|DOTA)[\s,;|"']+\d""", re.IGNORECASE)
_NUMBER = r"[\s:]+([-+.\d]\S*)"
_VALUE = r"\s*:(?:\s*\n\s*(?:long_name|units)\s*:.*)*\s*value" + _NUMBER
# The YAML form, then the SHM form.
_HEADER = {
    "earth_gravity_constant": rf"earth_gravity_param{_VALUE}|^EARTH{_NUMBER}",
    "radius": rf"mean_equator_radius{_VALUE}|^EARTH\s+\S+{_NUMBER}",
    "lmax": rf"^\s*degree\s*:{_NUMBER}|^SHM{_NUMBER}",
}


def first_grace_row(lines: Sequence[str]) -> int | None:
    """Return the index of the first row of coefficients, or None if this is no GRACE file."""
    return next((i for i, line in enumerate(lines[:5000]) if _ROW.match(line)), None)


def read_grace(lines: Sequence[str], first: int, epoch: float | None, errors: bool) -> Series:
    """Return the coefficients or their errors, with any trends taken to a decimal year."""
    table = Table([*[""] * first, *lines[first:]])  # the header's prose has commas of its own
    rows = [row for row in table.rows() if row.cells[0].upper() != "CMMNT"]
    trends = {
        degree_and_order(table, row, 1): row for row in rows if row.cells[0].upper() == "GRDOTA"
    }
    model, spans = Model(table, epoch, errors), set()
    for row in rows:
        key = row.cells[0].upper()
        if key not in ("GRCOF2", "GRCOEF", "GRDOTA"):
            raise ValueError(f"line {row.line} starts with {key[:40]!r}, which is no GRACE key")
        if trend := trends.get(degree_and_order(table, row, 1)):
            since = year_of(_date(table, trend, 7))
            model.add_varying(row, "trnd" if key == "GRDOTA" else "gfct", [since])
        else:
            model.add_steady(row)
            spans.add(tuple(row.cells[7:9]) if key == "GRCOF2" else ())

    attrs = _header("\n".join(lines[:first]))
    lmax = attrs.pop("lmax", None)
    series = model.series(None if lmax is None else int(lmax), "4pi", attrs)
    if not trends and len(spans) == 1:
        with contextlib.suppress(ValueError):  # some producers write zeros for the dates
            begin, end = (_date(table, rows[0], index) for index in (7, 8))
            series.date = np.datetime64(begin + (end - begin) / 2, "ns")
            series.attrs.update(
                time_coverage_start=begin.isoformat(), time_coverage_end=end.isoformat()
            )
    return series


def _date(table: Table, row: Row, index: int) -> Any:
    try:
        return date_of(table.number(row, index))
    except (ValueError, OverflowError):
        raise ValueError(f"line {row.line} needs a valid date as yyyymmdd") from None


def _header(text: str) -> dict[str, Any]:
    if re.search(r"(^\s*normalization\s*:|^SHM\s).*un-?normali[sz]ed", text, re.M | re.I):
        raise ValueError(
            "GRACE's coefficients are fully normalised, but this header says otherwise"
        )
    attrs: dict[str, Any] = {}
    for name, pattern in _HEADER.items():
        if found := re.search(pattern, text, re.MULTILINE):
            with contextlib.suppress(ValueError):
                attrs[name] = float((found[1] or found[2]).upper().replace("D", "E"))
    if tide := re.search(r"(?:permanent_tide_flag\s*:\s*|normalized\s+)(in|ex)clusive", text):
        attrs["tide_system"] = "zero_tide" if tide[1] == "in" else "tide_free"
    return attrs
