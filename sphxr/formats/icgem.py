"""ICGEM's .gfc files, static or time-variable, in formats 1.0 and 2.0."""

from __future__ import annotations

import contextlib
import itertools
import re
from collections.abc import Iterator
from typing import Any

from sphxr.formats.cells import Row, Table
from sphxr.formats.epochs import SMALLEST_DATE, date_of, year_of
from sphxr.formats.gravity import Model
from sphxr.formats.terms import Series

_VARIABLE = ("gfct", "trnd", "dot", "acos", "asin")
_NORMS = {"fully_normalized": "4pi", "unnormalized": "unnorm"}
_TEXT_KEYS = ("modelname", "product_type", "tide_system")
_NUMBER_KEYS = ("earth_gravity_constant", "gravity_constant", "radius")


def is_icgem(table: Table) -> bool:
    """Tell whether a file has ICGEM's end of header, or its rows, near the top."""
    marker = re.compile(r"""[\s"']*(end_of_head|gfct?[\s,;"']+\d)""", re.IGNORECASE)
    return any(map(marker.match, table.lines[:5000]))


def read_icgem(table: Table, epoch: float | None, errors: bool) -> Series:
    """Return the coefficients or their errors, with time-variable terms at a decimal year."""
    header, rows = _split_header(table)
    if errors and "errors" in header and header["errors"].cells[1].lower() == "no":
        raise ValueError("the header says that there are no errors; read it without errors=True")
    model = Model(table, epoch, errors)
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
    return model.series(lmax, _NORMS.get(norm or ""), attrs)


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


def _timing(table: Table, row: Row, key: str) -> tuple[list[float], float | None]:
    """Return the dates of a time-variable row as decimal years, and its period."""
    rest = [table.number(row, index) for index in range(5, len(row.cells))]
    period = None
    if key in ("acos", "asin"):
        # Errors come in pairs, as do the dates of an interval.
        if len(rest) % 2 == 0 or rest[-1] <= 0:
            raise ValueError(f"line {row.line} must end with the period in years")
        period = rest.pop()
    try:
        dates = [year_of(date_of(stamp)) for stamp in rest[-2:] if stamp >= SMALLEST_DATE]
    except (ValueError, OverflowError):
        dates = None
    if dates is None or (key == "gfct" and not dates):
        raise ValueError(f"line {row.line} needs a valid date as yyyymmdd")
    return dates, period
