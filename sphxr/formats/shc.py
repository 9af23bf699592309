"""Geomagnetic .shc files: Schmidt-normalised coefficients, with a column for each epoch.

The first row is "nmin nmax epochs spline-order step ...", the second lists the epochs as
decimal years, and each other is "n m values", with a negative m for h.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

from sphxr.formats.cells import Row, Table, looks_numeric
from sphxr.formats.terms import Series, degree_and_order, gather


def is_shc(table: Table) -> bool:
    """Tell whether the first rows count and list the epochs, as in a .shc file."""
    rows = [row.cells for row in itertools.islice(_after_titles(table), 3)]
    if len(rows) < 3 or len(rows[0]) < 5:
        return False
    return rows[0][2] == str(len(rows[1])) and len(rows[2]) == len(rows[1]) + 2


def read_shc(table: Table) -> Series:
    """Return the coefficients at each of the file's epochs."""
    rows = _after_titles(table)
    head, listed = next(rows, None), next(rows, None)
    if head is None or listed is None:
        raise ValueError("a .shc file starts with a row of sizes and a row of epochs")
    lmax = table.whole_number(head, 1, "the highest degree")
    count = table.whole_number(head, 2, "the number of epochs")
    if len(listed.cells) != count:
        raise ValueError(
            f"line {head.line} says {count} epochs, but line {listed.line} has {len(listed.cells)}"
        )
    epochs = [table.number(listed, index) for index in range(count)]
    keys: list[tuple[int, int, int]] = []
    values = []
    for row in rows:
        l, m = degree_and_order(table, row, 0, signed=True)
        if len(row.cells) != count + 2:
            raise ValueError(f"line {row.line} has {len(row.cells) - 2} values for {count} epochs")
        # Some writers mark h only by repeating the order of the g above it.
        repeated = m > 0 and keys and keys[-1][1:] == (l, m)
        keys.append((row.line, l, -m if repeated else m))
        values.append([table.number(row, index) for index in range(2, count + 2)])
    return Series(gather(keys, values, lmax), "schmidt", 1, epochs=epochs)


def _after_titles(table: Table) -> Iterator[Row]:
    return itertools.dropwhile(lambda row: not all(map(looks_numeric, row.cells)), table.rows())
