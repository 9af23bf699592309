"""Solution operators of dx = x T dt + dL B, for any length of time.

A symmetric T is diagonalised. Any other may have eigenvectors that are all but parallel, as
under winds with little diffusion, so its exponential is built by doubling instead.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from sphxr.equations.modes import Decay, mean_decay
from sphxr.simulate.dense.algebra import Matrix, panels, product, root
from sphxr.simulate.schemes.exact import ramps_after

_REACH, _TERMS = 1 / 8, 10  # so many terms give exp(T h) - 1 to rounding, while |T| h is in reach


@dataclass(frozen=True, eq=False)
class Basis:
    """Coordinates x, in which a state is u = x `outward`. `inputs` is B, for packed L."""

    inward: Matrix
    outward: Matrix
    inputs: Matrix


class Flow(ABC):
    """All that follows from T. Arrays of times run along the first axis of the states."""

    basis: Basis

    @abstractmethod
    def carried(self, x: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return x exp(T time), for x of shape (times, rows, size)."""

    @abstractmethod
    def forced(
        self, first: np.ndarray, change: np.ndarray, widths: np.ndarray, lags: np.ndarray
    ) -> np.ndarray:
        """Return what is left, `lags` later, of rates that go from `first` to `first + change`."""

    @abstractmethod
    def transition(self, h: float, grams: Sequence[np.ndarray]) -> tuple[Matrix, list[np.ndarray]]:
        """Return exp(T h), and the covariance that each noise leaves, from its own per time."""

    @abstractmethod
    def root(self, covariance: np.ndarray) -> np.ndarray:
        """Return the matrix that turns a normal for each harmonic into that covariance."""

    def reaching(self, h: float) -> Flow:
        """Return the flow, ready for `carried` and `forced` over times up to h."""
        return self

    def stepped(self, x: np.ndarray, h: float, known: tuple[float, Matrix] | None) -> np.ndarray:
        """Return x exp(T h). A propagator may be `known` for h, or for h rounded."""
        return self.carried(x[None], np.array([h]))[0]


@dataclass(frozen=True, eq=False)
class Eigenmodes(Flow):
    """T = -diag(rates). `vectors` has the modes as orthonormal columns."""

    basis: Basis
    rates: np.ndarray
    vectors: Matrix

    def carried(self, x: np.ndarray, times: np.ndarray) -> np.ndarray:
        return x * np.exp(-self.rates * times[:, None, None])

    def forced(
        self, first: np.ndarray, change: np.ndarray, widths: np.ndarray, lags: np.ndarray
    ) -> np.ndarray:
        modes = Decay(self.rates, np.ones_like(self.rates))
        ramps = ramps_after(modes, np.arange(self.rates.size), widths, lags)[:, None, ..., 0]
        return ramps[..., 0] * first + ramps[..., 1] * change

    def transition(self, h: float, grams: Sequence[np.ndarray]) -> tuple[Matrix, list[np.ndarray]]:
        left = (h * mean_decay(h * np.add.outer(self.rates, self.rates)) * gram for gram in grams)
        return sparse.diags_array(np.exp(-self.rates * h)), list(left)

    def root(self, covariance: np.ndarray) -> np.ndarray:
        # Modes of one rate can be mixed at will, so they have to share one scale.
        gaps = np.subtract.outer(self.rates, self.rates) / (np.ptp(self.rates) or 1.0)
        near = np.exp(-np.minimum((1e4 * gaps) ** 2, 100))
        variances = near @ covariance.diagonal() / near.sum(axis=1)
        return self.vectors @ root(covariance, variances[None])


@dataclass(frozen=True, eq=False)
class Doubling(Flow):
    """Any T. A time is the sum of its binary digits and of a rest that Taylor's series covers.

    Matrices are kept as exp(T h) - 1, or slow modes would lose a bit with every doubling.
    """

    basis: Basis
    drift: Matrix
    drift_panels: Matrix
    unit: float
    """A power of two, within reach of the series."""
    ladder: tuple[Matrix, ...] = ()
    """exp(T h) - 1 for h = unit, 2 unit, 4 unit, ..."""

    @classmethod
    def of(cls, basis: Basis, drift: Matrix) -> Doubling:
        """Return the flow of `drift`."""
        # The norm of the square does not mind the units of a wave's two entries.
        speed = math.sqrt(abs(drift @ drift).sum(axis=1).max())
        unit = 2.0 ** math.floor(math.log2(_REACH / max(speed, 1e-100)))
        return cls(basis, drift, panels(drift), unit)

    def reaching(self, h: float) -> Doubling:
        ladder: list[Matrix] = []
        change, levels = None, self._levels(h)
        while len(ladder) < levels:
            change, half = self._short(self.unit) if change is None else _doubled(change), change
            ladder.append(panels(change))
            if half is not None and not abs(change - half).max():  # all has died down
                ladder += ladder[-1:] * (levels - len(ladder))
        return replace(self, ladder=tuple(ladder))

    def carried(self, x: np.ndarray, times: np.ndarray) -> np.ndarray:
        rests = np.fmod(times, self.unit)[:, None, None]
        x = x + self._series(product(x, self.drift_panels), None, rests)
        for level, change in enumerate(self.ladder):
            if (due := self._digits(times, level)).any():
                x[due] += product(x[due], change)
        return x

    def forced(
        self, first: np.ndarray, change: np.ndarray, widths: np.ndarray, lags: np.ndarray
    ) -> np.ndarray:
        slope = change / np.where(widths > 0, widths, 1)[:, None, None]
        done = np.fmod(widths, self.unit)[:, None, None]
        x = self._series(first, slope, done)
        # Over one rung, the effects of the rate from its beginning, and of a later beginning.
        ramp, delay = self._series(first, slope, self.unit), self._series(slope, None, self.unit)
        for level, rung in enumerate(self.ladder[: self._levels(widths.max())]):
            due, h = self._digits(widths, level), self.unit * 2.0**level
            if due.any():
                x[due] += product(x[due], rung) + ramp[due] + done[due] * delay[due]
            done[due] += h
            ramp = 2 * ramp + product(ramp, rung) + h * delay
            delay = 2 * delay + product(delay, rung)
        return self.carried(x, lags) if lags.any() else x

    def transition(self, h: float, grams: Sequence[np.ndarray]) -> tuple[Matrix, list[np.ndarray]]:
        levels = self._levels(h)
        short = math.ldexp(h, -levels)
        change, covariances = self._short(short), []
        for gram in grams:
            total = gram
            for order in range(_TERMS + 2, 1, -1):  # both sides move, which takes more terms
                half = total @ self.drift * (short / order)
                total = gram + half + half.T
            covariances.append(total * short)
        one = sparse.eye_array(self.drift.shape[0], format="csr")
        for _ in range(levels):
            step = change + one
            covariances = [half + step.T @ half @ step for half in covariances]
            change = _doubled(change)
        return change + one, covariances

    def root(self, covariance: np.ndarray) -> np.ndarray:
        size = self.basis.inputs.shape[0]
        return root(covariance, covariance.diagonal().reshape(-1, size))

    def stepped(self, x: np.ndarray, h: float, known: tuple[float, Matrix] | None) -> np.ndarray:
        if known is None:
            return super().stepped(x, h, known)
        x, rest = product(x, known[1]), h - known[0]
        return x + rest * product(x, self.drift_panels) if rest else x

    def _levels(self, h: float) -> int:
        """Return the number of binary digits of h in units."""
        return max(math.frexp(h / self.unit)[1], 0)

    def _digits(self, times: np.ndarray, level: int) -> np.ndarray:
        return np.fmod(np.ldexp(times / self.unit, -level), 2) >= 1

    def _short(self, h: float) -> Matrix:
        """Return exp(T h) - 1 by its series."""
        change = self.drift * (h / _TERMS)
        for order in range(_TERMS - 1, 0, -1):
            change = (self.drift + change @ self.drift) * (h / order)
        return change

    def _series(self, rate: np.ndarray, slope: np.ndarray | None, h: np.ndarray | float) -> Matrix:
        """Return the effect of `rate + slope t` over a time h that is within reach."""
        second = product(rate, self.drift_panels) + (0 if slope is None else slope)
        total = second
        for order in range(_TERMS + 1, 2, -1):
            total = second + product(total, self.drift_panels) * (h / order)
        return h * (rate + total * (h / 2))


def _doubled(change: Matrix) -> Matrix:
    return 2 * change + change @ change
