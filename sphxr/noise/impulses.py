"""Localised events at random places and times."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from sphxr.core import checks, limits
from sphxr.core.layout import Layout
from sphxr.core.sphere import area
from sphxr.linear.system import Amplitudes, Response
from sphxr.noise.base import Drive, NoiseTerm
from sphxr.noise.laws import DegreeRange, Input
from sphxr.noise.source import Source, arrivals
from sphxr.spectra.base import as_spectrum
from sphxr.transforms.basis import harmonics_at
from sphxr.transforms.drivers import Setting

_REACH = 9.0  # standard deviations, past which a Gaussian is below rounding
_MAX_PROFILE = 2**22


@dataclass(frozen=True, repr=False, eq=False)
class Impulses(NoiseTerm):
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

    def _drive(self) -> Drive:
        return Drive(self, "impulses", self.onset, jump_rate=lambda: self.rate, has_jumps=True)

    def _law(self, drive: Drive, degrees: DegreeRange) -> Input:
        # A bump at x has the coefficients b_l Y_lm(x), and x is uniform.
        last = degrees.most
        if last is None:
            last = max(4 * degrees.least, 1024, math.ceil(18 / math.radians(self.width)))
            if last > _MAX_PROFILE:
                raise ValueError(
                    f"the series of {self!r} runs past l = {_MAX_PROFILE:,}; pass reference="
                )
        profile = bump_profile(self, last, degrees.dimension) / math.sqrt(area(degrees.dimension))
        spectrum, level = as_spectrum(profile**2), self.rate * float(profile[0])
        return Input(drive, 0, spectrum, variance=self.rate, level=level, is_local=True)

    def _source(self, drive: Drive, setting: Setting) -> Source:
        layout = setting.layout
        if self.width < 1 and self.width * (layout.lmax + 1) < 20:
            checks.warn(
                f"width is in degrees, and at lmax={layout.lmax} bumps of width={self.width:g} "
                "keep under 6% of their peak; convert radians with np.degrees, or raise lmax"
            )
        profile = bump_profile(self, layout.lmax, layout.dimension)
        return Bumps(self.rate, amplitudes=Amplitudes(profile))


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
    """Events at `rate`, each adding its `amplitudes` times the harmonics at its place."""

    rate: float

    def check(self, duration: float, layout: Layout) -> None:
        limits.jump_count(self.rate * duration, layout.size)

    def add_to(self, block: np.ndarray, response: Response, given: np.ndarray) -> None:
        from scipy.special import ndtri

        from sphxr.noise.kernels import add_bumps

        layout, rates = response.span.layout, np.array([self.rate])
        marks = layout.dimension + 1
        for events in arrivals(response.span, given, rates, marks=marks, values_each=layout.size):
            places = ndtri(events.marks)
            places /= np.sqrt(sum(axis * axis for axis in places.T))[:, None]
            effects = response.impulse(events.steps[:, None], layout.degrees, events.lags[:, None])
            effects = effects * self.amplitudes.degrees[:, None]
            harmonics = harmonics_at(places, layout)
            add_bumps(block, events.steps, events.rows, effects, harmonics, layout.offsets)
