"""The meeting point of noises and schemes.

A `Source` is a noise tabulated for one layout. It says when and how hard each coefficient
is kicked; a `Response`, made by the scheme, says what is left of a kick at a step's end.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from sphxr.core.layout import Layout


@dataclass(frozen=True)
class Substeps:
    """How draws made in the substeps of n steps add up at each step's end.

    Of a step's `counts` substeps of length `widths`, the last `whole` have noise throughout,
    and the one before them for a time `part`. Each multiplies the sum so far by `carry`
    (n, degrees) and adds its increment. The k sums then enter through `gain` (n, degrees, k, k).
    """

    counts: np.ndarray
    widths: np.ndarray
    whole: np.ndarray
    part: np.ndarray
    carry: np.ndarray
    gain: np.ndarray


class Response(Protocol):
    """How n consecutive steps respond to one source."""

    @property
    def layout(self) -> Layout:
        """The coefficients that are driven."""

    @property
    def numbers(self) -> np.ndarray:
        """Each step's number in the random stream."""

    @property
    def active(self) -> np.ndarray:
        """For how long the source is on, up to each step's end."""

    def jump(self, step: np.ndarray, degree: np.ndarray, lag: np.ndarray) -> np.ndarray:
        """Return the effect of a unit jump `lag` before the end of `step`: (..., k)."""

    def steady(self) -> np.ndarray:
        """Return the effect of unit forcing while active: (n, degrees, k)."""

    def substeps(self) -> Substeps:
        """Return the effect of independent increments."""

    def harmonics(self, points: np.ndarray) -> np.ndarray:
        """Return the packed harmonics at unit vectors in rows."""


class Source(ABC):
    """A noise tabulated for one layout. Subclasses are dataclasses of plain arrays."""

    exact: ClassVar[bool] = True
    """Whether the exact scheme can sample it."""

    @abstractmethod
    def add_to(self, block: np.ndarray, response: Response, rows: np.ndarray) -> None:
        """Add each step's effect to `block`, of shape (steps, rows, k, size).

        `rows` has a key for each row; for steady forcing, a packed field.
        """

    def check(self, duration: float, layout: Layout) -> None:  # noqa: B027
        """Refuse a run that would never finish."""


def add_steady(block: np.ndarray, response: Response, rates: np.ndarray) -> None:
    """Add the effect of packed forcing `rates`, of shape (size,) or (rows, size)."""
    for step, effect in enumerate(response.steady()):
        block[step] += response.layout.spread(effect.T) * rates[..., None, :]
