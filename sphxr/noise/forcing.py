"""A deterministic source."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from sphxr.core import checks
from sphxr.labels.valid_time import at_one_time, over_time, squeezed_dims
from sphxr.lazy.blocks import map_fields
from sphxr.linear.knots import Pieces
from sphxr.linear.system import Response
from sphxr.noise.base import Drive, NoiseTerm
from sphxr.noise.laws import DegreeRange, Input
from sphxr.noise.source import Scale, Source
from sphxr.transforms.datasets import require_spherical, with_time_coords
from sphxr.transforms.dealiased import ProductGrid
from sphxr.transforms.drivers import Driver, Setting, during


@dataclass(frozen=True, repr=False, eq=False)
class Forcing(NoiseTerm):
    r"""A source :math:`f`, steady or changing, that is added like a noise.

    .. math:: L(t) = \int_0^t f(s)\, ds

    Parameters
    ----------
    field : DataArray or Dataset
        :math:`f`, as real coefficients or a global map, in the field's units per time (per
        second with timedeltas or dates). It is cut off or padded to the run's `lmax`. It may
        be lazy, and its other dims, ``sample`` among them, broadcast against the run's.
        With a dim ``time`` it is linear between its times, which have to cover the run, and is
        integrated exactly. `FractionalDiffusion` takes only a steady one. A `Dataset` forces
        those fields of a `System` that its variables name.
    onset : number, timedelta or date, optional
        The time at which the source switches on.

    Notes
    -----
    Its times may have another name, such as ``valid_time``, and need not be those of the results.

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

    field: xr.DataArray | xr.Dataset

    def __post_init__(self) -> None:
        super().__post_init__()
        field = self.field
        if isinstance(field, xr.Dataset):
            field, names = require_spherical(with_time_coords(field))
            object.__setattr__(self, "field", field[names].map(lambda own: Forcing(own).field))
            return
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

    def _drive(self) -> Drive:
        if isinstance(self.field, xr.Dataset):
            own = {name: replace(self, field=x)._drive() for name, x in self.field.items()}
            return Drive(self, "forcing", by_field=own)
        field = over_time(self.field)
        if field.sizes.get("time", 1) == 1:
            field = at_one_time(self.field)
        is_same = field.dims == self.field.dims and "time" not in field.dims
        field = self.field if is_same else field
        return Drive(self, "forcing", self.onset, field=field, squeezed=squeezed_dims(self.field))

    def _source(self, drive: Drive, setting: Setting) -> Source:
        assert drive.field is not None
        field, knots = drive.field, None
        if drive.is_changing:
            field, knots = during(field, setting.timeline, "the forcing")
        modes = setting.packed(field, "the forcing")
        if drive.factors and drive.is_additive:
            grid = ProductGrid(setting.layout)
            arguments, shape = (grid, Scale.of(drive.factors, grid)), (grid.layout.size,)
            data = map_fields(
                _weighted, modes.data, *arguments, shape=shape, dtype=np.float64, name="weighted"
            )
            modes = modes.copy(data=data)
        return Forced(series=setting.given(Driver("the forcing", modes, knots)))

    def _law(self, drive: Drive, degrees: DegreeRange) -> Input:
        if drive.field is None or drive.is_changing:
            raise ValueError(
                "this closed form needs a steady Forcing; select one time, or study an "
                "exponential method with convergence.in_time"
            )
        field, lmax = degrees.packed(drive.field, "the forcing")
        return Input(drive, field=field, field_lmax=lmax)


def _weighted(modes: np.ndarray, grid: ProductGrid, scale: Scale, _: int) -> np.ndarray:
    batches = np.split(modes.astype(np.float64), range(8, len(modes), 8))
    return np.concatenate([grid.weighted(batch, scale.weights) for batch in batches])


@dataclass(frozen=True, eq=False)
class Forced(Source):
    """Forcing by the packed fields that come with the rows."""

    def add_to(self, block: np.ndarray, response: Response, given: np.ndarray) -> None:
        assert self.series is not None
        span = response.span
        if self.series.knots is None:
            response.add_steady(block, given)
        elif span.active.any():
            steps = slice(span.first, span.first + span.active.size)
            response.add_pieces(block, Pieces.of(self.series.knots, steps, span.active), given)
