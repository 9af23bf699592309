"""Exact sampling: no error in time, whatever the steps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sphxr.equations.modes import Modes
from sphxr.noise.source import Response, Substeps
from sphxr.noise.wiener import Brownian
from sphxr.simulate.schemes.markov import MarkovScheme, Operator, Span, last_of, plain, tabulate


class ExactScheme(MarkovScheme):
    """Φ = exp(D h); a source adds the integral of exp(D (h - s)) b dL(s)."""

    @property
    def propagator(self) -> Operator:
        return self.modes.propagator

    def response(self, span: slice, active: np.ndarray) -> Response:
        numbers, lengths = np.array(self.steps.numbers[span]), self.steps.lengths[span]
        return ExactResponse(self.layout, numbers, lengths, active, self.modes)

    def ramps(self, lengths: np.ndarray, widths: np.ndarray, lags: np.ndarray) -> np.ndarray:
        return ramps_after(self.modes, self.layout.degrees, widths, lags)

    def advance(
        self, state: np.ndarray, span: slice, inputs: Sequence[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        noise: Any = self.sources[0] if len(self.sources) == self.size == 1 else None
        is_isotropic = type(noise) is Brownian and noise.amplitudes.weights is None
        if not is_isotropic or not self.steps.active[0, span].all():
            return super().advance(state, span, inputs)
        # The commonest run. Memory limits its speed, so it takes one pass and not three.
        from sphxr.noise.kernels import autoregress

        block = np.empty((span.stop - span.start, *state.shape))
        response = self.response(span, np.array(self.steps.active[0, span]))
        gain = response.substeps().gain[..., 0, 0] * noise.amplitudes.degrees
        decay = self._propagators(span)[..., 0, 0]
        offsets = self.layout.offsets
        autoregress(block, plain(state), inputs[0], response.numbers, decay, gain, offsets)
        return last_of(block), block


def ramps_after(
    modes: Modes, index: np.ndarray, widths: np.ndarray, lags: np.ndarray
) -> np.ndarray:
    """Return what is left of `modes.ramps` after `lags`: (widths, index, 2, k)."""
    distinct, which = np.unique(widths, return_inverse=True)
    ramps = modes.ramps(index, distinct[:, None], 2)[which]
    propagators = modes.propagator(index, lags[:, None])[:, :, None]
    return np.sum([propagators[..., j] * ramps[..., j, None] for j in range(modes.size)], axis=0)


@dataclass(frozen=True)
class ExactResponse(Span):
    """The response of the equation itself."""

    modes: Modes

    def jump(self, step: np.ndarray, degree: np.ndarray, lag: np.ndarray) -> np.ndarray:
        return self.modes.response(degree, lag)

    def steady(self) -> np.ndarray:
        return tabulate(self.modes.forced, self.layout, self.active)

    def substeps(self) -> Substeps:
        # One draw of unit variance, which the Cholesky factor turns into the step's law.
        n = self.active.size
        return Substeps(
            counts=np.ones(n, np.int64),
            widths=np.ones(n),
            whole=(self.active > 0).astype(np.int64),
            part=np.zeros(n),
            carry=np.empty((n, 0)),
            gain=tabulate(self.modes.factor, self.layout, self.active),
        )
