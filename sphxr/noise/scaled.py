"""A noise times a map, or times a function of the solution."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from sphxr.core import checks
from sphxr.core.layout import Layout
from sphxr.core.reprs import short
from sphxr.labels import maps
from sphxr.noise.base import Term, source_of
from sphxr.noise.source import Source


@dataclass(frozen=True, repr=False, eq=False)
class Scaled(Term):
    """`noise` times the product of the `factors`. It draws as `noise` does."""

    noise: Term
    factors: tuple[Any, ...]

    @property
    def _kind(self) -> str:  # type: ignore[override]
        return self.noise._kind

    def __repr__(self) -> str:
        return repr(self.noise) + "".join(f".scaled({short(by)})" for by in self.factors)

    def _source(self, layout: Layout) -> Source:
        return source_of(self.noise, layout)


def checked_factor(by: Any) -> Any:
    """Return a map or a function."""
    if maps.is_map(by):
        return maps.loaded("the noise's scale", by)
    if not callable(by):
        raise TypeError(
            "a noise is scaled by a map, as a DataArray, or by a function of the solution, but "
            f"got {checks.describe(by)}; for a constant factor, scale its spectrum by the square"
        )
    return by


def scaled(term: Term, *factors: Any) -> Term:
    """Return `term` with further factors."""
    factors = (*scale_of(term), *factors)
    return Scaled(unscaled(term), factors, onset=term.onset) if factors else term


def unscaled(term: Term) -> Term:
    """Return `term` without its factors."""
    return term.noise if isinstance(term, Scaled) else term


def scale_of(term: Term) -> tuple[Any, ...]:
    """Return the maps and functions that `term` is multiplied by."""
    return term.factors if isinstance(term, Scaled) else ()
