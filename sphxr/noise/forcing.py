"""A deterministic source."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import xarray as xr

from sphxr.core import checks
from sphxr.core.layout import Layout
from sphxr.noise.base import Term
from sphxr.noise.scaled import unscaled
from sphxr.noise.source import Response, Source, add_steady


@dataclass(frozen=True, repr=False, eq=False)
class Forcing(Term):
    r"""A source :math:`f`, steady or changing, that is added like a noise.

    .. math:: L(t) = \int_0^t f(s)\, ds

    Parameters
    ----------
    field : DataArray
        :math:`f`, as real coefficients or a global map, in the field's units per time (per
        second with timedeltas or dates). It is cut off or padded to the run's `lmax`. It may
        be lazy, and its other dims, ``sample`` among them, broadcast against the run's.
        With a dim ``time`` it is linear between its times, which have to cover the run, and is
        integrated exactly. `FractionalDiffusion` takes only a steady one.
    onset : number, timedelta or date, optional
        The time at which the source switches on.

    Examples
    --------
    >>> import sphxr as sx
    >>> source = sx.zeros(2)
    >>> source.loc[{"l": 2, "m": 0}] = 12.0
    >>> steady = sx.zeros(2).sphere.evolve(sx.Heat(), 100, noise=sx.Forcing(source))
    >>> round(float(steady.sel(l=2, m=0)), 12)  # 12 / (2 * 3)
    2.0

    A source that rises from nothing to that one:

    >>> import xarray as xr
    >>> ramp = source * xr.DataArray([0, 1], {"time": [0, 10]})
    >>> total = sx.zeros(2).sphere.evolve(sx.Heat(0), 10, noise=sx.Forcing(ramp))
    >>> round(float(total.sel(l=2, m=0)), 12)  # 12 * 10 / 2
    60.0
    """

    field: xr.DataArray

    _kind: ClassVar[str] = "forcing"

    def __post_init__(self) -> None:
        super().__post_init__()
        field = self.field
        if not isinstance(field, xr.DataArray):
            raise TypeError(
                f"field must be a DataArray of coefficients or a map, not {checks.describe(field)}"
            )
        if field.sizes.get("time") == 0:
            raise ValueError("the forcing's dim 'time' is empty; check the selection that made it")
        if checks.working_dtype(field.dtype).kind == "c":
            raise TypeError("Forcing must be real, but the field is complex")
        field = field.squeeze("time") if field.sizes.get("time") == 1 else field
        object.__setattr__(self, "field", field.copy(deep=True))

    def _source(self, layout: Layout) -> Source:
        return Steady()


def is_changing(term: Term) -> bool:
    """Tell whether `term` is a forcing along the dim `time`."""
    forcing = unscaled(term)
    return isinstance(forcing, Forcing) and "time" in forcing.field.dims


@dataclass(frozen=True, eq=False)
class Steady(Source):
    """Forcing by the packed fields that come with the rows. Schemes integrate one that changes."""

    def add_to(self, block: np.ndarray, response: Response, rows: np.ndarray) -> None:
        add_steady(block, response, rows)
