"""The compiled loop that fills a covariance matrix from a table of polynomials in θ."""

from __future__ import annotations

import math

import numpy as np

from sphxr.core.jit import kernel


@kernel
def fill_gram(points: np.ndarray, pieces: np.ndarray, scale: np.ndarray, out: np.ndarray) -> None:
    """Set out[i, j] = scale[i] scale[j] k(θ_ij) for j ≥ i.

    Row p of `pieces` is k on the p-th equal part of [0, π], as a polynomial on [-1, 1].
    """
    count, order = pieces.shape
    for i in range(len(points)):
        for j in range(i, len(points)):
            chord = opposite = 0.0
            for axis in range(3):
                chord += (points[i, axis] - points[j, axis]) ** 2
                opposite += (points[i, axis] + points[j, axis]) ** 2
            position = math.atan2(math.sqrt(chord), math.sqrt(opposite)) * (2 * count / math.pi)
            piece = min(int(position), count - 1)
            x, value = 2 * (position - piece) - 1, 0.0
            for power in range(order - 1, -1, -1):
                value = value * x + pieces[piece, power]
            out[i, j] = value * scale[i] * scale[j]
