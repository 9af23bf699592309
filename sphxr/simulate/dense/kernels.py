"""The compiled product of rows and a matrix."""

from __future__ import annotations

import numpy as np

from sphxr.compiled.jit import kernel
from sphxr.compiled.products import eight_rows
from sphxr.compiled.simd import LANES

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
                results = out, row * out.shape[1] + column, out.shape[1]
                eight_rows(results, (rows, row * stride, stride), (panels, first, width), inner)
