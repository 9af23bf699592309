"""Simple kriging of coefficients from values at stations.

With Y the harmonics at the stations, A the spectrum and R the error variances, a misfit
d at the stations corrects the coefficients by A Yᵀ (Y A Yᵀ + R)⁻¹ d. The matrix is filled
from the covariance function, and Y is applied by fast transforms unless it is small, so
that nothing is of size stations × coefficients.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from sphxr.core.layout import Layout
from sphxr.grids.mesh import Points
from sphxr.inference.stations import Stations
from sphxr.spectra import covariance
from sphxr.spectra.tails import Floats
from sphxr.transforms.basis import harmonics_at
from sphxr.transforms.engines.alm import from_alm, to_alm

_DENSE_ENTRIES = 1_000_000
# A station with less than this share of its variance left is determined by the others.
_DETERMINED = 1e-13


class Kriging:
    """The factorised covariance of one set of stations and one truncated spectrum."""

    def __init__(self, stations: Stations, variances: Floats, layout: Layout) -> None:
        from scipy.linalg import lapack

        self.stations, self.variances, self.layout = stations, variances, layout
        small = stations.values.size * layout.size <= _DENSE_ENTRIES
        self.basis = harmonics_at(stations.points, layout) if small else None
        self.spread = math.sqrt(layout.counts @ variances / (4 * math.pi))
        if self.spread == 0:
            raise ValueError(f"the spectrum is zero up to l = {layout.lmax}: nothing can change")
        self.scale = 1 / np.hypot(self.spread, stations.errors)
        matrix = _gram(stations.points, variances, self.scale)
        np.fill_diagonal(matrix, 1.0)
        # Pivoting finds the rank: exact stations may be repeated, or outnumber the coefficients.
        factor, order, rank, _ = lapack.dpstrf(matrix.T, _DETERMINED, lower=1, overwrite_a=1)
        self.factor, self.order = np.asfortranarray(factor[:rank, :rank]), order[:rank] - 1
        self.delicate = rank < len(order) or self.factor[-1, -1] < 1e-3
        if self.delicate:
            self.correction(stations.values)  # refuse impossible observations now

    def at_stations(self, modes: Floats) -> Floats:
        """Return Y times one packed field."""
        if self.basis is not None:
            return self.basis @ modes
        import ducc0

        alm = to_alm(modes[None], self.layout.lmax)
        return ducc0.sht.synthesis_general(alm=alm, **self._scattered())[0]

    def _from_stations(self, weights: Floats) -> Floats:
        """Return Yᵀ times a value for each station."""
        if self.basis is not None:
            return weights @ self.basis
        import ducc0

        alm = ducc0.sht.adjoint_synthesis_general(map=weights[None], **self._scattered())
        return from_alm(alm[0], self.layout.lmax)

    def _scattered(self) -> dict[str, Any]:
        where = np.column_stack(Points.from_degrees(self.stations.lat, self.stations.lon).angles())
        return {"loc": where, "lmax": self.layout.lmax, "spin": 0, "epsilon": 3e-13, "nthreads": 1}

    def correction(self, misfit: Floats) -> Floats:
        """Return the packed correction for the misfits of one field."""
        weights, modes = self._solve(misfit)
        if not self.delicate:
            return modes
        # One refinement recovers the digits that large, cancelling weights have lost.
        more_weights, more_modes = self._solve(self._unmet(misfit, weights, modes))
        weights, modes = weights + more_weights, modes + more_modes
        unmet = np.abs(self._unmet(misfit, weights, modes))
        unmet[unmet <= 1e-5 / self.scale + 1e-6 * np.abs(self.stations.values).max()] = 0
        if (unmet > 0).any():
            raise ValueError(
                f"no field of degree up to {self.layout.lmax} with this spectrum passes through "
                f"all {unmet.size:,} observations: {self.stations.describe(int(unmet.argmax()))} "
                f"is missed by {unmet.max():.3g}; the stations are denser than the field is "
                "rough, so raise lmax, or give a larger error= for what it does not resolve"
            )
        return modes

    def _unmet(self, misfit: Floats, weights: Floats, modes: Floats) -> Floats:
        return misfit - self.at_stations(modes) - self.stations.errors**2 * weights

    def _solve(self, misfit: Floats) -> tuple[Floats, Floats]:
        from scipy.linalg import blas

        # Field by field: a matrix of right-hand sides would round differently in each chunking.
        half = blas.dtrsv(self.factor, (misfit * self.scale)[self.order], lower=1)
        weights = np.zeros(misfit.size)
        weights[self.order] = blas.dtrsv(self.factor, half, lower=1, trans=1)
        weights *= self.scale
        return weights, self._from_stations(weights) * self.layout.spread(self.variances)


def _gram(points: Floats, variances: Floats, scale: Floats) -> Floats:
    """Return the upper triangle of the scaled covariance between points."""
    from sphxr.inference.gram_kernel import fill_gram

    # Twelve nodes on an eighth of the shortest wave interpolate it to rounding.
    count, order = 4 * variances.size, 12
    nodes = np.polynomial.chebyshev.chebpts1(order)
    theta = (np.arange(count)[:, None] + (nodes + 1) / 2) * (math.pi / count)
    values = covariance.truncated(variances, theta.ravel()).reshape(theta.shape)
    pieces = np.linalg.solve(np.vander(nodes, increasing=True), values.T).T
    matrix = np.zeros((len(points), len(points)))
    fill_gram(points, np.ascontiguousarray(pieces), scale, matrix)
    return matrix
