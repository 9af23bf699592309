"""Exact sampling of fractional diffusion, whose future depends on its whole past.

The initial field and steady forcing have closed forms in the time elapsed. Each Wiener term
adds a path of its own from its onset, made from the draws that `Heat` would use.
"""

from __future__ import annotations

import numpy as np

from sphxr.equations.fractional.diffusion import Memory
from sphxr.equations.fractional.innovations import Innovations, State
from sphxr.equations.fractional.mittag_leffler import forced, relaxation
from sphxr.linear.euler import increments
from sphxr.linear.system import Span
from sphxr.simulate.discretisation import Discretisation
from sphxr.simulate.graph import Inputs, Scheme

_State = tuple[np.ndarray, tuple[State | None, ...]]
"""The initial values, and what each source's sampler remembers."""


class MemoryScheme(Scheme[_State]):
    """u(t) = E(-λt^alpha) u(0), plus each source's integral against that same kernel."""

    def __init__(self, posed: Discretisation, memory: Memory) -> None:
        self.layout, self.sources, self.steps = posed.layout, posed.sources, posed.steps
        self.shape, self.alpha = (1, self.layout.size), memory.equation.alpha
        self.log_lambdas = memory.log_lambda(self.layout.degrees, self.layout.dimension)
        self.samplers = {
            index: Innovations(self.alpha, self.log_lambdas, active[active > 0])
            for index, active in enumerate(self.steps.active)
            if self.sources[index].is_gaussian and active.any()
        }

    def start(self, initial: np.ndarray) -> _State:
        return initial, (None,) * len(self.sources)

    def advance(self, state: _State, span: slice, inputs: Inputs) -> tuple[_State, np.ndarray]:
        initial, memories = state[0], list(state[1])
        spread, log_lambdas = self.layout.spread, self.log_lambdas
        left = relaxation(self.alpha, log_lambdas, self.steps.elapsed[span, None])
        block = spread(left)[:, None, None] * initial
        for index, source in enumerate(self.sources):
            given = inputs.of(index, source)
            if index in self.samplers:
                memories[index] = self._add_path(block, index, span, given, memories[index])
            elif not source.is_gaussian:
                gained = forced(self.alpha, log_lambdas, self.steps.since[index, span, None])
                for values, gain in zip(block, gained, strict=True):
                    values[:, 0] += spread(gain) * given[0]
        return (initial, tuple(memories)), block

    def _add_path(
        self,
        block: np.ndarray,
        index: int,
        span: slice,
        keys: np.ndarray,
        memory: State | None,
    ) -> State | None:
        """Add a Wiener noise's path to the steps of `block` from its onset on."""
        sampler = self.samplers[index]
        onset = self.steps.numbers.size - len(sampler)
        first = max(span.start, onset)
        if first >= span.stop:
            return None
        noisy = block[first - span.start :]
        # The increment over a unit step is √A times the step's own normals.
        unit, draws = np.ones(len(noisy)), np.zeros(noisy.shape)
        steps = Span(self.layout, np.array(self.steps.numbers[first : span.stop]), unit, unit)
        self.sources[index].add_to(draws, increments(steps), keys)
        path, memory = sampler.advance(draws[:, :, 0], self.layout.offsets, first - onset, memory)
        noisy[:, :, 0] += path
        return memory
