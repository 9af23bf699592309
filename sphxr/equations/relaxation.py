"""Linear relaxation: the Ornstein-Uhlenbeck equation."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sphxr.core.reprs import number, symbol
from sphxr.equations.base import ComparedByValue, Equation
from sphxr.labels import times


@dataclass(frozen=True, repr=False, eq=False)
class Relaxation(ComparedByValue, Equation):
    r"""Relaxation towards zero, on a timescale that may depend on the degree.

    .. math:: du = -\frac{u}{\tau_l}\, dt + dL

    Parameters
    ----------
    timescale : float, timedelta, array_like, DataArray or callable
        :math:`\tau_l > 0`: one value, a table from :math:`l = 0`, a `DataArray` over ``l``
        or a function of ``l``. With timedeltas or dates as times, numbers are seconds.
        Text such as ``"6h"`` is a timedelta.

    Examples
    --------
    >>> import numpy as np, sphxr as sx
    >>> start = sx.zeros(2)
    >>> start.loc[{"l": 2, "m": 1}] = 1.0
    >>> equation = sx.Relaxation(np.timedelta64(6, "h"))
    >>> later = start.sphere.evolve(equation, np.timedelta64(12, "h"))
    >>> round(float(later.sel(l=2, m=1)), 6)  # exp(-2)
    0.135335
    """

    timescale: Any

    def __post_init__(self) -> None:
        timescale = self.timescale
        if callable(timescale):
            return
        if getattr(timescale, "dims", ()):
            if timescale.dims != ("l",):
                raise ValueError(f"timescale must have the one dim 'l', but has {timescale.dims}")
            timescale = timescale.sortby(timescale["l"])
            if not np.array_equal(timescale["l"], np.arange(timescale.size)):
                raise ValueError("timescale must list every degree from l = 0, without gaps")
        table = times.parse("timescale", timescale)
        if table.ndim > 1 or table.size == 0:
            raise ValueError(f"timescale must be one value or 1-D, but has shape {table.shape}")
        table.flags.writeable = False
        plain = table.ndim == 0 and times.kind(table) == "number"
        object.__setattr__(self, "timescale", float(table) if plain else table[()])
        self._timescales(np.arange(table.size, dtype=np.float64))

    def _key(self) -> Hashable:
        if callable(self.timescale):
            return self.timescale
        values, timed = times.durations("timescale", self.timescale)
        return values.shape, values.tobytes(), timed

    def drift(self, l: NDArray[np.float64], dimension: int) -> NDArray[np.float64]:
        """Return minus the decay rate of each degree."""
        return -1 / self._timescales(l)[0]

    def _formula(self, field: str | None, fields: tuple[str | None, ...]) -> str:
        u, tau = symbol(field), self.timescale
        if callable(tau) or np.ndim(tau):
            return rf"\partial_t {u} = -{u} / \tau_l"
        text = number(tau) if isinstance(tau, float) else symbol(str(tau))
        return rf"\partial_t {u} = -\frac{{{u}}}{{{text}}}"

    def _last_degree(self) -> float:
        return len(self.timescale) - 1 if np.ndim(self.timescale) else math.inf

    def _has_timedelta(self) -> bool:
        return self._timescales(np.zeros(1))[1]

    def _timescales(self, l: NDArray[np.float64]) -> tuple[NDArray[np.float64], bool]:
        given = self.timescale
        if callable(given):
            given = _evaluate(given, l)
        elif np.ndim(given):
            if l.max() >= len(given):
                raise ValueError(
                    f"timescale ends at l = {len(given) - 1}, but l = {len(given)} is needed; "
                    "give a longer table or lower lmax"
                )
            given = given[l.astype(np.int64)]
        values, timed = times.durations("timescale", given)
        if values.shape not in ((), l.shape):
            raise ValueError(f"timescale gave the shape {values.shape} for {l.size} degrees")
        bad = np.flatnonzero(~(values > 0))
        if bad.size:
            where = f" at l = {l[bad[0]]:.0f}" if values.ndim else ""
            raise ValueError(f"timescale must be positive, but is {values.flat[bad[0]]:g}{where}")
        return np.broadcast_to(values, l.shape), timed


def _evaluate(function: Callable[..., object], l: NDArray[np.float64]) -> object:
    with np.errstate(divide="ignore"):  # an infinite timescale at l = 0 is no decay
        try:
            return function(l)
        except (TypeError, ValueError):  # written for one degree at a time
            return [function(degree) for degree in l]
