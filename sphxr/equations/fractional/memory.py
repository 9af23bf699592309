"""The closed forms of a fractional equation, by degree and time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sphxr.core import Floats
from sphxr.equations.base import tabulate
from sphxr.equations.fractional.covariance import covariance, increment_variance
from sphxr.equations.fractional.diffusion import FractionalDiffusion
from sphxr.equations.fractional.mittag_leffler import forced, log, relaxation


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
