"""The heat equation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sphxr.core import checks
from sphxr.core.sphere import eigenvalue
from sphxr.equations.base import Equation


@dataclass(frozen=True, repr=False)
class Heat(Equation):
    r"""The heat equation, with optional damping and powers of the Laplacian.

    .. math:: du = -\left(\kappa\,(-\Delta)^p + \gamma\right) u\, dt + dL

    On :math:`S^n`, degree :math:`l` decays at the rate
    :math:`\kappa\,(l(l+n-1)/R^2)^p + \gamma`.

    Parameters
    ----------
    diffusivity : float
        :math:`\kappa \ge 0`, in length to the power 2p per time: m²/s with a radius in
        metres, ``order=1``, and timedeltas or dates as times.
    damping : float
        :math:`\gamma \ge 0`, per time.
    order : float
        :math:`p > 0`. Above 1 it is hyperdiffusion, below 1 a fractional Laplacian.
    radius : float
        :math:`R`, the sphere's radius.

    Examples
    --------
    >>> import sphxr as sx
    >>> start = sx.zeros(2)
    >>> start.loc[{"l": 1, "m": 0}] = 1.0
    >>> later = start.sphere.evolve(sx.Heat(), 0.5)
    >>> round(float(later.sel(l=1, m=0)), 6)  # exp(-2 * 0.5)
    0.367879
    """

    diffusivity: float = 1.0
    damping: float = 0.0
    order: float = 1.0
    radius: float = 1.0

    def __post_init__(self) -> None:
        checks.fields(self, checks.nonnegative, "diffusivity", "damping")
        checks.fields(self, checks.positive, "order", "radius")

    def drift(self, l: NDArray[np.float64], dimension: int) -> NDArray[np.float64]:
        """Return minus the decay rate of each degree."""
        laplacian = eigenvalue(l, dimension) / self.radius**2
        return -(self.diffusivity * laplacian**self.order + self.damping)
