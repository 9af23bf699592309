"""The time-fractional diffusion equation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NoReturn

from numpy.typing import ArrayLike

from sphxr.core import Floats, checks
from sphxr.core.sphere import eigenvalue
from sphxr.equations.base import Equation


@dataclass(frozen=True, repr=False)
class FractionalDiffusion(Equation):
    r"""Diffusion with a memory, through a Riemann-Liouville derivative in time.

    .. math:: du = \kappa\, D_t^{1-\alpha} \Delta u\, dt + dL

    On :math:`S^n`, with :math:`\lambda = \kappa\, l(l+n-1)/R^2`, the Mittag-Leffler function
    :math:`E_\alpha` and a noise from the time :math:`\tau`, a coefficient is

    .. math::

        u(t) = E_\alpha(-\lambda t^\alpha)\, u(0)
        + \int_\tau^t E_\alpha(-\lambda (t - s)^\alpha)\, dL(s).

    So it relaxes like a power of time, and its future depends on its whole past. `evolve`
    samples paths from their joint law, for `Wiener` noises and `Forcing`. It refuses to
    continue its own output: ask for all the times in one call.

    Parameters
    ----------
    alpha : float
        The order, :math:`0 < \alpha \le 1`. At 1 this is `Heat`.
    diffusivity : float
        :math:`\kappa \ge 0`, in length² per time to the power alpha. With timedeltas or
        dates as times, the unit of time is the second.
    radius : float
        :math:`R`, the sphere's radius.

    References
    ----------
    Alodat, Le Gia and Sloan, on time-fractional stochastic diffusion on the unit sphere.

    Examples
    --------
    >>> import sphxr as sx
    >>> start = sx.zeros(2)
    >>> start.loc[{"l": 1, "m": 0}] = 1.0
    >>> later = start.sphere.evolve(sx.FractionalDiffusion(0.5), 25)
    >>> round(float(later.sel(l=1, m=0)), 6)  # erfcx(2 * sqrt(25))
    0.056141
    """

    alpha: float
    diffusivity: float = 1.0
    radius: float = 1.0

    def __post_init__(self) -> None:
        checks.fields(self, checks.finite, "alpha")
        if not 0 < self.alpha <= 1:
            raise ValueError(f"alpha must be above 0 and at most 1, but got {self.alpha}")
        checks.fields(self, checks.nonnegative, "diffusivity")
        checks.fields(self, checks.positive, "radius")

    def drift(self, l: Floats, dimension: int) -> Floats:
        r"""Return :math:`-\lambda`, the factor of the fractional derivative, by degree."""
        return -(self.diffusivity * (eigenvalue(l, dimension) / self.radius**2))

    def _modes(self, l: ArrayLike, dimension: int) -> NoReturn:
        raise TypeError(f"{self!r} has a memory, so it has no propagator from step to step")


def has_memory(equation: Equation) -> bool:
    """Tell whether the future of `equation` depends on more than its present state."""
    return isinstance(equation, FractionalDiffusion)
