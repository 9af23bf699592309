"""Exponentials and products of matrices, whose values do not depend on their batch."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sphxr.lazy import threads
from sphxr.linear.system import Blocks

_BATCH = 2**15  # entries at a time, which stay in cache
_THREADED = 2**27  # multiplications, from which threads pay


class Basis(NamedTuple):
    """Coordinates x, in which a state is u = x `outward`. `inputs` is B, input after input."""

    inward: Blocks
    outward: Blocks
    inputs: Blocks


def matrix(*rows: list[np.ndarray]) -> np.ndarray:
    """Stack equally shaped entries into (..., k, k)."""
    return np.stack([np.stack(row, axis=-1) for row in rows], axis=-2)


def mean_decay(x: np.ndarray) -> np.ndarray:
    """Return (1 - exp(-x)) / x, which is 1 at 0."""
    return np.divide(-np.expm1(-x), x, out=np.ones(np.shape(x)), where=x != 0)


def expm1_series(
    x: Blocks, terms: int, times: Callable[[Blocks, Blocks], Blocks] = operator.matmul
) -> Blocks:
    """Return exp(X) - 1 by Taylor's series, for matrices with small eigenvalues."""
    total = x / terms
    for order in range(terms - 1, 0, -1):
        total = (x + times(x, total)) / order
    return total


def doubled_phi(phi: np.ndarray, carried: np.ndarray) -> np.ndarray:
    """Return the responses to the forcings (s/h)^j, for j along the first axis, after twice the h.

    `carried` is what the second half of that time leaves of `phi`.
    """
    second = (sum(math.comb(j, i) * phi[i] for i in range(j + 1)) for j in range(len(phi)))
    return np.array([(carried[j] + own) / 2**j for j, own in enumerate(second)])


def expm(matrices: np.ndarray) -> np.ndarray:
    """Return exp(X) for real X of shape (..., k, k), by scaling and squaring.

    Only elementwise sums and products are used, and each matrix has its own number of squarings.
    """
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
    result = expm1_series(x, 11 + k, _product)
    change = result[diagonal]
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


@dataclass(frozen=True, eq=False)
class Panels:
    """A dense matrix in the order in which `product` reads it."""

    values: np.ndarray
    """(panels, rows, 16) of its columns, and zeros."""
    width: int


def panels(matrix: Blocks | Panels) -> Blocks | Panels:
    """Return a matrix for `product` alone, which saves time if it is used again and again."""
    if not isinstance(matrix, np.ndarray):
        return matrix
    inner, width = matrix.shape
    padded = np.pad(matrix, ((0, 0), (0, -width % 16))) if width % 16 else matrix
    return Panels(padded.reshape(inner, -1, 16).swapaxes(0, 1).astype(float, order="C"), width)


def product(rows: np.ndarray, matrix: Blocks | Panels) -> np.ndarray:
    """Return rows @ matrix, where a row has the same bits in any batch, as it has not in BLAS."""
    from sphxr.linear.kernels import multiply_rows

    flat, matrix = rows.reshape(-1, rows.shape[-1]), panels(matrix)
    if not isinstance(matrix, Panels):
        return (flat @ matrix).reshape(*rows.shape[:-1], -1)
    (count, inner), values = flat.shape, np.require(matrix.values, requirements="W")
    # Rows that lie a power of two apart would evict each other from the cache.
    padded = np.zeros((count + -count % 8, inner + 8))
    padded[:count, :inner] = flat
    out = np.empty((len(padded), 16 * len(values)))
    with threads.share(count * values.size > _THREADED) as share:
        step = 8 * math.ceil(count / 8 / share)
        threads.in_pieces(lambda i: multiply_rows(out[i], padded[i], values), count, step, share)
    return out[:count, : matrix.width].reshape(*rows.shape[:-1], -1)


def matrix_of(operator: Callable[[np.ndarray], np.ndarray], size: int) -> np.ndarray:
    """Return the matrix of a linear function of rows of packed coefficients."""
    matrix = np.empty((size, size))
    for first in range(0, size, 32):
        rows = matrix[first : first + 32]
        rows[...] = operator(np.eye(len(rows), size, first))
    return matrix
