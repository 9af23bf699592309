"""Systems that act on each harmonic alone, tabulated by degree, and their exact solution.

In every method, `index` picks tabulated degrees and broadcasts against the times `h`, and b is
the column of B at which the first noise enters. Each result depends on its own degree and time
alone, to the bit, which keeps runs independent of chunks and lmax.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from sphxr.core.layout import Layout
from sphxr.linear import roots
from sphxr.linear.knots import Pieces
from sphxr.linear.matrices import Basis, doubled_phi, expm, expm1_series, matrix, mean_decay
from sphxr.linear.system import Amplitudes, Blocks, LinearSystem, Response, Span, Tables, Transition

Pairs = Iterator[tuple[np.ndarray, np.ndarray]]

Operator = Callable[[np.ndarray, np.ndarray], np.ndarray]

_GAUSS = np.polynomial.legendre.leggauss(8)


def _apply(operator: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return sum(operator[..., j] * vector[..., j, None] for j in range(vector.shape[-1]))  # type: ignore[return-value]


@dataclass(frozen=True, eq=False)
class ByDegree(LinearSystem):
    """Real vectors with any drift matrices and any inputs. Subclasses add their closed forms."""

    drift: np.ndarray
    """D, of shape (degrees, k, k)."""
    noise_input: np.ndarray
    """B, of shape (degrees, k, inputs)."""

    is_complex: ClassVar[bool] = False
    is_scalar: ClassVar[bool] = False
    """Whether the state is a real number, which a vector of one entry is not. Seeds rest on it."""
    most_radians: ClassVar[float] = 1e7
    """The phase up to which the propagator still holds an oscillation."""

    @cached_property
    def speeds(self) -> np.ndarray:
        """For each degree, a bound on the moduli of the eigenvalues of D."""
        return np.abs(np.linalg.eigvals(self.drift)).max(axis=-1)

    def propagator(self, index: np.ndarray, h: np.ndarray) -> np.ndarray:
        """Return exp(D h), of shape (..., k, k)."""
        return expm(self.drift[index] * np.asarray(h)[..., None, None])

    @property
    def size(self) -> int:
        """The number k of real entries in the state."""
        return self.noise_input.shape[1]

    @property
    def degrees(self) -> np.ndarray:
        """The index of all tabulated degrees."""
        return np.arange(len(self.noise_input))

    @cached_property
    def _by_noise(self) -> list[Self]:
        return [self.fed(feed) for feed in self.feeds]

    def transition(self, step: ArrayLike, active: Sequence[ArrayLike] | None = None) -> Transition:
        """Return it as (*step.shape, degrees, ...), for noises of unit variance in each degree."""
        active = [step] * len(self.feeds) if active is None else active
        spans = zip(self._by_noise, active, strict=True)
        added = [system.moments(self.degrees, np.asarray(on)[..., None]) for system, on in spans]
        return Transition(
            self.propagator(self.degrees, np.asarray(step)[..., None]),
            tuple(covariance for _, covariance in added),
            tuple(mean for mean, _ in added),
        )

    def response(self, noise: int, span: Span) -> ExactResponse:
        return ExactResponse(span, self._by_noise[noise])

    def propagate(self, block: np.ndarray, x: np.ndarray, span: Span) -> None:
        propagate(block, x, self.propagator, span)

    @property
    def averaged(self) -> ByDegree:
        """The system itself. A part with maps gives one with their means."""
        return self

    def coordinates(self, layout: Layout, has_modes: bool) -> tuple[Basis, Blocks]:
        """Return a basis for one matrix over all coefficients, and the drift in it."""

        def on_rows(table: np.ndarray) -> Blocks:
            blocks = [[sparse.diags_array(layout.spread(x)) for x in row] for row in table.T]
            return sparse.block_array(blocks, format="csr")

        # Among several fields a gain is 1 / capacity. This scale makes an exchange symmetric.
        scale = np.ones(self.size * layout.size)
        if has_modes:
            scale = np.sqrt(layout.spread(np.einsum("lii->il", self.noise_input)).ravel())
        inward, outward = (sparse.diags_array(x, format="csr") for x in (1 / scale, scale))
        basis = Basis(inward, outward, on_rows(self.noise_input) @ inward)
        return basis, outward @ on_rows(self.drift) @ inward

    def change(self, steps: np.ndarray) -> np.ndarray:
        """Return exp(D h) - 1 without cancellation: (steps, degrees, k, k)."""
        h = steps[:, None]
        change = self.propagator(self.degrees, h) - np.eye(self.size)
        times, degrees = np.nonzero(self.speeds * h < 0.5)
        exponent = self.drift[degrees] * steps[times, None, None]
        change[times, degrees] = expm1_series(exponent, 16 + self.size)
        return change

    def impulse(self, index: np.ndarray, h: np.ndarray) -> np.ndarray:
        """Return g(h) = exp(D h) b, the state a time h after a unit jump: (..., k)."""
        return _apply(self.propagator(index, h), self.noise_input[index, :, self.feeds[0]])

    def moments(self, index: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the integrals of g and of g gᵀ from 0 to h: (..., k) and (..., k, k).

        They are the response to unit forcing, and the covariance under unit white noise.
        """
        return self.integrals(index, h)

    def forced(self, index: np.ndarray, h: np.ndarray) -> np.ndarray:
        """Return the first of the `moments`."""
        return self.moments(index, h)[0]

    def phi(self, index: np.ndarray, h: np.ndarray, count: int) -> np.ndarray:
        """Return the responses to the forcings (s/h)^j for j < count: (count, ..., k).

        They are j! h φ_(j+1)(D h) b, by quadrature and doubling, in which nothing cancels.
        """
        index, h = np.broadcast_arrays(index, h)
        nodes, doublings = self._quadrature(index, h)
        total = np.zeros((count, *h.shape, self.size))
        for node, (weight, g) in zip(_GAUSS[0], nodes, strict=True):
            total += np.multiply.outer(((1 - node) / 2) ** np.arange(count), weight * g)
        for short, step in doublings:
            total[:, short] = doubled_phi(total[:, short], _apply(step, total[:, short]))
        return total

    def phi_after(self, widths: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """Return what is left, `lags` later, of the first two `phi`: (2, widths, degrees, k)."""
        distinct, which = np.unique(widths, return_inverse=True)
        phi = self.phi(self.degrees, distinct[:, None], 2)[:, which]
        return _apply(self.propagator(self.degrees, lags[:, None]), phi)

    def tables(self, length: float) -> Tables:
        """Return the tables of a step. Each ends in the axes (degrees, k, k or inputs)."""
        index, h = self.degrees, np.asarray(length)
        fed = [self.fed(input) for input in range(self.noise_input.shape[-1])]
        phi, deviations = np.stack([one.phi(index, h, 3) for one in fed], axis=-1), None
        if self.size == len(fed):
            variances = [np.einsum("lii->li", one.moments(index, h)[1]) for one in fed]
            deviations = np.copysign(np.sqrt(np.stack(variances, axis=-1)), self.noise_input)
        return Tables(plain(self.propagator(index, h)), phi, deviations)

    def root(self, index: np.ndarray, h: np.ndarray) -> np.ndarray:
        """Return F with F Fᵀ the covariance, which may be singular, or too large for a float.

        Seeds rest on Cholesky's factor, so that serves wherever it is right. For a larger
        system it may not be, and then the symmetric root takes its place. The entry of the
        noise's own input comes first, so that a field draws alike with or without others.
        """
        index, h = np.broadcast_arrays(index, h)
        small, order = self.size <= 2, np.roll(np.arange(self.size), -self.feeds[0])
        with np.errstate(over="ignore", invalid="ignore"):
            _, square = self.moments(index, h) if small else self.integrals(index, h, pieces=1)
            factor = roots.cholesky(square[..., order[:, None], order])
            doubtful = ~(np.isfinite(factor).all(axis=(-2, -1)) & small)
            if doubtful.any():
                root = self._root(index[doubtful], h[doubtful])
                factor[doubtful] = roots.confirmed(factor[doubtful], root[..., order, :])
        return factor[..., np.argsort(order), :]

    def integrals(
        self, index: np.ndarray, h: np.ndarray, pieces: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the `moments` by quadrature, on at least so many `pieces` of h."""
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
        """Return a root of the covariance without forming it, which would lose half the digits."""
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
            ((span * weight / 2)[..., None], self.impulse(index, span * (node + 1) / 2))
            for node, weight in zip(*_GAUSS, strict=True)
        )
        masks = (counts > level for level in range(counts.max(initial=0)))
        return nodes, (
            (short, self.propagator(index[short], span[short] * 2.0**level))
            for level, short in enumerate(masks)
        )


@dataclass(frozen=True, eq=False)
class Decay(ByDegree):
    """Real scalars."""

    is_scalar = True

    @classmethod
    def of(cls, rates: np.ndarray, gains: np.ndarray) -> Decay:
        """Return scalars that decay at these `rates`, with these factors of their noise."""
        return cls(-rates[:, None, None], gains[:, None, None])

    @cached_property
    def speeds(self) -> np.ndarray:
        return np.abs(self.drift.ravel())

    def propagator(self, index: np.ndarray, h: np.ndarray) -> np.ndarray:
        return np.exp(self.drift[index, 0, 0] * h)[..., None, None]

    def moments(self, index: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rate, gain = -self.drift[index, 0, 0], self.noise_input[index, 0, 0]
        mean, variance = gain * h * mean_decay(rate * h), gain**2 * h * mean_decay(2 * rate * h)
        return mean[..., None], variance[..., None, None]


@dataclass(frozen=True, eq=False)
class Spiral(ByDegree):
    """Complex scalars that turn, and may decay. The second input is for imaginary forcing."""

    is_complex = True

    @classmethod
    def of(cls, drifts: np.ndarray, gains: np.ndarray) -> Spiral:
        """Return the system of these complex numbers."""
        return cls(*(matrix([z.real, -z.imag], [z.imag, z.real]) for z in (drifts, gains)))

    @cached_property
    def speeds(self) -> np.ndarray:
        return np.hypot(self.drift[:, 0, 0], self.drift[:, 1, 0])

    def propagator(self, index: np.ndarray, h: np.ndarray) -> np.ndarray:
        growth, angle = np.exp(self.drift[index, 0, 0] * h), self.drift[index, 1, 0] * h
        cosine, sine = growth * np.cos(angle), growth * np.sin(angle)
        return matrix([cosine, -sine], [sine, cosine])


def side_by_side(systems: Sequence[ByDegree]) -> ByDegree:
    """Return systems of one real entry each as one system, with an input for each."""
    if len(systems) == 1:
        return systems[0]
    drifts = np.concatenate([system.drift for system in systems], axis=1)
    gains = np.concatenate([system.noise_input for system in systems], axis=1)
    return ByDegree(drifts * np.eye(len(systems)), gains * np.eye(len(systems)))


class Substeps(NamedTuple):
    """How draws made in the substeps of n steps add up at each step's end.

    Of a step's `counts` substeps of length `widths`, the last `whole` have noise throughout,
    and the one before them for a time `part`. Each multiplies the sum so far by `carry`
    (n, degrees) and adds its increment. One sum for each slot of the draws then enters through
    `gain` (n, degrees, k, slots).
    """

    counts: np.ndarray
    widths: np.ndarray
    whole: np.ndarray
    part: np.ndarray
    carry: np.ndarray
    gain: np.ndarray


@dataclass(frozen=True, eq=False)
class DegreeResponse(Response):
    """A response by tables over (steps, degrees), which are made once."""

    @property
    @abstractmethod
    def steady(self) -> np.ndarray:
        """The effect of unit forcing while the noise is on: (steps, degrees, k)."""

    @property
    @abstractmethod
    def substeps(self) -> Substeps:
        """The effect of independent increments."""

    @abstractmethod
    def phi(self, pieces: Pieces) -> np.ndarray:
        """Return the effects of forcing that is 1, or goes from 0 to 1: (2, pieces, degrees, k)."""

    def add_increments(
        self, block: np.ndarray, keys: np.ndarray, amplitudes: Amplitudes, shape: float = math.inf
    ) -> None:
        from sphxr.linear.kernels import accumulate

        *plan, gain = map(plain, self.substeps)
        span, gain = self.span, gain * amplitudes.degrees[:, None, None]
        weights = np.empty(0) if amplitudes.weights is None else plain(amplitudes.weights)
        accumulate(block, keys, span.numbers, *plan, gain, weights, span.layout.offsets, shape)

    def add_steady(self, block: np.ndarray, rates: np.ndarray) -> None:
        for step, effect in enumerate(self.steady):
            block[step] += self.span.layout.spread(effect.T) * rates[step % len(rates), :, None]

    def add_pieces(self, block: np.ndarray, pieces: Pieces, fields: np.ndarray) -> None:
        phi = self.phi(pieces)
        for piece, step in enumerate(pieces.steps):
            effects = self.span.layout.spread(phi[:, piece].mT)
            first, change = pieces.rates(fields, slice(piece, piece + 1))
            block[step] += effects[0] * first[0, :, None] + effects[1] * change[0, :, None]


@dataclass(frozen=True, eq=False)
class ExactResponse(DegreeResponse):
    """The integral of exp(D (h - s)) b dL(s), with no error in time."""

    system: ByDegree
    partners: tuple[int, ...] = ()
    """As in `shared_by`."""

    def shared_by(self, inputs: tuple[int, ...]) -> ExactResponse:
        is_alone = len(inputs) < 2 or self.system.noise_input.shape[-1] == 1
        return self if is_alone else replace(self, partners=inputs)

    def _shared_root(self) -> np.ndarray:
        """Return this input's rows of the root for copies of the system, one for each partner."""
        system, partners = self.system, self.partners
        root = _tabulated(_copies(system, partners).root, self.span.layout, self.span.active)
        return np.split(root, len(partners), axis=-2)[partners.index(system.feeds[0])]

    def impulse(self, step: np.ndarray, degree: np.ndarray, lag: np.ndarray) -> np.ndarray:
        return self.system.impulse(degree, lag)

    def phi(self, pieces: Pieces) -> np.ndarray:
        return self.system.phi_after(pieces.widths, pieces.lags)

    @cached_property
    def steady(self) -> np.ndarray:
        return _tabulated(self.system.forced, self.span.layout, self.span.active)

    @cached_property
    def substeps(self) -> Substeps:
        # One draw of unit variance, which the root turns into the step's law.
        active = self.span.active
        return Substeps(
            counts=np.ones(active.size, np.int64),
            widths=np.ones(active.size),
            whole=(active > 0).astype(np.int64),
            part=np.zeros(active.size),
            carry=np.empty((active.size, 0)),
            gain=self._shared_root()
            if self.partners
            else _tabulated(self.system.root, self.span.layout, active),
        )


@lru_cache(maxsize=8)
def _copies(system: ByDegree, inputs: tuple[int, ...]) -> ByDegree:
    gains = system.noise_input[..., inputs].mT.reshape(len(system.drift), -1, 1)
    return ByDegree(np.kron(np.eye(len(inputs)), system.drift), gains)


def propagate(block: np.ndarray, x: np.ndarray, propagator: Operator, span: Span) -> None:
    """Do `LinearSystem.propagate`, given Φ as a function of degrees and lengths."""
    from sphxr.linear.kernels import scan

    table = _tabulated(propagator, span.layout, span.lengths)
    scan(block, plain(x), plain(table), span.layout.offsets)


def plain(array: np.ndarray) -> np.ndarray:
    """Return `array` contiguous and writable, so that one compiled version serves all."""
    return array if array.flags.carray else array.copy()


def _tabulated(operator: Operator, layout: Layout, times: np.ndarray) -> np.ndarray:
    """Return `operator` as (times, degrees, ...), evaluating equal times once."""
    if (times == times[0]).all():
        return _row(operator, layout, times[0]).repeat(times.size, axis=0)
    distinct, which = np.unique(times, return_inverse=True)
    return operator(layout.degrees, distinct[:, None])[which]


@lru_cache(maxsize=8)  # with even steps, every block of a run asks for the same few
def _row(operator: Operator, layout: Layout, time: float) -> np.ndarray:
    return operator(layout.degrees, np.array([[time]]))
