"""Spectra in general, as tables and as functions, with the quantities that follow from A_l."""

from __future__ import annotations

import bisect
import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sphxr.core import Floats, checks
from sphxr.core.reprs import dataclass_repr, fit_table, short
from sphxr.core.sphere import area, multiplicity
from sphxr.spectra import covariance
from sphxr.spectra.arrays import check_values, read_table, real_array, shaped_like
from sphxr.spectra.tails import Weight, tail_sum, window

Summands = tuple[tuple[float, "Spectrum"], ...]
"""Spectra, each with its factor."""

_FAR = 1e15  # further out, floats no longer tell even degrees from odd ones
_MAX_TERMS = 10**7
_MAX_TAIL_START = 10**15


class Spectrum(ABC):
    """An angular power spectrum: the variance A_l of each coefficient of degree l.

    ``spectrum(l, dimension=2)`` gives A_l, in the square of the field's units. Make one
    with `PowerLaw`, `Matern`, `SquaredExponential`, `from_values` or `from_covariance`.
    The sum of two spectra is that of the sum of independent fields, and a spectrum may be
    scaled by a number. In a sum, a table adds nothing past its last degree.
    Below, h(l) is the number of harmonics of degree l on S^n: 2l + 1 on S².

    Attributes
    ----------
    standard_errors : dict or None
        By parameter name, for a spectrum from ``fit_spectrum`` or ``fit_stations``.
    mean : float or None
        The field's constant mean, for a spectrum from ``fit_stations``.
    error : float or None
        From the same fit, the standard deviation of a measurement.
    log_likelihood : float or None
        From the same fit, the logarithm of the observations' density.

    Examples
    --------
    >>> import sphxr as sx
    >>> sx.PowerLaw(2)([0, 1])
    array([1.  , 0.25])
    >>> 2 * sx.PowerLaw(2) + sx.Matern(1.5, 0.1)
    2 * PowerLaw(alpha=2) + Matern(nu=1.5, length_scale=0.1)
    """

    standard_errors: dict[str, float] | None = None
    mean: float | None = None
    error: float | None = None
    log_likelihood: float | None = None

    _estimated = False  # whether `_decay` is fitted
    _split = 2048  # the degrees of a covariance that are summed one by one

    def __repr__(self) -> str:
        return dataclass_repr(self)

    def _repr_html_(self) -> str | None:
        errors = self.standard_errors
        return None if errors is None else fit_table(f"Fitted {type(self).__name__}", errors, self)

    __array_ufunc__ = None  # or NumPy's numbers and arrays would take the operators over

    def __add__(self, other: SpectrumLike | int) -> Spectrum:
        if isinstance(other, numbers.Number):
            return self if other == 0 else NotImplemented  # 0 is where sum() starts
        return _sum_of(self._summands() + as_spectrum(other)._summands())

    __radd__ = __add__

    def __mul__(self, factor: float) -> Spectrum:
        factor = checks.nonnegative("the factor of a spectrum", factor)
        return _sum_of(tuple((factor * weight, part) for weight, part in self._summands()))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Spectrum:
        return self * (1 / checks.positive("the divisor of a spectrum", divisor))

    def __call__(self, l: ArrayLike, dimension: int = 2) -> Any:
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
    def from_values(values: ArrayLike) -> Spectrum:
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
    def from_covariance(k: Callable[..., ArrayLike], lmax: int, dimension: int = 2) -> Spectrum:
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
        return Spectrum.from_values(covariance.spectrum_of(k, lmax, dimension))

    def covariance(self, theta: ArrayLike, lmax: int | None = None, dimension: int = 2) -> Any:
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
        given = distances(theta)
        angles = given.ravel()
        lmax = self._lmax if lmax is None else _degree(lmax, _MAX_TERMS)
        variance = self.pointwise_variance(lmax, dimension)
        if lmax is None:
            values = self._endless_covariance(angles, dimension, self._split)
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

    def truncation_error(self, lmax: ArrayLike, dimension: int = 2) -> Any:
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
        return _regularity(self._excess(dimension), self._estimated)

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

    def _summands(self) -> Summands:
        """Return the spectra that add up to this one."""
        return ((1.0, self),)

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

    def _smooth_series(self, theta: Floats, dimension: int) -> list[tuple[Weight, Floats]]:
        """Return smooth terms whose covariances, each at its angles, add up to that at `theta`."""
        return [(lambda l: self._terms(l, dimension), theta)]

    def _endless_covariance(
        self, theta: Floats, dimension: int, split: int, kept: Weight = np.ones_like
    ) -> Floats:
        """Return the covariance of A_l kept(l), summing the degrees up to `split` one by one.

        `kept` may give several rows.
        """
        l = np.arange(split, dtype=np.float64)
        low = self(l, dimension) * window(l / split) * kept(l)
        values = covariance.truncated(low, theta, dimension)
        far = _FAR if self._estimated else 1e18 * self._knee()
        for terms, angles in self._smooth_series(theta, dimension):
            values += covariance.high_degrees(terms, kept, split, angles, dimension)
            if (angles == 0).any():
                total = covariance.high_sum(terms, kept, split, self._excess(dimension), far)
                values[..., angles == 0] += total / area(dimension)
        return values


def _degree(lmax: object, limit: int) -> int:
    if (degree := checks.integer("lmax", lmax)) > limit:
        raise ValueError(f"lmax={degree:,} is past the limit of {limit:,} for this sum")
    return degree


@dataclass(frozen=True, repr=False, init=False)
class Table(Spectrum):
    """A spectrum listed from l = 0. Its series ends at the last entry."""

    # As bytes the table is immutable, hashable, and compared by value.
    _data: bytes

    _estimated = True

    def __init__(self, values: object) -> None:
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


@dataclass(frozen=True, repr=False)
class SpectrumSum(Spectrum):
    """Spectra times factors, added up. Each sums its own series, so none loses accuracy."""

    _parts: Summands

    def __post_init__(self) -> None:
        estimated = any(isinstance(part, Function) for _, part in self._parts)
        split = max(max(part._split, 2 * (part._lmax or 0)) for _, part in self._parts)
        vars(self).update(_estimated=estimated, _split=split)

    def __repr__(self) -> str:
        return " + ".join(f"{short(x)} * " * (x != 1) + repr(part) for x, part in self._parts)

    def _summands(self) -> Summands:
        return self._parts

    def _total(self, of: Callable[[Spectrum], Any]) -> Any:
        return sum(factor * of(part) for factor, part in self._parts)

    def _values(self, l: Floats, dimension: int) -> Floats:
        def values(part: Spectrum) -> Floats:
            if not isinstance(part, Table):
                return part(l, dimension)
            return np.interp(l, np.arange(part._table.size), part._table, right=0)

        return self._total(values)

    def covariance(self, theta: ArrayLike, lmax: int | None = None, dimension: int = 2) -> Any:
        if lmax is not None:
            return super().covariance(theta, lmax, dimension)
        return self._total(lambda part: part.covariance(theta, None, dimension))

    def _tail(self, lmax: int, dimension: int = 2, weight: Weight | None = None) -> float:
        return self._total(lambda part: part._tail(lmax, dimension, weight))

    def _decay(self, dimension: int = 2) -> float:
        endless = (part._decay(dimension) for _, part in self._parts if part._lmax is None)
        return min(endless, default=math.inf)

    def _check_drawn(self, lmax: int, dimension: int) -> None:
        for _, part in self._parts:
            part._check_drawn(lmax, dimension)


def _sum_of(parts: Summands) -> Spectrum:
    """Return a sum, which is a table if all its parts are."""
    ends = [part._lmax for _, part in parts if part._lmax is not None]
    # Zero times a series that diverges is still zero.
    total = SpectrumSum(tuple(pair for pair in parts if pair[0]) or ((0.0, Table([0])),))
    return Table(total(np.arange(max(ends) + 1))) if len(ends) == len(parts) else total


class Joint:
    """The base of `JointSpectrum`, by which it is refused where one spectrum is needed."""


SpectrumLike = Spectrum | ArrayLike | Callable[..., ArrayLike]
"""What users give as a spectrum: a model, values from l = 0, or a function of l."""


def as_spectrum(spectrum: object) -> Spectrum:
    """Return a spectrum, a 1-D array, a DataArray over l or a function as a `Spectrum`."""
    if isinstance(spectrum, Spectrum):
        return spectrum
    if isinstance(spectrum, Joint):
        raise TypeError(
            "a JointSpectrum serves gaussian_field, lognormal_field, red_noise, and Wiener in "
            "evolve, path and moments, but here one field's spectrum is needed; take it from the "
            "diagonal, as in joint.matrix.sel(level=500, other=500)"
        )
    if isinstance(spectrum, type):
        raise TypeError(
            f"the spectrum is the class {spectrum.__name__} itself; "
            "call it with its parameters, as in PowerLaw(3)"
        )
    return Function(spectrum) if callable(spectrum) else Table(spectrum)


def variances(spectrum: object, lmax: int, dimension: int = 2) -> Floats:
    """Return A_0 .. A_lmax to draw fields from, checked, in a new array."""
    spectrum, lmax = as_spectrum(spectrum), checks.integer("lmax", lmax)
    spectrum._check_drawn(lmax, dimension)
    return spectrum(np.arange(lmax + 1), dimension)


@dataclass(frozen=True, repr=False)
class Function(Spectrum):
    """A spectrum given as a function of l, vectorised or not."""

    _function: Callable[..., ArrayLike]

    _estimated = True
    _split = 2**17  # it may have a cut-off or peaks at any degree that can be simulated

    def __repr__(self) -> str:
        return short(self._function)

    def _values(self, l: Floats, dimension: int) -> Floats:
        try:
            # Floats, because NumPy refuses negative powers of integers.
            found = self._function(l.copy())
        except (TypeError, ValueError, IndexError, KeyError, AttributeError):
            found = np.array([self._at(degree) for degree in l.tolist()])
        values = np.asarray(found)
        values = real_array("a spectrum", values * 1 if values.dtype == bool else found)
        if values.shape not in ((), l.shape):
            raise ValueError(
                f"a spectrum function must give one value per degree, but gave shape "
                f"{values.shape} for {l.size} degrees"
            )
        return np.broadcast_to(values, l.shape).copy()

    def _at(self, degree: float) -> ArrayLike:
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

    def _smooth_series(self, theta: Floats, dimension: int) -> list[tuple[Weight, Floats]]:
        def alternating(l: Floats) -> Floats:
            return (self._of_parity(l, 0, dimension) - self._of_parity(l, 1, dimension)) / 2

        return [*super()._smooth_series(theta, dimension), (alternating, np.pi - theta)]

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


@dataclass(frozen=True, repr=False)
class Regularity:
    """How smooth the samples of a field are, almost surely.

    Attributes
    ----------
    holder : float
        Samples are C^γ for every γ below this, which may exceed 1. It is 0 if the variance
        diverges: samples are then distributions, not functions.
    derivatives : int or float
        The number of continuous derivatives; ``inf`` for smooth samples.
    sobolev : float
        Samples are in H^s for every s below this, which may be negative.
    estimated : bool
        Whether the decay was fitted to a table or function, rather than known.
    """

    holder: float
    derivatives: int | float
    sobolev: float
    estimated: bool

    def __repr__(self) -> str:
        text = (
            f"Regularity(holder={self.holder:.4g}, derivatives={self.derivatives}, "
            f"sobolev={self.sobolev:.4g})"
        )
        if self.estimated:
            text += ", an estimate from the fitted tail"
        if self.sobolev <= 0:
            text += ": the variance diverges, so samples are not functions"
        return text


def _regularity(excess: float, estimated: bool) -> Regularity:
    """Return the regularity on S^n of A_l ~ l^-(n + excess), by Lang and Schwab (2015)."""
    order = excess / 2
    if order == math.inf:
        return Regularity(order, order, order, estimated)
    # An estimate just past a whole number is no evidence of one more derivative.
    margin = 0.02 if estimated else 0.0
    return Regularity(max(order, 0.0), math.ceil(max(order - margin, 1)) - 1, order, estimated)


# What other layers ask of a spectrum, without adding to its public names.


def last_degree(spectrum: Spectrum) -> int | None:
    """Return the last degree of a table, or None for a series without end."""
    return spectrum._lmax


def decay(spectrum: Spectrum, dimension: int = 2) -> float:
    """Return α in A_l ~ l^-α: inf if it falls faster than any power."""
    return spectrum._decay(dimension)


def is_parametric(spectrum: Spectrum) -> bool:
    """Tell whether a spectrum is made of models alone, and so has no cut-off or peak."""
    return not any(part._estimated for _, part in spectrum._summands())


def smooth_from(spectrum: Spectrum) -> int:
    """Return the degree from which A_l may be summed as a smooth function of l."""
    return spectrum._split


def distances(theta: ArrayLike) -> Floats:
    """Return a user's distances on the unit sphere as angles from 0 to π."""
    angles = np.abs(real_array("theta", theta))
    if (bad := angles > 2 * np.pi * (1 + 1e-6)).any():
        raise ValueError(
            f"theta is a distance on the unit sphere in radians, but got {angles[bad][0]:g}; "
            "convert degrees with np.deg2rad, or divide a length by the radius"
        )
    return np.asarray(np.minimum(angles, np.abs(2 * np.pi - angles)))


def lagged_covariance(
    spectrum: Spectrum, rates: Weight, theta: Floats, lags: Floats, is_smooth: bool
) -> Floats:
    """Return the covariance on S² of A_l exp(-rates(l) lag), with a row for each lag.

    If the rates are smooth in l from the start, as a model's A_l is, fewer degrees are summed one
    by one. The result is then right to 1e-10 of the variance.
    """
    if isinstance(spectrum, SpectrumSum):
        return spectrum._total(lambda x: lagged_covariance(x, rates, theta, lags, is_smooth))
    split = 256 if is_smooth and not spectrum._estimated else spectrum._split
    l = np.arange(split if spectrum._lmax is None else spectrum._lmax + 1.0)
    if lags.size > 1 and lags.size * l.size > 2**23:
        parts = np.array_split(lags, 2)
        return np.vstack([lagged_covariance(spectrum, rates, theta, x, is_smooth) for x in parts])

    def kept(l: Floats) -> Floats:
        with np.errstate(over="ignore"):
            # Numbers near underflow would slow all that follows.
            return np.exp(np.maximum(np.outer(-lags, rates(l)), -100))

    if spectrum._lmax is not None:
        return covariance.truncated(spectrum(l) * kept(l), theta)
    spectrum.pointwise_variance()  # refuses a series that diverges
    return spectrum._endless_covariance(theta, 2, split, kept)
