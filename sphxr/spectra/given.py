"""Spectra that users give as tables or functions, and the conversion of any argument."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sphxr.core import checks
from sphxr.core.reprs import short
from sphxr.spectra.base import Spectrum, check_values, real_array
from sphxr.spectra.tails import Floats


def as_spectrum(spectrum: Any) -> Spectrum:
    """Return a spectrum, a 1-D array, a DataArray over l or a function as a `Spectrum`."""
    if isinstance(spectrum, Spectrum):
        return spectrum
    if isinstance(spectrum, type):
        raise TypeError(
            f"the spectrum is the class {spectrum.__name__} itself; "
            "call it with its parameters, as in PowerLaw(3)"
        )
    return Function(spectrum) if callable(spectrum) else Table(spectrum)


def variances(spectrum: Any, lmax: int, dimension: int = 2) -> Floats:
    """Return A_0 .. A_lmax, checked, in a new array."""
    return as_spectrum(spectrum)(np.arange(checks.integer("lmax", lmax) + 1), dimension)


@dataclass(frozen=True, repr=False, init=False)
class Table(Spectrum):
    """A spectrum listed from l = 0. Its series ends at the last entry."""

    # As bytes the table is immutable, hashable, and compared by value.
    _data: bytes

    def __init__(self, values: Any) -> None:
        object.__setattr__(self, "_data", _read_table(values).astype("<f8").tobytes())

    def __repr__(self) -> str:
        return f"Spectrum.from_values(<l = 0..{self._lmax}>)"

    @property
    def _table(self) -> Floats:
        return np.frombuffer(self._data, "<f8")

    @property
    def _lmax(self) -> int:
        return self._table.size - 1

    def _values(self, l: Floats, dimension: int) -> Floats:
        if (fractional := l != np.floor(l)).any():
            raise ValueError(f"a table has whole degrees only, but got l = {l[fractional][0]:g}")
        if (beyond := l > self._lmax).any():
            raise ValueError(
                f"the spectrum is too short: it has no value at l = {l[beyond].min():.15g}, and "
                f"is needed up to l = {l.max():.15g}; use lmax={self._lmax} or less, "
                "or extend the table"
            )
        return self._table[l.astype(np.intp)]

    def _decay(self, dimension: int = 2) -> float:
        return math.nan


def _read_table(values: Any) -> Floats:
    if isinstance(values, Table):
        return values._table
    if hasattr(values, "to_xarray"):  # a pandas Series, whose index must not be ignored
        values = values.to_xarray()
    if isinstance(values, xr.Dataset | str) or np.ndim(values) == 0:
        raise TypeError(
            "a spectrum must be a model such as PowerLaw(3), a 1-D array from l = 0, a "
            f"DataArray over l or a function of l, but got {checks.describe(values)}"
        )
    if isinstance(values, xr.DataArray):
        values = _by_degree(values)
    table = real_array("a spectrum", values)
    if table.ndim != 1 or table.size == 0:
        raise ValueError(f"a spectrum must be 1-D and start at l = 0, but has shape {table.shape}")
    check_values(np.arange(table.size, dtype=np.float64), table)
    return table


def _by_degree(values: xr.DataArray) -> xr.DataArray:
    """Return a labelled table in the order l = 0, 1, 2, ..."""
    if "l" in values.dims:
        values = values.squeeze([d for d in values.dims if d != "l" and values.sizes[d] == 1])
    if values.ndim != 1:
        advice = "take .sphere.power_spectrum()" if "m" in values.dims else "select or average"
        raise ValueError(
            f"a spectrum must have the one dim 'l', but has {values.dims}; {advice} first"
        )
    labels = values["l"] if "l" in values.coords and values["l"].ndim else values[values.dims[0]]
    degrees = real_array(f"the coordinate {labels.name!r} of a spectrum", labels)
    order = np.argsort(degrees)
    (wrong,) = np.nonzero(degrees[order] != np.arange(degrees.size))
    if wrong.size:
        raise ValueError(
            f"a spectrum needs every degree once from l = 0, but along {labels.name!r} it has "
            f"{degrees[order[wrong[0]]]:g} in place of l = {wrong[0]}; missing degrees can be "
            "set to zero with .reindex(l=range(lmax + 1), fill_value=0)"
        )
    return values[order]


@dataclass(frozen=True, repr=False)
class Function(Spectrum):
    """A spectrum given as a function of l, vectorised or not."""

    _function: Callable[..., Any]

    def __repr__(self) -> str:
        return short(self._function)

    def _values(self, l: Floats, dimension: int) -> Floats:
        try:
            # Floats, because NumPy refuses negative powers of integers.
            found = self._function(l.copy())
        except (TypeError, ValueError, IndexError, KeyError, AttributeError):
            found = [self._at(degree) for degree in l.tolist()]
        values = np.asarray(found)
        values = real_array("a spectrum", values * 1 if values.dtype == bool else found)
        if values.shape not in ((), l.shape):
            raise ValueError(
                f"a spectrum function must give one value per degree, but gave shape "
                f"{values.shape} for {l.size} degrees"
            )
        return np.broadcast_to(values, l.shape).copy()

    def _at(self, degree: float) -> Any:
        try:
            value = self._function(int(degree) if degree.is_integer() else degree)
        except (ZeroDivisionError, OverflowError):
            return math.inf
        except (ValueError, LookupError) as error:
            raise ValueError(f"the spectrum has no value at l = {degree:.15g}: {error}") from error
        return float(value) if isinstance(value, int) else value

    def _decay(self, dimension: int = 2) -> float:
        return math.nan
