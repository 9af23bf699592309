"""Several fields, each under an equation of its own, and the linear coupling between them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NoReturn, TypeAlias

import numpy as np
import xarray as xr

from sphxr.core import Floats, checks
from sphxr.core.reprs import product, short, symbol
from sphxr.equations.base import ComparedByValue, Equation, refuse_drift
from sphxr.equations.terms import Fields, Rates, Tendency, Term, model_of
from sphxr.labels import maps
from sphxr.transforms.drivers import Setting
from sphxr.transforms.resampling import Resampled

Coefficient: TypeAlias = float | xr.DataArray

_RESERVED = ("time", "sample", "noise_step", "l", "m", "lat", "lon")


@dataclass(frozen=True, repr=False, eq=False, init=False)
class System(ComparedByValue, Equation):
    r"""Several real fields that evolve together, each under its own equation and noise.

    .. math:: C_i\, du_i = \left(C_i D_i u_i + N_i(u_1, \dots, u_k)\right) dt + dL_i

    `Coupling`, `Reaction` and `Advection` add terms :math:`N` for all the fields. Like the noise,
    each is divided by its field's capacity :math:`C_i`. `evolve` starts from a `Dataset`, in which
    a field that is left out is zero, and takes ``noise={name: noise}``.

    Parameters
    ----------
    **equations : Equation
        By the field's name. Each is for one real field without memory, and may have its own maps
        and terms. Their units of time have to agree.

    Examples
    --------
    A warm layer gives its heat to one of three times the capacity:

    >>> import xarray as xr, sphxr as sx
    >>> layers = sx.System(upper=sx.Heat(0), lower=sx.Heat(0, capacity=3))
    >>> layers += sx.Coupling(upper={"upper": -1, "lower": 1}, lower={"upper": 1, "lower": -1})
    >>> start = xr.Dataset({"upper": sx.zeros(3).sphere.to_grid() + 8})
    >>> round(float(start.sphere.evolve(layers, 100).lower.sphere.global_mean()), 9)
    2.0
    """

    equations: dict[str, Equation]

    _has_input_for_each: ClassVar[bool] = True

    def __init__(self, /, **equations: Equation) -> None:
        if not equations:
            raise TypeError(
                "System needs an equation for each field, as in System(u=Heat(), v=Heat())"
            )
        for name, equation in equations.items():
            if name in _RESERVED:
                raise ValueError(
                    f"a field cannot be named {name!r}, as a coordinate of its runs is"
                )
            model = model_of(equation)
            if model.memory or model.whole.components:
                found = "a memory" if model.memory else "several components"
                raise TypeError(
                    f"{name}={equation!r} has {found}, but must be one real field without memory"
                )
            if not model.has_maps and model.system([0], 2).is_complex:
                raise TypeError(f"{name}={equation!r} is complex, but must be for one real field")
        vars(self).update(equations=equations, components=tuple(equations))

    def _key(self) -> Hashable:
        return tuple(self.equations.items())

    def __repr__(self) -> str:
        return f"System({', '.join(f'{name}={own!r}' for name, own in self.equations.items())})"

    def drift(self, l: Floats, dimension: int) -> Floats:
        """Return the diagonal matrix of the fields' own drifts, for each degree."""
        if (model := model_of(self)).is_coupled:
            refuse_drift(self)
        return model.system(l, dimension).drift

    def _formula(self, field: str | None, fields: tuple[str | None, ...]) -> str | None:
        return model_of(self.equations[str(field)]).formula(field, (field,))

    def noise_input(self, l: Floats, dimension: int) -> NoReturn:
        """Refuse: each field has an input of its own."""
        raise TypeError("each field of a System has its own noise_input, in .equations[name]")

    def _side_by_side(self) -> tuple[Equation, ...]:
        return tuple(self.equations.values())


@dataclass(frozen=True, repr=False, eq=False, init=False)
class Coupling(ComparedByValue, Term):
    r"""Linear terms between the fields of a `System`, to add to it.

    .. math:: C_i\, du_i = \Big(\dots + \sum_j c_{ij}\, u_j\Big)\, dt + dL_i

    The system stays linear, so ``method="exact"`` serves.

    Parameters
    ----------
    **rows : dict
        ``a={"b": c}`` adds c·b to the equation of a. Each c is a number or a global map, in a's
        capacity and units, per b's units and per time.

    Examples
    --------
    Two fields that turn into one another:

    >>> import numpy as np, xarray as xr, sphxr as sx
    >>> pair = sx.System(a=sx.Heat(0), b=sx.Heat(0)) + sx.Coupling(a={"b": -1}, b={"a": 1})
    >>> start = xr.Dataset({"a": sx.zeros(3).sphere.to_grid() + 1})
    >>> round(float(start.sphere.evolve(pair, np.pi / 6).b.sphere.global_mean()), 9)
    0.5
    """

    rows: dict[str, dict[str, Coefficient]]

    _factors: ClassVar[int] = 3
    _is_linear_part: ClassVar[bool] = True

    def __init__(self, /, **rows: Mapping[str, Coefficient]) -> None:
        check, checked = maps.number_or_map(checks.finite), {}
        for name, row in rows.items():
            if not isinstance(row, Mapping):
                raise TypeError(
                    f"Coupling takes a dict for each field, as in {name}={{'other': 0.5}}, but got "
                    f"{checks.describe(row)}"
                )
            checked[name] = {other: check(_what(name, other), c) for other, c in row.items()}
        vars(self).update(rows=checked)

    def __repr__(self) -> str:
        rows = (
            f"{name}={{{', '.join(f'{other!r}: {short(c)}' for other, c in row.items())}}}"
            for name, row in self.rows.items()
        )
        return f"Coupling({', '.join(rows)})"

    @property
    def _entries(self) -> dict[tuple[str, str], Coefficient]:
        return {(name, other): c for name, row in self.rows.items() for other, c in row.items()}

    def _key(self) -> frozenset[Hashable]:
        return frozenset((pair, maps.key(c)) for pair, c in self._entries.items())

    def _named_maps(self) -> dict[str, xr.DataArray]:
        return {_what(*pair): c for pair, c in self._entries.items() if isinstance(c, xr.DataArray)}

    def _formula(self, field: str | None, fields: tuple[str | None, ...]) -> str:
        row = self.rows.get(str(field), {})
        return "".join(product(c, symbol(other), "c") for other, c in row.items())

    def _check_beside(self, whole: Equation, inputs: Sequence[str]) -> None:
        if not inputs:
            raise TypeError("Coupling joins the fields of a System, and has to be added to one")
        for name in (*self.rows, *(other for _, other in self._entries)):
            if name not in inputs:
                raise ValueError(f"Coupling names {name!r}, but the fields are {tuple(inputs)}")

    def _matrix(self, inputs: Sequence[str]) -> np.ndarray:
        return np.array([[self._entries.get((a, b), 0.0) for b in inputs] for a in inputs])

    def _tendency(self, setting: Setting) -> Combination:
        weights = {
            name: Resampled(name, c, setting.grid).weights()
            for name, c in self._named_maps().items()
        }
        index, entries = setting.fields.index, self._entries
        table = {
            (index(a), index(b)): weights[_what(a, b)] if isinstance(c, xr.DataArray) else c
            for (a, b), c in entries.items()
        }
        is_symmetric = all(np.array_equal(c, table.get((j, i), 0)) for (i, j), c in table.items())
        rows = np.array([i for i, _ in table], int)
        strengths = np.bincount(
            rows, [np.abs(c).max() for c in table.values()], len(setting.fields)
        )
        return Combination(table, strengths=tuple(strengths), is_symmetric=is_symmetric)


def _what(name: str, other: str) -> str:
    return f"Coupling's {name}[{other!r}]"


@dataclass(frozen=True, eq=False)
class Combination(Tendency):
    """Σ c u, for numbers or weights on the grid at each (field that gains, field that is read)."""

    table: Mapping[tuple[int, int], np.ndarray | float]

    is_linear = True

    def __call__(self, u: Fields, given: np.ndarray | None = None) -> Rates:
        modes = np.zeros(u.modes.shape)
        values = np.zeros(u.values.shape) if any(map(np.ndim, self.table.values())) else None
        for (i, j), c in self.table.items():
            if values is not None and np.ndim(c):
                values[:, i] += c * u.values[:, j]
            else:
                modes[:, i] += c * u.modes[:, j]
        return Rates(values, modes)
