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
from sphxr.core.sphere import area, multiplicity
from sphxr.spectra import covariance
from sphxr.spectra.base import Spectrum, Weight, check_values, real_array
from sphxr.spectra.tails import Floats, tail_sum, window

_FAR = 1e15  # further out, floats no longer tell even degrees from odd ones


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

    _estimated = True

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

    def _tail(self, lmax: int, dimension: int = 2, weight: Weight | None = None) -> float:
        return self._sum(lmax + 1, self._lmax, dimension, weight)

    def _decay(self, dimension: int = 2) -> float:
        if self._lmax < 8:
            raise ValueError(
                f"the table ends at l = {self._lmax}, too soon to fit its tail; it must reach l = 8"
            )
        l = np.arange(self._lmax // 2, self._lmax + 1)
        l = l[self._table[l] > 0]
        if l.size < 3:
            return math.inf
        return -float(np.polyfit(np.log(l + (dimension - 1) / 2), np.log(self._table[l]), 1)[0])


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

    _estimated = True
    _split = 2**17  # it may have a cut-off or peaks at any degree that can be simulated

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

    def _of_parity(self, l: Floats, parity: int, dimension: int) -> Floats:
        """Interpolate between even or odd degrees: a function may mean nothing in between."""
        below = np.maximum(2 * np.floor((l - parity) / 2), 0) + parity
        low, high = self._values(below, dimension), self._values(below + 2, dimension)
        check_values(below[low < 0], low[low < 0])
        return multiplicity(l, dimension) * (low + (high - low) * (l - below) / 2)

    def _terms(self, l: Floats, dimension: int) -> Floats:
        return (self._of_parity(l, 0, dimension) + self._of_parity(l, 1, dimension)) / 2

    def _high_degrees(self, theta: Floats, dimension: int) -> Floats:
        def alternating(l: Floats) -> Floats:
            return (self._of_parity(l, 0, dimension) - self._of_parity(l, 1, dimension)) / 2

        antipodal = covariance.high_degrees(alternating, self._split, np.pi - theta, dimension)
        if (theta == np.pi).any():
            excess = self._excess(dimension)
            antipodal[theta == np.pi] = tail_sum(
                lambda l: alternating(l) * window(1 - l / self._split), 0, excess=excess, far=_FAR
            ) / area(dimension)
        return super()._high_degrees(theta, dimension) + antipodal

    def _tail(self, lmax: int, dimension: int = 2, weight: Weight | None = None) -> float:
        # Fade from the values themselves to their smooth part, so that what alternates cancels.
        last, width = max(lmax, self._split), 64

        def weigh(l: Floats) -> Floats:
            return weight(l) if weight else np.ones_like(l)

        def fading(l: Floats) -> Floats:
            return weigh(l) * window((l - last) / width)

        def smooth(l: Floats) -> Floats:
            return self._terms(l, dimension) * weigh(l) * window(1 - (l - last) / width)

        head = self._sum(lmax + 1, last + width, dimension, fading)
        return head + tail_sum(smooth, last, far=_FAR)

    def _decay(self, dimension: int = 2) -> float:
        # The furthest pair of degrees at which the function has not underflowed.
        l = np.array([1e6, 2e6, 1e9, 2e9, 1e12, 2e12])
        with np.errstate(all="ignore"):
            pairs = (self._terms(l, dimension) / multiplicity(l, dimension)).reshape(-1, 2)
        pairs = pairs[(np.isfinite(pairs) & (pairs > 1e-300)).all(axis=1)]
        if not pairs.size:
            return -math.inf if self._tail(0, dimension) == math.inf else math.inf
        return round(math.log2(pairs[-1, 0] / pairs[-1, 1]), 8)
