"""Normal inverse Gaussian noise: infinitely many jumps, heavy tails."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sphxr.core import checks
from sphxr.linear.system import Response
from sphxr.noise.base import Drive, SpectralTerm
from sphxr.noise.laws import amplitudes_of
from sphxr.noise.source import Source
from sphxr.transforms.drivers import Setting


@dataclass(frozen=True, repr=False, eq=False)
class NormalInverseGaussian(SpectralTerm):
    r"""Symmetric heavy-tailed noise, for the Euler methods.

    .. math:: L(t) = \sum_{l,m} \sqrt{A_l}\; \beta_{lm}(V_{lm}(t))\, Y_{lm}

    Each Brownian motion runs on its own random clock :math:`V`, inverse Gaussian with mean
    :math:`t` and variance :math:`t/s`. So :math:`\beta(V(t))` has variance :math:`t` and
    excess kurtosis :math:`3/(s\,t)`.

    Parameters
    ----------
    spectrum : Spectrum, array_like, callable or DataArray
        :math:`A_l`, as for `Wiener`.
    shape : float
        :math:`s > 0`, per time. The larger it is, the nearer the noise is to `Wiener`.
    onset : number, timedelta or date, optional
        The time at which the noise switches on.

    Examples
    --------
    >>> import scipy.stats, sphxr as sx
    >>> noise = sx.NormalInverseGaussian([1.0], shape=3)
    >>> path = noise.path(1, lmax=0, samples=20_000, seed=0)
    >>> round(scipy.stats.kurtosis(path.values.ravel()))
    1
    """

    shape: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.fields(self, checks.positive, "shape")

    def _drive(self) -> Drive:
        kind = "normal inverse gaussian"
        return Drive(self, kind, self.onset, is_exact=False, jump_rate=lambda: self.shape / 3)

    def _source(self, drive: Drive, setting: Setting) -> Source:
        return Subordinated(self.shape, amplitudes=amplitudes_of(self.spectrum, setting.layout))


@dataclass(frozen=True, eq=False)
class Subordinated(Source):
    """Gaussian increments with inverse Gaussian variances."""

    shape: float

    def add_to(self, block: np.ndarray, response: Response, given: np.ndarray) -> None:
        response.add_increments(block, given, self.amplitudes, self.shape)
