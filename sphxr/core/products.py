"""The inner loop of the compiled matrix products."""

from __future__ import annotations

import numpy as np

from sphxr.core.jit import inline
from sphxr.core.simd import add, load, multiply, splat, store, zero

Run = tuple[np.ndarray, int, int]
"""An array, a flat index into it, and the distance from one item to the next."""


@inline
def eight_rows(results: Run, rows: Run, vectors: Run, count: int) -> None:
    """Multiply eight `rows` of a matrix with `count` `vectors`, and store the eight `results`."""
    (out, at, step), (matrix, corner, row), (source, first, stride) = results, rows, vectors
    a = b = c = d = e = f = g = h = zero(source)
    for i in range(count):
        vector, column = load(source, first + i * stride), corner + i
        a = add(a, multiply(vector, splat(matrix, column)))
        b = add(b, multiply(vector, splat(matrix, column + row)))
        c = add(c, multiply(vector, splat(matrix, column + 2 * row)))
        d = add(d, multiply(vector, splat(matrix, column + 3 * row)))
        e = add(e, multiply(vector, splat(matrix, column + 4 * row)))
        f = add(f, multiply(vector, splat(matrix, column + 5 * row)))
        g = add(g, multiply(vector, splat(matrix, column + 6 * row)))
        h = add(h, multiply(vector, splat(matrix, column + 7 * row)))
    for index, total in enumerate((a, b, c, d, e, f, g, h)):
        store(out, at + index * step, total)
