"""Exponential integrators for du = (D u + N(u)) dt + dL, over one substep."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np


class Substep(Protocol):
    """The equation on one substep, whose time runs from 0 to 1."""

    def tendency(self, u: np.ndarray, time: float) -> np.ndarray:
        """Return N(u)."""

    def kicked(self, u: np.ndarray) -> np.ndarray:
        """Return u plus the substep's increments of the noises that depend on u."""

    def flow(self, u: np.ndarray, start: float, end: float, *terms: np.ndarray) -> np.ndarray:
        """Solve the linear equation from `start` to `end`, with its additive noise.

        In N's place stands the polynomial with these `terms` in a time from 0 to 1.
        """


def euler(step: Substep, u: np.ndarray) -> np.ndarray:
    """Hold N at its first value."""
    first = step.tendency(u, 0)
    return step.flow(step.kicked(u), 0, 1, first)


def rk4(step: Substep, u: np.ndarray) -> np.ndarray:
    """Fit a parabola to N, by the stages of Cox and Matthews (2002)."""
    first = step.tendency(u, 0)
    u = step.kicked(u)
    halfway = step.flow(u, 0, 0.5, first)
    second = step.tendency(halfway, 0.5)
    third = step.tendency(step.flow(u, 0, 0.5, second), 0.5)
    last = step.tendency(step.flow(halfway, 0.5, 1, 2 * third - first), 1)
    middle = second + third
    return step.flow(u, 0, 1, first, 2 * middle - 3 * first - last, 2 * (first - middle + last))


class Integrator(NamedTuple):
    advance: Callable[[Substep, np.ndarray], np.ndarray]
    parts: int
    """Into how many equal parts its flows divide a substep."""
    order: int


INTEGRATORS = {
    "exponential-euler": Integrator(euler, 1, 1),
    "exponential-rk4": Integrator(rk4, 2, 4),
}
