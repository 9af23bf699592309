"""Exact sampling of fractional diffusion, whose future depends on its whole past.

The initial field and steady forcing have closed forms in the time elapsed. Each Wiener term
adds a path of its own from its onset, made from the draws that `Heat` would use.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from sphxr.equations.fractional import FractionalDiffusion, Memory
from sphxr.equations.fractional.innovations import Innovations
from sphxr.equations.fractional.mittag_leffler import forced, relaxation
from sphxr.equations.modes import Decay
from sphxr.noise.forcing import Steady
from sphxr.noise.wiener import Brownian
from sphxr.simulate.schemes.base import InitialValueProblem, Scheme
from sphxr.simulate.schemes.exact import ExactResponse

State = tuple[np.ndarray, tuple[Any, ...]]
"""The initial values, and what each source's sampler remembers."""


class MemoryScheme(Scheme):
    """u(t) = E(-λt^alpha) u(0), plus each source's integral against that same kernel."""

    def __init__(self, initial_value_problem: InitialValueProblem) -> None:
        equation, layout = initial_value_problem.equation, initial_value_problem.layout
        assert isinstance(equation, FractionalDiffusion)
        self.layout, self.sources, self.steps = (
            layout,
            initial_value_problem.sources,
            initial_value_problem.steps,
        )
        self.alpha = equation.alpha
        self.log_lambdas = Memory(equation).log_lambda(layout.degrees, layout.dimension)
        self.samplers: list[Innovations | None] = []
        for source, active in zip(self.sources, self.steps.active, strict=True):
            if not isinstance(source, Brownian | Steady):
                raise ValueError(f"{equation!r} takes only Wiener noises and Forcing")
            noisy = isinstance(source, Brownian) and active.any()
            steps = active[active > 0]
            self.samplers.append(
                Innovations(self.alpha, self.log_lambdas, steps) if noisy else None
            )

    def start(self, initial: np.ndarray) -> State:
        return initial, (None,) * len(self.sources)

    def advance(
        self, state: State, span: slice, inputs: Sequence[np.ndarray]
    ) -> tuple[State, np.ndarray]:
        initial, memories = state[0], list(state[1])
        spread, log_lambdas = self.layout.spread, self.log_lambdas
        left = relaxation(self.alpha, log_lambdas, self.steps.elapsed[span, None])
        block = spread(left)[:, None, None] * initial
        for term, (source, rows) in enumerate(zip(self.sources, inputs, strict=True)):
            if isinstance(source, Steady):
                gained = forced(self.alpha, log_lambdas, self.steps.since[term, span, None])
                for values, gain in zip(block, gained, strict=True):
                    values[:, 0] += spread(gain) * rows
            else:
                memories[term] = self._add_path(block, term, span, rows, memories[term])
        return (initial, tuple(memories)), block

    def _add_path(
        self, block: np.ndarray, term: int, span: slice, keys: np.ndarray, memory: Any
    ) -> Any:
        """Add a Wiener term's path to the steps of `block` from its onset on."""
        sampler = self.samplers[term]
        if sampler is None:
            return None
        onset = self.steps.numbers.size - len(sampler)
        first = max(span.start, onset)
        if first >= span.stop:
            return None
        noisy = block[first - span.start :]

        # A unit step of a field that does not decay is √A times the step's own normals.
        degrees, unit = self.layout.lmax + 1, np.ones(len(noisy))
        numbers = np.array(self.steps.numbers[first : span.stop])
        still = Decay(rates=np.zeros(degrees), gains=np.ones(degrees))
        draws = np.zeros(noisy.shape)
        self.sources[term].add_to(
            draws, ExactResponse(self.layout, numbers, unit, unit, still), keys
        )

        path, memory = sampler.advance(draws[:, :, 0], self.layout.offsets, first - onset, memory)
        noisy[:, :, 0] += path
        return memory
