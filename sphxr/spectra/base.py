"""The base class of spectra."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from sphxr.core import checks
from sphxr.core.reprs import dataclass_repr
from sphxr.spectra.tails import Floats

Weight = Callable[[Floats], Floats]


class Spectrum(ABC):
    """An angular power spectrum: the variance A_l of each coefficient of degree l."""

    standard_errors: dict[str, float] | None = None

    @abstractmethod
    def _values(self, l: Floats, dimension: int) -> Floats:
        """Return A_l for a contiguous 1-D float array, unchecked."""

    @abstractmethod
    def _decay(self, dimension: int = 2) -> float:
        """Return α in A_l ~ l^-α: inf if faster than any power, an estimate for a table."""

    @property
    def _lmax(self) -> int | None:
        """The last degree of a table."""
        return None

    def __repr__(self) -> str:
        return dataclass_repr(self)

    def __call__(self, l: Any, dimension: int = 2) -> Any:
        """Return A_l on the sphere of that dimension, in the shape and labels of `l`."""
        dimension = checks.integer("dimension", dimension, 1)
        degrees = real_array("l", l)
        if (bad := ~(np.isfinite(degrees) & (degrees >= 0))).any():
            raise ValueError(f"l must be finite and not negative, but got {degrees[bad][0]:g}")
        # NumPy rounds scalars and strided arrays differently, so all take one path.
        flat = degrees.flatten()
        with np.errstate(all="ignore"):
            values = self._values(flat, dimension)
        check_values(flat, values)
        return shaped_like(l, values.reshape(degrees.shape), "spectrum")

    @staticmethod
    def from_values(values: Any) -> Spectrum:
        """Make a spectrum from a table."""
        from sphxr.spectra.given import Table

        return Table(values)


def real_array(name: str, value: Any) -> Floats:
    """Return a float64 copy of real numbers, with NaN where they are masked."""
    array = np.ma.asarray(value.values if isinstance(value, xr.DataArray) else value)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be real numbers, but got {checks.describe(value)}")
    return np.array(array.astype(np.float64).filled(np.nan))


def check_values(l: Floats, values: Floats) -> None:
    """Refuse variances that are negative or not finite, naming the first such degree."""
    (bad,) = np.nonzero(~(np.isfinite(values) & (values >= 0)))
    if bad.size:
        first = bad[l[bad].argmin()]
        fault = "negative" if np.isfinite(values[first]) else "not finite"
        raise ValueError(
            f"the spectrum is {fault} at l = {l[first]:.15g} ({values[first]:g}); "
            "it holds variances, which must be finite and at least 0"
        )


def shaped_like(argument: Any, values: Floats, name: str) -> Any:
    """Return `values` as a scalar, an array or a DataArray, whichever `argument` is."""
    if isinstance(argument, xr.DataArray):
        return xr.DataArray(values, argument.coords, argument.dims, name)
    return values[()]
