"""The compiled product of rows and a matrix."""

from __future__ import annotations

import numpy as np

from sphxr.core.jit import kernel
from sphxr.core.simd import LANES, add, load, multiply, splat, store, zero

TILE = 8, LANES
_CACHED = 2**16  # values of the rows that are held while the matrix passes by


@kernel
def multiply_rows(out: np.ndarray, rows: np.ndarray, matrix: np.ndarray) -> None:
    """Write rows @ matrix to `out`. It has whole tiles, and so have the `rows` in height."""
    (count, inner), width = rows.shape, out.shape[1]
    panel, height = np.zeros((inner, LANES)), 8 * max(8, _CACHED // (8 * inner))
    for top in range(0, count, height):
        for column in range(0, width, LANES):
            if column + LANES <= matrix.shape[1]:
                for k in range(inner):
                    store(panel, k * LANES, load(matrix, k * matrix.shape[1] + column))
            else:
                panel[:, : matrix.shape[1] - column] = matrix[:, column:]
            for row in range(top, min(top + height, count), 8):
                s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = zero(out)
                for k in range(inner):
                    line, at = load(panel, k * LANES), row * inner + k
                    s0 = add(s0, multiply(line, splat(rows, at)))
                    s1 = add(s1, multiply(line, splat(rows, at + inner)))
                    s2 = add(s2, multiply(line, splat(rows, at + 2 * inner)))
                    s3 = add(s3, multiply(line, splat(rows, at + 3 * inner)))
                    s4 = add(s4, multiply(line, splat(rows, at + 4 * inner)))
                    s5 = add(s5, multiply(line, splat(rows, at + 5 * inner)))
                    s6 = add(s6, multiply(line, splat(rows, at + 6 * inner)))
                    s7 = add(s7, multiply(line, splat(rows, at + 7 * inner)))
                for i, total in enumerate((s0, s1, s2, s3, s4, s5, s6, s7)):
                    store(out, (row + i) * width + column, total)
