"""SHTOOLS text files: rows of "l m C S", real or complex, with or without their errors."""

from __future__ import annotations

import cmath
import contextlib
import itertools
from array import array
from collections.abc import Iterator

from sphxr.core import limits
from sphxr.formats.cells import Row, Table, looks_numeric
from sphxr.formats.terms import Series, degree_and_order, gather, standard_error

_COLUMNS = {
    **dict.fromkeys(("l", "n", "degree"), "l"),
    **dict.fromkeys(("m", "order"), "m"),
    **dict.fromkeys(("c", "clm", "cnm", "cos"), "C"),
    **dict.fromkeys(("s", "slm", "snm", "sin"), "S"),
    **dict.fromkeys(("sigmac", "sigma_c", "sigc", "errc", "c_error"), "σC"),
    **dict.fromkeys(("sigmas", "sigma_s", "sigs", "errs", "s_error"), "σS"),
}


def read_shtools(table: Table, errors: bool) -> Series:
    """Return the coefficients or their errors, with the lines above them as `header`."""
    rows = _rows_in_order(table)
    header = []
    later = [row.cells[0] for row in itertools.islice(table.rows(), 2, 8)]
    plain_degrees = bool(later) and all(map(str.isdigit, later))
    for first in rows:
        if _is_term(table, first, plain_degrees):
            break
        header.append(" ".join(first.cells))
    else:
        raise ValueError(
            "there are no rows of 'l m C S'; the formats read are ICGEM, GRACE, SHTOOLS and .shc"
        )
    # Rows of "l m value" list the sine terms under negative orders.
    signed = any(
        len(row.cells) == 3 and row.cells[1].startswith("-")
        for row in itertools.islice(table.rows(), len(header), len(header) + 1000)
    )
    read, column = (standard_error, 4) if errors else (_value, 2)
    keys = array("q")
    values: list[complex] = []
    for row in itertools.chain([first], rows):
        l, m = degree_and_order(table, row, 0, signed)
        if signed and len(row.cells) != 3:
            raise ValueError(f"line {row.line} has {len(row.cells)} cells, not 'l m value'")
        keys.extend((row.line, l, m))
        values.append(read(table, row, column))
        if m and not signed:
            keys.extend((row.line, l, -m))
            values.append(read(table, row, column + 1))
    return Series(gather(keys, values), attrs={"header": "\n".join(header)} if header else {})


def _rows_in_order(table: Table) -> Iterator[Row]:
    """Yield the rows, with "l m C S σC σS" first where a row of names puts them elsewhere."""
    order: list[int] = []
    rows = table.rows()
    for row in rows:
        yield row
        if looks_numeric(row.cells[0]):
            break
        names = [_COLUMNS.get(cell.casefold()) for cell in row.cells]
        if all(names.count(name) == 1 for name in "lmCS"):
            order = [names.index(name) for name in "lmCS"]
            if "σC" in names and "σS" in names:
                order += [names.index("σC"), names.index("σS")]
            break
    if order in ([], [0, 1, 2, 3]):
        yield from rows
    else:
        for line, cells in rows:
            yield Row(line, [cells[i] if i < len(cells) else "" for i in order])


def _is_term(table: Table, row: Row, plain_degrees: bool) -> bool:
    """Tell a row of coefficients from a title, or a header of radius, GM and the like."""
    if len(row.cells) < 3 or not all(map(looks_numeric, row.cells[:2])):
        return False
    try:
        # A header may have commas where the rows have none.
        bare = Row(row.line, [cell.rstrip(",") for cell in row.cells])
        l, m = table.number(bare, 0), table.number(bare, 1)
    except ValueError:
        return all(map(looks_numeric, row.cells)) and any(map(str.isdigit, "".join(row.cells)))
    if plain_degrees and l > 100 and not bare.cells[0].isdigit():
        return False  # a radius in kilometres, as in "1738.0, 660, 660"
    return l.is_integer() and m.is_integer() and max(l, m) <= limits.MAX_DEGREE


def _value(table: Table, row: Row, index: int) -> complex:
    if index < len(row.cells) and "j" in row.cells[index]:
        with contextlib.suppress(ValueError):
            if cmath.isfinite(value := complex(row.cells[index])):
                return value
    return table.number(row, index)
