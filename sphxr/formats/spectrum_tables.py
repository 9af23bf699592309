"""Spectra from text tables: Planck, CAMB, CLASS, one column, or a spreadsheet's CSV."""

from __future__ import annotations

import itertools
import os
import re
from collections import Counter

import numpy as np

from sphxr.core import checks
from sphxr.formats.text import COMMENT_MARKS, Row, TextTable, lines_of, looks_numeric, split
from sphxr.spectra import Spectrum

MAX_BYTES = 32 * 2**20
# Tables may run past the largest lmax, since they are only looked up.
MAX_LINES = 250_000
_MAX_DEGREE = 1_000_000
_DEGREE_NAME = re.compile(r"((degree|multipole)[ _]*)?[$\\(]*(l|ℓ|ell|ells|degree|multipole)[$)]*")


def read_spectrum(
    path: str | os.PathLike[str],
    *,
    convention: str,
    column: str | int | None = None,
    negative: str = "raise",
) -> Spectrum:
    """Read an angular power spectrum from a text table.

    Degrees come from the column headed ``l``, ``ell``, ``degree`` or ``multipole``, or a
    leading ``n``, or else from the first. Those below the first row are zero. A file of one
    column starts at l = 0.

    Parameters
    ----------
    path : str or path
        A local file, separated by white space, commas or semicolons. It may be gzipped.
    convention : {"Cl", "Dl"}
        What the column holds: A_l = C_l itself, or D_l = l(l+1) C_l / 2π, as Planck, CAMB
        and CLASS write it. It is never guessed.
    column : str or int, optional
        A name from the header, or a position in the file counted from 0. The default is
        the first column after l.
    negative : {"raise", "clip"}
        Whether negative values, as in a noisy measurement, are refused or set to zero.

    Returns
    -------
    Spectrum
        The table of A_l, in the file's units.

    Notes
    -----
    Gaps between degrees are refused: interpolate a binned table, and use `Spectrum.from_values`.
    CLASS's column ``2:TT`` is called ``"TT"``. Lensing columns keep their further powers of
    l(l+1). In a file of one column every number counts, even one that is the column's name, so
    save an unnamed pandas Series with its index or with ``header=False``.

    The text may be UTF-8, UTF-16, or UTF-32 with a byte-order mark. Any other is read as
    Windows-1252, which can garble names but not numbers. Comments follow ``#`` or ``!``, or are
    lines that start with ``%``. The limit is 32 MiB and 250,000 lines, after unpacking.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import sphxr as sx
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "spectrum.csv")
    ...     _ = path.write_text("l;TT;EE\\n2;1,5;0,5\\n3;0,75;0,25\\n")
    ...     spectrum = sx.read_spectrum(path, convention="Cl", column="EE")
    >>> spectrum([0, 1, 2, 3])
    array([0.  , 0.  , 0.5 , 0.25])
    """
    checks.choice("convention", convention, ("Cl", "Dl"))
    checks.choice("negative", negative, ("raise", "clip"))
    if column is not None and not isinstance(column, str):
        column = checks.integer("column", column)
    with lines_of(path, MAX_BYTES) as lines:
        if len(lines) > MAX_LINES:
            raise ValueError(f"{len(lines):,} lines are past the limit of {MAX_LINES:,}")
        values = _read_column(TextTable(lines), column)
        values = _without_negatives(values, negative)
        return Spectrum.from_values(_from_dl(values) if convention == "Dl" else values)


def _read_column(table: TextTable, column: str | int | None) -> np.ndarray:
    """Return a column of the table, indexed by degree."""
    rows, filled = _data_rows(table)
    names = _header(table, rows)
    named = [i for i, name in enumerate(names) if _is_degree_name(name)]
    if len(filled) == 1:
        if named == filled:
            raise ValueError("the table has a column of degrees but none of values")
        _refuse_lost_values(table, rows)
        index = filled[0] if column is None else _position(column, names, filled[0] + 1)
        return np.array([table.number(row, index) for row in rows])
    # Geodesy calls the degree n. Further along, that may be a column of noise.
    if not named and next(filter(None, names), "").casefold() == "n":
        named = [next(i for i, name in enumerate(names) if name)]
    if not named and len(rows) == 1 and len(filled) > 2:
        raise ValueError(
            f"the only row of numbers, on line {rows[0].line}, has {len(filled)} cells; "
            "write one degree to a line, or head the column of degrees with 'l'"
        )
    at = named[0] if named else filled[0]
    if column is None:
        index = next((i for i in filled if i > at), max(i for i in filled if i != at))
        index = at + 1 if at + 1 < len(names) and names[at + 1] else index
    else:
        index = _position(column, names, max(len(row.cells) for row in rows))
    if index == at:
        raise ValueError(f"column={column!r} is the column of degrees; positions count from 0")
    if named:
        _refuse_lost_row(table, rows, at, index)
    degrees = _degrees(table, rows, at)
    values = np.zeros(degrees.max() + 1)
    values[degrees] = [table.number(row, index) for row in rows]
    return values


def _data_rows(table: TextTable) -> tuple[list[Row], list[int]]:
    """Return the rows between the titles and the notes, and which columns hold numbers."""
    rows = list(table.rows())
    if rows and rows[0].cells == ["", *map(str, range(len(rows[0].cells) - 1))]:
        del rows[0]  # pandas heads columns that have no names with their numbers
    patterns = [tuple(i for i, cell in enumerate(r.cells) if looks_numeric(cell)) for r in rows]
    # Among equals, the last wins: titles come first.
    common = Counter(pattern for pattern in reversed(patterns) if pattern).most_common(1)
    if not common:
        raise ValueError("there are no rows of numbers")
    filled = common[0][0]
    usual = rows[len(rows) - 1 - patterns[::-1].index(filled)].cells

    def is_data(row: Row, pattern: tuple[int, ...]) -> bool:
        lead = row.cells[filled[0]] if filled[0] < len(row.cells) else ""
        if lead and not looks_numeric(lead):
            return False
        if len(row.cells) > 1 and not any(re.match(r"\W*\d", cell) for cell in row.cells):
            return False
        if len(row.cells) > len(usual) and not set(filled) <= set(pattern):
            return False
        if len(filled) == 1 and len(row.cells) > len(usual) and len(pattern) < len(row.cells):
            return False
        return len(pattern) == len(row.cells) or 2 * len(set(pattern) & set(filled)) >= len(filled)

    found = [i for i, pair in enumerate(zip(rows, patterns, strict=True)) if is_data(*pair)]
    if not found:
        raise ValueError("there are no rows of numbers")
    rows = rows[found[0] : found[-1] + 1]
    # Without a separator to mark it, a missing cell would shift the others along.
    if table.separator is None or len(filled) == 1:
        for row in rows:
            if len(row.cells) != len(usual):
                raise ValueError(
                    f"line {row.line} has {len(row.cells)} cells, where the other rows have "
                    f"{len(usual)}: {table.lines[row.line - 1].strip()[:60]!r}"
                )
    return rows, list(filled)


def _refuse_lost_values(table: TextTable, rows: list[Row]) -> None:
    """Refuse what would shift the degrees of a lone column: they are its row numbers."""
    lines = [line.strip() for line in table.lines[: rows[-1].line]]
    above = [row for row in table.rows() if row.line < rows[0].line]
    start = above[-1].line if above else 0
    suspects = [number for number, line in enumerate(lines, 1) if number > start and line == '""']
    if len(above) > 1 and re.fullmatch(r"\S+", lines[above[-2].line - 1]):
        # Under the column's name, a line with a decimal number in it is a value gone wrong.
        suspects += [start] if re.search(r"\d[.,]\d", lines[start - 1]) else []
    if suspects:
        line = min(suspects)
        raise ValueError(f"line {line} has {lines[line - 1][:40]!r} where a number should be")


def _refuse_lost_row(table: TextTable, rows: list[Row], at: int, index: int) -> None:
    """Refuse a first row whose mistyped degree would make it pass for a title."""
    above = list(itertools.takewhile(lambda row: row.line < rows[0].line, table.rows()))
    cells = above[-1].cells if above else []
    alike = len(cells) == len(rows[0].cells) > max(at, index)
    if alike and not _is_degree_name(cells[at]) and re.fullmatch(r"-?\d+[.,]\d\S*", cells[index]):
        table.number(above[-1], at)


def _header(table: TextTable, rows: list[Row]) -> list[str]:
    """Return the columns' names from the lines above the data, or no names."""
    width = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    candidates = []
    for line in reversed(table.lines[: rows[0].line - 1]):
        text = line.strip(" ").lstrip(COMMENT_MARKS)
        unitless = re.sub(r"\s+(\[[^]]*\]|\([^)]*\))", "", text)
        for names in (split(text, table.separator), split(unitless, None), split(text, ",")):
            # CLASS numbers its names, as in 2:TT.
            names = [re.sub(r"^\d+:", "", name.lstrip(COMMENT_MARKS).strip()) for name in names]
            if len(names) == width - 1 and _has_row_labels(rows, names):
                names = ["", *names]
            if len(names) == width or (len(names) > width and table.separator is not None):
                candidates.append(names)
                break
    labelled = [names for names in candidates if any(map(_is_degree_name, names))]
    return (labelled or candidates or [[]])[0]


def _has_row_labels(rows: list[Row], names: list[str]) -> bool:
    """Tell whether the first column is a data frame's index, which has no name."""
    if len(names) < 2 or not _is_degree_name(names[0]):
        return False
    return all(len(row.cells) > 2 and "".join(row.cells[:2]).isdigit() for row in rows)


def _is_degree_name(name: str) -> bool:
    return bool(_DEGREE_NAME.fullmatch(name.casefold()))


def _position(column: str | int, names: list[str], width: int) -> int:
    if isinstance(column, int):
        if column >= width:
            raise ValueError(f"column={column} is past the last of {width} columns, counted from 0")
        return column
    wanted = re.sub(r"^\d+:", "", column.strip())
    for key in (str, str.casefold, lambda name: re.sub(r"\s*[\[(].*", "", name).casefold()):
        matches = [i for i, name in enumerate(names) if key(name) in (wanted, wanted.casefold())]
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise ValueError(f"columns {matches} are all called {column!r}; give a position")
    known = f"the columns are {', '.join(map(repr, names))}" if names else "there is no header"
    raise ValueError(f"no column is called {column!r}: {known}; a position from 0 works too")


def _degrees(table: TextTable, rows: list[Row], index: int) -> np.ndarray:
    advice = "a binned table needs interpolating onto every degree, then Spectrum.from_values"
    lines: dict[int, int] = {}
    for row in rows:
        degree = table.number(row, index)
        if not degree.is_integer():
            raise ValueError(f"line {row.line} has l = {degree:g}, not a whole number; {advice}")
        if not 0 <= degree <= _MAX_DEGREE:
            raise ValueError(f"line {row.line} has l = {degree:g}, outside 0 to {_MAX_DEGREE:,}")
        if lines.setdefault(int(degree), row.line) != row.line:
            raise ValueError(f"l = {degree:g} is on both line {lines[int(degree)]} and {row.line}")
    degrees = np.array(list(lines))
    ordered = np.sort(degrees)
    gaps = np.flatnonzero(np.diff(ordered) > 1)
    if gaps.size:
        before, after = ordered[gaps[0] : gaps[0] + 2]
        missing = f"{before + 1}" + (f" to {after - 1}" if after > before + 2 else "")
        raise ValueError(
            f"l has {gaps.size} gap(s): it first jumps from {before} to {after} on line "
            f"{lines[after]}, and so lacks l = {missing}; {advice}"
        )
    return degrees


def _without_negatives(values: np.ndarray, negative: str) -> np.ndarray:
    bad = np.flatnonzero(values < 0)
    if bad.size and negative == "raise":
        raise ValueError(
            f"{bad.size} value(s) are negative, the first at l = {bad[0]} ({values[bad[0]]:g}), "
            "and a variance cannot be; pass negative='clip' to set them to zero"
        )
    return np.maximum(values, 0.0)


def _from_dl(values: np.ndarray) -> np.ndarray:
    if values[0] != 0:
        raise ValueError(
            f"D_l = l(l+1) C_l / 2π is zero at l = 0, but the table has {values[0]:g} there; "
            "add a column of degrees if it starts later, or pass convention='Cl'"
        )
    degrees = np.arange(values.size, dtype=np.float64)
    return 2 * np.pi * values / np.maximum(degrees * (degrees + 1), 1)
