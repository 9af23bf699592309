"""The compiled loops of the innovations recursion.

Every coefficient sees the same operations in the same order, wherever a block of times or
a tile of coefficients begins. That is what keeps its value independent of the chunking.
"""

from __future__ import annotations

import math

import numpy as np

from sphxr.compiled.jit import inline, kernel

# Coefficients advanced together, few enough for their modes to stay in the cache.
_TILE = 256
# Added to each innovation's variance, relative to the terms summed for it: a step too
# short to register must not divide rounding errors by nothing.
_JITTER = 1e-15


@inline
def _observe(
    rates: np.ndarray,
    weights: np.ndarray,
    coupling: np.ndarray,
    white: float,
    step: float,
    held: int,
    error: np.ndarray,
    decay: np.ndarray,
    gain: np.ndarray,
    loss: np.ndarray,
) -> float:
    """Take one step of the Kalman filter, and return the innovation's standard deviation.

    `error` is the covariance of the modes given the path so far, of which the first `held`
    outlast the step. It is updated, and `decay` and `gain` are filled in.
    """
    size = rates.size
    for i in range(size):
        loss[i] = -math.expm1(-rates[i] * step)
        decay[i] = 1 - loss[i]
    variance = scale = white
    for i in range(size):
        shared = coupling[i]
        for j in range(size):
            # Written alike in i and j, so that the matrix stays symmetric to the last bit.
            value = (loss[i] + loss[j] - loss[i] * loss[j]) / (rates[i] + rates[j])
            if i < held and j < held:
                value += decay[i] * decay[j] * error[i, j]
            error[i, j] = value
            shared += value * weights[j]
            scale += abs(value) * weights[i] * weights[j]
        gain[i] = shared
        variance += weights[i] * (shared + coupling[i])
    deviation = math.sqrt(max(variance, 0.0) + _JITTER * scale)
    for i in range(size):
        gain[i] = gain[i] / deviation if variance > 0 else 0.0
    for i in range(size):
        for j in range(size):
            error[i, j] -= gain[i] * gain[j]
    return deviation


@kernel
def advance(
    rates: np.ndarray,
    weights: np.ndarray,
    coupling: np.ndarray,
    white: np.ndarray,
    sizes: np.ndarray,
    offsets: np.ndarray,
    steps: np.ndarray,
    held: np.ndarray,
    unit: float,
    error_in: np.ndarray,
    modes_in: np.ndarray,
    error_out: np.ndarray,
    modes_out: np.ndarray,
    values: np.ndarray,
) -> None:
    """Turn the normals in `values` (step, member, coefficient) into the path, in place.

    `held[l, k]` modes outlast step k, and the last column is for the step after this
    block. The errors are (degree, mode, mode) and the modes (member, mode, coefficient).
    """
    count, members, _ = values.shape
    most = rates.shape[1]
    error, loss = np.empty((most, most)), np.empty(most)
    decay, gain, deviation = np.empty((count, most)), np.empty((count, most)), np.empty(count)
    modes, forecast = np.empty((most, _TILE)), np.empty(_TILE)
    for l in range(sizes.size):
        size, first, last = sizes[l], held[l, 0], held[l, count]
        for i in range(first):
            for j in range(first):
                error[i, j] = error_in[l, i, j]
        for k in range(count):
            deviation[k] = _observe(
                rates[l, :size], weights[l], coupling[l], white[l], steps[k], held[l, k],
                error, decay[k], gain[k], loss,
            )  # fmt: skip
        for i in range(last):
            for j in range(last):
                error_out[l, i, j] = error[i, j]

        for member in range(members):
            for start in range(offsets[l], offsets[l + 1], _TILE):
                stop = min(start + _TILE, offsets[l + 1])
                for i in range(first):
                    _copy(modes_in[member, i, start:stop], modes[i], stop - start)
                for k in range(count):
                    _step(
                        values[k, member, start:stop], modes, forecast, weights[l], decay[k],
                        gain[k], deviation[k], held[l, k], held[l, k + 1], unit,
                    )  # fmt: skip
                for i in range(last):
                    _copy(modes[i], modes_out[member, i, start:stop], stop - start)


@inline
def _copy(source: np.ndarray, target: np.ndarray, width: int) -> None:
    for c in range(width):
        target[c] = source[c]


@inline
def _step(
    normals: np.ndarray,
    modes: np.ndarray,
    forecast: np.ndarray,
    weights: np.ndarray,
    decay: np.ndarray,
    gain: np.ndarray,
    deviation: float,
    before: int,
    after: int,
    unit: float,
) -> None:
    """Replace a tile of normals by the path's values, and update the modes' estimates."""
    width = normals.size
    for c in range(width):
        forecast[c] = 0.0
    for i in range(before):
        weight, keep, pull = weights[i], decay[i], gain[i]
        for c in range(width):
            decayed = keep * modes[i, c]
            forecast[c] += weight * decayed
            modes[i, c] = decayed + pull * normals[c]
    for i in range(before, after):
        pull = gain[i]
        for c in range(width):
            modes[i, c] = pull * normals[c]
    for c in range(width):
        normals[c] = unit * (forecast[c] + deviation * normals[c])


@kernel
def accumulate(
    factors: np.ndarray, offsets: np.ndarray, normals: np.ndarray, values: np.ndarray
) -> None:
    """Add one step's `normals` (member, coefficient), times `factors` (degree), to `values`."""
    for member in range(normals.shape[0]):
        for l in range(factors.size):
            source = normals[member, offsets[l] : offsets[l + 1]]
            target = values[member, offsets[l] : offsets[l + 1]]
            factor = factors[l]
            for c in range(source.size):
                target[c] += factor * source[c]
