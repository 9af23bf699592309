"""The free Schrödinger equation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sphxr.core import checks
from sphxr.core.sphere import eigenvalue
from sphxr.equations.base import Equation, is_plain
from sphxr.linear.by_degree import ByDegree
from sphxr.linear.oscillators import Rotation


@dataclass(frozen=True, repr=False)
class Schrodinger(Equation):
    r"""The free Schrödinger equation for a complex field, driven by real noise.

    .. math:: i\, u_t = \Delta u + \dot L

    On :math:`S^n`, degree :math:`l` turns as :math:`e^{i \lambda t}`, with
    :math:`\lambda = l(l+n-1)/R^2` radians per unit of time.

    Parameters
    ----------
    radius : float
        :math:`R`, the sphere's radius.

    Examples
    --------
    >>> import numpy as np, sphxr as sx
    >>> start = sx.zeros(2)
    >>> start.loc[{"l": 1, "m": 0}] = 1.0
    >>> later = start.sphere.evolve(sx.Schrodinger(), np.pi / 4)
    >>> complex(later.sel(l=1, m=0).values.round(12))
    1j
    """

    radius: float = 1.0

    def __post_init__(self) -> None:
        checks.fields(self, checks.positive, "radius")

    def drift(self, l: NDArray[np.float64], dimension: int) -> np.ndarray:
        """Return i times the frequency of each degree."""
        return 1j * (eigenvalue(l, dimension) / self.radius**2)

    def noise_input(self, l: NDArray[np.float64], dimension: int) -> complex:
        """Return -i, the factor of the noise."""
        return -1j

    def _formula(self, field: str | None, fields: tuple[str | None, ...]) -> str:
        return r"i\,\partial_t u = \Delta u"

    def _by_degree(self, l: ArrayLike, dimension: int) -> ByDegree:
        system = super()._by_degree(l, dimension)
        return Rotation(system.drift, system.noise_input) if is_plain(self, Schrodinger) else system
