"""Transport by given winds."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
import xarray as xr

from sphxr.core import checks
from sphxr.core.reprs import symbol
from sphxr.equations.terms import Fields, Rates, Tendency, Term
from sphxr.labels.valid_time import at_one_time, over_time
from sphxr.transforms.coefficients import MODE
from sphxr.transforms.dealiased import ProductGrid
from sphxr.transforms.drivers import Driver, Setting, during
from sphxr.transforms.expansion import resized
from sphxr.transforms.winds import Winds


@dataclass(frozen=True, repr=False, eq=False)
class Advection(Term):
    r"""Transport by given winds, to add to an equation. In a `System` it carries every field.

    .. math:: du = \left(D u - \mathbf{v} \cdot \nabla u\right) dt + dL

    Parameters
    ----------
    winds : Dataset
        The eastward and northward components of :math:`\mathbf{v}` on a global grid, found as
        `helmholtz` finds them, in length per time: m/s with a radius in metres, and timedeltas
        or dates as times. They are cut off at the run's `lmax`. With a dim ``time`` they are
        linear between its times, which have to cover the run. They may be lazy, and their
        other dims broadcast against the run's.
    radius : float
        The sphere's radius.
    conservative : bool
        Add :math:`-\nabla \cdot (\mathbf{v} u)` instead. That keeps the total of a tracer, which
        then gathers where the winds converge.

    Examples
    --------
    Solid-body rotation turns a field by a quarter in the time :math:`\pi / 2`:

    >>> import numpy as np, xarray as xr, sphxr as sx
    >>> start = sx.gaussian_field(sx.PowerLaw(3), lmax=7, seed=0).sphere.to_grid()
    >>> east = 0 * start + np.cos(np.radians(start.lat))
    >>> flow = sx.Advection(xr.Dataset({"u": east, "v": 0 * east}))
    >>> later = start.sphere.evolve(flow, np.pi / 2, method="exponential-rk4", dt=0.01)
    >>> np.allclose(later, start.roll(lon=4), atol=1e-6)
    True
    """

    winds: xr.Dataset
    _: KW_ONLY
    radius: float = 1.0
    conservative: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.winds, xr.Dataset):
            raise TypeError(
                "winds must be a Dataset of the two components, such as "
                f"xr.Dataset({{'u': u, 'v': v}}), but got {checks.describe(self.winds)}"
            )
        checks.fields(self, checks.positive, "radius")
        checks.fields(self, checks.flag, "conservative")
        object.__setattr__(self, "winds", self.winds.copy(deep=True))

    def _formula(self, field: str | None, fields: tuple[str | None, ...]) -> str:
        if self.conservative:
            return rf" - \nabla\cdot(\mathbf{{v}}\,{symbol(field)})"
        return rf" - \mathbf{{v}}\cdot\nabla {symbol(field)}"

    def _driving_fields(self) -> dict[str, xr.DataArray]:
        return {"the winds": Winds.of(self.winds).u}

    def _tendency(self, setting: Setting) -> Transport:
        winds, knots = Winds.of(self.winds), None
        u, v = over_time(winds.u), over_time(winds.v)
        if u.sizes.get("time", 1) > 1:
            (u, knots), (v, _) = (during(part, setting.timeline, "the winds") for part in (u, v))
        else:
            u, v = at_one_time(u), at_one_time(v)
        found = replace(winds, u=u, v=v).expansions(self.radius, setting.layout.lmax)
        parts = [part.modes for part in found]
        both = xr.Variable.concat([resized(part, setting.layout).variable for part in parts], MODE)
        modes = xr.DataArray(both, parts[0].coords)
        modes = modes.squeeze([dim for dim, size in modes.sizes.items() if size == 1], drop=True)
        modes = modes.drop_vars([name for name in modes.coords if not modes[name].ndim])
        if modes.ndim == 1:
            return Transport(setting.grid.winds(modes.values[None]), self.conservative)
        series = setting.given(Driver("the winds", modes, knots))
        return Transport(None, self.conservative, series=series)


@dataclass(frozen=True, eq=False)
class Transport(Tendency):
    """-v·∇u, or -∇·(v u). A series holds vorticity and divergence, end to end."""

    steady: np.ndarray | None
    """The winds, if they never change and all rows share them."""
    is_conservative: bool

    is_linear = True

    @property
    def obstacle(self) -> str | None:
        return None if self.series is None else "winds that change in time, or between members"

    def on_grid(self, packed: np.ndarray, grid: ProductGrid) -> np.ndarray:
        return grid.winds(packed)

    def winds(self, u: Fields, given: np.ndarray | None) -> np.ndarray | None:
        return self.steady if given is None else given

    def at_rest(self, l: np.ndarray) -> np.ndarray:
        return np.zeros((l.size, 1, 1))

    def __call__(self, u: Fields, given: np.ndarray | None = None) -> Rates:
        winds = self.winds(u, given)
        assert winds is not None
        if self.is_conservative:
            fluxes = (u.values[:, :, None] * -winds[:, None]).reshape(-1, *winds.shape[1:])
            modes = u.grid.divergence(fluxes.real)
            if fluxes.dtype.kind == "c":
                modes = modes + 1j * u.grid.divergence(fluxes.imag)
            return Rates(modes=modes.reshape(u.modes.shape))
        slopes = u.grid.gradient(-u.modes.reshape(-1, u.modes.shape[-1]))
        slopes = slopes.reshape(*u.modes.shape[:2], *slopes.shape[1:])
        slopes *= winds[:, None]
        return Rates(slopes[:, :, 0] + slopes[:, :, 1])
