"""Systems that couple the harmonics, solved exactly with dense matrices.

Here a state x is a row, with its k entries end to end, and dx = x T dt + dL B. A symmetric T is
diagonalised. Any other may have eigenvectors that are all but parallel, as under winds with
little diffusion, so its exponential is built by doubling instead.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse import csgraph

from sphxr.linear import roots
from sphxr.linear.by_degree import Decay
from sphxr.linear.knots import Pieces
from sphxr.linear.matrices import (
    Basis,
    Panels,
    doubled_phi,
    expm1_series,
    mean_decay,
    panels,
    product,
)
from sphxr.linear.system import Amplitudes, Blocks, LinearSystem, Response, Span, Tables, Transition
from sphxr.random.stream import normals

_REACH, _TERMS = 1 / 8, 10  # so many terms give exp(T h) - 1 to rounding, while |T| h is in reach

_SHARED_BYTES = 2**30  # of the matrices that are kept for the most common lengths of step
_FEW = 32  # without noise, a length that is taken no more often is not worth a matrix


def rounded(length: float) -> float:
    """Return a length to 12 digits, so that steps which differ by rounding share a covariance."""
    return float(f"{length:.11e}")


def check_growth(values: np.ndarray) -> None:
    """Refuse what has overflowed."""
    if not np.isfinite(values).all():
        raise ValueError(
            "the solution outgrows the largest float; check the signs and units of the equation, "
            "add diffusion if the winds converge, or stop earlier"
        )


def covariance_of(kicks: Blocks, amplitudes: np.ndarray) -> np.ndarray:
    """Return the covariance of the sum of the rows of `kicks`, with independent weights."""
    kicks = sparse.diags_array(amplitudes) @ kicks
    total = kicks.T @ kicks
    return total.toarray() if sparse.issparse(total) else total


@dataclass(frozen=True, eq=False, kw_only=True)
class DenseSystem(LinearSystem):
    """All that follows from T. Arrays of times run along the first axis of the states.

    One factorisation serves every length of step. A noise also needs the root of its covariance
    for each distinct length, of which calendar months have four.
    """

    basis: Basis
    coefficients: int
    """The size of one packed field."""
    noises: Mapping[int, np.ndarray] = field(default_factory=dict)
    """The covariance per time of each noise that is random, in these coordinates."""
    propagators: Mapping[float, Blocks | Panels] = field(default_factory=dict)
    factors: Mapping[tuple[int, float], Blocks | Panels] = field(default_factory=dict)
    """These two hold the propagators and roots that `prepared` has made, by `rounded` length."""
    known: dict[float, Tables] = field(default_factory=dict, init=False)
    """The `tables` that were asked for, which all tasks of a run share."""

    @abstractmethod
    def carried(self, x: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return x exp(T time), for x of shape (times, rows, size)."""

    @abstractmethod
    def forced(
        self, first: np.ndarray, change: np.ndarray, widths: np.ndarray, lags: np.ndarray
    ) -> np.ndarray:
        """Return what is left, `lags` later, of rates that go from `first` to `first + change`."""

    @abstractmethod
    def over(self, h: float, rates: Sequence[np.ndarray]) -> tuple[Blocks, list[np.ndarray]]:
        """Return exp(T h), and the covariances that are left by those per time in `rates`."""

    @abstractmethod
    def root(self, covariance: np.ndarray) -> np.ndarray:
        """Return the matrix that turns a normal for each harmonic into that covariance."""

    @abstractmethod
    def _tables(self, h: float) -> Tables:
        """Make the `tables`."""

    def tables(self, h: float) -> Tables:
        """Return the tables of a step, for forcing in these coordinates: matrices, or diagonals."""
        if (tables := self.known.get(h)) is None:
            tables = self._tables(h)
            if len(self.known) * 4 * tables.propagator.nbytes > _SHARED_BYTES:
                self.known.clear()
            self.known[h] = tables
        return tables

    def for_steps(self) -> Self:
        """Return the system, ready to be entered and left in every substep."""
        return replace(self, basis=Basis(*map(panels, self.basis)))

    def reaching(self, h: float) -> Self:
        """Return the system, ready for `carried` and `forced` over times up to h."""
        return self

    def stepped(self, x: np.ndarray, h: float) -> np.ndarray:
        """Return x exp(T h)."""
        return self.carried(x[None], np.array([h]))[0]

    def input(self, noise: int) -> Blocks:
        """Return the rows of B at which a noise enters."""
        first = self.feeds[noise] * self.coefficients
        return self.basis.inputs[first : first + self.coefficients]

    def transition(self, step: ArrayLike, active: Sequence[ArrayLike] | None = None) -> Transition:
        """Return it for one step, with a covariance for each of `noises`."""
        h = float(np.asarray(step))
        on = {i: h if active is None else float(np.asarray(active[i])) for i in self.noises}
        with np.errstate(over="ignore", invalid="ignore"):
            propagator, whole = self.over(h, [self.noises[i] for i in on if on[i] == h])
            covariances = tuple(
                whole.pop(0) if on[i] == h else self.over(on[i], [rate])[1][0]
                for i, rate in self.noises.items()
            )
        for covariance in covariances:
            check_growth(covariance)
        return Transition(propagator.T, covariances)

    def prepared(self, lengths: np.ndarray) -> Self:
        """Return the system with the matrices for the most common of these steps."""
        propagators, factors = {}, {}
        each = 8 * self.basis.inward.shape[0] ** 2 * (1 + len(self.noises))
        counts = Counter(map(rounded, lengths[lengths > 0]))
        for h, count in counts.most_common(max(4, _SHARED_BYTES // each)):
            if self.noises or count > _FEW:
                transition = self.transition(h)
                propagators[h] = panels(transition.propagator.T)
                for noise, covariance in zip(self.noises, transition.covariances, strict=True):
                    factors[noise, h] = panels(self.root(covariance))
        ready = replace(self, propagators=propagators, factors=factors)
        if len(propagators) == len(counts) and len(self.noises) == len(self.feeds):
            return ready
        with np.errstate(over="ignore", invalid="ignore"):
            return ready.reaching(lengths.max())

    def response(self, noise: int, span: Span) -> DenseResponse:
        return DenseResponse(span, self, noise)

    def propagate(self, block: np.ndarray, x: np.ndarray, span: Span) -> None:
        for values, h in zip(block, span.lengths, strict=True):
            values += self.stepped(x, h) if h else x
            x = values

    def inward(self, u: np.ndarray, known: np.ndarray | None = None) -> np.ndarray:
        u = u.reshape(len(u), -1)
        # A cluster that loses a worker factorises again, and may then find other eigenvectors.
        if known is not None and np.array_equal(product(known, self._outward), u):
            return known
        return product(u, self.basis.inward)

    def outward(self, x: np.ndarray) -> np.ndarray:
        u = product(x, self._outward)
        check_growth(u)
        return u.reshape(*u.shape[:-1], -1, self.coefficients)

    @cached_property
    def _outward(self) -> Blocks | Panels:
        return panels(self.basis.outward)


@dataclass(frozen=True, eq=False)
class DenseResponse(Response):
    """The exact response to forcing, or to Gaussian noise whose size the system knows."""

    system: DenseSystem
    noise: int

    def add_increments(
        self, block: np.ndarray, keys: np.ndarray, amplitudes: Amplitudes, shape: float = math.inf
    ) -> None:
        system, size = self.system, self.system.coefficients
        active = np.array([rounded(h) for h in self.span.active])
        for h in np.unique(active[active > 0]).tolist():
            root = system.factors.get((self.noise, h))
            if root is None:
                alone = replace(system, noises={self.noise: system.noises[self.noise]})
                root = system.root(*alone.transition(h).covariances)
            steps = np.flatnonzero(active == h)
            draws = np.empty((steps.size, keys.size, block.shape[-1] // size, size))
            for values, number in zip(draws, self.span.numbers[steps], strict=True):
                for slot in range(values.shape[1]):
                    values[:, slot] = normals(keys, size, step=number, slot=slot)
            block[steps] += product(draws.reshape(steps.size, keys.size, -1), root)

    def add_steady(self, block: np.ndarray, rates: np.ndarray) -> None:
        (steady,) = product(rates, self.system.input(self.noise))
        widths, which = np.unique(self.span.active, return_inverse=True)
        first = np.repeat(steady[None], widths.size, axis=0)
        block += self.system.forced(first, 0 * first, widths, 0 * widths)[which]

    def add_pieces(self, block: np.ndarray, pieces: Pieces, fields: np.ndarray) -> None:
        first, change = pieces.rates(product(fields, self.system.input(self.noise)))
        effects = self.system.forced(first, change, pieces.widths, pieces.lags)
        for step, effect in zip(pieces.steps, effects, strict=True):
            block[step] += effect


@dataclass(frozen=True, eq=False)
class Eigenmodes(DenseSystem):
    """T = -diag(rates). `vectors` has the modes as orthonormal columns."""

    rates: np.ndarray
    vectors: Blocks

    @classmethod
    def of(cls, basis: Basis, drift: np.ndarray, coefficients: int) -> Eigenmodes:
        """Return the system of a `drift` that is symmetric in `basis`."""
        # Fields that do not meet may have other units, so rounding must not mix them.
        fields = len(drift) // coefficients
        meets = drift.reshape(fields, coefficients, fields, coefficients).any(axis=(1, 3))
        groups = csgraph.connected_components(meets)[1].repeat(coefficients)
        rates, vectors = np.empty(len(drift)), np.zeros(drift.shape)
        for group in np.unique(groups):
            (own,) = np.nonzero(groups == group)
            rates[own], vectors[np.ix_(own, own)] = np.linalg.eigh(-drift[np.ix_(own, own)])
        # What is conserved must not grow by rounding.
        rates = np.where(rates < -1e-12 * np.abs(rates).max(), rates, rates.clip(0))
        basis = Basis(basis.inward @ vectors, vectors.T @ basis.outward, basis.inputs @ vectors)
        return cls(rates, vectors, basis=basis, coefficients=coefficients)

    @property
    def decay(self) -> Decay:
        """The modes as scalars, each of which stands for a degree."""
        return Decay.of(self.rates, np.ones_like(self.rates))

    def carried(self, x: np.ndarray, times: np.ndarray) -> np.ndarray:
        return x * np.exp(-self.rates * times[:, None, None])

    def forced(
        self, first: np.ndarray, change: np.ndarray, widths: np.ndarray, lags: np.ndarray
    ) -> np.ndarray:
        phi = self.decay.phi_after(widths, lags).mT
        return phi[0] * first + phi[1] * change

    def _tables(self, h: float) -> Tables:
        return Tables(*(np.asarray(table)[..., 0, 0] for table in self.decay.tables(h)))

    def for_steps(self) -> Self:
        return replace(super().for_steps(), vectors=np.empty(0))  # only `root` needs them

    def over(self, h: float, rates: Sequence[np.ndarray]) -> tuple[Blocks, list[np.ndarray]]:
        left = (h * mean_decay(h * np.add.outer(self.rates, self.rates)) * rate for rate in rates)
        return sparse.diags_array(np.exp(-self.rates * h)), list(left)

    def root(self, covariance: np.ndarray) -> np.ndarray:
        # Modes of one rate can be mixed at will, so they have to share one scale.
        gaps = np.subtract.outer(self.rates, self.rates) / (np.ptp(self.rates) or 1.0)
        near = np.exp(-np.minimum((1e4 * gaps) ** 2, 100))
        variances = near @ covariance.diagonal() / near.sum(axis=1)
        return self.vectors @ roots.symmetric(covariance, variances[None])


@dataclass(frozen=True, eq=False)
class Doubling(DenseSystem):
    """Any T. A time is the sum of its binary digits and of a rest that Taylor's series covers.

    Matrices are kept as exp(T h) - 1, or slow modes would lose a bit with every doubling.
    """

    drift: Blocks
    drift_panels: Blocks | Panels
    unit: float
    """A power of two, within reach of the series."""
    ladder: tuple[Blocks | Panels, ...] = ()
    """exp(T h) - 1 for h = unit, 2 unit, 4 unit, ..."""

    @classmethod
    def of(cls, basis: Basis, drift: Blocks, coefficients: int) -> Doubling:
        """Return the system of any `drift`."""
        # The norm of the square does not mind the units of a wave's two entries.
        speed = math.sqrt(abs(drift @ drift).sum(axis=1).max())
        unit = 2.0 ** math.floor(math.log2(_REACH / max(speed, 1e-100)))
        return cls(drift, panels(drift), unit, basis=basis, coefficients=coefficients)

    def reaching(self, h: float) -> Doubling:
        ladder: list[Blocks | Panels] = []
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

    def over(self, h: float, rates: Sequence[np.ndarray]) -> tuple[Blocks, list[np.ndarray]]:
        levels = self._levels(h)
        short = math.ldexp(h, -levels)
        change, covariances = self._short(short), []
        for rate in rates:
            total = rate
            for order in range(_TERMS + 2, 1, -1):  # both sides move, which takes more terms
                half = total @ self.drift * (short / order)
                total = rate + half + half.T
            covariances.append(total * short)
        one = sparse.eye_array(self.drift.shape[0], format="csr")
        for _ in range(levels):
            step = change + one
            covariances = [half + step.T @ half @ step for half in covariances]
            change = _doubled(change)
        return change + one, covariances

    def tables(self, h: float) -> Tables:
        return super().tables(rounded(h))

    def _tables(self, h: float) -> Tables:
        levels = self._levels(h)
        short = math.ldexp(h, -levels)
        change, one = self._short(short), np.eye(self.drift.shape[0])
        power, phi = short * one, np.zeros((3, *one.shape))
        for n in range(1, _TERMS + 2):
            phi += np.multiply.outer([1 / math.perm(n + j, n) for j in range(3)], power)
            power = power @ self.drift * short
        for _ in range(levels):
            phi, change = doubled_phi(phi, phi + phi @ change), _doubled(change)
        return Tables(change + one, phi)

    def root(self, covariance: np.ndarray) -> np.ndarray:
        return roots.symmetric(covariance, covariance.diagonal().reshape(-1, self.coefficients))

    def stepped(self, x: np.ndarray, h: float) -> np.ndarray:
        if (propagator := self.propagators.get(rounded(h))) is None:
            return super().stepped(x, h)
        x, rest = product(x, propagator), h - rounded(h)
        return x + rest * product(x, self.drift_panels) if rest else x

    def _levels(self, h: float) -> int:
        """Return the number of binary digits of h in units."""
        return max(math.frexp(h / self.unit)[1], 0)

    def _digits(self, times: np.ndarray, level: int) -> np.ndarray:
        return np.fmod(np.ldexp(times / self.unit, -level), 2) >= 1

    def _short(self, h: float) -> Blocks:
        return expm1_series(self.drift * h, _TERMS)

    def _series(self, rate: np.ndarray, slope: np.ndarray | None, h: np.ndarray | float) -> Blocks:
        """Return the effect of `rate + slope t` over a time h that is within reach."""
        second = product(rate, self.drift_panels) + (0 if slope is None else slope)
        total = second
        for order in range(_TERMS + 1, 2, -1):
            total = second + product(total, self.drift_panels) * (h / order)
        return h * (rate + total * (h / 2))


def _doubled(change: Blocks) -> Blocks:
    return 2 * change + change @ change
