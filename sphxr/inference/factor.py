"""The Cholesky factor of the covariance between observations."""

from __future__ import annotations

import math

import numpy as np

from sphxr.core import Floats
from sphxr.inference.covariance_table import CovarianceTable
from sphxr.inference.stations import Stations

# A station with less than this share of its variance left is determined by the others.
_DETERMINED = 1e-13


class Factor:
    """L Lᵀ = S K S for the stations in `order`, where S = diag(`scale`) makes the diagonal 1.

    K is the field's covariance plus the errors' variances. Pivoting leaves out the stations
    that the others determine: exact ones may be repeated, or outnumber the coefficients. Without
    it they keep their order, and the factor ends before the first that is determined.
    """

    def __init__(
        self, table: CovarianceTable, points: Floats, errors: Floats, pivot: bool = True
    ) -> None:
        from scipy.linalg import lapack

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
        from scipy.linalg import blas

        scaled = (columns * self.scale[:, None])[self.order]
        return blas.dtrsm(1.0, self.lower, scaled.T, side=1, lower=1, trans_a=1, overwrite_b=1).T

    def solve(self, values: Floats) -> Floats:
        """Return K⁻¹ times a value for each station."""
        from scipy.linalg import blas

        # Field by field: a matrix of right-hand sides would round differently in each chunking.
        half = blas.dtrsv(self.lower, (values * self.scale)[self.order], lower=1)
        weights = np.zeros(values.size)
        weights[self.order] = blas.dtrsv(self.lower, half, lower=1, trans=1)
        return weights * self.scale

    def into_precisions(self) -> Floats:
        """Return the diagonal of K⁻¹. To save memory, this uses up the factor."""
        from scipy.linalg import lapack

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
