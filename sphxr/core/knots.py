"""The times of an input that is linear between them, such as winds or forcing that change."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Knots:
    """An input's times, and those of a run's n steps, on one clock.

    The clock does not depend on where the run starts, so a continued run finds the same numbers.
    """

    times: np.ndarray
    """Increasing, and covering the run."""
    edges: np.ndarray
    """(n + 1,) the run's start, and then each step's end."""

    def window(self, span: slice) -> slice:
        """Return the knots that cover the steps in `span`: those that a scheme is given."""
        first = np.searchsorted(self.times, self.edges[span.start], side="right") - 1
        first = min(first, self.times.size - 2)
        last = np.searchsorted(self.times, self.edges[span.stop])
        return slice(int(first), int(max(last, first + 1)) + 1)
