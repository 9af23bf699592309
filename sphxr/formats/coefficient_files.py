"""`read_coeffs`: telling the formats apart, and converting their conventions."""

from __future__ import annotations

import os
from typing import Any

import xarray as xr

from sphxr.core import checks
from sphxr.formats.cells import Table
from sphxr.formats.epochs import decimal_year
from sphxr.formats.grace import first_grace_row, read_grace
from sphxr.formats.icgem import is_icgem, read_icgem
from sphxr.formats.normalization import check_convention, from_cilm, labelled
from sphxr.formats.shc import is_shc, read_shc
from sphxr.formats.shtools import read_shtools
from sphxr.formats.terms import Series
from sphxr.formats.text import local_path, read_lines

MAX_BYTES = 2**30


def read_coeffs(
    path: str | os.PathLike[str],
    *,
    normalization: str | None = None,
    csphase: int | None = None,
    epoch: Any = None,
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
    file = local_path(path)
    try:
        is_named_shc = ".shc" in map(str.lower, file.suffixes[-2:])
        series = _read(read_lines(file, MAX_BYTES), is_named_shc, year, errors)
        for name, asked in (("normalization", normalization), ("csphase", csphase)):
            stated = getattr(series, name)
            if None not in (asked, stated) and asked != stated:
                raise ValueError(f"the format fixes {name}={stated!r}, but got {asked!r}")
        values = from_cilm(series.cilm, series.normalization or given[0], given[1])
        if errors and not values.any():
            raise ValueError("all its standard errors are zero, so it states none")
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from None
    if series.epochs is not None:
        time = ("time", series.epochs, {"long_name": "epoch", "units": "year"})
        return labelled(values, "time").assign_coords(time=time).assign_attrs(series.attrs)
    table = labelled(abs(values) if errors else values).assign_attrs(series.attrs)
    return table if series.date is None else table.assign_coords(time=series.date)


def _read(lines: list[str], is_named_shc: bool, year: float | None, errors: bool) -> Series:
    if (first := first_grace_row(lines)) is not None:
        return read_grace(lines, first, year, errors)
    table = Table(lines)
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
