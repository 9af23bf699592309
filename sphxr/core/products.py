"""The inner loop of the compiled matrix products."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from sphxr.core.jit import inline
from sphxr.core.simd import FEW_REGISTERS, add, load, multiply, splat, store, zero

Run = tuple[np.ndarray, int, int]
"""An array, a flat index into it, and the distance from one item to the next."""


def eight_sums(loop: Callable[..., Any]) -> Any:
    """Inline a loop that returns eight vectors, in the precision of its first argument.

    Where they would not fit the registers it runs twice, and the compiler drops from each pass
    the four sums that are not used.
    """
    once = inline(loop)

    def twice(source: np.ndarray, *others: Any) -> Any:
        if source.itemsize < 8:
            return once(source, *others)
        return once(source, *others)[:4] + once(source, *others)[4:]

    return inline(twice) if FEW_REGISTERS else once


@inline
def eight_rows(results: Run, rows: Run, vectors: Run, count: int) -> None:
    """Multiply eight `rows` of a matrix with `count` `vectors`, and store the eight `results`."""
    out, at, step = results
    for index, total in enumerate(_sums(vectors[0], vectors[1], vectors[2], rows, count)):
        store(out, at + index * step, total)


@eight_sums
def _sums(source: np.ndarray, first: int, stride: int, rows: Run, count: int) -> Any:
    matrix, corner, row = rows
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
    return a, b, c, d, e, f, g, h
