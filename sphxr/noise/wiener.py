"""The Q-Wiener process."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from sphxr.core.layout import Layout
from sphxr.noise.amplitudes import Amplitudes, SpectralTerm, amplitudes_of
from sphxr.noise.base import Term
from sphxr.noise.mixing import Mixing
from sphxr.noise.source import Response, Source
from sphxr.spectra.joint import JointSpectrum, law_of


@dataclass(frozen=True, repr=False, eq=False)
class Wiener(SpectralTerm):
    r"""Gaussian noise, white in time.

    .. math:: L(t) = \sum_{l,m} \sqrt{A_l}\; \beta_{lm}(t)\, Y_{lm},

    with independent Brownian motions :math:`\beta_{lm}`.

    Parameters
    ----------
    spectrum : Spectrum, JointSpectrum, array_like, callable or DataArray
        :math:`A_l`, in the field's units squared per time (per second with timedeltas or
        dates). A `DataArray` over ``(l, m)`` gives each coefficient its own variance. With a
        `JointSpectrum` the noise is correlated between levels and variables, which a run
        gains if its initial field lacks them.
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

    def __post_init__(self) -> None:
        base = Term if isinstance(self.spectrum, JointSpectrum) else SpectralTerm
        base.__post_init__(self)

    def _source(self, layout: Layout) -> Source:
        return Brownian(amplitudes_of(self.spectrum, layout))


@dataclass(frozen=True, repr=False, eq=False)
class WienerRows(Wiener):
    """A joint noise as one variable meets it: the `rows` of the matrix, in its fields' order."""

    rows: np.ndarray

    def _source(self, layout: Layout) -> Source:
        law = law_of(self.spectrum)
        return JointBrownian(amplitudes_of(law.spectrum, layout), Mixing.of(law, layout, self.rows))


@dataclass(frozen=True, eq=False)
class Brownian(Source):
    """Independent Gaussian increments."""

    amplitudes: Amplitudes

    def add_to(self, block: np.ndarray, response: Response, rows: np.ndarray) -> None:
        add_increments(block, response, rows, self.amplitudes, shape=np.inf)


@dataclass(frozen=True, eq=False)
class JointBrownian(Brownian):
    """Gaussian increments that are correlated between the rows which share a key."""

    mixing: Mixing

    def add_to(self, block: np.ndarray, response: Response, rows: np.ndarray) -> None:
        groups = np.argsort(rows, kind="stable").reshape(-1, self.mixing.factors.shape[1])
        assert (rows[groups] == rows[groups[:, :1]]).all(), "a block must hold whole members"
        keys = self.mixing.keys(rows[groups[:, 0]])
        steps, _, *each = block.shape
        draws = np.zeros((steps, keys.size, *each))
        # The response is linear and the same for all rows, so it may come before the mixing.
        super().add_to(draws, response, keys.ravel())
        self.mixing.add_to(block, groups, draws, response.layout)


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
