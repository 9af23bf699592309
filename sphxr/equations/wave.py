"""The wave equation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sphxr.core import checks
from sphxr.core.reprs import product
from sphxr.core.sphere import eigenvalue
from sphxr.equations.base import Equation, is_plain
from sphxr.linear.by_degree import ByDegree
from sphxr.linear.matrices import matrix
from sphxr.linear.oscillators import Oscillator


@dataclass(frozen=True, repr=False)
class Wave(Equation):
    r"""The wave equation, with optional damping.

    .. math:: u_{tt} + \gamma\, u_t = c^2 \Delta u + \dot L

    `evolve` gives a `Dataset` of ``position`` :math:`u` and ``velocity`` :math:`u_t`. It
    starts from such a `Dataset`, or from a `DataArray` of positions at rest.

    Parameters
    ----------
    speed : float
        :math:`c \ge 0`, in length per time: m/s with a radius in metres, and timedeltas or
        dates as times.
    damping : float
        :math:`\gamma \ge 0`, per time.
    radius : float
        The sphere's radius.

    Examples
    --------
    Degree 1 has the frequency :math:`\sqrt 2`, so half a period turns it over:

    >>> import numpy as np, sphxr as sx
    >>> start = sx.zeros(2)
    >>> start.loc[{"l": 1, "m": 0}] = 1.0
    >>> later = start.sphere.evolve(sx.Wave(), np.pi / np.sqrt(2))
    >>> round(float(later.position.sel(l=1, m=0)), 12)
    -1.0
    """

    speed: float = 1.0
    damping: float = 0.0
    radius: float = 1.0

    components: ClassVar[tuple[str, ...]] = ("position", "velocity")

    def __post_init__(self) -> None:
        checks.fields(self, checks.nonnegative, "speed", "damping")
        checks.fields(self, checks.positive, "radius")

    def drift(self, l: NDArray[np.float64], dimension: int) -> NDArray[np.float64]:
        """Return the matrix that acts on (position, velocity) for each degree."""
        stiffness = eigenvalue(l, dimension) * (self.speed / self.radius) ** 2
        ones = np.ones_like(stiffness)
        return matrix([0 * ones, ones], [-stiffness, -self.damping * ones])

    def _formula(self, field: str | None, fields: tuple[str | None, ...]) -> str:
        damping = product(-self.damping, r"\partial_t u")
        return r"\partial_t^2 u =" + product(self.speed**2, r"\Delta u") + damping

    def _by_degree(self, l: ArrayLike, dimension: int) -> ByDegree:
        system = super()._by_degree(l, dimension)
        return Oscillator(system.drift, system.noise_input) if is_plain(self, Wave) else system
