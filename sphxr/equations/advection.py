"""Transport by given winds."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

import numpy as np
import xarray as xr

from sphxr.core import checks
from sphxr.equations.terms import EquationTerm, Solution


@dataclass(frozen=True, repr=False, eq=False)
class Advection(EquationTerm):
    r"""Transport by given winds, to add to an equation.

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

    def __post_init__(self) -> None:
        if not isinstance(self.winds, xr.Dataset):
            raise TypeError(
                "winds must be a Dataset of the two components, such as "
                f"xr.Dataset({{'u': u, 'v': v}}), but got {checks.describe(self.winds)}"
            )
        checks.fields(self, checks.positive, "radius")
        object.__setattr__(self, "winds", self.winds.copy(deep=True))


@dataclass(frozen=True, eq=False)
class Transport:
    """-v·∇u, for `winds` of shape (1 or n, 2, lat, lon) in radians per time."""

    winds: np.ndarray

    def __call__(self, u: Solution) -> np.ndarray:
        slopes = u.grid.gradient(-u.modes)
        slopes *= self.winds
        return slopes[:, 0] + slopes[:, 1]
