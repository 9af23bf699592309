"""Schemes without memory: each step is u ← Φ u plus what the sources add."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from sphxr.core.layout import Layout
from sphxr.equations.base import modes_of
from sphxr.noise.source import Response
from sphxr.simulate.schemes.base import InitialValueProblem, Scheme
from sphxr.simulate.schemes.pieces import Pieces
from sphxr.transforms.basis import harmonics_at

Operator = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Span:
    """Consecutive steps as one source meets them: the part of a `Response` all schemes share."""

    layout: Layout
    numbers: np.ndarray
    lengths: np.ndarray
    active: np.ndarray

    def harmonics(self, points: np.ndarray) -> np.ndarray:
        return harmonics_at(points, self.layout)


def tabulate(operator: Operator, layout: Layout, times: np.ndarray) -> np.ndarray:
    """Return `operator` as (times, degrees, ...), evaluating equal times once."""
    if (times == times[0]).all():
        return _row(operator, layout, times[0]).repeat(times.size, axis=0)
    distinct, which = np.unique(times, return_inverse=True)
    return operator(layout.degrees, distinct[:, None])[which]


@lru_cache(maxsize=8)  # with even steps, every block of a run asks for the same few
def _row(operator: Operator, layout: Layout, time: float) -> np.ndarray:
    return operator(layout.degrees, np.array([[time]]))


class MarkovScheme(Scheme):
    """The sources' effects are drawn for all steps of a span, and then propagated."""

    def __init__(self, initial_value_problem: InitialValueProblem) -> None:
        self.layout, self.sources, self.steps = (
            initial_value_problem.layout,
            initial_value_problem.sources,
            initial_value_problem.steps,
        )
        self.modes = modes_of(
            initial_value_problem.equation, self.layout.degrees, self.layout.dimension
        )
        self.knots = dict(initial_value_problem.knots)
        self.size, self.is_complex = self.modes.size, self.modes.is_complex

    @property
    @abstractmethod
    def propagator(self) -> Operator:
        """Φ (..., k, k) for degrees and steps' lengths. It must not keep the scheme alive."""

    @abstractmethod
    def response(self, span: slice, active: np.ndarray) -> Response:
        """Return how the steps in `span` respond to a source that is on for `active`."""

    @abstractmethod
    def ramps(self, lengths: np.ndarray, widths: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """Return the effects of forcing that is 1, or rises from 0 to 1: (pieces, degrees, 2, k).

        It lasts for `widths`, and stops `lags` before the ends of steps of those `lengths`.
        """

    def advance(
        self, state: np.ndarray, span: slice, inputs: Sequence[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        block = np.empty((span.stop - span.start, *state.shape))
        block.view(np.uint8).fill(0)  # as bytes, which is three times as fast
        for index, (source, rows) in enumerate(zip(self.sources, inputs, strict=True)):
            active = np.array(self.steps.active[index, span])
            if index not in self.knots:
                source.add_to(block, self.response(span, active), rows)
            elif active.any():
                self._add_pieces(block, span, Pieces.of(self.knots[index], span, active), rows)
        return self.propagate(state, span, block)

    def _add_pieces(
        self, block: np.ndarray, span: slice, pieces: Pieces, fields: np.ndarray
    ) -> None:
        """Add the effect of a forcing that is linear between `fields`."""
        ramps = self.ramps(self.steps.lengths[span][pieces.steps], pieces.widths, pieces.lags)
        for piece, step in enumerate(pieces.steps):
            effects = self.layout.spread(np.moveaxis(ramps[piece], 0, -1))
            first, change = pieces.rates(fields, slice(piece, piece + 1))
            block[step] += effects[0] * first[0, :, None] + effects[1] * change[0, :, None]

    def propagate(
        self, state: np.ndarray, span: slice, block: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Turn `block` from each step's additions into the solution, in place."""
        from sphxr.simulate.schemes.kernels import scan

        scan(block, plain(state), self._propagators(span), self.layout.offsets)
        return last_of(block), block

    def _propagators(self, span: slice) -> np.ndarray:
        return plain(tabulate(self.propagator, self.layout, self.steps.lengths[span]))


def plain(array: np.ndarray) -> np.ndarray:
    """Return `array` contiguous and writable, so that one compiled version serves all."""
    return np.require(array, requirements=["C", "W"])


def last_of(block: np.ndarray) -> np.ndarray:
    """Return a copy of the last step, so that a state does not keep its block alive."""
    state = np.empty(block.shape[1:])
    state[...] = block[-1]
    return state
