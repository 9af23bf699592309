"""Solution operators of du = D u dt + b dL, tabulated by degree.

A state is a real vector of k entries; a complex number is its two parts. In every method,
`index` picks tabulated degrees and broadcasts against the times `h`. Each result depends on
its own degree and time alone, to the bit, which keeps runs independent of chunks and lmax.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sphxr.equations import roots
from sphxr.equations.exponential import expm

Pairs = Iterator[tuple[np.ndarray, np.ndarray]]
_GAUSS = np.polynomial.legendre.leggauss(8)


def matrix(*rows: list[np.ndarray]) -> np.ndarray:
    """Stack equally shaped entries into (..., k, k)."""
    return np.stack([np.stack(row, axis=-1) for row in rows], axis=-2)


def mean_decay(x: np.ndarray) -> np.ndarray:
    """Return (1 - exp(-x)) / x, which is 1 at 0."""
    return np.divide(-np.expm1(-x), x, out=np.ones(np.shape(x)), where=x != 0)


def _apply(operator: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return sum(operator[..., j] * vector[..., j, None] for j in range(vector.shape[-1]))  # type: ignore[return-value]


class Modes(ABC):
    """The operators that follow from a propagator. Subclasses add their closed forms."""

    is_complex = False

    @property
    @abstractmethod
    def inputs(self) -> np.ndarray:
        """b, of shape (degrees, k)."""

    @property
    @abstractmethod
    def speeds(self) -> np.ndarray:
        """For each degree, a bound on the moduli of the eigenvalues of D."""

    @abstractmethod
    def propagator(self, index: np.ndarray, h: np.ndarray) -> np.ndarray:
        """Return exp(D h), of shape (..., k, k)."""

    @property
    def size(self) -> int:
        """k, the number of real entries in the state."""
        return self.inputs.shape[-1]

    def response(self, index: np.ndarray, h: np.ndarray) -> np.ndarray:
        """Return g(h) = exp(D h) b, the state a time h after a unit jump: (..., k)."""
        return _apply(self.propagator(index, h), self.inputs[index])

    def forced(self, index: np.ndarray, h: np.ndarray) -> np.ndarray:
        """Return the integral of g from 0 to h, the response to unit forcing: (..., k)."""
        return self.integrals(index, h)[0]

    def covariance(self, index: np.ndarray, h: np.ndarray) -> np.ndarray:
        """Return the integral of g gᵀ from 0 to h, a step's covariance: (..., k, k)."""
        return self.integrals(index, h)[1]

    def ramps(self, index: np.ndarray, h: np.ndarray, count: int) -> np.ndarray:
        """Return the responses to the forcings (s/h)^j for j < count: (..., count, k).

        They are j! h φ_(j+1)(D h) b, by quadrature and doubling, in which nothing cancels.
        """
        index, h = np.broadcast_arrays(index, h)
        nodes, doublings = self._quadrature(index, h)
        powers = np.arange(count)[:, None]
        total = np.zeros((*h.shape, count, self.size))
        for node, (weight, g) in zip(_GAUSS[0], nodes, strict=True):
            total += (weight * g)[..., None, :] * ((1 - node) / 2) ** powers
        for short, step in doublings:
            half = total[short]
            whole = _apply(step[:, None], half)
            for j, i in zip(*np.tril_indices(count), strict=True):
                whole[:, j] += math.comb(j, i) * half[:, i]
            total[short] = whole / 2.0**powers
        return total

    def factor(self, index: np.ndarray, h: np.ndarray) -> np.ndarray:
        """Return F with F Fᵀ = `covariance`, which may be singular, or too large for a float.

        Seeds rest on Cholesky's factor, so that serves wherever it is right. For a larger
        system it may not be, and then the symmetric root takes its place.
        """
        index, h = np.broadcast_arrays(index, h)
        small = self.size <= 2
        with np.errstate(over="ignore", invalid="ignore"):
            square = self.covariance(index, h) if small else self.integrals(index, h, pieces=1)[1]
            factor = roots.cholesky(square)
            doubtful = ~(np.isfinite(factor).all(axis=(-2, -1)) & small)
            if doubtful.any():
                root = self._root(index[doubtful], h[doubtful])
                factor[doubtful] = roots.confirmed(factor[doubtful], root)
        return factor

    def integrals(
        self, index: np.ndarray, h: np.ndarray, pieces: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return `forced` and `covariance` by quadrature, on at least so many `pieces` of h."""
        index, h = np.broadcast_arrays(index, h)
        nodes, doublings = self._quadrature(index, h, pieces)
        mean = np.zeros((*h.shape, self.size))
        square = np.zeros((*h.shape, self.size, self.size))
        for weight, g in nodes:
            weighted = weight * g
            mean += weighted
            square += weighted[..., :, None] * g[..., None, :]
        for short, step in doublings:
            mean[short] += _apply(step, mean[short])
            half = _apply(step[:, None], square[short])
            square[short] += _apply(step[:, None], half.swapaxes(-1, -2))
        return mean, square

    def _root(self, index: np.ndarray, h: np.ndarray) -> np.ndarray:
        """Return a root of `covariance` without forming it, which would lose half the digits."""
        nodes, doublings = self._quadrature(index, h)
        root = np.zeros((*h.shape, self.size, self.size))
        root = roots.merged(root, *((np.sqrt(weight) * g)[..., None] for weight, g in nodes))
        for short, step in doublings:
            root[short] = roots.merged(root[short], step @ root[short])
        if not (finite := np.isfinite(root).all(axis=(-2, -1))).all():
            raise ValueError(
                f"the solution at l = {index[~finite][0]} outgrows the largest float within a "
                f"step of {h[~finite][0]:g}; check the drift's sign and units, or stop earlier"
            )
        return root

    def _quadrature(
        self, index: np.ndarray, h: np.ndarray, pieces: int | None = None
    ) -> tuple[Pairs, Pairs]:
        """Return Gauss's weights and g on a short step, and how to double that until it is h.

        A doubling is a mask of the steps that are still short, and their propagators. It adds
        one positive semidefinite matrix to another, so nothing cancels, however stiff D is.
        """
        if pieces is None:  # down a chain of k entries, g begins like s^(k - 1)
            pieces = self.size if self.size > 2 else 1
        counts = np.maximum(np.frexp(self.speeds[index] * h)[1], (pieces - 1).bit_length())
        counts = counts * (h > 0)
        span = np.asarray(np.ldexp(h, -counts))
        nodes = (
            ((span * weight / 2)[..., None], self.response(index, span * (node + 1) / 2))
            for node, weight in zip(*_GAUSS, strict=True)
        )
        masks = (counts > level for level in range(counts.max(initial=0)))
        return nodes, (
            (short, self.propagator(index[short], span[short] * 2.0**level))
            for level, short in enumerate(masks)
        )


@dataclass(frozen=True, eq=False)
class Decay(Modes):
    """Real scalars that decay at `rates`."""

    rates: np.ndarray
    gains: np.ndarray

    @property
    def inputs(self) -> np.ndarray:
        return self.gains[:, None]

    @property
    def speeds(self) -> np.ndarray:
        return np.abs(self.rates)

    def propagator(self, index: np.ndarray, h: np.ndarray) -> np.ndarray:
        return np.exp(-self.rates[index] * h)[..., None, None]

    def forced(self, index: np.ndarray, h: np.ndarray) -> np.ndarray:
        return (self.gains[index] * h * mean_decay(self.rates[index] * h))[..., None]

    def covariance(self, index: np.ndarray, h: np.ndarray) -> np.ndarray:
        variance = self.gains[index] ** 2 * h * mean_decay(2 * self.rates[index] * h)
        return variance[..., None, None]


@dataclass(frozen=True, eq=False)
class Spiral(Modes):
    """Complex scalars with complex `drifts`: they turn, and may decay."""

    drifts: np.ndarray
    gains: np.ndarray

    is_complex = True

    @property
    def inputs(self) -> np.ndarray:
        return np.stack([self.gains.real, self.gains.imag], axis=-1)

    @property
    def speeds(self) -> np.ndarray:
        return np.abs(self.drifts)

    def propagator(self, index: np.ndarray, h: np.ndarray) -> np.ndarray:
        drift = self.drifts[index]
        growth, angle = np.exp(drift.real * h), drift.imag * h
        cosine, sine = growth * np.cos(angle), growth * np.sin(angle)
        return matrix([cosine, -sine], [sine, cosine])


@dataclass(frozen=True, eq=False)
class MatrixModes(Modes):
    """Real vectors with any drift matrices."""

    drifts: np.ndarray
    gains: np.ndarray

    @property
    def inputs(self) -> np.ndarray:
        return self.gains

    @property
    def speeds(self) -> np.ndarray:
        return np.abs(np.linalg.eigvals(self.drifts)).max(axis=-1)

    def propagator(self, index: np.ndarray, h: np.ndarray) -> np.ndarray:
        return expm(self.drifts[index] * np.asarray(h)[..., None, None])
