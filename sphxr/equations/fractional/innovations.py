"""Paths of ∫ E_alpha(-λ(t - s)^alpha) dβ(s) from one standard normal for each step.

A path is the lower Cholesky factor of its covariance K times the normals. It is a weighted
sum of Ornstein-Uhlenbeck modes on one Brownian motion (see `mixture`), so the Kalman filter
of those modes applies that factor without forming it, at a fixed cost for each step.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from sphxr.core import Floats
from sphxr.equations.fractional.mixture import FORGOTTEN, mixture

State = tuple[Floats, ...]
"""The past normals, or else the modes' error covariance and their estimates."""

FEW = 20
"""Up to this many steps, the past normals take less room than the modes would."""

# Each factor of e between the run and its shortest step takes two modes.
_MAX_RATIO = 1e100


class Innovations:
    """The sampler for given steps, the first of them from the onset of the noise.

    Parameters
    ----------
    alpha : float
        The order of the equation.
    log_lambdas : ndarray
        log λ for each degree.
    steps : ndarray
        The positive lengths of the steps.
    """

    def __init__(self, alpha: float, log_lambdas: Floats, steps: Floats) -> None:
        span = float(steps.sum())
        if not span / _MAX_RATIO <= steps.min():
            raise ValueError(
                f"the noise acts for {span:g} in all, but for only {steps.min():g} in one step: "
                f"with a memory, their ratio is limited to {_MAX_RATIO:g}; drop that time"
            )
        self._unit = math.sqrt(span)
        self._steps = steps / span
        # The fastest rate that outlasts each step; no mode enters the first or leaves the last.
        self._horizons = np.concatenate([[0.0], FORGOTTEN / self._steps[1:], [0.0]])

        scaled, shortest = log_lambdas + alpha * math.log(span), float(self._steps.min())
        mixtures = [mixture(alpha, log_lambda, shortest) for log_lambda in scaled.tolist()]
        self._sizes = np.array([modes.rates.size for modes in mixtures], np.int64)
        self._white = np.array([modes.white for modes in mixtures])
        self._modes = np.full((3, len(mixtures), self._sizes.max()), np.inf)
        for l, modes in enumerate(mixtures):
            self._modes[:, l, : modes.rates.size] = modes.rates, modes.weights, modes.coupling
        self._factor = self.cholesky() if steps.size <= FEW else None

    def __len__(self) -> int:
        return self._steps.size

    def __dask_tokenize__(self) -> object:
        from dask.base import normalize_token

        return normalize_token((self._unit, self._steps, self._modes, self._white))

    def cholesky(self) -> Floats:
        """Return the factor that the recursion applies, as (step, normal, degree)."""
        count, degrees = self._steps.size, self._sizes.size
        factor = np.repeat(np.eye(count)[:, :, None], degrees, axis=2)
        self._filter(factor, np.arange(degrees + 1), 0, None)
        return factor

    def advance(
        self, normals: Floats, offsets: NDArray[np.int64], first: int, state: State | None
    ) -> tuple[Floats, State]:
        """Return the path over a block of steps, and the state for the next block.

        Parameters
        ----------
        normals : ndarray
            C-contiguous (step, member, coefficient). It is used up.
        offsets : ndarray
            Where each degree starts among the coefficients, and then their number.
        first : int
            The index of the block's first step.
        state
            What the block before returned, which is left as it is; None at step 0.
        """
        if self._factor is None:
            return normals, self._filter(normals, offsets, first, state)

        from sphxr.equations.fractional.kernels import accumulate

        past = (*(state or ()), *normals)
        values = np.zeros(normals.shape)
        for k, row in enumerate(values, first):
            for j in range(k + 1):
                accumulate(self._factor[k, j], offsets, past[j], row)
        return values, past if len(past) < self._steps.size else ()

    def _filter(
        self, values: Floats, offsets: NDArray[np.int64], first: int, state: State | None
    ) -> tuple[Floats, Floats]:
        """Run the recursion in place, and return the modes' error covariance and estimates."""
        from sphxr.equations.fractional.kernels import advance

        count, members, size = values.shape
        rates, weights, coupling = self._modes
        held = (rates[:, None, :] < self._horizons[first : first + count + 1, None]).sum(axis=-1)

        def blank(modes: int) -> tuple[Floats, Floats]:
            return np.zeros((self._sizes.size, modes, modes)), np.zeros((members, modes, size))

        offsets = np.array(offsets)  # a read-only array would have the kernel compiled twice
        after = blank(held[:, -1].max())
        advance(
            rates, weights, coupling, self._white, self._sizes, offsets,
            self._steps[first : first + count], held, self._unit,
            *(state or blank(0)), *after, values,
        )  # fmt: skip
        return after
