"""The inner loop of the compiled matrix products."""

from __future__ import annotations

import numpy as np

from sphxr.compiled.jit import inline
from sphxr.compiled.simd import (
    FEW_REGISTERS,
    Vector,
    add,
    load,
    multiply,
    prefetch,
    splat,
    store,
    zero,
)

Run = tuple[np.ndarray, int, int]
"""An array, a flat index into it, and the distance from one item to the next."""


@inline
def eight_rows(results: Run, rows: Run, vectors: Run, count: int) -> None:
    """Multiply eight `rows` of a matrix with `count` `vectors`, and store the eight `results`."""
    out, at, step = results
    for index, total in enumerate(eight_sums(rows, 1, vectors, count, None)):
        store(out, at + index * step, total)


@inline
def eight_sums(
    rows: Run, step: int, vectors: Run, count: int, ahead: int | None
) -> tuple[Vector, ...]:
    """Return the products of eight `rows`, whose columns are `step` apart, with the `vectors`.

    Meanwhile the matrix is fetched from `ahead` values further on.
    """
    if FEW_REGISTERS and vectors[0].itemsize == 8:
        # The compiler drops from each pass the four sums that are not used.
        if count > 128:  # main memory loses requests, so for a large matrix both passes ask
            first = _sums(rows, step, vectors, count, ahead)[:4]
        else:
            first = _sums(rows, step, vectors, count, None)[:4]
        return first + _sums(rows, step, vectors, count, ahead)[4:]
    return _sums(rows, step, vectors, count, ahead)


@inline
def _sums(rows: Run, step: int, vectors: Run, count: int, ahead: int | None) -> tuple[Vector, ...]:
    (matrix, corner, row), (source, first, stride) = rows, vectors
    a = b = c = d = e = f = g = h = zero(source)
    for i in range(count):
        vector, column = load(source, first + i * stride), corner + i * step
        if ahead is not None:
            prefetch(matrix, column + ahead)
        a = add(a, multiply(vector, splat(matrix, column)))
        b = add(b, multiply(vector, splat(matrix, column + row)))
        c = add(c, multiply(vector, splat(matrix, column + 2 * row)))
        d = add(d, multiply(vector, splat(matrix, column + 3 * row)))
        e = add(e, multiply(vector, splat(matrix, column + 4 * row)))
        f = add(f, multiply(vector, splat(matrix, column + 5 * row)))
        g = add(g, multiply(vector, splat(matrix, column + 6 * row)))
        h = add(h, multiply(vector, splat(matrix, column + 7 * row)))
    return a, b, c, d, e, f, g, h
