"""The heat equation."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sphxr.core import checks
from sphxr.core.sphere import eigenvalue
from sphxr.equations.base import Equation, refuse_drift
from sphxr.labels import maps


@dataclass(frozen=True, repr=False, eq=False)
class Heat(Equation):
    r"""The heat equation, with optional damping, powers of the Laplacian and geography.

    .. math:: C\, du = -\left(\kappa\,(-\Delta)^p + \gamma\right) u\, dt + dL

    On :math:`S^n`, degree :math:`l` decays at the rate
    :math:`(\kappa\,(l(l+n-1)/R^2)^p + \gamma) / C`.

    On :math:`S^2`, each of :math:`C`, :math:`\kappa` and :math:`\gamma` may be a map: a global
    field, or its coefficients. With a map of :math:`\kappa`, diffusion is
    :math:`\nabla \cdot (\kappa \nabla u)`.

    Parameters
    ----------
    diffusivity : float or DataArray
        :math:`\kappa \ge 0`, in length to the power 2p per time: m²/s with a radius in
        metres, ``order=1``, and timedeltas or dates as times. A map needs ``order=1``.
    damping : float or DataArray
        :math:`\gamma \ge 0`, per time.
    order : float
        :math:`p > 0`. Above 1 it is hyperdiffusion, below 1 a fractional Laplacian.
    radius : float
        :math:`R`, the sphere's radius.
    capacity : float or DataArray
        :math:`C > 0`. The units above are for :math:`C = 1`. All else, the noise and any added
        terms too, is divided by it: with J/(m² K), they are fluxes in W/m².

    Examples
    --------
    >>> import sphxr as sx
    >>> start = sx.zeros(2)
    >>> start.loc[{"l": 1, "m": 0}] = 1.0
    >>> later = start.sphere.evolve(sx.Heat(), 0.5)
    >>> round(float(later.sel(l=1, m=0)), 6)  # exp(-2 * 0.5)
    0.367879
    """

    diffusivity: Any = 1.0
    damping: Any = 0.0
    order: float = 1.0
    radius: float = 1.0
    _: KW_ONLY
    capacity: Any = 1.0

    def __post_init__(self) -> None:
        checks.fields(self, maps.number_or_map(checks.nonnegative), "diffusivity", "damping")
        checks.fields(self, checks.positive, "order", "radius")
        checks.fields(self, maps.number_or_map(checks.positive), "capacity")
        if maps.is_map(self.diffusivity) and self.order != 1:
            raise ValueError(f"a map of diffusivity needs order=1, but order is {self.order:g}")

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Heat) or type(other) is not type(self):
            return NotImplemented
        return self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key()[:4])

    def _key(self) -> tuple[Any, ...]:
        values = self.diffusivity, self.damping, self.order, self.radius, self.capacity
        return tuple(map(maps.key, values))

    def drift(self, l: NDArray[np.float64], dimension: int) -> NDArray[np.float64]:
        """Return minus the decay rate of each degree."""
        if has_maps(self):
            refuse_drift(self)
        laplacian = eigenvalue(l, dimension) / self.radius**2
        return -(self.diffusivity * laplacian**self.order + self.damping) / self.capacity

    def noise_input(self, l: NDArray[np.float64], dimension: int) -> Any:
        """Return the reciprocal of the capacity."""
        if has_maps(self):
            refuse_drift(self)
        return super().noise_input(l, dimension) / self.capacity


def has_maps(equation: Equation) -> bool:
    """Tell whether `equation` is `Heat` with a map among its coefficients."""
    return isinstance(equation, Heat) and any(
        map(maps.is_map, (equation.diffusivity, equation.damping, equation.capacity))
    )
