"""The time-fractional diffusion equation, and its closed forms by degree and time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike

from sphxr.core import Floats, checks
from sphxr.core.reprs import product
from sphxr.core.sphere import eigenvalue
from sphxr.equations.base import Equation, tabulate
from sphxr.equations.fractional.covariance import covariance, increment_variance
from sphxr.equations.fractional.mittag_leffler import forced, log, relaxation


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

    def _formula(self, field: str | None, fields: tuple[str | None, ...]) -> str:
        memory = rf"D_t^{{{1 - self.alpha:g}}} \Delta u"
        return r"\partial_t u =" + product(self.diffusivity, memory)

    def drift(self, l: Floats, dimension: int) -> Floats:
        r"""Return :math:`-\lambda`, the factor of the fractional derivative, by degree."""
        return -(self.diffusivity * (eigenvalue(l, dimension) / self.radius**2))

    def _as_memory(self) -> Memory:
        return Memory(self)

    def _by_degree(self, l: ArrayLike, dimension: int) -> NoReturn:
        raise TypeError(f"{self!r} has a memory, so it has no propagator from step to step")


@dataclass(frozen=True)
class Memory:
    """What an equation with memory has in place of a propagator.

    Degrees, which need not be whole, and times broadcast against each other. Times are
    elapsed: since the start for `relaxation`, else since the onset. A negative time counts
    as zero, so nothing happens before the onset.
    """

    equation: FractionalDiffusion

    def relaxation(self, l: ArrayLike, time: ArrayLike, dimension: int = 2) -> Floats:
        """Return E_alpha(-λt^alpha), the share of an initial coefficient that is left."""
        return relaxation(self.equation.alpha, self.log_lambda(l, dimension), np.maximum(time, 0.0))

    def forced(self, l: ArrayLike, time: ArrayLike, dimension: int = 2) -> Floats:
        """Return the integral of `relaxation` up to t: the response to a unit steady source."""
        return forced(self.equation.alpha, self.log_lambda(l, dimension), np.maximum(time, 0.0))

    def covariance(
        self, l: ArrayLike, time: ArrayLike, lag: ArrayLike = 0.0, dimension: int = 2
    ) -> Floats:
        """Return K(time + lag, time) per unit A_l, for lag ≥ 0. At lag 0 it is the variance."""
        return covariance(
            self.equation.alpha, self.log_lambda(l, dimension), np.maximum(time, 0.0), lag
        )

    def increment_variance(
        self, l: ArrayLike, time: ArrayLike, lag: ArrayLike, dimension: int = 2
    ) -> Floats:
        """Return Var(u(time + lag) - u(time)) per unit A_l, for lag ≥ 0, without cancellation."""
        noisy = np.maximum(np.add(lag, np.minimum(time, 0.0)), 0.0)
        log_lambda = self.log_lambda(l, dimension)
        return increment_variance(self.equation.alpha, log_lambda, np.maximum(time, 0.0), noisy)

    def log_lambda(self, l: ArrayLike, dimension: int) -> Floats:
        """Return log λ, which is -inf for a degree that does not relax."""
        degrees = np.array(l, np.float64).ravel()
        drift = tabulate(self.equation, "drift", degrees, dimension, ())
        gain = tabulate(self.equation, "noise_input", degrees, dimension, ())
        if np.iscomplexobj(drift) or (drift > 0).any() or (gain != 1).any():
            raise ValueError(
                f"{self.equation!r} has a memory, so its drift must be real and not positive, "
                "and its noise_input must be 1; scale the noise's spectrum instead"
            )
        return log(-drift).reshape(np.shape(l))
