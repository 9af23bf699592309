"""The covariance between observations: its table, its matrix and the matrix's factor."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import blas, lapack

from sphxr.core import Floats
from sphxr.inference.stations.observations import Stations
from sphxr.spectra import Spectrum, covariance
from sphxr.spectra.base import is_parametric, last_degree

SAME_PLACE = 1e-12  # radians
# Twelve nodes interpolate to rounding on an eighth of the shortest wave, and on a piece that is
# four times its width from the cusp at θ = 0.
_NODES = np.polynomial.chebyshev.chebpts1(12)
_MAX_PIECES = 4096
# A station with less than this share of its variance left is determined by the others.
_DETERMINED = 1e-13


class Covariance(Protocol):
    """The covariance of a field between *sites*: rows that begin with a unit vector."""

    def variances(self, sites: Floats) -> Floats:
        """Return the variance at each site."""

    def between(self, rows: Floats, columns: Floats | None = None) -> Floats:
        """Return a new matrix for two sets of sites. For one set, the upper triangle will do."""


def angle(separation: Floats) -> Floats:
    """Return θ from sin(θ/2) / (sin(θ/2) + cos(θ/2)), which is as even, and far faster to find."""
    return 2 * np.arctan2(separation, 1 - separation)


class Axis(NamedTuple):
    """The pieces of [0, 1] on which a table has polynomials: so many equal `parts`.

    With `octaves`, the first four give way to the quarters of one octave after another, towards 0.
    What is left below those counts as 0.
    """

    parts: int
    octaves: int = 0

    @classmethod
    def down_to(cls, least: float, parts: int) -> Axis:
        return cls(parts, max(1, math.ceil(math.log2(4 / parts / least))))

    def nodes(self, unit: Floats) -> Floats:
        """Return where nodes on [-1, 1] lie, with a row for each piece."""
        starts = np.arange(self.parts + 1.0)
        if self.octaves:
            small = np.outer(0.5 ** np.arange(self.octaves, 0, -1), np.arange(4, 8))
            starts = np.concatenate([[0], small.ravel(), starts[4:]])
        nodes = (starts[:-1, None] + np.diff(starts)[:, None] * (unit + 1) / 2) / self.parts
        nodes[0] *= not self.octaves
        return nodes


def polynomials(values: Floats, nodes: Floats) -> Floats:
    """Interpolate along the last axis, with the highest power first. A constant stays exact."""
    found = (values - values[..., :1]) @ np.linalg.inv(np.vander(nodes)).T
    found[..., -1] += values[..., 0]
    return found


@dataclass(frozen=True, eq=False)
class CovarianceTable:
    """An isotropic covariance, as a polynomial on each piece of an axis of separations."""

    pieces: Floats
    axis: Axis
    variance: float

    @classmethod
    def truncated(cls, variances: Floats) -> CovarianceTable:
        """Tabulate the covariance of A_0 .. A_lmax."""
        return cls._fitted(partial(covariance.truncated, variances), Axis(5 * variances.size + 8))

    @classmethod
    def whole(cls, spectrum: Spectrum, nearest: float = SAME_PLACE) -> CovarianceTable:
        """Tabulate the covariance of all degrees, for θ = 0 and from θ = `nearest` on."""
        if (lmax := last_degree(spectrum)) is not None:
            return cls.truncated(spectrum(np.arange(lmax + 1)))
        parts = 8
        while parts <= _MAX_PIECES:
            table = cls._fitted(spectrum.covariance, Axis.down_to(nearest / 2, parts))
            # The models are smooth away from θ = 0. A function's cut-off or peak makes waves.
            rough = np.abs(table.pieces[:, :2]).max() > 1e-7 * table.variance
            if is_parametric(spectrum) or not rough:
                return table
            parts *= 8
        raise ValueError(
            f"the covariance of {spectrum!r} has waves too fine to tabulate; pass its values up "
            "to some degree, as in spectrum(np.arange(lmax + 1))"
        )

    @classmethod
    def _fitted(cls, k: Callable[[Floats], Floats], axis: Axis) -> CovarianceTable:
        values = k(np.append(angle(axis.nodes(_NODES)), 0.0))
        return cls(polynomials(values[:-1].reshape(-1, _NODES.size), _NODES), axis, values[-1])

    def slope(self, other: CovarianceTable, step: float) -> CovarianceTable:
        """Return the difference from another table, over `step`."""
        pieces, variance = (
            (self.pieces - other.pieces) / step,
            (self.variance - other.variance) / step,
        )
        return replace(self, pieces=pieces, variance=variance)

    def variances(self, sites: Floats) -> Floats:
        return np.full(len(sites), self.variance)

    def between(self, rows: Floats, columns: Floats | None = None) -> Floats:
        from sphxr.inference.stations.kernels import fill

        across = np.ascontiguousarray((rows if columns is None else columns).T)
        matrix, upper = np.zeros((len(rows), across.shape[1])), 0 if columns is None else -len(rows)
        fill(np.ascontiguousarray(rows), across, self.pieces, tuple(self.axis), upper, matrix)
        return matrix


class Factor:
    """L Lᵀ = S K S for the stations in `order`, where S = diag(`scale`) makes the diagonal 1.

    K is the field's covariance plus the errors' variances. Pivoting leaves out the stations
    that the others determine: exact ones may be repeated, or outnumber the coefficients. Without
    it they keep their order, and the factor ends before the first that is determined.
    """

    def __init__(
        self, model: Covariance, points: Floats, errors: Floats, pivot: bool = True
    ) -> None:
        self.scale = 1 / np.hypot(np.sqrt(model.variances(points)), errors)
        matrix = model.between(points)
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
