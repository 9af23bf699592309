"""What the Dask graph asks of a scheme.

Arrays are packed along their last axis and float64. A row is one field of the ensemble,
and k is the number of real entries in one coefficient's state.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sphxr.core.knots import Knots
from sphxr.core.layout import Layout
from sphxr.equations import Equation
from sphxr.labels.timeline import Steps
from sphxr.noise.source import Source
from sphxr.simulate.geography import Geography


@dataclass(frozen=True, eq=False)
class InitialValueProblem:
    """An equation, its sources and the steps to take."""

    equation: Equation
    """Without the terms that were added to it."""
    layout: Layout
    sources: tuple[Source, ...]
    steps: Steps
    geography: Geography | None = None
    knots: Mapping[int, Knots] = field(default_factory=dict)
    """By position among the sources, the times of each forcing that changes."""


class Scheme(ABC):
    """Carries rows of coefficients through a run's steps, a span at a time.

    A scheme is pickled to workers and names the graph by its token, so subclasses keep
    tabulated arrays rather than the user's objects, and are not changed by running.
    """

    size = 1
    """k."""
    is_complex = False
    """Whether the k = 2 entries are the parts of a complex number."""
    effort = 1.0
    """A row's work per step, or its state, in fields. Default chunks have fewer rows for it."""

    def __dask_tokenize__(self) -> tuple[str, dict[str, Any]]:
        from dask.base import normalize_token

        return type(self).__name__, normalize_token(vars(self))

    def prepared(self) -> Scheme:
        """Return the scheme with what is too dear to make at the call, in a task of its own."""
        return self

    def start(self, initial: np.ndarray) -> Any:
        """Return the state at the start, from initial values of shape (rows, k, size)."""
        return initial

    @abstractmethod
    def advance(
        self, state: Any, span: slice, inputs: Sequence[np.ndarray]
    ) -> tuple[Any, np.ndarray]:
        """Take the steps in `span`, and return the new state and (steps, rows, k, size) values.

        `inputs` has an entry for each source: its keys (rows,), or for forcing its fields
        (rows, size). Then come any changing winds, and any stored path. An input that runs along
        time is (times, rows, size), with one row if all rows share it. Its times are the
        `Knots.window` of `span`, and a path's are the ends of the steps.

        Neither the inputs nor `state` may be modified, since a task can be run again, and the
        new state must not be a view of the values, which it would keep alive.
        """
