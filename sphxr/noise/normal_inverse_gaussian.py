"""Normal inverse Gaussian noise: infinitely many jumps, heavy tails."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from sphxr.core import checks
from sphxr.core.layout import Layout
from sphxr.noise.amplitudes import Amplitudes, SpectralTerm, amplitudes_of
from sphxr.noise.source import Response, Source
from sphxr.noise.wiener import add_increments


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

    _kind: ClassVar[str] = "normal inverse gaussian"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.fields(self, checks.positive, "shape")

    def _source(self, layout: Layout) -> Source:
        return Subordinated(amplitudes_of(self.spectrum, layout), self.shape)


@dataclass(frozen=True, eq=False)
class Subordinated(Source):
    """Gaussian increments with inverse Gaussian variances."""

    amplitudes: Amplitudes
    shape: float

    exact: ClassVar[bool] = False

    def add_to(self, block: np.ndarray, response: Response, rows: np.ndarray) -> None:
        add_increments(block, response, rows, self.amplitudes, self.shape)
