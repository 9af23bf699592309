"""Vorticity that is carried by its own flow."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import lru_cache

import numpy as np

from sphxr.core import checks
from sphxr.core.layout import Layout
from sphxr.core.reprs import product, symbol
from sphxr.core.sphere import eigenvalue
from sphxr.equations.base import Equation
from sphxr.equations.terms import Fields, Rates, Tendency, Term
from sphxr.transforms.drivers import Setting


@dataclass(frozen=True, repr=False)
class Barotropic(Term):
    r"""Two-dimensional flow on a rotating sphere, to add to an equation for its friction.

    .. math:: d\zeta = \left(D \zeta - \mathbf{v} \cdot \nabla (\zeta + 2 \Omega \sin \phi)\right)
              dt + dL

    The field :math:`\zeta` is the relative vorticity, per time, and :math:`\phi` is latitude.
    The flow :math:`\mathbf{v}` has that vorticity and no divergence. The global mean of
    :math:`\zeta` belongs to no flow, and has no effect.

    Parameters
    ----------
    rotation : float
        :math:`\Omega`, in radians per time: 7.292e-5 for the Earth, with timedeltas or dates.
    radius : float
        The sphere's radius. The flow grows with it as the distances do, so the vorticity
        evolves alike for any.

    Examples
    --------
    A Rossby wave of degree :math:`l` drifts west at :math:`2 \Omega / l(l+1)`:

    >>> import numpy as np, sphxr as sx
    >>> start = sx.zeros(5)
    >>> start.loc[{"l": 2, "m": 1}] = 1.0
    >>> later = start.sphere.evolve(sx.Barotropic(3), np.pi / 2, method="exponential-rk4", dt=0.05)
    >>> round(float(later.sel(l=2, m=-1)), 6)
    -1.0
    """

    rotation: float = 0.0
    _: KW_ONLY
    radius: float = 1.0

    def __post_init__(self) -> None:
        checks.fields(self, checks.finite, "rotation")
        checks.fields(self, checks.positive, "radius")

    def _formula(self, field: str | None, fields: tuple[str | None, ...]) -> str:
        u, planet = symbol(field), product(2 * self.rotation, r"\sin\phi")
        return rf" - (\mathbf{{k}}\times\nabla\Delta^{{-1}} {u})\cdot\nabla ({u}{planet})"

    def _check_beside(self, whole: Equation, inputs: Sequence[str]) -> None:
        if inputs:
            raise TypeError(
                "Barotropic is for one field, the vorticity, and cannot be added to a System; add "
                "it to that field's own equation, as in System(vorticity=Heat(0) + Barotropic())"
            )

    def _tendency(self, setting: Setting) -> SelfTransport:
        return SelfTransport(self.rotation)


@dataclass(frozen=True, eq=False)
class SelfTransport(Tendency):
    """-(k × ∇ψ)·∇q, for the streamfunction ψ and the absolute vorticity q."""

    rotation: float

    def winds(self, u: Fields, given: np.ndarray | None) -> np.ndarray:
        vorticity = u.modes[:, self.field or 0].real
        return u.grid.winds(np.hstack([vorticity, 0 * vorticity]))

    def at_rest(self, l: np.ndarray) -> np.ndarray:
        return (2j * self.rotation * (l > 0) / (l + 1))[:, None, None]  # Rossby waves of order l

    def __call__(self, u: Fields, given: np.ndarray | None = None) -> Rates:
        absolute = u.modes[:, 0].copy()
        stream = absolute * _inverse_laplacian(u.grid.layout)
        absolute[:, 2:3] += 2 * self.rotation * math.sqrt(4 * math.pi / 3)  # sin(lat) is Y₁₀
        return Rates(u.grid.jacobian(absolute, stream)[:, None])


@lru_cache(maxsize=4)
def _inverse_laplacian(layout: Layout) -> np.ndarray:
    return layout.spread(-1 / eigenvalue(layout.degrees).clip(1))
