"""Steps, cut where a forcing that changes has its knots."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sphxr.core.knots import Knots


@dataclass(frozen=True, eq=False)
class Pieces:
    """The intervals of a span in which a forcing is on and linear, in the order of time."""

    steps: np.ndarray
    """The step that each lies in, counted within the span."""
    widths: np.ndarray
    lags: np.ndarray
    """The time from its end to the step's."""
    knots: np.ndarray
    """The knot before it, counted within the span's window."""
    shares: np.ndarray
    """(2, pieces) how far towards the next knot it begins, and how much further it ends."""

    @classmethod
    def of(cls, knots: Knots, span: slice, active: np.ndarray) -> Pieces:
        """Cut the last `active` of each step in `span`."""
        times, ends = knots.times[knots.window(span)], knots.edges[1:][span]
        begins = np.maximum(ends - active, knots.edges[span])
        first = np.minimum(times.searchsorted(begins, side="right") - 1, times.size - 2)
        last = np.maximum(times.searchsorted(ends) - 1, first)
        counts = (last - first + 1) * (active > 0)
        steps = np.repeat(np.arange(counts.size), counts)
        knot = np.arange(steps.size) + (last + 1 - counts.cumsum())[steps]
        # Counted back from the step's end, so that the widths add up to `active` on any clock.
        early, late = ends[steps] - times[knot], ends[steps] - times[knot + 1]
        since = np.where(knot == first[steps], active[steps], early)
        lags = np.where(knot == last[steps], 0.0, late)
        widths = np.maximum(since - lags, 0)
        return cls(
            steps, widths, lags, knot, np.array([early - since, widths]) / np.diff(times)[knot]
        )

    def rates(
        self, fields: np.ndarray, which: slice = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the pieces' first values and changes, from (knots, rows, size) `fields`."""
        before, (begun, crossed) = self.knots[which], self.shares[:, which, None, None]
        rise = fields[before + 1] - fields[before]
        return fields[before] + begun * rise, crossed * rise
