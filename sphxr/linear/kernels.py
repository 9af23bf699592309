"""Compiled loops that draw increments, and that multiply states by matrices."""

from __future__ import annotations

import math

import numpy as np

from sphxr.compiled.jit import inline, kernel
from sphxr.compiled.simd import LANES, eight_rows
from sphxr.random.kernels import TILE, normal_tile, scratch, uniform_tile

_U = np.uint64  # unsigned indices need no wraparound, so their loops vectorise
_CACHED = 2**16  # values of the rows that are held while the matrix passes by


@inline
def _spread(
    out: np.ndarray, values: np.ndarray, offsets: np.ndarray, degree: int, first: int, n: int
) -> None:
    """Repeat values by degree over the `n` coefficients from `first` on, which has `degree`."""
    done = 0
    while done < n:
        end, value = min(offsets[degree + 1] - first, n), values[degree]
        for i in range(_U(done), _U(end)):
            out[i] = value
        done, degree = end, degree + 1


@inline
def _clock(z: np.ndarray, nu: np.ndarray, coin: np.ndarray, n: int, shape_time: float) -> None:
    """Scale `z` by the root of inverse Gaussians of mean 1 (Michael, Schucany and Haas 1976)."""
    for i in range(n):
        w = nu[i] * nu[i] / (2 * shape_time)
        large = 1 + w + math.sqrt(w) * math.sqrt(w + 2)
        z[i] *= math.sqrt(1 / large if coin[i] * (1 + large) <= large else large)


@kernel
def accumulate(
    block: np.ndarray,
    keys: np.ndarray,
    numbers: np.ndarray,
    counts: np.ndarray,
    widths: np.ndarray,
    whole: np.ndarray,
    part: np.ndarray,
    carry: np.ndarray,
    gain: np.ndarray,
    weights: np.ndarray,
    offsets: np.ndarray,
    shape: float,
) -> None:
    """Add the increments that `Substeps` describes to `block`, one tile at a time."""
    steps, rows, k, size = block.shape
    z, total, nu, coin = np.empty(TILE), np.empty(TILE), np.empty(TILE), np.empty(TILE)
    keep, scales, work = np.empty(TILE), np.empty((k, TILE)), scratch()
    for step in range(steps):
        number, count = numbers[step], counts[step]
        begin = count - whole[step] - (part[step] > 0)
        if begin == count:
            continue
        for slot in range(gain.shape[3]):
            top = k  # most gains are triangular, and some slots have none
            for entry in range(k):
                for degree in range(gain.shape[1]):
                    if entry < top and gain[step, degree, entry, slot]:
                        top = entry
            if top == k:
                continue
            degree = 0
            for first in range(0, size, TILE):
                n = min(TILE, size - first)
                while offsets[degree + 1] <= first:
                    degree += 1
                if count > 1:
                    _spread(keep, carry[step], offsets, degree, first, n)
                for entry in range(top, k):
                    _spread(scales[entry], gain[step, :, entry, slot], offsets, degree, first, n)
                    for i in range(n if weights.size else 0):
                        scales[entry, i] *= weights[_U(first + i)]
                for row in range(rows):
                    key = keys[row]
                    for j in range(begin, count):
                        length = widths[step] if j >= count - whole[step] else part[step]
                        normal_tile(z, work, key, first, n, number, j, slot)
                        if shape < math.inf:
                            normal_tile(nu, work, key, first, n, number, j, slot + 1)
                            uniform_tile(coin, key, first, n, number, j, slot + 2)
                            _clock(z, nu, coin, n, shape * length)
                        root = math.sqrt(length)
                        if j == begin:
                            for i in range(n):
                                total[i] = root * z[i]
                        else:
                            for i in range(n):
                                total[i] = keep[i] * total[i] + root * z[i]
                    for entry in range(top, k):
                        target, scale = block[step, row, entry, first : first + n], scales[entry]
                        for i in range(n):
                            target[i] += scale[i] * total[i]


@kernel
def add_product(
    out: np.ndarray, table: np.ndarray, vectors: np.ndarray, offsets: np.ndarray
) -> None:
    """Add `table` (degrees, k, p) times `vectors` (1 or rows, up to p, size) to states."""
    for row in range(len(out)):
        for i in range(out.shape[1]):
            for j in range(vectors.shape[1]):
                target, source = out[row, i], vectors[row % len(vectors), j]
                for degree in range(offsets.size - 1):
                    factor = table[degree, i, j]
                    if factor != 0:
                        for at in range(_U(offsets[degree]), _U(offsets[degree + 1])):
                            target[at] += factor * source[at]


@kernel
def scan(
    block: np.ndarray, state: np.ndarray, propagators: np.ndarray, offsets: np.ndarray
) -> None:
    """Add to each step of `block` the propagated step before it, starting from `state`."""
    for row in range(len(state)):
        for step in range(len(block)):
            before = (block[step - 1] if step else state)[row : row + 1]
            add_product(block[step, row : row + 1], propagators[step], before, offsets)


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
