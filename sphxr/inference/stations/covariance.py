"""The covariance between observations: its table, its matrix and the matrix's factor."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import numpy as np
from scipy.linalg import blas, lapack

from sphxr.core import Floats
from sphxr.inference.stations.observations import Stations
from sphxr.spectra import Spectrum
from sphxr.spectra.base import is_parametric, lagged_covariance, last_degree

SAME_PLACE = 1e-12  # radians
# Twelve nodes interpolate to rounding on an eighth of the shortest wave, and on a piece that is
# four times its width from the cusp at θ = 0.
_NODES = np.polynomial.chebyshev.chebpts1(12)
_FEWER_NODES = np.polynomial.chebyshev.chebpts1(8)  # along each of two axes, for 1e-9
_MAX_PIECES = 4096
# A station with less than this share of its variance left is determined by the others.
_DETERMINED = 1e-13
_DELICATE = 1e-3  # of its standard deviation: with less left, solutions are checked
_PANEL = 1024  # rows of a factor
_ALIKE = 0.75  # the correlation at which lags are compared with distances


class Covariance(Protocol):
    """The covariance of a field between *sites*: rows of numbers that say where and when."""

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


class Lags(NamedTuple):
    """What a table needs to know of time: how fast degrees forget, and which lags occur."""

    rates: Callable[[Floats], Floats]
    is_smooth: bool
    shortest: float
    longest: float

    @classmethod
    def among(cls, times: Floats, rates: Callable[[Floats], Floats], is_smooth: bool) -> Lags:
        """Return the lags between distinct times in order."""
        longest = float(np.ptp(times)) or 1.0
        return cls(rates, is_smooth, np.diff(times).min(initial=longest), longest)


@dataclass(frozen=True, eq=False)
class CovarianceTable:
    """An isotropic covariance, as polynomials on the pieces of an axis of separations.

    Its sites are unit vectors. With an axis of lags, they have a fourth entry: the time, in units
    of the longest lag.
    """

    pieces: Floats
    axes: tuple[Axis, Axis]
    variance: float

    @classmethod
    def of(cls, spectrum: Spectrum, lags: Lags | None = None, nearest: float = SAME_PLACE) -> Self:
        """Tabulate the covariance of all degrees, for θ = 0 and from θ = `nearest` on."""
        if (lmax := last_degree(spectrum)) is not None:
            return cls._fitted(spectrum, lags, Axis(5 * lmax + 16))
        parts = 8
        while parts <= _MAX_PIECES:
            table = cls._fitted(spectrum, lags, Axis.down_to(nearest / 2, parts))
            # The models are smooth away from θ = 0. A function's cut-off or peak makes waves.
            highest = table.pieces[..., [-8] if lags else [0, 1]]
            is_rough = np.abs(highest).max() > (1e-5 if lags else 1e-7) * table.variance
            if not is_rough or (is_parametric(spectrum) and (lags is None or lags.is_smooth)):
                return table
            parts *= 8
        raise ValueError(
            f"the covariance of {spectrum!r} has waves too fine to tabulate; pass its values up "
            "to some degree, as in spectrum(np.arange(lmax + 1))"
        )

    @classmethod
    def _fitted(cls, spectrum: Spectrum, lags: Lags | None, axis: Axis) -> Self:
        nodes = _FEWER_NODES if lags else _NODES
        theta = np.append(angle(axis.nodes(nodes)), 0.0)
        if lags is None:
            values = spectrum.covariance(theta)
            pieces = polynomials(values[:-1].reshape(1, -1, nodes.size), nodes)
            return cls(pieces, (axis, Axis(0)), values[-1])
        second = Axis.down_to(max(lags.shortest / lags.longest / 2, 1e-20), 4)
        at = lags.longest * second.nodes(nodes)
        values = lagged_covariance(spectrum, lags.rates, theta, at.ravel(), lags.is_smooth)
        pieces = polynomials(values[:, :-1].reshape(*at.shape, -1, nodes.size), nodes)
        pieces = polynomials(pieces.transpose(0, 2, 3, 1), nodes).swapaxes(2, 3).copy()
        return cls(pieces.reshape(len(at), -1, nodes.size**2), (axis, second), values[0, -1])

    def slope(self, other: CovarianceTable, step: float) -> CovarianceTable:
        """Return the difference from another table, over `step`."""
        variance = (self.variance - other.variance) / step
        return CovarianceTable((self.pieces - other.pieces) / step, self.axes, variance)

    def variances(self, sites: Floats) -> Floats:
        return np.full(len(sites), self.variance)

    def between(self, rows: Floats, columns: Floats | None = None) -> Floats:
        from sphxr.inference.stations.kernels import fill

        across = np.ascontiguousarray((rows if columns is None else columns).T)
        matrix, upper = np.zeros((len(rows), across.shape[1])), 0 if columns is None else -len(rows)
        axes = *self.axes[0], *self.axes[1]
        fill(np.ascontiguousarray(rows), across, self.pieces, axes, upper, matrix)
        return matrix

    def at(self, theta: Floats, lags: Floats) -> Floats:
        """Return the covariance at pairs of distances and lags, in units of the longest."""
        sites = np.column_stack([np.sin(theta), 0 * theta, np.cos(theta), lags])
        return self.between(np.array([[0.0, 0, 1, 0]]), sites)[0]

    def metric(self) -> Floats:
        """Return factors on the entries of sites that make a lag a distance of like correlation."""
        if len(self.pieces) == 1:
            return np.ones(3)
        probes = np.geomspace(1e-9, 1, 300)
        in_space, in_time = self.at(2 * probes, 0 * probes), self.at(0 * probes, probes)
        level = max(_ALIKE * self.variance, in_space.min(), in_time.min())
        speed = 2 * probes[np.argmax(in_space <= level)] / probes[np.argmax(in_time <= level)]
        return np.array([1, 1, 1, speed])


class Factor:
    """L Lᵀ = K for the stations in `order`, where K is the covariance plus the errors' variances.

    L is kept in `panels` of rows, which takes half the memory of K. Each has its slice, the
    transpose of its part left of the diagonal, and its triangle. Exact stations may be repeated, or
    outnumber the coefficients. There is then one pivoted panel, without those that the others
    determine.
    """

    def __init__(self, model: Covariance, sites: Floats, errors: Floats) -> None:
        self.spread = np.hypot(np.sqrt(model.variances(sites)), errors)
        self.order, self.delicate = np.arange(len(sites)), False
        self.panels: list[tuple[slice, Floats, Floats]] = []
        any_exact = (errors <= _DELICATE * self.spread).any()
        if not self._add_panels(model, sites) or (any_exact and self._is_nearly_singular()):
            self.panels.clear()  # before the whole matrix is made
            self._pivot(model.between(sites))

    def _add_panels(self, model: Covariance, sites: Floats) -> bool:
        """Factorise in the stations' own order, and tell whether K was positive definite."""
        for start in range(0, len(sites), _PANEL):
            own = slice(start, start + _PANEL)
            matrix = model.between(sites[own]).T
            np.fill_diagonal(matrix, self.spread[own] ** 2)
            left = np.empty((0, len(matrix)))
            if start:
                left = self.whiten(model.between(sites[:start], sites[own]))
                matrix = blas.dsyrk(-1, left.T, 1, matrix, lower=1, overwrite_c=1)
            lower, failed = lapack.dpotrf(matrix, lower=1, overwrite_a=1)
            if failed:
                return False
            self.panels.append((own, left, lower))
        return True

    def _is_nearly_singular(self) -> bool:
        """Tell by the least eigenvalue of the correlations, from two steps of inverse iteration."""
        probe = np.random.default_rng(0).standard_normal(self.spread.size)
        for _ in range(2):
            probe = self.spread * self.solve(self.spread * probe / np.abs(probe).max())
        return not np.abs(probe).max() < _DELICATE**-2

    def _pivot(self, matrix: Floats) -> None:
        scale = 1 / self.spread.clip(1e-150)
        matrix *= scale[:, None]
        matrix *= scale
        np.fill_diagonal(matrix, self.spread > 0)
        lower, order, rank, _ = lapack.dpstrf(matrix.T, _DETERMINED, lower=1, overwrite_a=1)
        self.order, lower = order[:rank] - 1, np.asfortranarray(lower[:rank, :rank])
        self.delicate = rank < len(matrix) or lower.diagonal().min() < _DELICATE
        lower *= self.spread[self.order, None]
        self.panels = [(slice(0, rank), np.empty((0, rank)), lower)]

    def whiten(self, columns: Floats, first: int = 0) -> Floats:
        """Multiply columns over `order` by L⁻¹, in place. They are zero before the row `first`."""
        for own, left, lower in (panel for panel in self.panels if panel[0].stop > first):
            part, done = columns[own].T, columns[first : own.start].T
            if done.size:
                part = blas.dgemm(-1, done, left[first:].T, 1, part, trans_b=1, overwrite_c=1)
            columns[own] = blas.dtrsm(1, lower, part, side=1, lower=1, trans_a=1, overwrite_b=1).T
        return columns

    def solve(self, values: Floats) -> Floats:
        """Return K⁻¹ times a vector or columns, with an entry for each station."""
        x, weights = values[self.order], np.zeros(values.shape)
        for own, left, lower in self.panels:
            x[own] = lapack.dtrtrs(lower, x[own] - left.T @ x[: own.start], lower=1)[0]
        for own, left, lower in reversed(self.panels):
            x[own] = lapack.dtrtrs(lower, x[own], lower=1, trans=1)[0]
            x[: own.start] -= left @ x[own]
        weights[self.order] = x
        return weights

    def precisions(self, rows: np.ndarray) -> Floats:
        """Return some of the diagonal of K⁻¹."""
        picked = self.order[:, None] == rows
        white = self.whiten(picked.astype(float), int(picked.any(axis=1).argmax()))
        return np.einsum("ij,ij->j", white, white)

    def refuse_unmet(self, stations: Stations, unmet: Floats, kind: str, advice: str) -> None:
        """Refuse observations that the solution misses by more than rounding."""
        unmet = np.abs(unmet)
        unmet[unmet <= 1e-5 * self.spread + 1e-6 * np.abs(stations.values).max()] = 0
        if (unmet > 0).any():
            raise ValueError(
                f"no field {kind} passes through all {unmet.size:,} observations: "
                f"{stations.describe(int(unmet.argmax()))} is missed by {unmet.max():.3g}; the "
                f"stations are denser than the field is rough, so {advice}"
            )
