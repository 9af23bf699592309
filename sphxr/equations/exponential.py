"""The exponentials of many small matrices at once, by scaling and squaring.

Only elementwise sums and products are used, and each matrix has its own number of squarings,
so its result has the same bits in any batch.
"""

from __future__ import annotations

import numpy as np

_BATCH = 2**15  # entries at a time, which stay in cache


def expm(matrices: np.ndarray) -> np.ndarray:
    """Return exp(X) for real X of shape (..., k, k)."""
    k = matrices.shape[-1]
    flat = matrices.reshape(-1, k, k)
    result, batch = np.empty(flat.shape), max(1, _BATCH // k**2)
    for first in range(0, len(flat), batch):
        part = np.ascontiguousarray(flat[first : first + batch].transpose(1, 2, 0))
        result[first : first + batch] = _exponentials(part).transpose(2, 0, 1)
    return result.reshape(matrices.shape)


def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    total = a[:, 0, None] * b[0]
    for j in range(1, len(a)):
        total += a[:, j, None] * b[j]
    return total


def _exponentials(x: np.ndarray) -> np.ndarray:
    """Return exp(X) for X of shape (k, k, n).

    The diagonal is also carried as its `change` from 1. Otherwise the slow entries of a stiff
    or badly scaled matrix would lose a bit with every squaring.
    """
    k = len(x)
    diagonal = np.diag_indices(k)
    norms = np.max(sum(np.abs(x)), axis=0)
    squarings = np.maximum(np.frexp(4 * norms)[1], 0)
    x = np.ldexp(x, -squarings)

    # Taylor's series of exp(X) - 1, at a norm below 1/4. An entry may begin at the order k - 1.
    rest = x / (11 + k)
    for order in range(10 + k, 0, -1):
        rest = (x + _product(x, rest)) / order
    change = rest[diagonal]
    result = rest
    result[diagonal] += 1

    for level in range(squarings.max()):
        short = np.flatnonzero(squarings > level)
        now = result.take(short, axis=-1)
        square, entries = _product(now, now), now[diagonal]
        now[diagonal] = 0
        changed = change[:, short] * (1 + entries) + sum(now * now.swapaxes(0, 1))
        near = np.abs(changed) < 0.5
        change[:, short] = np.where(near, changed, square[diagonal] - 1)
        square[diagonal] = np.where(near, 1 + changed, square[diagonal])
        result[..., short] = square
    return result
