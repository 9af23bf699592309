"""The parametric spectra: power law, Matérn and squared exponential."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from sphxr.core import Floats, checks
from sphxr.core.sphere import area, eigenvalue
from sphxr.spectra.base import Spectrum
from sphxr.spectra.tails import log_multiplicity, tail_sum

_FLAT = 1e3  # radii: a longer length scale is most likely in metres


@dataclass(frozen=True, repr=False)
class PowerLaw(Spectrum):
    """The spectrum A_l = amplitude · (l + shift)^-alpha.

    Parameters
    ----------
    alpha : float
        The rate of decay. On S^n the field has a finite variance if ``alpha > n``.
    amplitude : float
        A factor on every A_l, in the square of the field's units.
    shift : float
        Added to the degree. With ``shift=0``, A_0 is `amplitude`.

    Examples
    --------
    >>> import sphxr as sx
    >>> sx.PowerLaw(3)([0, 1, 3])
    array([1.      , 0.125   , 0.015625])
    """

    alpha: float
    amplitude: float = 1.0
    shift: float = 1.0

    def __post_init__(self) -> None:
        checks.fields(self, checks.finite, "alpha")
        checks.fields(self, checks.nonnegative, "amplitude", "shift")

    def _base(self, l: Floats) -> Floats:
        return l + self.shift if self.shift else np.where(l == 0, 1.0, l)

    def _values(self, l: Floats, dimension: int) -> Floats:
        return self.amplitude * self._base(l) ** -self.alpha

    def _log_shape(self, l: Floats, dimension: int) -> Floats:
        """Return log(A_l / A_0)."""
        return -self.alpha * np.log(self._base(l) / (self.shift or 1))

    def _terms(self, l: Floats, dimension: int) -> Floats:
        logs = log_multiplicity(l, dimension) - self.alpha * np.log(self._base(l))
        return np.exp(logs + np.log(self.amplitude))

    def _decay(self, dimension: int = 2) -> float:
        return self.alpha if self.amplitude else math.inf

    def _knee(self) -> float:
        return max(1.0, min(self.shift, 1e100))


class _Normalised(Spectrum):
    """A shape that is scaled so that the untruncated field has a given variance."""

    length_scale: float
    variance: float
    radius: float

    def __post_init__(self) -> None:
        checks.fields(self, checks.positive, "length_scale", "radius")
        checks.fields(self, checks.nonnegative, "variance")
        if not 1e-30 <= self._angle <= 1e30:
            raise ValueError(
                f"length_scale / radius must lie between 1e-30 and 1e30, but is {self._angle:g}; "
                "give both in the same units"
            )
        if self._angle > _FLAT:
            self._warn_of_flat_maps()

    def _warn_of_flat_maps(self) -> None:
        checks.warn(
            f"length_scale={self.length_scale:g} is {self._angle:.3g} times "
            f"radius={self.radius:g}, so every map will be flat; give both in the same "
            "units, such as radius=sx.EARTH_RADIUS for metres, or use radians with radius=1"
        )

    def _check_drawn(self, lmax: int, dimension: int) -> None:
        fitted = self.standard_errors is not None
        # A fit to maps sees only their degrees, whereas stations see the whole variance.
        if (fitted and self.error is None) or not self.variance:
            return
        warn_if_flat(self)
        if (kept := self.pointwise_variance(lmax, dimension) / self.variance) < 0.5:
            cause = (
                f"length_scale is only {self._angle:.2g} of the radius: is it in km, and the "
                "radius in m? If not, raise lmax"
                if self._angle * (lmax + 1) < 0.05 and not fitted
                else "the rest lies in finer scales: raise lmax, or make the model smoother"
            )
            checks.warn(
                f"lmax={lmax} keeps {100 * kept:.2g}% of the variance of {self!r}, so values "
                f"will be {math.sqrt(kept):.2g} times the size that it states; {cause}"
            )

    @property
    def _angle(self) -> float:
        return self.length_scale / self.radius

    @abstractmethod
    def _log_shape(self, l: Floats, dimension: int) -> Floats:
        """Return log(A_l / A_0)."""

    def _excess(self, dimension: int) -> float:
        return math.inf

    def _decay(self, dimension: int = 2) -> float:
        return self._excess(dimension) + dimension

    def _knee(self) -> float:
        return max(1.0, 1 / self._angle)

    def _values(self, l: Floats, dimension: int) -> Floats:
        share = np.exp(self._log_shape(l, dimension) - _log_total(self, dimension))
        return self.variance * area(dimension) * share

    def _terms(self, l: Floats, dimension: int) -> Floats:
        scale = np.log(self.variance * area(dimension)) - _log_total(self, dimension)
        return np.exp(log_multiplicity(l, dimension) + self._log_shape(l, dimension) + scale)


@lru_cache(maxsize=256)
def _log_total(model: _Normalised, dimension: int) -> float:
    """Return log Σ h(l) A_l / A_0, over all degrees."""
    knee = model._knee()
    offset = dimension * math.log(knee)  # about the answer, so that nothing overflows

    def term(l: Floats) -> Floats:
        return np.exp(log_multiplicity(l, dimension) + model._log_shape(l, dimension) - offset)

    total = tail_sum(term, -1, excess=model._excess(dimension), far=1e18 * knee)
    return math.log(total) + offset


@dataclass(frozen=True, repr=False)
class Matern(_Normalised):
    """The Matérn spectrum: on S^n, A_l ∝ (κ² + l(l + n - 1))^-(nu + n/2).

    Here κ² = 2 · nu · (radius / length_scale)². For a length scale well below the radius
    the covariance is the familiar one of the plane: ``nu=0.5`` gives
    variance · exp(-distance / length_scale).

    Parameters
    ----------
    nu : float
        The smoothness: samples have every Hölder exponent below `nu`.
    length_scale : float
        The correlation length, in the units of `radius`.
    variance : float
        The variance at a point of the untruncated field, in the square of its units.
    radius : float
        The radius of the sphere, such as ``sx.EARTH_RADIUS`` for metres.

    Examples
    --------
    >>> import sphxr as sx
    >>> spectrum = sx.Matern(nu=1.5, length_scale=1e6, radius=sx.EARTH_RADIUS)
    >>> print(f"{spectrum(10) / spectrum(0):.4f}")
    0.2001
    """

    nu: float
    length_scale: float
    variance: float = 1.0
    radius: float = 1.0

    def __post_init__(self) -> None:
        checks.fields(self, checks.positive, "nu")
        if not 1e-30 <= self.nu <= 1e30:
            raise ValueError(f"nu must lie between 1e-30 and 1e30, but got {self.nu:g}")
        super().__post_init__()

    def _log_shape(self, l: Floats, dimension: int) -> Floats:
        scaled = eigenvalue(l, dimension) * (self._angle**2 / (2 * self.nu))
        return -(self.nu + dimension / 2) * np.log1p(scaled)

    def _excess(self, dimension: int) -> float:
        return 2 * self.nu if self.variance else math.inf


@dataclass(frozen=True, repr=False)
class SquaredExponential(_Normalised):
    """The spectrum A_l ∝ exp(-l(l + n - 1) · (length_scale / radius)² / 2), on S^n.

    Its covariance is the heat kernel of the sphere, close to
    variance · exp(-distance² / (2 · length_scale²)), and its samples are smooth.

    Parameters
    ----------
    length_scale : float
        The correlation length, in the units of `radius`.
    variance : float
        The variance at a point of the untruncated field, in the square of its units.
    radius : float
        The radius of the sphere, such as ``sx.EARTH_RADIUS`` for metres.

    Examples
    --------
    >>> import sphxr as sx
    >>> spectrum = sx.SquaredExponential(0.1)
    >>> print(f"{spectrum(10) / spectrum(0):.4f}")
    0.5769
    """

    length_scale: float
    variance: float = 1.0
    radius: float = 1.0

    def _log_shape(self, l: Floats, dimension: int) -> Floats:
        return eigenvalue(l, dimension) * (-(self._angle**2) / 2)


def warn_if_flat(model: object) -> None:
    """Warn of a length past the circumference. A fit tries those, so only their use can object."""
    if not isinstance(model, _Normalised) or model.standard_errors is not None:
        return
    if 2 * math.pi < model._angle <= _FLAT:
        model._warn_of_flat_maps()


def log_shape(model: PowerLaw | _Normalised, l: Floats, dimension: int) -> Floats:
    """Return log(A_l / A_0) of a parametric spectrum, which does not underflow as A_l does."""
    return model._log_shape(l, dimension)
