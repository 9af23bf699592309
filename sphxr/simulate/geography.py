"""All that couples the harmonics in a run, as plain arrays on the grid for products."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sphxr.core import checks
from sphxr.core.knots import Knots
from sphxr.core.layout import Layout
from sphxr.core.pointwise import Pointwise
from sphxr.core.sphere import eigenvalue
from sphxr.equations import Barotropic, Equation, Heat, Reaction
from sphxr.equations.barotropic import SelfTransport
from sphxr.equations.base import is_plain
from sphxr.equations.heat import has_maps
from sphxr.equations.reaction import LocalRate
from sphxr.equations.terms import Tendency, added_terms, factors_of, linear_part
from sphxr.labels.maps import is_map
from sphxr.noise.base import Term
from sphxr.noise.scaled import scale_of
from sphxr.transforms.dealiased import ProductGrid
from sphxr.transforms.resampling import Resampled


@dataclass(frozen=True, eq=False)
class Medium:
    """`Heat` with maps, as M du = -K u dt + dL. Both matrices are symmetric.

    The maps may ring below zero, but M is positive definite and K semidefinite.
    """

    grid: ProductGrid
    capacity: np.ndarray | float
    rates: np.ndarray
    """The part of K that comes from numbers, by degree."""
    diffusivity: np.ndarray | None
    """The map, over the square of the radius."""
    damping: np.ndarray | None

    @property
    def is_graded(self) -> bool:
        """Whether rates differ too much for eigenvalues, which round as the largest does."""
        rates = self.rates[self.rates > 0]
        return bool(rates.size and rates.max() > 1e9 * rates.min())

    def times(self, modes: np.ndarray, mass: float, stiffness: float) -> np.ndarray:
        """Return (mass M + stiffness K) times each row of packed `modes`."""
        grid = self.grid
        result = modes * grid.layout.spread(stiffness * self.rates)
        local = mass * self.capacity if mass else 0.0
        if stiffness and self.damping is not None:
            local = local + stiffness * self.damping
        result += grid.weighted(modes, local) if np.ndim(local) else local * modes
        if stiffness and self.diffusivity is not None:
            result -= stiffness * grid.divergence(self.diffusivity * grid.gradient(modes))
        return result


@dataclass(frozen=True, eq=False)
class Scale:
    """What a source is multiplied by: the product of its maps, and its functions."""

    weights: np.ndarray | None
    functions: tuple[Pointwise, ...] = ()


@dataclass(frozen=True, eq=False)
class Geography:
    """What an equation and its sources have, besides the part that acts on each harmonic alone."""

    grid: ProductGrid
    medium: Medium | None
    """If there is one, it stands for the whole of the equation's linear part."""
    scales: tuple[Scale | None, ...]
    """One for each source."""
    nonlinear: tuple[Tendency, ...]
    winds: np.ndarray | None
    """The sum of the steady winds that all rows share: (1, 2, lat, lon), in radians per time."""
    changing_winds: tuple[Knots, ...]
    """The times of the other winds, whose packed values follow the sources' inputs."""

    @property
    def is_linear(self) -> bool:
        """Whether the equation is linear, and its noise additive."""
        return not self.nonlinear and not any(scale and scale.functions for scale in self.scales)


def has_geography(equation: Equation, terms: Sequence[Term] = ()) -> bool:
    """Tell whether an equation, or the scale of a noise, couples the harmonics."""
    return bool(added_terms(equation)) or has_maps(equation) or any(map(scale_of, terms))


def geography_of(
    equation: Equation,
    terms: Sequence[Term],
    layout: Layout,
    winds: Sequence[np.ndarray] = (),
    changing_winds: Sequence[Knots] = (),
) -> Geography | None:
    """Tabulate an equation and its noises. `winds` are the steady ones, from `packed_winds`."""
    if not has_geography(equation, terms):
        return None
    linear, added = linear_part(equation), added_terms(equation)
    factors = 3 if has_geography(linear, terms) else max(map(factors_of, added))
    grid = ProductGrid(layout, factors)
    return Geography(
        grid,
        _medium(linear, grid) if isinstance(linear, Heat) and has_maps(linear) else None,
        tuple(scale_for(scale_of(term), grid) for term in terms),
        tuple(_tendency(term, grid) for term in added if isinstance(term, Reaction | Barotropic)),
        grid.winds(np.sum(winds, axis=0).reshape(1, -1)) if winds else None,
        tuple(changing_winds),
    )


def require_globe(layout: Layout) -> None:
    """Refuse other spheres."""
    if layout.dimension != 2:
        raise ValueError(
            f"terms, maps and scaled noises are offered on S^2 alone, not on S^{layout.dimension}"
        )


def scale_for(factors: Sequence[Any], grid: ProductGrid) -> Scale | None:
    """Tabulate the factors of a noise."""
    if not factors:
        return None
    given = [Resampled("the noise's scale", by, grid) for by in factors if is_map(by)]
    weights = given[0].weights() if len(given) == 1 else math.prod(by.values() for by in given)
    functions = tuple(Pointwise(by) for by in factors if not is_map(by))
    return Scale(np.asarray(weights) if given else None, functions)


def _medium(heat: Heat, grid: ProductGrid) -> Medium:
    if not is_plain(heat, Heat):
        raise TypeError(f"{type(heat).__name__} changes the drift of Heat, so it cannot have maps")

    def weights(name: str, check: Any) -> np.ndarray | None:
        value = getattr(heat, name)
        return Resampled(name, value, grid, check).weights() if is_map(value) else None

    capacity = weights("capacity", checks.positive)
    diffusivity, damping = (
        weights(name, checks.nonnegative) for name in ("diffusivity", "damping")
    )
    rates = np.zeros(grid.layout.lmax + 1)
    if diffusivity is None:
        rates += heat.diffusivity * (eigenvalue(grid.layout.degrees) / heat.radius**2) ** heat.order
    if damping is None:
        rates += heat.damping
    return Medium(
        grid,
        heat.capacity if capacity is None else capacity,
        rates,
        None if diffusivity is None else diffusivity / heat.radius**2,
        damping,
    )


def _tendency(term: Reaction | Barotropic, grid: ProductGrid) -> Tendency:
    if isinstance(term, Barotropic):
        return SelfTransport(term.rotation)
    maps = [
        Resampled(f"Reaction's map {i}", given, grid).values() if is_map(given) else given
        for i, given in enumerate(term.maps, 1)
    ]
    return LocalRate(Pointwise(term.function, maps))
