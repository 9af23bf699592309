"""Inputs that are linear between given times, such as winds or forcing that change."""

from __future__ import annotations

from collections.abc import Callable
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


@dataclass(frozen=True, eq=False)
class Series:
    """Where a scheme finds packed fields among its inputs, and their times."""

    number: int
    knots: Knots | None = None
    """None for fields that are steady."""

    def within(self, step: int, span: slice, values: Callable[[int], np.ndarray]) -> Interpolant:
        """Return the fields during a step, from the `values` at the knots of its span."""
        if self.knots is None:
            return Interpolant(np.empty(0), values)
        return Interpolant(
            self.knots.times[self.knots.window(span)] - self.knots.edges[step], values
        )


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


@dataclass(frozen=True, eq=False)
class Interpolant:
    """Values that are linear between `times`, which count from the step's beginning."""

    times: np.ndarray
    values: Callable[[int], np.ndarray]

    def at(self, time: float) -> np.ndarray:
        if not self.times.size:
            return self.values(0)
        after = min(max(int(self.times.searchsorted(time)), 1), self.times.size - 1)
        early, late = self.times[after - 1 : after + 1]
        share = (time - early) / (late - early)
        return (1 - share) * self.values(after - 1) + share * self.values(after)
