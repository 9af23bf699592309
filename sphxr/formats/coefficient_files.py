"""`read_coeffs`: telling the formats apart, and reading SHTOOLS text and .shc files.

SHTOOLS text has rows of "l m C S", real or complex, with or without their errors.

Geomagnetic .shc files are Schmidt-normalised. The first row is "nmin nmax epochs spline-order
step ...", the second lists the epochs as decimal years, and each other is "n m values", with a
negative m for h.

pyshtools has readers too, but they skip some rows without an error, and fetch any name that looks
like a URL. The tests compare the two on files that both read.
"""

from __future__ import annotations

import cmath
import contextlib
import datetime
import itertools
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from sphxr.core import checks, limits
from sphxr.formats.gravity import decimal_year, first_grace_row, is_icgem, read_grace, read_icgem
from sphxr.formats.normalization import check_convention, from_cilm, labelled
from sphxr.formats.terms import Contents, Terms, degree_and_order, standard_error
from sphxr.formats.text import Row, TextTable, lines_of, looks_numeric

MAX_BYTES = 2**30

_COLUMNS = {
    **dict.fromkeys(("l", "n", "degree"), "l"),
    **dict.fromkeys(("m", "order"), "m"),
    **dict.fromkeys(("c", "clm", "cnm", "cos"), "C"),
    **dict.fromkeys(("s", "slm", "snm", "sin"), "S"),
    **dict.fromkeys(("sigmac", "sigma_c", "sigc", "errc", "c_error"), "σC"),
    **dict.fromkeys(("sigmas", "sigma_s", "sigs", "errs", "s_error"), "σS"),
}


def read_coeffs(
    path: str | os.PathLike[str],
    *,
    normalization: str | None = None,
    csphase: int | None = None,
    epoch: str | float | datetime.date | np.datetime64 | None = None,
    errors: bool = False,
) -> xr.DataArray:
    """Read spherical harmonic coefficients from an ICGEM, GRACE, SHTOOLS or .shc text file.

    They are converted to the orthonormal basis, so that ``to_grid`` and ``at`` give the
    values of the file's series, Σ (C cos mφ + S sin mφ) P_lm(sin lat), in the file's units.

    Parameters
    ----------
    path : str or path
        A local file, which may be gzipped or zipped. Its content tells the format.
    normalization : {"4pi", "ortho", "schmidt", "unnorm"}, optional
        That of the file, where it does not state one. The default is "4pi".
    csphase : {1, -1}, optional
        -1 if a SHTOOLS file includes the Condon-Shortley phase. The default is 1.
    epoch : date, str or float, optional
        The date or decimal year at which to evaluate a time-variable gravity model, which is
        refused without it.
    errors : bool
        Give the coefficients' standard errors in place of their values. Their squares are
        variances that `gaussian_field` can draw from.

    Returns
    -------
    DataArray
        Coefficients over ``(l, m)``, or ``(time, l, m)`` from a .shc file, with its epochs as
        decimal years. A GRACE solution has the middle of its period as a scalar ``time``.
        A model's name, radius and GM, or the ``header`` of SHTOOLS text, are attributes.

    Notes
    -----
    No row is dropped: an unknown key, a repeated term or a bad number is refused, with its line.
    So is a convention that contradicts the file. Terms that are not listed are zero, and a file
    that looks cut short warns. SHTOOLS text may be complex, may have rows of ``l m value`` with
    m < 0 for sines, and may reorder its columns by a row of names such as ``m,l,C,S``.
    The text is decoded as for `read_spectrum`, and may be up to 1 GiB after unpacking.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import sphxr as sx
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "dipole.txt")
    ...     _ = path.write_text("0 0 5.0 0.0\\n1 0 2.0 0.0\\n1 1 0.0 0.0\\n")
    ...     coeffs = sx.read_coeffs(path, normalization="schmidt")
    >>> round(coeffs.sphere.at(90, 0).item(), 12)
    7.0
    """
    given = ("4pi" if normalization is None else normalization, 1 if csphase is None else csphase)
    check_convention(*given)
    errors = checks.flag("errors", errors)
    year = None if epoch is None else decimal_year(epoch)
    with lines_of(path, MAX_BYTES) as lines:
        is_named_shc = ".shc" in map(str.lower, Path(os.fsdecode(path)).suffixes[-2:])
        contents = _read(lines, is_named_shc, year, errors)
        for name, asked in (("normalization", normalization), ("csphase", csphase)):
            stated = getattr(contents, name)
            if None not in (asked, stated) and asked != stated:
                raise ValueError(f"the format fixes {name}={stated!r}, but got {asked!r}")
        values = from_cilm(contents.cilm, contents.normalization or given[0], given[1])
        if errors and not values.any():
            raise ValueError("all its standard errors are zero, so it states none")
    table = labelled(abs(values) if errors else values, *["time"] * (values.ndim - 2))
    return table.assign_coords(contents.coords).assign_attrs(contents.attrs)


def _read(lines: list[str], is_named_shc: bool, year: float | None, errors: bool) -> Contents:
    if (first := first_grace_row(lines)) is not None:
        return read_grace(lines, first, year, errors)
    table = TextTable(lines)
    if is_icgem(table):
        return read_icgem(table, year, errors)
    if year is not None:
        raise ValueError(
            "epoch= is for gravity models; for a .shc file, select or interpolate along time"
        )
    if not (is_shc(table) or is_named_shc):
        return read_shtools(table, errors)
    if errors:
        raise ValueError("a .shc file gives no standard errors; read it without errors=True")
    return read_shc(table)


def read_shtools(table: TextTable, errors: bool) -> Contents:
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
    terms = Terms()
    for row in itertools.chain([first], rows):
        l, m = degree_and_order(table, row, 0, signed)
        if signed and len(row.cells) != 3:
            raise ValueError(f"line {row.line} has {len(row.cells)} cells, not 'l m value'")
        terms.add(row.line, l, m, read(table, row, column))
        if m and not signed:
            terms.add(row.line, l, -m, read(table, row, column + 1))
    return Contents(terms.gathered(), attrs={"header": "\n".join(header)} if header else {})


def _rows_in_order(table: TextTable) -> Iterator[Row]:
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


def _is_term(table: TextTable, row: Row, plain_degrees: bool) -> bool:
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


def _value(table: TextTable, row: Row, index: int) -> complex:
    if index < len(row.cells) and "j" in row.cells[index]:
        with contextlib.suppress(ValueError):
            if cmath.isfinite(value := complex(row.cells[index])):
                return value
    return table.number(row, index)


def is_shc(table: TextTable) -> bool:
    """Tell whether the first rows count and list the epochs, as in a .shc file."""
    rows = [row.cells for row in itertools.islice(_after_titles(table), 3)]
    if len(rows) < 3 or len(rows[0]) < 5:
        return False
    return rows[0][2] == str(len(rows[1])) and len(rows[2]) == len(rows[1]) + 2


def read_shc(table: TextTable) -> Contents:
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
    terms, last = Terms(), (0, 0)
    for row in rows:
        l, m = degree_and_order(table, row, 0, signed=True)
        if len(row.cells) != count + 2:
            raise ValueError(f"line {row.line} has {len(row.cells) - 2} values for {count} epochs")
        # Some writers mark h only by repeating the order of the g above it.
        last = (l, -m) if m > 0 and last == (l, m) else (l, m)
        terms.add(row.line, *last, [table.number(row, index) for index in range(2, count + 2)])
    time = ("time", epochs, {"long_name": "epoch", "units": "year"})
    return Contents(terms.gathered(lmax), "schmidt", 1, coords={"time": time})


def _after_titles(table: TextTable) -> Iterator[Row]:
    return itertools.dropwhile(lambda row: not all(map(looks_numeric, row.cells)), table.rows())
