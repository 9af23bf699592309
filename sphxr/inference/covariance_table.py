"""A covariance as a table of polynomials in the distance θ, from which matrices are filled."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from sphxr.core import Floats
from sphxr.spectra import Spectrum, covariance
from sphxr.spectra.base import Function, last_degree

# Twelve nodes interpolate to rounding on an eighth of the shortest wave, and on a piece that is
# four times its width from the cusp at θ = 0.
_NODES = np.polynomial.chebyshev.chebpts1(12)
SAME_PLACE = 1e-12  # radians
_MAX_PIECES = 4096


@dataclass(frozen=True, eq=False)
class CovarianceTable:
    """Each row of `pieces` is the covariance on one interval of θ, as a polynomial on [-1, 1].

    The first `count` intervals are equal parts of [0, π]. Further rows may replace the first four
    of them: the quarters of one octave after another, towards θ = 0. The last row is the variance.
    """

    pieces: Floats
    count: int

    @classmethod
    def truncated(cls, variances: Floats) -> CovarianceTable:
        """Tabulate the covariance of A_0 .. A_lmax."""
        return cls._fitted(partial(covariance.truncated, variances), 4 * variances.size, 0)

    @classmethod
    def whole(cls, spectrum: Spectrum, nearest: float = SAME_PLACE) -> CovarianceTable:
        """Tabulate the covariance of all degrees, for θ = 0 and from θ = `nearest` on."""
        if (lmax := last_degree(spectrum)) is not None:
            return cls.truncated(spectrum(np.arange(lmax + 1)))
        count = 8
        while count <= _MAX_PIECES:
            octaves = max(1, math.ceil(math.log2(4 * math.pi / count / nearest)))
            table = cls._fitted(spectrum.covariance, count, octaves)
            # The models are smooth away from θ = 0. A function's cut-off or peak makes waves.
            rough = np.abs(table.pieces[4:, -2:]).max() > 1e-7 * table.variance
            if not (rough and isinstance(spectrum, Function)):
                return table
            count *= 8
        raise ValueError(
            f"the covariance of {spectrum!r} has waves too fine to tabulate; pass its values up "
            "to some degree, as in spectrum(np.arange(lmax + 1))"
        )

    @classmethod
    def _fitted(cls, k: Callable[[Floats], Floats], count: int, octaves: int) -> CovarianceTable:
        starts = np.concatenate([np.arange(count), np.tile(np.arange(4, 8), octaves)])
        widths = np.concatenate([np.ones(count), np.repeat(0.5 ** np.arange(1, octaves + 1), 4)])
        theta = (starts[:, None] + (_NODES + 1) / 2) * (widths[:, None] * (math.pi / count))
        values = k(np.append(theta, 0.0))
        pieces = np.zeros((len(theta) + 1, _NODES.size))
        vandermonde = np.vander(_NODES, increasing=True)
        pieces[:-1] = np.linalg.solve(vandermonde, values[:-1].reshape(theta.shape).T).T
        pieces[-1, 0] = values[-1]
        return cls(pieces, count)

    @property
    def variance(self) -> float:
        return float(self.pieces[-1, 0])

    def between(self, rows: Floats, columns: Floats | None = None) -> Floats:
        """Return the covariance of two sets of unit vectors, or the upper triangle for one."""
        from sphxr.inference.gram_kernel import fill_gram

        upper, columns = columns is None, rows if columns is None else columns
        matrix = np.zeros((len(rows), len(columns)))
        fill_gram(rows, columns, self.pieces, self.count, upper, matrix)
        return matrix
