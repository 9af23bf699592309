"""The Q-Wiener process."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from sphxr.linear.system import Response
from sphxr.noise.base import Drive, NoiseTerm, SpectralTerm
from sphxr.noise.laws import DegreeRange, Input, amplitudes_of
from sphxr.noise.mixing import Mixing
from sphxr.noise.source import Source
from sphxr.spectra.base import as_spectrum, last_degree, variances
from sphxr.spectra.joint import JointSpectrum, factors_of, law_of
from sphxr.transforms.drivers import Setting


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
        gains if its initial field lacks them. Its variables may be the fields of a `System`.
    onset : number, timedelta or date, optional
        The time at which the noise switches on. By default it is on from the start.

    Examples
    --------
    >>> import sphxr as sx
    >>> path = sx.Wiener([4.0]).path(9, lmax=0, samples=10_000, seed=0)
    >>> round(float(path.std()))  # the root of 4 * 9
    6
    """

    def __post_init__(self) -> None:
        base = NoiseTerm if isinstance(self.spectrum, JointSpectrum) else SpectralTerm
        base.__post_init__(self)

    def _drive(self) -> Drive:
        rows = law_of(self.spectrum).rows if isinstance(self.spectrum, JointSpectrum) else None
        return Drive(self, "wiener", self.onset, joint=rows)

    def _source(self, drive: Drive, setting: Setting) -> Source:
        layout = setting.layout
        if drive.rows is None:
            return Brownian(amplitudes=amplitudes_of(self.spectrum, layout))
        law = law_of(self.spectrum)
        mixing = Mixing.of(law, layout, drive.rows.values.ravel())
        return JointBrownian(mixing, amplitudes=amplitudes_of(law.spectrum, layout))

    def _law(self, drive: Drive, degrees: DegreeRange) -> Input:
        if drive.joint is None or drive.joint.sizes:
            return super()._law(drive, degrees)  # which refuses several positions at once
        if drive.joint.is_dataset and drive.name is None:
            raise TypeError(
                f"the noise has the variables {tuple(drive.joint.variables)}, whose moments need "
                "a System with an equation for each"
            )
        law, names = law_of(self.spectrum), list[Hashable](drive.partners) or [drive.name]
        last = last_degree(degrees.checked(law.spectrum)) if degrees.most is None else degrees.most
        if last is None:
            raise ValueError(f"the series of {self!r} has no last degree; pass reference=")
        rows = np.array([drive.joint.like_for(xr.DataArray(name=name)) for name in names])
        matrices, own = law.matrices[: last + 1, rows[:, None], rows], names.index(drive.name)
        diagonal = matrices[:, own, own].astype(np.float64)
        powers = variances(law.spectrum, last, degrees.dimension) * diagonal
        # Each partner stands for one column of a root of the matrices, per its own deviation.
        column = factors_of(matrices, "the matrix at l = {}".format)[..., own]
        column /= np.sqrt(np.where(diagonal > 0, diagonal, 1))[:, None]
        return Input(drive, 0, as_spectrum(powers), variance=1.0, column=column)


@dataclass(frozen=True, eq=False)
class Brownian(Source):
    """Independent Gaussian increments."""

    def add_to(self, block: np.ndarray, response: Response, given: np.ndarray) -> None:
        response.add_increments(block, given, self.amplitudes)


@dataclass(frozen=True, eq=False)
class JointBrownian(Brownian):
    """Gaussian increments that are correlated between the rows which share a key."""

    mixing: Mixing

    def add_to(self, block: np.ndarray, response: Response, given: np.ndarray) -> None:
        groups = np.argsort(given, kind="stable").reshape(-1, self.mixing.factors.shape[1])
        assert (given[groups] == given[groups[:, :1]]).all(), "a block must hold whole members"
        keys = self.mixing.keys(given[groups[:, 0]])
        steps, _, *each = block.shape
        draws = np.zeros((steps, keys.size, *each))
        # The response is linear and the same for all rows, so it may come before the mixing.
        super().add_to(draws, response.shared_by(self.partners), keys.ravel())
        self.mixing.add_to(block, groups, draws, response.span.layout)
