"""The compiled loops that fill a covariance matrix from a table of polynomials.

Each row takes two passes. The first finds every pair's piece of the table, in the processor's
vectors, and the second evaluates the polynomials.
"""

from __future__ import annotations

import math

import numpy as np

from sphxr.compiled.jit import inline, kernel
from sphxr.compiled.simd import LANES, add, load, multiply, splat, store, zero

_QUARTER = 50  # the bits of a float below its exponent and the quarter of its octave


@inline
def _separate(
    site: np.ndarray, x: np.ndarray, y: np.ndarray, z: np.ndarray, out: np.ndarray
) -> None:
    """Write the separation of a unit vector from others: see `covariance.angle`."""
    a, b, c = site[0], site[1], site[2]
    for j in range(out.size):
        chord = math.sqrt((a - x[j]) ** 2 + (b - y[j]) ** 2 + (c - z[j]) ** 2)
        opposite = math.sqrt((a + x[j]) ** 2 + (b + y[j]) ** 2 + (c + z[j]) ** 2)
        out[j] = chord / (chord + opposite)


@inline
def _locate(values: np.ndarray, count: int, octaves: int, pieces: np.ndarray) -> None:
    """Find the piece of an `Axis` for each value in [0, 1], and leave its place on [-1, 1]."""
    for j in range(values.size):
        position = values[j] * count
        whole = min(np.int32(position), np.int32(count - 1))
        bits = np.float64(position).view(np.int64)
        is_small = (position < 4) & (octaves > 0)
        quarter = (bits >> _QUARTER) - 4 * (1025 - octaves) + 1
        fraction = np.int64((bits & (2**_QUARTER - 1)) << 2 | 1023 << 52).view(np.float64) - 1
        pieces[j] = max(quarter, 0) if is_small else whole + max(4 * octaves - 3, 0)
        values[j] = 2 * (fraction if is_small else position - whole) - 1


@inline
def _sum_lags(table: np.ndarray, start: int, lag: float, out: np.ndarray) -> None:
    """Sum a piece's odd and even powers of the lag side by side, into out[:8] and out[8:16]."""
    out[16] = lag * lag
    for lane in range(0, 16, LANES):
        total = zero(table)
        for step in range(0, 64, 16):
            total = add(multiply(total, splat(out, 16)), load(table, start + step + lane))
        store(out, lane, total)


@kernel(fastmath={"contract"})
def fill(
    rows: np.ndarray,
    columns: np.ndarray,
    table: np.ndarray,
    axes: tuple[int, int, int, int],
    upper: int,
    out: np.ndarray,
) -> None:
    """Set out[i, j] for sites in `rows` and in the columns of `columns`, where j ≥ i + `upper`.

    `table` is over the pieces of lags, those of separations, and the coefficients. Sites have a
    fourth entry if it has lags: their time, in units of the longest lag.
    """
    places, pieces = np.empty((2, out.shape[1])), np.empty((2, out.shape[1]), np.uint32)
    halves = np.empty(17)
    for i in range(len(rows)):
        first = max(i + upper, 0)
        x, y, row = places[0, first:], places[1, first:], out[i, first:]
        _separate(rows[i], columns[0, first:], columns[1, first:], columns[2, first:], x)
        _locate(x, axes[0], axes[1], pieces[0])
        if len(table) == 1:
            for j in range(x.size):
                value = 0.0
                for power in range(12):
                    value = value * x[j] + table[0, pieces[0, j], power]
                row[j] = value
            continue
        times = columns[3, first:]
        for j in range(y.size):
            y[j] = abs(times[j] - rows[i, 3])
        _locate(y, axes[2], axes[3], pieces[1])
        for j in range(x.size):
            # Neighbours on a map share their lag and their piece, and so the sums over the lag.
            if j == 0 or pieces[0, j] != pieces[0, j - 1] or times[j] != times[j - 1]:
                _sum_lags(table, 64 * (pieces[1, j] * table.shape[1] + pieces[0, j]), y[j], halves)
            value = 0.0
            for power in range(8):
                value = value * x[j] + (halves[power] * y[j] + halves[8 + power])
            row[j] = value
