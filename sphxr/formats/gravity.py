"""The rows "key l m C S σC σS ..." of a gravity model, steady or varying in time.

In ICGEM's words, a coefficient is gfct + trnd·Δt + Σ acos·cos(2πΔt/p) + asin·sin(2πΔt/p),
with Δt in years from its reference date. A row with two dates holds between them, and Δt
counts from the first.
"""

from __future__ import annotations

import math
from array import array
from typing import Any, NamedTuple

import numpy as np

from sphxr.core import checks
from sphxr.formats.cells import Row, Table
from sphxr.formats.epochs import SMALLEST_DATE
from sphxr.formats.terms import Series, degree_and_order, gather, standard_error


class _Term(NamedTuple):
    line: int
    key: str
    pair: np.ndarray
    dates: list[float]
    period: float | None


class Model:
    """Collects rows, and gives their coefficients or their `errors` at a decimal year."""

    def __init__(self, table: Table, epoch: float | None, errors: bool) -> None:
        self.table, self.epoch, self.errors = table, epoch, errors
        self.keys, self.values = array("q"), array("d")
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

    def series(self, lmax: int | None, normalization: str | None, attrs: dict[str, Any]) -> Series:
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
        return Series(gather(self.keys, self.values, lmax), normalization, 1, attrs)

    def _pair(self, row: Row) -> tuple[float, float]:
        if not self.errors:
            return self.table.number(row, 3), self.table.number(row, 4)
        if standard_error(self.table, row, 5) >= SMALLEST_DATE:
            row = Row(row.line, row.cells[:5])  # dates follow the coefficients at once
        return standard_error(self.table, row, 5), standard_error(self.table, row, 6)

    def _add(self, line: int, l: int, m: int, cosine: float, sine: float) -> None:
        self.keys.extend((line, l, m, line, l, -m) if m else (line, l, 0))
        self.values.extend((cosine, sine) if m else (cosine,))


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
