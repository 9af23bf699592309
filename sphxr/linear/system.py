"""What a linear system is, and what a stretch of time does to it.

Every system is dx = D x dt + B dL, seen as u = H x. B has a column for each input, and any
number of noises may enter at each. A state u is (rows, k, size): a row is one field of the
ensemble, with k real entries for each packed coefficient. A complex number is two entries.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from sphxr.core.layout import Layout
from sphxr.linear.knots import Pieces

Blocks: TypeAlias = np.ndarray | sparse.sparray
"""Matrices along the last two axes: k × k for each degree, or one for the whole state."""


def _product(left: Blocks, right: Blocks) -> Blocks:
    are_numbers = left.ndim > 2 and left.shape[-1] == 1
    return left * right if are_numbers else left @ right  # the first is far faster


def _adjoint(blocks: Blocks) -> Blocks:
    turned = blocks.T if blocks.ndim == 2 else blocks.mT
    return turned.conj() if blocks.dtype.kind == "c" else turned


@dataclass(frozen=True, eq=False)
class Transition:
    """What a stretch of time does: x ← Φ x, plus what each noise adds."""

    propagator: Blocks
    """Φ."""
    covariances: tuple[Blocks, ...] = ()
    """What each noise adds. They are kept apart, since each has draws and a root of its own."""
    means: tuple[np.ndarray, ...] = ()
    """By degree, what each noise adds if its mean is 1: (..., k)."""
    change: Blocks | None = None
    """Φ - 1 without cancellation, where that is needed."""

    def __getitem__(self, times: np.ndarray | slice) -> Transition:
        """Select among transitions that were made for an array of steps."""
        return Transition(
            self.propagator[times],
            tuple(covariance[times] for covariance in self.covariances),
            tuple(mean[times] for mean in self.means),
            None if self.change is None else self.change[times],
        )

    def apply(self, states: np.ndarray) -> np.ndarray:
        """Return Φ x, for vectors x along the last axis."""
        return _product(self.propagator, states[..., None])[..., 0]

    def carry(self, covariance: Blocks) -> Blocks:
        """Return what is left of a covariance."""
        return _product(_product(self.propagator, covariance), _adjoint(self.propagator))

    def predict(self, covariance: Blocks) -> Blocks:
        """Return the covariance afterwards, from that before."""
        return sum(self.covariances, self.carry(covariance))

    def then(self, later: Transition) -> Transition:
        """Return this transition followed by another."""
        change = None
        if self.change is not None and later.change is not None:
            change = _product(later.propagator, self.change) + later.change
        covariances = zip(self.covariances, later.covariances, strict=True)
        return Transition(
            _product(later.propagator, self.propagator),
            tuple(later.carry(early) + late for early, late in covariances),
            tuple(later.apply(a) + b for a, b in zip(self.means, later.means, strict=True)),
            change,
        )

    def repeated(self, count: int) -> Transition:
        """Return this transition taken `count` ≥ 1 times, by doubling."""
        total = self
        for digit in f"{count:b}"[1:]:
            total = total.then(total).then(self) if digit == "1" else total.then(total)
        return total


class Tables(NamedTuple):
    """What an exponential method needs of a system over one length of time h."""

    propagator: np.ndarray
    phi: np.ndarray
    """Along the first axis, the responses to the forcings 1, s/h and (s/h)²."""
    deviations: np.ndarray | None = None
    """The standard deviations under white noise, with the sign of B, if each entry has an input."""


@dataclass(frozen=True, eq=False)
class Span:
    """Consecutive steps, as one noise meets them."""

    layout: Layout
    numbers: np.ndarray
    """Each step's number in the random stream."""
    lengths: np.ndarray
    active: np.ndarray
    """For how long the noise is on, up to each step's end."""
    first: int = 0
    """The position of the first among the steps of the run."""


@dataclass(frozen=True, eq=False)
class Amplitudes:
    """√A as a factor for each degree, times one for each coefficient if it is anisotropic."""

    degrees: np.ndarray
    weights: np.ndarray | None = None

    def packed(self, layout: Layout) -> np.ndarray:
        """Return √A for each coefficient."""
        spread = layout.spread(self.degrees)
        return spread if self.weights is None else spread * self.weights


@dataclass(frozen=True, eq=False)
class Response(ABC):
    """How the steps of a span respond to one noise. Effects are added to a block of states."""

    span: Span

    @abstractmethod
    def add_increments(
        self, block: np.ndarray, keys: np.ndarray, amplitudes: Amplitudes, shape: float = math.inf
    ) -> None:
        """Add normal inverse Gaussian increments, which are Gaussian for an infinite `shape`."""

    @abstractmethod
    def add_steady(self, block: np.ndarray, rates: np.ndarray) -> None:
        """Add forcing that is steady within a step: (1 or steps, 1 or rows, size)."""

    @abstractmethod
    def add_pieces(self, block: np.ndarray, pieces: Pieces, fields: np.ndarray) -> None:
        """Add forcing that is linear between `fields`: (knots, 1 or rows, size)."""

    def shared_by(self, inputs: tuple[int, ...]) -> Response:
        """Return the response to one Wiener noise that also enters at the other `inputs`.

        With the same keys, their effects then have their joint law.
        """
        return self

    def impulse(self, step: np.ndarray, degree: np.ndarray, lag: np.ndarray) -> np.ndarray:
        """Return the effect of a unit jump `lag` before the end of `step`: (..., k)."""
        raise TypeError("jumps need a system that acts on each harmonic alone")


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearSystem(ABC):
    """dx = D x dt + B dL: by degree, in eigenmodes, as dense matrices, or in any other form."""

    feeds: tuple[int, ...] = (0,)
    """The input at which each noise enters."""

    def fed(self, *feeds: int) -> Self:
        """Return the system with a noise at each of these inputs."""
        return replace(self, feeds=feeds)

    @abstractmethod
    def transition(self, step: ArrayLike, active: Sequence[ArrayLike] | None = None) -> Transition:
        """Return what a `step` does, with each noise on throughout, or for its last `active`."""

    @abstractmethod
    def response(self, noise: int, span: Span) -> Response:
        """Return how the steps of `span` respond to one of the noises."""

    @abstractmethod
    def propagate(self, block: np.ndarray, x: np.ndarray, span: Span) -> None:
        """Turn `block` from what each step adds into the states that follow `x`, in place."""

    def inward(self, u: np.ndarray, known: np.ndarray | None = None) -> np.ndarray:
        """Return x for the states `u`. Where it is `known` already, it keeps its bits."""
        return u

    def outward(self, x: np.ndarray) -> np.ndarray:
        """Return u = H x."""
        return x
