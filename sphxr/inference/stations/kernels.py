"""The compiled loop that fills a covariance matrix from a table of polynomials in θ."""

from __future__ import annotations

import math

import numpy as np

from sphxr.compiled.jit import kernel


@kernel
def fill_gram(
    rows: np.ndarray,
    columns: np.ndarray,
    pieces: np.ndarray,
    count: int,
    upper: bool,
    out: np.ndarray,
) -> None:
    """Set out[i, j] = k(θ_ij) between two sets of unit vectors; if `upper`, only for j ≥ i.

    `pieces` and `count` are those of a `CovarianceTable`.
    """
    last, order = pieces.shape[0] - 1, pieces.shape[1]
    for i in range(len(rows)):
        for j in range(i if upper else 0, len(columns)):
            chord = opposite = 0.0
            for axis in range(3):
                chord += (rows[i, axis] - columns[j, axis]) ** 2
                opposite += (rows[i, axis] + columns[j, axis]) ** 2
            position = math.atan2(math.sqrt(chord), math.sqrt(opposite)) * (2 * count / math.pi)
            piece = min(int(position), count - 1)
            x, value = 2 * (position - piece) - 1, 0.0
            if piece < 4 and last > count:
                fraction, exponent = math.frexp(max(position, 1e-300))
                quarter = int(8 * fraction)
                piece = min(count + 4 * (2 - exponent) + quarter - 4, last)
                x = 2 * (8 * fraction - quarter) - 1
            for power in range(order - 1, -1, -1):
                value = value * x + pieces[piece, power]
            out[i, j] = value
