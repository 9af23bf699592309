"""Gathering the rows of a coefficient file, so that none is lost or counted twice."""

from __future__ import annotations

from array import array
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sphxr.core import checks, limits
from sphxr.core.layout import Layout
from sphxr.formats.text import Row, TextTable


@dataclass
class Contents:
    """What a file holds: (..., 2, l, m) coefficients, and what it says about them."""

    cilm: np.ndarray
    normalization: str | None = None
    csphase: int | None = None
    attrs: dict[str, Any] = field(default_factory=dict)
    coords: dict[str, object] = field(default_factory=dict)
    """Any time: that of a solution, or the epochs along the first axis."""


def degree_and_order(
    table: TextTable, row: Row, start: int, signed: bool = False
) -> tuple[int, int]:
    """Return l and m from two cells of a row."""
    l = table.whole_number(row, start, "the degree")
    m = table.whole_number(row, start + 1, "the order")
    if not (-l if signed else 0) <= m <= l:
        raise ValueError(f"line {row.line} has l = {l}, m = {m}, which is no harmonic")
    if l > limits.MAX_DEGREE:
        raise ValueError(f"line {row.line} has l = {l:,}, past the limit of {limits.MAX_DEGREE:,}")
    return l, m


def standard_error(table: TextTable, row: Row, index: int) -> float:
    """Return a cell that holds the standard error of a coefficient."""
    if index >= len(row.cells) or (error := table.number(row, index)) < 0:
        raise ValueError(f"line {row.line} gives no standard errors; read it without errors=True")
    return error


class Terms:
    """The coefficients of a file, as its rows give them. A negative m is a sine term."""

    def __init__(self) -> None:
        self._keys = array("q")
        self._values: list[complex | list[float]] = []

    def add(self, line: int, l: int, m: int, value: complex | list[float]) -> None:
        """Add one coefficient, or its values at several epochs."""
        self._keys.extend((line, l, m))
        self._values.append(value)

    def gathered(self, lmax: float | None = None) -> np.ndarray:
        """Return (..., 2, l, m). `lmax` is the degree that the header promises."""
        if not self._keys:
            raise ValueError("there are no rows of coefficients")
        (lines, l, m), values = np.asarray(self._keys).reshape(-1, 3).T, np.asarray(self._values)
        layout = Layout(int(l.max()))
        limits.field_size(values[0].size * (layout.lmax + 1) * layout.width, "this file")
        position = l * l + l + m
        counts = np.bincount(position, minlength=layout.size)
        if counts.max() > 1:
            first, second = np.flatnonzero(position == counts.argmax())[:2]
            raise ValueError(
                f"l = {l[first]}, m = {abs(m[first])} is on both line {lines[first]} "
                f"and line {lines[second]}"
            )
        _warn_if_cut(layout, counts, int(l.min()), int(abs(m).max()), lmax)
        cilm = np.zeros((*values.shape[1:], 2, layout.lmax + 1, layout.lmax + 1), values.dtype)
        cilm[..., (m < 0).astype(int), l, abs(m)] = np.moveaxis(values, 0, -1)
        return cilm


def _warn_if_cut(
    layout: Layout, counts: np.ndarray, lmin: int, mmax: int, promised: float | None
) -> None:
    """Warn of a file that lists most terms but not all. One that lists a few means it."""
    l = layout.spread(layout.degrees)
    m = np.arange(layout.size) - l * l - l
    # Gravity models leave out degree 1, and some stop at an order below their degree.
    expected = (l >= max(lmin, 2)) & (abs(m) <= (mmax if mmax < layout.lmax - 1 else layout.lmax))
    absent = np.flatnonzero(expected & (counts == 0))
    if promised is not None and layout.lmax < promised:
        problem = f"ends at l = {layout.lmax}, though its header says {promised:g}"
    elif layout.lmax > 4 and 0 < absent.size < expected.sum() / 3:
        problem = (
            f"lacks {absent.size} coefficient(s), taken as zero, "
            f"from l = {l[absent[0]]}, m = {abs(m[absent[0]])}"
        )
    else:
        return
    checks.warn(f"the file {problem}; was it cut short?")
