"""Localised events at random places and times."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from sphxr.core import checks, limits
from sphxr.core.layout import Layout
from sphxr.core.sphere import area
from sphxr.noise.arrivals import arrivals
from sphxr.noise.base import Term
from sphxr.noise.source import Response, Source

_REACH = 9.0  # standard deviations, past which a Gaussian is below rounding


@dataclass(frozen=True, repr=False, eq=False)
class Impulses(Term):
    r"""Bumps at uniformly random places and times, such as eruptions or impacts.

    .. math:: L(t, x) = \sum_{t_i \le t} a \exp\left(-\frac{d(x, x_i)^2}{2 w^2}\right),

    where :math:`d` is the angle between two points. The coefficients are uncorrelated but
    dependent. Bumps are cut off at `lmax`: from ``lmax = 200 / width`` on they keep 99.7%
    of their peak.

    Parameters
    ----------
    rate : float
        Events on the whole sphere per time (per second with timedeltas or dates).
    width : float
        :math:`w`, in degrees.
    amplitude : float
        :math:`a`, the peak, in the field's units; for `Wave`, in the velocity's.
    onset : number, timedelta or date, optional
        The time at which the noise switches on.

    Examples
    --------
    Each bump adds about :math:`a w^2 / 2` to the global mean, with :math:`w` in radians:

    >>> import numpy as np, sphxr as sx
    >>> path = sx.Impulses(rate=5, width=2).path(1, lmax=0, samples=4000, seed=0)
    >>> round(float(path.sphere.global_mean().mean() / (np.radians(2) ** 2 / 2)))
    5
    """

    rate: float
    width: float
    amplitude: float = 1.0

    _kind: ClassVar[str] = "impulses"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.fields(self, checks.nonnegative, "rate")
        checks.fields(self, checks.positive, "width")
        checks.angle("width", self.width)
        checks.fields(self, checks.finite, "amplitude")
        if self.width > 90:
            checks.warn(
                f"width is in degrees, so bumps of width={self.width:g} cover the whole sphere; "
                "for a length on it, pass np.degrees(length / radius)"
            )

    def _source(self, layout: Layout) -> Source:
        if self.width < 1 and self.width * (layout.lmax + 1) < 20:
            checks.warn(
                f"width is in degrees, and at lmax={layout.lmax} bumps of width={self.width:g} "
                "keep under 6% of their peak; convert radians with np.degrees, or raise lmax"
            )
        return Bumps(self.rate, bump_profile(self, layout.lmax, layout.dimension))


def bump_profile(noise: Impulses, lmax: int, dimension: int) -> np.ndarray:
    """Return b_l: a bump at x has the coefficients b_l Y_lm(x) (Funk-Hecke)."""
    from sphxr.spectra.tails import gauss_panels
    from sphxr.spectra.zonal_kernels import projections

    sigma = math.radians(noise.width)
    end = min(math.pi, (_REACH + math.sqrt(dimension)) * sigma)
    profile = np.zeros(lmax + 1)
    # Each octave of degrees has its own quadrature, so that b_l does not depend on lmax.
    first, stop = 0, 16
    while first <= lmax and (end == math.pi or first * sigma < 2 * _REACH):
        theta, weights = gauss_panels(np.linspace(0, end, 16 + math.ceil(stop * end / 8)))
        weights = weights * np.exp(-((theta / sigma) ** 2) / 2) * np.sin(theta) ** (dimension - 1)
        octave = projections(weights.ravel(), theta.ravel(), dimension, min(stop - 1, lmax))
        profile[first:stop] = octave[first:]
        first, stop = stop, 2 * stop
    return noise.amplitude * area(dimension - 1) * profile


@dataclass(frozen=True, eq=False)
class Bumps(Source):
    """Events at `rate`, each adding `profile` times the harmonics at its place."""

    rate: float
    profile: np.ndarray

    def check(self, duration: float, layout: Layout) -> None:
        limits.jump_count(self.rate * duration, layout.size)

    def add_to(self, block: np.ndarray, response: Response, rows: np.ndarray) -> None:
        from scipy.special import ndtri

        from sphxr.noise.kernels import add_bumps

        layout, rates = response.layout, np.array([self.rate])
        marks = layout.dimension + 1
        for events in arrivals(response, rows, rates, marks=marks, values_each=layout.size):
            places = ndtri(events.marks)
            places /= np.sqrt(sum(axis * axis for axis in places.T))[:, None]
            effects = response.jump(events.steps[:, None], layout.degrees, events.lags[:, None])
            effects = effects * self.profile[:, None]
            harmonics = response.harmonics(places)
            add_bumps(block, events.steps, events.rows, effects, harmonics, layout.offsets)
