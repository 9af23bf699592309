"""The compiled product of rows and a matrix."""

from __future__ import annotations

import numpy as np

from sphxr.core.jit import kernel
from sphxr.core.simd import LANES, add, load, multiply, splat, store, zero

_CACHED = 2**16  # values of the rows that are held while the matrix passes by


@kernel
def multiply_rows(out: np.ndarray, rows: np.ndarray, panels: np.ndarray) -> None:
    """Write the product to `out`, 8 rows at a time. The `rows` may be longer than is used."""
    (count, stride), (_, inner, width) = rows.shape, panels.shape
    height = 8 * max(4, _CACHED // (8 * inner))
    for top in range(0, count, height):
        for column in range(0, out.shape[1], LANES):
            first = column // width * inner * width + column % width
            for row in range(top, min(top + height, count), 8):
                s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = zero(out)
                for k in range(inner):
                    line, at = load(panels, first + k * width), row * stride + k
                    s0 = add(s0, multiply(line, splat(rows, at)))
                    s1 = add(s1, multiply(line, splat(rows, at + stride)))
                    s2 = add(s2, multiply(line, splat(rows, at + 2 * stride)))
                    s3 = add(s3, multiply(line, splat(rows, at + 3 * stride)))
                    s4 = add(s4, multiply(line, splat(rows, at + 4 * stride)))
                    s5 = add(s5, multiply(line, splat(rows, at + 5 * stride)))
                    s6 = add(s6, multiply(line, splat(rows, at + 6 * stride)))
                    s7 = add(s7, multiply(line, splat(rows, at + 7 * stride)))
                for i, total in enumerate((s0, s1, s2, s3, s4, s5, s6, s7)):
                    store(out, (row + i) * out.shape[1] + column, total)
