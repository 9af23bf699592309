"""Linear equations without memory: each step is x ← Φ x, plus what the sources add."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Self

import numpy as np

from sphxr.core import pool
from sphxr.linear.euler import Euler, substep_counts
from sphxr.linear.system import LinearSystem, Span
from sphxr.simulate.discretisation import Discretisation
from sphxr.simulate.graph import Inputs, Scheme

_State = tuple[np.ndarray, np.ndarray | None]
"""The solution, and the same in the system's coordinates, so that chunks add no rounding."""


class LinearScheme(Scheme[_State]):
    """The sources' effects are drawn for all steps of a span, and then propagated.

    The system is the equation's own, which has no error in time, or else Euler's.
    """

    system: LinearSystem

    def __init__(
        self, posed: Discretisation, method: str = "exact", dt: float | None = None
    ) -> None:
        self.posed, self.is_complex = posed, posed.is_complex
        self.shape = posed.shape[0], posed.layout.size
        self.substeps = substep_counts(posed.steps.lengths, dt)
        self.effort = max(1.0, self.substeps.mean() / 8)  # a substep moves no memory
        if (system := posed.by_degree) is None or posed.grid is not None:
            self.needs_preparing = True
        elif method == "exact":
            self.system = system
        else:
            self.system = euler = Euler.of(system, method == "backward-euler", dt)
            euler.check_stability(float((posed.steps.lengths / self.substeps).max()))

    def prepared(self) -> Self:
        ready = copy.copy(self)
        ready.system = self.posed.dense().prepared(self.posed.steps.lengths)
        return ready

    def seconds(self, rows: int) -> np.ndarray:
        return 4e-9 * (self.substeps - 1) * rows * self.shape[1] * len(self.posed.sources)

    def start(self, initial: np.ndarray) -> _State:
        return initial, None

    def advance(self, state: _State, span: slice, inputs: Inputs) -> tuple[_State, np.ndarray]:
        system, steps = self.system, self.posed.steps
        x, lengths = system.inward(*state), steps.lengths[span]
        whole = Span(self.posed.layout, np.array(steps.numbers[span]), lengths, lengths, span.start)
        (block,) = pool.empty(np.float64, (lengths.size, *x.shape))
        block.view(np.uint8).fill(0)  # as bytes, which is three times as fast
        # What overflows is reported by the system, or is plain to see.
        with np.errstate(over="ignore", invalid="ignore"):
            for index, source in enumerate(self.posed.sources):
                own = replace(whole, active=np.array(steps.active[index, span]))
                source.add_to(block, system.response(index, own), inputs.of(index, source))
            system.propagate(block, x, whole)
        values = system.outward(block)
        (last,) = pool.empty(np.float64, values.shape[1:])
        last[...] = values[-1]  # a copy, so that the state does not keep its block alive
        return (last, None if values is block else block[-1].copy()), values
