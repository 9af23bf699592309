"""The Q-Wiener process."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from sphxr.core.layout import Layout
from sphxr.noise.amplitudes import Amplitudes, SpectralTerm, amplitudes_of
from sphxr.noise.source import Response, Source


@dataclass(frozen=True, repr=False, eq=False)
class Wiener(SpectralTerm):
    r"""Gaussian noise, white in time.

    .. math:: L(t) = \sum_{l,m} \sqrt{A_l}\; \beta_{lm}(t)\, Y_{lm},

    with independent Brownian motions :math:`\beta_{lm}`.

    Parameters
    ----------
    spectrum : Spectrum, array_like, callable or DataArray
        :math:`A_l`, in the field's units squared per time (per second with timedeltas or
        dates). A `DataArray` over ``(l, m)`` gives each coefficient its own variance.
    onset : number, timedelta or date, optional
        The time at which the noise switches on. By default it is on from the start.

    Examples
    --------
    >>> import sphxr as sx
    >>> path = sx.Wiener([4.0]).path(9, lmax=0, samples=10_000, seed=0)
    >>> round(float(path.std()))  # the root of 4 * 9
    6
    """

    _kind: ClassVar[str] = "wiener"

    def _source(self, layout: Layout) -> Source:
        return Brownian(amplitudes_of(self.spectrum, layout))


@dataclass(frozen=True, eq=False)
class Brownian(Source):
    """Independent Gaussian increments."""

    amplitudes: Amplitudes

    def add_to(self, block: np.ndarray, response: Response, rows: np.ndarray) -> None:
        add_increments(block, response, rows, self.amplitudes, shape=np.inf)


def add_increments(
    block: np.ndarray, response: Response, keys: np.ndarray, amplitudes: Amplitudes, shape: float
) -> None:
    """Add normal inverse Gaussian increments, which are Gaussian for an infinite `shape`."""
    from sphxr.noise.kernels import accumulate

    plan = response.substeps()
    accumulate(
        block,
        keys,
        response.numbers,
        plan.counts,
        plan.widths,
        plan.whole,
        plan.part,
        np.ascontiguousarray(plan.carry),
        np.ascontiguousarray(plan.gain * amplitudes.degrees[:, None, None]),
        np.empty(0) if amplitudes.weights is None else np.array(amplitudes.weights),
        response.layout.offsets,
        shape,
    )
