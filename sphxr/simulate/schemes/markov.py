"""Schemes without memory: each step is u ← Φ u plus what the sources add."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from sphxr.core.layout import Layout
from sphxr.equations.base import modes_of
from sphxr.noise.source import Response
from sphxr.simulate.schemes.base import InitialValueProblem, Scheme
from sphxr.transforms.basis import harmonics_at


@dataclass(frozen=True)
class Span:
    """Consecutive steps as one source meets them: the part of a `Response` all schemes share."""

    layout: Layout
    numbers: np.ndarray
    lengths: np.ndarray
    active: np.ndarray

    def harmonics(self, points: np.ndarray) -> np.ndarray:
        return harmonics_at(points, self.layout)


def tabulate(
    operator: Callable[[np.ndarray, np.ndarray], np.ndarray], layout: Layout, times: np.ndarray
) -> np.ndarray:
    """Return `operator` as (times, degrees, ...), evaluating equal times once."""
    distinct, which = np.unique(times, return_inverse=True)
    return operator(layout.degrees, distinct[:, None])[which]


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
        self.size, self.is_complex = self.modes.size, self.modes.is_complex

    @abstractmethod
    def propagator(self, index: np.ndarray, h: np.ndarray) -> np.ndarray:
        """Return Φ over steps of length `h`: (..., k, k)."""

    @abstractmethod
    def response(self, span: slice, active: np.ndarray) -> Response:
        """Return how the steps in `span` respond to a source that is on for `active`."""

    def advance(
        self, state: np.ndarray, span: slice, inputs: Sequence[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        block = np.zeros((span.stop - span.start, *state.shape))
        for source, active, rows in zip(self.sources, self.steps.active, inputs, strict=True):
            source.add_to(block, self.response(span, np.array(active[span])), rows)
        return self.propagate(state, span, block)

    def propagate(
        self, state: np.ndarray, span: slice, block: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Turn `block` from each step's additions into the solution, in place."""
        from sphxr.simulate.schemes.kernels import scan

        propagators = tabulate(self.propagator, self.layout, self.steps.lengths[span])
        state = np.require(state, requirements=["C", "W"])  # one compiled version serves all
        scan(block, state, np.ascontiguousarray(propagators), self.layout.offsets)
        return block[-1].copy(), block
