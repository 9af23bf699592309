"""A function of the solution, point by point."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from sphxr.core import checks
from sphxr.core.pointwise import Pointwise
from sphxr.core.reprs import short, symbol
from sphxr.equations.base import ComparedByValue
from sphxr.equations.terms import Fields, Rates, Tendency, Term
from sphxr.labels import maps as parameters
from sphxr.transforms.drivers import Setting
from sphxr.transforms.resampling import pointwise_on


@dataclass(frozen=True, repr=False, eq=False, init=False)
class Reaction(ComparedByValue, Term):
    r"""A term that depends on the solution's value at each point, to add to an equation.

    .. math:: du = \left(D u + f(u, a, b, \dots)\right) dt + dL

    It enters where the noise does, so ``Wave() + Reaction(f)`` is the semilinear wave
    equation. Polynomials up to cubes are free of aliasing.

    Parameters
    ----------
    function : callable
        :math:`f`, in the field's units per time. It gets NumPy arrays of some of the points,
        in no particular order, and returns a value for each. In a `System` it gets the fields in
        their order, then the maps, and returns a rate for each field.
    *maps : DataArray or float
        :math:`a, b, \dots`, as global fields or coefficients. A mask keeps its own values.

    Examples
    --------
    The Allen-Cahn equation drives a field towards 1 or -1:

    >>> import sphxr as sx
    >>> start = sx.zeros(7).sphere.to_grid() + 0.1
    >>> equation = sx.Heat(0.01) + sx.Reaction(lambda u: u - u**3)
    >>> later = start.sphere.evolve(equation, 10, method="exponential-rk4", dt=0.1)
    >>> round(float(later.sphere.global_mean()), 4)
    1.0
    """

    function: Callable[..., ArrayLike]
    maps: tuple[xr.DataArray | float, ...]

    _factors: ClassVar[int] = 3

    def __init__(self, function: Callable[..., ArrayLike], *maps: xr.DataArray | float) -> None:
        if not callable(function):
            raise TypeError(
                f"function must be one such as lambda u: u - u**3, not {checks.describe(function)}"
            )
        if isinstance(function, np.ufunc) and function.nin <= len(maps):  # it would write to one
            raise TypeError(
                f"{function.__name__} takes {function.nin} values, but would get u and {len(maps)} "
                "maps; pass a function such as lambda u, a: a * np.sin(u)"
            )
        check = parameters.number_or_map(checks.finite)
        checked = (check(f"Reaction's map {i}", given) for i, given in enumerate(maps, 1))
        vars(self).update(function=function, maps=tuple(checked))

    def _key(self) -> tuple[Hashable, ...]:
        return self.function, *map(parameters.key, self.maps)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(short, (self.function, *self.maps)))})"

    def _formula(self, field: str | None, fields: tuple[str | None, ...]) -> str:
        given = [f"a_{{{i}}}" for i, _ in enumerate(self.maps, 1)]
        name = "f" if field is None else f"f_{{{symbol(field)}}}"
        return f" + {name}({', '.join([*map(symbol, fields), *given])})"

    def _named_maps(self) -> dict[str, xr.DataArray]:
        named = ((f"Reaction's map {i}", given) for i, given in enumerate(self.maps, 1))
        return {name: given for name, given in named if isinstance(given, xr.DataArray)}

    def _tendency(self, setting: Setting) -> LocalRate:
        return LocalRate(pointwise_on(setting.grid, self.function, self.maps, setting.fields))


@dataclass(frozen=True, eq=False)
class LocalRate(Tendency):
    """The function's values."""

    function: Pointwise

    def __call__(self, u: Fields, given: np.ndarray | None = None) -> Rates:
        return Rates(self.function(u.values, overwrite=not u.is_shared))
