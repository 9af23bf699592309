"""Spectra in general and as tables, with the quantities that follow from A_l."""

from __future__ import annotations

import bisect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sphxr.core import Floats, checks
from sphxr.core.reprs import dataclass_repr
from sphxr.core.sphere import area, multiplicity
from sphxr.spectra import covariance
from sphxr.spectra.arrays import check_values, read_table, real_array, shaped_like
from sphxr.spectra.from_covariance import spectrum_of
from sphxr.spectra.regularity import Regularity, regularity_of
from sphxr.spectra.tails import tail_sum, window

Weight = Callable[[Floats], Floats]

_MAX_TERMS = 10**7
_MAX_TAIL_START = 10**15


class Spectrum(ABC):
    """An angular power spectrum: the variance A_l of each coefficient of degree l.

    ``spectrum(l, dimension=2)`` gives A_l, in the square of the field's units. Make one
    with `PowerLaw`, `Matern`, `SquaredExponential`, `from_values` or `from_covariance`.
    Below, h(l) is the number of harmonics of degree l on S^n: 2l + 1 on S².

    Attributes
    ----------
    standard_errors : dict or None
        By parameter name, for a spectrum from ``fit_spectrum`` or ``fit_stations``.
    mean, error, log_likelihood : float or None
        For a spectrum from ``fit_stations``: the field's constant mean, the standard deviation
        of a measurement, and the logarithm of the observations' density under the fit.

    Examples
    --------
    >>> import sphxr as sx
    >>> sx.PowerLaw(2)([0, 1])
    array([1.  , 0.25])
    """

    standard_errors: dict[str, float] | None = None
    mean: float | None = None
    error: float | None = None
    log_likelihood: float | None = None

    _estimated = False  # whether `_decay` is fitted
    _split = 2048  # the degrees of a covariance that are summed one by one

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
        """Make a spectrum from a table, whose series ends at its last entry.

        Parameters
        ----------
        values : array_like or DataArray
            A_l from l = 0, or over the dim ``l``, such as the result of ``power_spectrum()``.

        Examples
        --------
        >>> import sphxr as sx
        >>> sx.Spectrum.from_values([4, 2, 1])
        Spectrum.from_values(<l = 0..2>)
        """
        return Table(values)

    @staticmethod
    def from_covariance(k: Callable[[Any], Any], lmax: int, dimension: int = 2) -> Spectrum:
        """Make a table from a covariance: on S², A_l = 2π ∫ k(θ) P_l(cos θ) sin θ dθ.

        Parameters
        ----------
        k : callable
            The covariance at the distance ``theta``, in radians. It may have a cusp at 0
            and kinks elsewhere. One that is not positive definite is refused.
        lmax : int
            The last degree of the table.
        dimension : int
            The table belongs to this sphere: pass the same `dimension` wherever it is used.

        Examples
        --------
        >>> import numpy as np, sphxr as sx
        >>> spectrum = sx.Spectrum.from_covariance(lambda theta: np.exp(-theta / 0.1), 255)
        >>> print(f"{spectrum(0):.6f}")
        0.062210
        """
        return Spectrum.from_values(spectrum_of(k, lmax, dimension))

    def covariance(self, theta: Any, lmax: int | None = None, dimension: int = 2) -> Any:
        """Return the covariance: on S², k(θ) = Σ A_l (2l + 1) / 4π · P_l(cos θ).

        Parameters
        ----------
        theta : float, array_like or DataArray
            The distance on the unit sphere, in radians.
        lmax : int, optional
            The last degree. By default the whole series, whose variance must be finite.
        dimension : int
            The n of S^n.

        Examples
        --------
        >>> import sphxr as sx
        >>> sx.Matern(0.5, 0.1).covariance([0, 0.1, 0.2]).round(3)
        array([1.   , 0.369, 0.136])
        """
        dimension = checks.integer("dimension", dimension, 1)
        given = real_array("theta", theta)
        angles = np.abs(given.ravel())
        if (bad := angles > 2 * np.pi * (1 + 1e-6)).any():
            raise ValueError(
                f"theta is a distance on the unit sphere in radians, but got {angles[bad][0]:g}; "
                "convert degrees with np.deg2rad, or divide a length by the radius"
            )
        angles = np.minimum(angles, np.abs(2 * np.pi - angles))
        lmax = self._lmax if lmax is None else _degree(lmax, _MAX_TERMS)
        variance = self.pointwise_variance(lmax, dimension)
        if lmax is None:
            l = np.arange(self._split, dtype=np.float64)
            low = self(l, dimension) * window(l / self._split)
            values = covariance.truncated(low, angles, dimension)
            values += self._high_degrees(angles, dimension)
        else:
            values = covariance.truncated(self(np.arange(lmax + 1), dimension), angles, dimension)
        values[angles == 0] = variance
        values[np.isnan(angles)] = np.nan
        return shaped_like(theta, values.reshape(given.shape), "covariance")

    def pointwise_variance(self, lmax: int | None = None, dimension: int = 2) -> float:
        """Return the variance at a point, Σ h(l) A_l divided by the sphere's area.

        The sum runs to `lmax`, by default over the whole series; one that diverges is a
        ``ValueError``.

        Examples
        --------
        >>> import sphxr as sx
        >>> round(sx.PowerLaw(3).pointwise_variance(), 6)
        0.166143
        """
        dimension = checks.integer("dimension", dimension, 1)
        if lmax is None:
            return self._finite_tail(-1, dimension) / area(dimension)
        return self._sum(0, _degree(lmax, _MAX_TERMS), dimension) / area(dimension)

    def truncation_error(self, lmax: Any, dimension: int = 2) -> Any:
        """Return the root-mean-square L² norm of the degrees past `lmax`: √(Σ h(l) A_l).

        The norm is that of the unit sphere, in the field's units: divide by √(4π) for the
        error at a point of S². `lmax` may be an array. A divergent series is a ``ValueError``.

        Examples
        --------
        >>> import sphxr as sx
        >>> sx.PowerLaw(5).truncation_error([16, 64]).round(5)
        array([0.01102, 0.00154])
        """
        dimension = checks.integer("dimension", dimension, 1)
        degrees = [_degree(value, _MAX_TAIL_START) for value in np.ravel(lmax).tolist()]
        if self._lmax is not None and max(degrees, default=0) > self._lmax:
            self([self._lmax + 1, max(degrees)])  # raises: the table is too short
        errors = np.sqrt([self._finite_tail(degree, dimension) for degree in degrees])
        return shaped_like(lmax, errors.reshape(np.shape(lmax)), "truncation_error")

    def lmax_for(self, tolerance: float, dimension: int = 2) -> int:
        """Return the smallest lmax whose `truncation_error` is at most `tolerance`.

        Examples
        --------
        >>> import sphxr as sx
        >>> sx.PowerLaw(5).lmax_for(1e-3)
        86
        """
        tolerance = checks.positive("tolerance", tolerance)
        dimension = checks.integer("dimension", dimension, 1)

        def enough(lmax: int) -> bool:
            return math.sqrt(self._finite_tail(lmax, dimension)) <= tolerance

        upper = 1
        while not enough(upper):
            if upper == _MAX_TAIL_START:
                raise ValueError(
                    f"{self!r} decays so slowly that the error at lmax={upper:.0e} is still "
                    f"{self.truncation_error(upper, dimension):.3g}; ask for a larger tolerance"
                )
            upper *= 10
        return bisect.bisect_left(range(upper), True, key=enough)

    def regularity(self, dimension: int = 2) -> Regularity:
        """Return how smooth samples are, as ``.holder``, ``.derivatives`` and ``.sobolev``.

        If A_l decays like l^-α, samples on S^n are C^γ and in H^γ for every γ < (α - n)/2.
        For a table α is fitted to the upper half of the degrees, and for a function it is
        measured far out; ``.estimated`` is then true.

        Examples
        --------
        >>> import sphxr as sx
        >>> sx.PowerLaw(5).regularity()
        Regularity(holder=1.5, derivatives=1, sobolev=1.5)
        """
        dimension = checks.integer("dimension", dimension, 1)
        return regularity_of(self._excess(dimension), self._estimated)

    @abstractmethod
    def _values(self, l: Floats, dimension: int) -> Floats:
        """Return A_l for a contiguous 1-D float array, unchecked."""

    @abstractmethod
    def _decay(self, dimension: int = 2) -> float:
        """Return α in A_l ~ l^-α: inf if faster than any power; see also `_estimated`."""

    @property
    def _lmax(self) -> int | None:
        """The last degree of a table."""
        return None

    def _check_drawn(self, lmax: int, dimension: int) -> None:  # noqa: B027
        """Warn if fields drawn up to `lmax` will not be what the parameters state."""

    def _excess(self, dimension: int) -> float:
        """Return α - n, which is positive if the variance is finite."""
        return self._decay(dimension) - dimension

    def _knee(self) -> float:
        """Return about the degree at which the final decay sets in."""
        return 1.0

    def _terms(self, l: Floats, dimension: int) -> Floats:
        """Return h(l) A_l as a smooth function of a real l."""
        return multiplicity(l, dimension) * self._values(l, dimension)

    def _sum(self, first: int, last: int, dimension: int, weight: Weight | None = None) -> float:
        """Return Σ h(l) A_l weight(l) from `first` to `last`, both included."""
        l = np.arange(first, last + 1, dtype=np.float64)
        terms = multiplicity(l, dimension) * self(l, dimension)
        return float(np.sum(terms * weight(l) if weight and l.size else terms))

    def _tail(self, lmax: int, dimension: int = 2, weight: Weight | None = None) -> float:
        """Return Σ h(l) A_l weight(l) over l > lmax, or inf; `weight` is smooth in a real l."""
        far = 1e18 * self._knee()
        if weight is not None:
            return tail_sum(lambda l: self._terms(l, dimension) * weight(l), lmax, far=far)
        excess = self._excess(dimension)
        return tail_sum(lambda l: self._terms(l, dimension), lmax, excess=excess, far=far)

    def _finite_tail(self, lmax: int, dimension: int) -> float:
        total = self._tail(lmax, dimension)
        if total == math.inf:
            raise ValueError(
                f"the variance of {self!r} diverges on S^{dimension}: A_l must decay faster "
                f"than l^-{dimension}; only the field truncated at some lmax has a finite one"
            )
        return total

    def _high_degrees(self, theta: Floats, dimension: int) -> Floats:
        """Return the part of the covariance that the window at `_split` leaves out."""
        return covariance.high_degrees(
            lambda l: self._terms(l, dimension), self._split, theta, dimension
        )


def _degree(lmax: Any, limit: int) -> int:
    if (degree := checks.integer("lmax", lmax)) > limit:
        raise ValueError(f"lmax={degree:,} is past the limit of {limit:,} for this sum")
    return degree


@dataclass(frozen=True, repr=False, init=False)
class Table(Spectrum):
    """A spectrum listed from l = 0. Its series ends at the last entry."""

    # As bytes the table is immutable, hashable, and compared by value.
    _data: bytes

    _estimated = True

    def __init__(self, values: Any) -> None:
        table = values._table if isinstance(values, Table) else read_table(values)
        object.__setattr__(self, "_data", table.astype("<f8").tobytes())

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
