"""The covariance between observations: its table, its matrix and the matrix's factor."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import blas, lapack

from sphxr.core import Floats
from sphxr.inference.stations.observations import Stations
from sphxr.spectra import Spectrum, covariance
from sphxr.spectra.base import Function, last_degree

# Twelve nodes interpolate to rounding on an eighth of the shortest wave, and on a piece that is
# four times its width from the cusp at θ = 0.
_NODES = np.polynomial.chebyshev.chebpts1(12)
SAME_PLACE = 1e-12  # radians
_MAX_PIECES = 4096
# A station with less than this share of its variance left is determined by the others.
_DETERMINED = 1e-13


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
        from sphxr.inference.stations.kernels import fill_gram

        upper, columns = columns is None, rows if columns is None else columns
        matrix = np.zeros((len(rows), len(columns)))
        fill_gram(rows, columns, self.pieces, self.count, upper, matrix)
        return matrix


class Factor:
    """L Lᵀ = S K S for the stations in `order`, where S = diag(`scale`) makes the diagonal 1.

    K is the field's covariance plus the errors' variances. Pivoting leaves out the stations
    that the others determine: exact ones may be repeated, or outnumber the coefficients. Without
    it they keep their order, and the factor ends before the first that is determined.
    """

    def __init__(
        self, table: CovarianceTable, points: Floats, errors: Floats, pivot: bool = True
    ) -> None:
        self.scale = 1 / np.hypot(math.sqrt(table.variance), errors)
        matrix = table.between(points)
        matrix *= self.scale[:, None]
        matrix *= self.scale
        np.fill_diagonal(matrix, 1.0)
        if pivot:
            lower, order, rank, _ = lapack.dpstrf(matrix.T, _DETERMINED, lower=1, overwrite_a=1)
            self.order = order[:rank] - 1
        else:
            lower, failed = lapack.dpotrf(matrix.T, lower=1, overwrite_a=1)
            rank = failed - 1 if failed else len(points)
            self.order = np.arange(rank)
        self.lower = np.asfortranarray(lower[:rank, :rank])
        self.complete = rank == len(points)
        self.delicate = not self.complete or self.lower[-1, -1] < 1e-3

    def whiten(self, columns: Floats) -> Floats:
        """Return L⁻¹ S times columns with a row for each station."""
        scaled = (columns * self.scale[:, None])[self.order]
        return blas.dtrsm(1.0, self.lower, scaled.T, side=1, lower=1, trans_a=1, overwrite_b=1).T

    def solve(self, values: Floats) -> Floats:
        """Return K⁻¹ times a value for each station."""
        # Field by field: a matrix of right-hand sides would round differently in each chunking.
        half = blas.dtrsv(self.lower, (values * self.scale)[self.order], lower=1)
        weights = np.zeros(values.size)
        weights[self.order] = blas.dtrsv(self.lower, half, lower=1, trans=1)
        return weights * self.scale

    def into_precisions(self) -> Floats:
        """Return the diagonal of K⁻¹. To save memory, this uses up the factor."""
        inverse, _ = lapack.dtrtri(self.lower, lower=1, overwrite_c=1)
        del self.lower
        precisions = np.zeros(self.scale.size)
        precisions[self.order] = np.einsum("ij,ij->j", inverse, inverse)
        return precisions * self.scale**2

    def refuse_unmet(self, stations: Stations, unmet: Floats, kind: str, advice: str) -> None:
        """Refuse observations that the solution misses by more than rounding."""
        unmet = np.abs(unmet)
        unmet[unmet <= 1e-5 / self.scale + 1e-6 * np.abs(stations.values).max()] = 0
        if (unmet > 0).any():
            raise ValueError(
                f"no field {kind} passes through all {unmet.size:,} observations: "
                f"{stations.describe(int(unmet.argmax()))} is missed by {unmet.max():.3g}; the "
                f"stations are denser than the field is rough, so {advice}"
            )
