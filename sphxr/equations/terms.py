"""Terms that are added to an equation, and the model that they make with it."""

from __future__ import annotations

import functools
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, NoReturn

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from sphxr.core import Floats, checks
from sphxr.core.reprs import number
from sphxr.equations.base import Equation, is_plain, refuse_drift
from sphxr.equations.fractional.diffusion import Memory
from sphxr.equations.heat import Heat, Medium
from sphxr.linear.by_degree import ByDegree, side_by_side
from sphxr.linear.knots import Series
from sphxr.transforms.dealiased import ProductGrid
from sphxr.transforms.drivers import Setting


@dataclass(frozen=True, eq=False)
class Fields:
    """What terms see of a batch of states: the first entries, one for each input."""

    grid: ProductGrid
    modes: np.ndarray
    """(rows, fields, size), which is complex for a complex equation."""
    is_shared: bool = True
    """Whether others need the values too."""

    @classmethod
    def of(cls, entries: np.ndarray, is_complex: bool, grid: ProductGrid, shared: bool) -> Fields:
        """Return the fields with these real entries."""
        return cls(grid, entries[:, :1] + 1j * entries[:, 1:] if is_complex else entries, shared)

    @cached_property
    def values(self) -> np.ndarray:
        """(rows, fields, lat, lon)"""
        values = self.grid.synthesise(self.modes.reshape(-1, self.modes.shape[-1]))
        return values.reshape(*self.modes.shape[:2], *values.shape[1:])

    def rates(self, tendency: Tendency, given: np.ndarray | None = None) -> Rates:
        """Return a tendency's value, also if it is for one field alone."""
        if (field := tendency.field) is None:
            return tendency(self, given)
        own = tendency(Fields(self.grid, self.modes[:, field, None], False), given)
        count = self.modes.shape[1]
        return Rates(*(x if x is None else at_input(x[:, 0], field, count) for x in own))

    def projected(self, rates: Sequence[Rates]) -> np.ndarray:
        """Return the sum of some rates as real entries: (rows, inputs, size)."""
        parts = [rate.modes for rate in rates if rate.modes is not None]
        if on_grid := [rate.values for rate in rates if rate.values is not None]:
            values = functools.reduce(np.add, on_grid)
            modes = self.grid.analyse(values.reshape(-1, *values.shape[2:]))
            parts.append(modes.reshape(*values.shape[:2], -1))
        total = functools.reduce(np.add, parts)
        return np.hstack([total.real, total.imag]) if self.modes.dtype.kind == "c" else total


class Rates(NamedTuple):
    """What a term adds to each field, on the grid, as coefficients, or partly as each."""

    values: np.ndarray | None = None
    """(rows, fields, lat, lon)"""
    modes: np.ndarray | None = None
    """(rows, fields, size)"""


class Breakdown(Exception):
    """A run cannot go on in a `row`. The scheme adds the time and the member."""

    def __init__(self, row: int, what: str, advice: str) -> None:
        super().__init__(row, what, advice)
        self.row, self.what, self.advice = row, what, advice


@dataclass(frozen=True, eq=False, kw_only=True)
class Tendency(ABC):
    """A term tabulated for one run. Subclasses are dataclasses of plain arrays."""

    is_linear: ClassVar[bool] = False
    series: Series | None = None
    """Fields that it needs, which change in time or between rows."""
    field: int | None = None
    """The one field that it sees and acts on, if it belongs to that field's own equation."""
    strengths: tuple[float, ...] = ()
    """If it belongs to the linear part, as a coupling does: a bound on its rate in each field."""
    is_symmetric: bool = False
    """Whether its matrix is symmetric then, as that of an exchange is."""

    @property
    def obstacle(self) -> str | None:
        """What keeps the exact method from it, if anything does."""
        return None if self.is_linear else "a term that is a function of the solution"

    def on_grid(self, packed: np.ndarray, grid: ProductGrid) -> np.ndarray:
        """Return the fields of `series` at one knot, in the form in which they are `given`."""
        return grid.synthesise(packed)

    def winds(self, u: Fields, given: np.ndarray | None) -> np.ndarray | None:
        """Return any winds that carry the fields, in radians per time: (n, 2, lat, lon)."""
        return None

    def at_rest(self, l: np.ndarray) -> np.ndarray | None:
        """If it has `winds`: return its matrix for the fastest waves without them, by degree."""
        return None

    def check(self, u: Fields) -> None:  # noqa: B027
        """Raise `Breakdown` for states that must not be results."""

    @abstractmethod
    def __call__(self, u: Fields, given: np.ndarray | None = None) -> Rates:
        """Return the term's value, in new arrays."""


class Term(Equation):
    """A term that enters where the noise does. Alone, it is the equation du = N(u) dt + dL."""

    _factors: ClassVar[int] = 2
    """How many fields it multiplies, which decides the grid."""
    _is_linear_part: ClassVar[bool] = False
    """Whether steps are to solve it exactly, with the rest of the linear part."""

    def drift(self, l: Floats, dimension: int) -> NoReturn:
        """Refuse: the term does not act on each harmonic alone."""
        refuse_drift(self)

    def _driving_fields(self) -> dict[str, xr.DataArray]:
        """Return the user's fields whose times and other dims the run has to match."""
        return {}

    def _check_beside(self, whole: Equation, inputs: Sequence[str]) -> None:
        """Refuse an equation that the term cannot be added to."""

    def _matrix(self, inputs: Sequence[str]) -> np.ndarray:
        """Return a term that `_is_linear_part` as a matrix over the fields, if it has no maps."""
        raise NotImplementedError

    @abstractmethod
    def _tendency(self, setting: Setting) -> Tendency:
        """Return the term tabulated for one run."""


@dataclass(frozen=True, repr=False)
class EquationSum(Equation):
    """Terms, and at most one other equation, in the order in which they were added."""

    _parts: tuple[Equation, ...]

    def __post_init__(self) -> None:
        if len(whole := [part for part in self._parts if not isinstance(part, Term)]) > 1:
            raise TypeError(
                f"{whole[0]!r} and {whole[1]!r} are both whole equations; an equation can take "
                "the terms Reaction, Advection and Barotropic. For several fields use System, and "
                "to combine two drifts by degree, subclass Equation"
            )
        if whole:
            model_of(self)  # refuses terms that do not suit it

    @property
    def components(self) -> tuple[str, ...]:  # type: ignore[override]
        return model_of(self).whole.components

    def drift(self, l: Floats, dimension: int) -> NoReturn:
        refuse_drift(self)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self._parts))


def parts_of(equation: Equation) -> tuple[Equation, ...]:
    """Return what was added up to `equation`."""
    return equation._parts if isinstance(equation, EquationSum) else (equation,)


@dataclass(frozen=True, eq=False)
class Model:
    """An equation taken apart. It is all that other layers know of one."""

    equation: Equation
    """As the user gave it."""
    whole: Equation
    """The same without the terms that were added."""
    parts: tuple[Equation, ...]
    """The linear equations: one, or one for each field."""
    terms: tuple[Term, ...]
    owners: tuple[int | None, ...]
    """For each term, the one field to whose own equation it belongs, if any."""
    coupling: np.ndarray | None
    """The sum of the terms that act on each harmonic alone. They are not among `terms`."""

    @property
    def fields(self) -> tuple[str | None, ...]:
        """The names of the state's fields. A lone one has the name None."""
        return self.whole.components or (None,)

    @property
    def inputs(self) -> tuple[str, ...]:
        """The fields that have inputs of their own. Without any there is one input."""
        return self.whole.components if self.whole._has_input_for_each else ()

    @property
    def memory(self) -> Memory | None:
        """The closed forms of an equation whose future depends on its whole past."""
        return self.whole._as_memory()

    @property
    def last_degree(self) -> float:
        """The highest degree for which there is a drift."""
        return min(part._last_degree() for part in self.parts)

    @property
    def has_timedelta(self) -> bool:
        """Whether a parameter is a timedelta, which plain numbers as times cannot match."""
        return any(part._has_timedelta() for part in self.parts)

    @property
    def has_maps(self) -> bool:
        """Whether a linear part has maps."""
        return any(part._named_maps() for part in self.parts)

    @property
    def is_coupled(self) -> bool:
        """Whether anything couples the harmonics."""
        return bool(self.terms) or self.has_maps

    @property
    def factors(self) -> int:
        """How many fields are multiplied at most, which decides the grid."""
        return 3 if self.has_maps else max((term._factors for term in self.terms), default=3)

    @property
    def maps(self) -> list[tuple[str, xr.DataArray]]:
        """All parameters that are maps, with what messages call them."""
        return [item for part in (*self.parts, *self.terms) for item in part._named_maps().items()]

    @property
    def driving_fields(self) -> list[tuple[str, xr.DataArray]]:
        """The terms' fields whose times and other dims the run has to match."""
        return [item for term in self.terms for item in term._driving_fields().items()]

    def formula(self, field: str | None, fields: tuple[str | None, ...]) -> str | None:
        """Return the LaTeX for one of `fields`, or None if a part has a drift of the user's own."""
        owner = next(kind for kind in type(self.whole).__mro__ if "_formula" in vars(kind))
        added = (part for part in parts_of(self.equation) if isinstance(part, Term))
        pieces = [part._formula(field, fields) for part in (self.whole, *added)]
        is_known = is_plain(self.whole, owner) and None not in pieces
        return "".join(map(str, pieces)) if is_known else None

    def latex(self) -> str | None:
        """Return the `formula` of each input with its noise, and the radius."""
        fields = self.inputs or (None,)
        lines: list[str] = []
        for field in fields:
            if (formula := self.formula(field, fields)) is None:
                return None
            noise = r" + \dot L" + ("" if field is None else f"_{{{len(lines) + 1}}}")
            lines.append(re.sub(r"(^|=) \+", r"\1", formula + noise))
        radii = {getattr(part, "radius", 1) for part in (*self.parts, *self.terms)} - {1}
        lines = [line.replace(" = ", " &= ") for line in lines]
        lines += [rf"\text{{radius}} &= {number(radius)}" for radius in sorted(radii)]
        return r"$\displaystyle \begin{aligned}" + r" \\ ".join(lines) + r"\end{aligned}$"

    def system(self, l: ArrayLike, dimension: int) -> ByDegree:
        """Return the linear part at the degrees `l`, for a model without maps."""
        system = side_by_side([part._by_degree(l, dimension) for part in self.parts])
        if self.coupling is None:
            return system
        return ByDegree(system.drift + system.noise_input @ self.coupling, system.noise_input)

    def linear(self, setting: Setting) -> tuple[ByDegree | Medium, ...]:
        """Return the linear part for one run: whole, or with maps one for each field."""
        if not self.has_maps:
            return (self.system(setting.layout.degrees, setting.layout.dimension),)
        return tuple(part._discretised(setting) for part in self.parts)

    def tendencies(self, setting: Setting) -> tuple[Tendency, ...]:
        """Return the terms tabulated for one run."""
        alone = replace(setting, fields=())  # it shares the drivers
        return tuple(
            replace(term._tendency(setting if owner is None else alone), field=owner)
            for term, owner in zip(self.terms, self.owners, strict=True)
        )

    def state(self, given: xr.DataArray | xr.Dataset) -> xr.DataArray | xr.Dataset:
        """Return a user's initial state in the model's own fields."""
        return self.whole._as_state(given)


def model_of(equation: object) -> Model:
    """Take a user's equation apart, if it is one."""
    if isinstance(equation, type) and issubclass(equation, Equation):
        raise TypeError(f"equation is the class itself; write {equation.__name__}(...)")
    if not isinstance(equation, Equation):
        raise TypeError(
            f"equation must be an Equation such as Heat(), not {checks.describe(equation)}"
        )
    whole = next((part for part in parts_of(equation) if not isinstance(part, Term)), Heat(0))
    added = [part for part in parts_of(equation) if isinstance(part, Term)]
    if added and not whole._takes_terms:
        raise TypeError(f"{type(whole).__name__} takes no added terms, such as {added[0]!r}")
    inputs = whole.components if whole._has_input_for_each else ()
    parts, terms = [], list[tuple[Term, int | None]]()
    for field, own in enumerate(whole._side_by_side()):
        alone = None if own is whole else model_of(own)
        parts.append(alone.whole if alone else whole)
        terms += [(term, field) for term in alone.terms] if alone else []
    shared = (*whole._own_terms(), *added)
    for term in shared:
        term._check_beside(whole, inputs)
    uniform = {i: term for i, term in enumerate(shared) if term._is_linear_part}
    if any(part._named_maps() for part in (*parts, *uniform.values())):
        uniform = {}
    terms += [(term, None) for i, term in enumerate(shared) if i not in uniform]
    coupling = (
        np.sum([term._matrix(inputs) for term in uniform.values()], axis=0) if uniform else None
    )
    owners = tuple(owner for _, owner in terms)
    return Model(equation, whole, tuple(parts), tuple(term for term, _ in terms), owners, coupling)


def at_input(values: np.ndarray, input: int, inputs: int) -> np.ndarray:
    """Return values (rows, ...) at one of so many inputs, and zero at the others."""
    if inputs == 1:
        return values[:, None]
    wide = np.zeros((len(values), inputs, *values.shape[1:]), values.dtype)
    wide[:, input] = values
    return wide


def top_speed(winds: np.ndarray | None) -> float:
    """Return the greatest speed among vectors on a grid: (n, 2, lat, lon)."""
    return 0.0 if winds is None else math.sqrt(np.einsum("nc...,nc...->n...", winds, winds).max())
