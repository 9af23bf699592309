"""Spectra that users give as functions, and the conversion of any argument."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sphxr.core import Floats, checks
from sphxr.core.reprs import short
from sphxr.core.sphere import area, multiplicity
from sphxr.spectra import covariance
from sphxr.spectra.arrays import check_values, real_array
from sphxr.spectra.base import Spectrum, Table, Weight
from sphxr.spectra.tails import tail_sum, window

_FAR = 1e15  # further out, floats no longer tell even degrees from odd ones


class Joint:
    """The base of `JointSpectrum`, by which it is refused where one spectrum is needed."""


def as_spectrum(spectrum: Any) -> Spectrum:
    """Return a spectrum, a 1-D array, a DataArray over l or a function as a `Spectrum`."""
    if isinstance(spectrum, Spectrum):
        return spectrum
    if isinstance(spectrum, Joint):
        raise TypeError(
            "a JointSpectrum serves gaussian_field, lognormal_field, red_noise, and Wiener in "
            "evolve and path, but here one field's spectrum is needed; take it from the diagonal, "
            "as in joint.matrix.sel(level=500, other=500)"
        )
    if isinstance(spectrum, type):
        raise TypeError(
            f"the spectrum is the class {spectrum.__name__} itself; "
            "call it with its parameters, as in PowerLaw(3)"
        )
    return Function(spectrum) if callable(spectrum) else Table(spectrum)


def variances(spectrum: Any, lmax: int, dimension: int = 2) -> Floats:
    """Return A_0 .. A_lmax to draw fields from, checked, in a new array."""
    spectrum, lmax = as_spectrum(spectrum), checks.integer("lmax", lmax)
    spectrum._check_drawn(lmax, dimension)
    return spectrum(np.arange(lmax + 1), dimension)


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
