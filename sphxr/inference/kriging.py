"""Simple kriging of coefficients from values at stations.

With Y the harmonics at the stations, A the spectrum and R the error variances, a misfit
d at the stations corrects the coefficients by A Yᵀ (Y A Yᵀ + R)⁻¹ d. The matrix is filled
from the covariance function, and Y is applied by fast transforms unless it is small, so
that nothing is of size stations × coefficients.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from sphxr.core import Floats
from sphxr.core.layout import Layout
from sphxr.grids.mesh import Points
from sphxr.inference.covariance_table import CovarianceTable
from sphxr.inference.factor import Factor
from sphxr.inference.stations import Stations
from sphxr.transforms.basis import harmonics_at
from sphxr.transforms.engines.alm import from_alm, to_alm

_DENSE_ENTRIES = 1_000_000


class Kriging:
    """The factorised covariance of one set of stations and one truncated spectrum."""

    def __init__(
        self, stations: Stations, table: CovarianceTable, variances: Floats, layout: Layout
    ) -> None:
        self.stations, self.variances, self.layout = stations, variances, layout
        small = len(stations) * layout.size <= _DENSE_ENTRIES
        self.basis = harmonics_at(stations.points, layout) if small else None
        self.factor = Factor(table, stations.points, stations.errors)
        if self.factor.delicate:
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
        if not self.factor.delicate:
            return modes
        # One refinement recovers the digits that large, cancelling weights have lost.
        more_weights, more_modes = self._solve(self._unmet(misfit, weights, modes))
        weights, modes = weights + more_weights, modes + more_modes
        self.factor.refuse_unmet(
            self.stations,
            self._unmet(misfit, weights, modes),
            f"of degree up to {self.layout.lmax} with this spectrum",
            "raise lmax, or give a larger error= for what it does not resolve",
        )
        return modes

    def _unmet(self, misfit: Floats, weights: Floats, modes: Floats) -> Floats:
        return misfit - self.at_stations(modes) - self.stations.errors**2 * weights

    def _solve(self, misfit: Floats) -> tuple[Floats, Floats]:
        weights = self.factor.solve(misfit)
        return weights, self._from_stations(weights) * self.layout.spread(self.variances)
