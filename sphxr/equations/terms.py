"""Terms that couple the harmonics, and sums of an equation and such terms."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NoReturn, Protocol

import numpy as np

from sphxr.core.layout import Layout
from sphxr.equations.base import Equation, refuse_drift
from sphxr.equations.heat import Heat


class Quadrature(Protocol):
    """Transforms of batches on the unit sphere, on a grid where products do not alias."""

    @property
    def layout(self) -> Layout:
        """The coefficients."""

    def gradient(self, modes: np.ndarray) -> np.ndarray:
        """Return the eastward and northward derivatives: (n, 2, lat, lon)."""

    def jacobian(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the upward component of ∇first × ∇second: (n, lat, lon)."""


class Solution(Protocol):
    """The first component of a batch of states."""

    @property
    def grid(self) -> Quadrature:
        """Where the values lie."""

    @property
    def modes(self) -> np.ndarray:
        """(n, size)"""

    @property
    def values(self) -> np.ndarray:
        """(n, lat, lon)"""

    @property
    def is_shared(self) -> bool:
        """Whether others need the values too."""


Tendency = Callable[[Solution], np.ndarray]
"""A term tabulated for one grid. It returns a new array of its values there: (n, lat, lon)."""


class EquationTerm(Equation):
    """A term that enters where the noise does. Alone, it is the equation du = N(u) dt + dL."""

    _factors: ClassVar[int] = 2
    """How many fields it multiplies, which decides the grid."""

    def drift(self, l: Any, dimension: int) -> NoReturn:
        """Refuse: the term does not act on each harmonic alone."""
        refuse_drift(self)


@dataclass(frozen=True, repr=False)
class Sum(Equation):
    """Terms, and at most one other equation, in the order in which they were added."""

    _parts: tuple[Equation, ...]

    def __post_init__(self) -> None:
        if len(whole := [part for part in self._parts if not isinstance(part, EquationTerm)]) > 1:
            raise TypeError(
                f"{whole[0]!r} and {whole[1]!r} are both whole equations; an equation can take "
                "the terms Reaction, Advection and Barotropic. To combine two drifts by degree, "
                "subclass Equation"
            )

    @property
    def components(self) -> tuple[str, ...]:  # type: ignore[override]
        return linear_part(self).components

    def drift(self, l: Any, dimension: int) -> NoReturn:
        refuse_drift(self)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self._parts))


def parts_of(equation: Equation) -> tuple[Equation, ...]:
    """Return what was added up to `equation`."""
    return equation._parts if isinstance(equation, Sum) else (equation,)


def linear_part(equation: Equation) -> Equation:
    """Return `equation` without its terms."""
    return next((p for p in parts_of(equation) if not isinstance(p, EquationTerm)), Heat(0))


def added_terms(equation: Equation) -> list[EquationTerm]:
    """Return the terms of `equation`."""
    return [part for part in parts_of(equation) if isinstance(part, EquationTerm)]


def factors_of(term: EquationTerm) -> int:
    """Return how many fields a term multiplies."""
    return term._factors
