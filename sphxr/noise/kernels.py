"""Compiled loops that draw jumps, and that mix joint fields by each degree's factor.

Each sum has one order, so it has the same bits in any batch, as it would not in BLAS. Tiles have
a fixed width and rows come in fours, which lets the compiler keep the loop in vector registers.
"""

from __future__ import annotations

import numpy as np

from sphxr.compiled.jit import inline, kernel
from sphxr.random.kernels import TILE, log, normal_tile, philox, scratch, uniform

_U = np.uint64
_WIDTH = 128


@kernel
def arrive(
    cells: np.ndarray,
    lags: np.ndarray,
    marks: np.ndarray,
    keys: np.ndarray,
    numbers: np.ndarray,
    active: np.ndarray,
    rates: np.ndarray,
    cell: int,
    jump: int,
    lag: float,
) -> tuple[int, int, int, float]:
    """Fill the buffers with Poisson arrivals, by exponential gaps back from each step's end.

    A cell is a (step, row, process). Returns how many were found, and where to go on from.
    """
    found = 0
    while cell < numbers.size * keys.size * rates.size and found < lags.size:
        rest, process = divmod(cell, rates.size)
        step, row = divmod(rest, keys.size)
        key, number = keys[row], _U(numbers[step])
        gap, mark = philox(key, _U(process), number, _U(jump), _U(0))
        lag += -log(uniform(gap)) / rates[process]
        if not lag < active[step]:
            cell, jump, lag = cell + 1, 0, 0.0
            continue
        cells[found], lags[found], marks[found, 0] = cell, lag, uniform(mark)
        for i in range(1, marks.shape[1]):
            halves = philox(key, _U(process), number, _U(jump), _U((i + 1) // 2))
            marks[found, i] = uniform(halves[(i + 1) % 2])
        found += 1
        jump += 1
    return found, cell, jump, lag


@kernel
def add_bumps(
    block: np.ndarray,
    steps: np.ndarray,
    rows: np.ndarray,
    effects: np.ndarray,
    harmonics: np.ndarray,
    offsets: np.ndarray,
) -> None:
    """Add effects (events, degrees, k) times harmonics (events, size) to `block`."""
    for event in range(steps.size):
        for entry in range(block.shape[2]):
            for degree in range(offsets.size - 1):
                span = slice(offsets[degree], offsets[degree + 1])
                target, values = (
                    block[steps[event], rows[event], entry, span],
                    harmonics[event, span],
                )
                effect = effects[event, degree, entry]
                for i in range(target.size):
                    target[i] += effect * values[i]


@inline
def _buffers(factors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return zeros for a factor, a tile of draws and their product, with rows in fours."""
    r, n = (factors.shape[1] + 3) // 4 * 4, (factors.shape[2] + 3) // 4 * 4
    return np.zeros((r, n)), np.zeros((n, _WIDTH)), np.zeros((r, _WIDTH))


@inline
def _select(factor: np.ndarray, factors: np.ndarray, degree: int, scale: float) -> None:
    source = factors[min(degree, len(factors) - 1)]
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            factor[i, j] = scale * source[i, j]


@inline
def _four(total: float, f: tuple[float, ...], w: float, x: float, y: float, z: float) -> float:
    return total + ((f[0] * w + f[1] * x) + (f[2] * y + f[3] * z))


@kernel
def _multiply(product: np.ndarray, f: np.ndarray, tile: np.ndarray) -> None:
    totals, draws = product.reshape(-1), tile.reshape(-1)
    for p in range(totals.size):
        totals[p] = 0.0
    for i in range(0, f.shape[0], 4):
        total = totals[i * _WIDTH :]
        for j in range(0, f.shape[1], 4):
            a = f[i, j], f[i, j + 1], f[i, j + 2], f[i, j + 3]
            b = f[i + 1, j], f[i + 1, j + 1], f[i + 1, j + 2], f[i + 1, j + 3]
            c = f[i + 2, j], f[i + 2, j + 1], f[i + 2, j + 2], f[i + 2, j + 3]
            d = f[i + 3, j], f[i + 3, j + 1], f[i + 3, j + 2], f[i + 3, j + 3]
            rows = draws[j * _WIDTH :]
            for p in range(_WIDTH):
                q, r, s = p + _WIDTH, p + 2 * _WIDTH, p + 3 * _WIDTH
                w, x, y, z = rows[p], rows[q], rows[r], rows[s]
                total[p] = _four(total[p], a, w, x, y, z)
                total[q] = _four(total[q], b, w, x, y, z)
                total[r] = _four(total[r], c, w, x, y, z)
                total[s] = _four(total[s], d, w, x, y, z)


@kernel
def add_mixed(
    block: np.ndarray,
    groups: np.ndarray,
    draws: np.ndarray,
    factors: np.ndarray,
    offsets: np.ndarray,
) -> None:
    """Add factors (degrees or 1, r, n) times draws (steps, members * n, k, size) to `block`.

    `groups` (members, r) says to which of the block's rows.
    """
    (steps, _, k, _), n = draws.shape, factors.shape[2]
    factor, tile, product = _buffers(factors)
    for degree in range(offsets.size - 1):
        _select(factor, factors, degree, 1.0)
        for index in range(steps * len(groups) * k):
            rest, entry = divmod(index, k)
            step, member = divmod(rest, len(groups))
            for first in range(offsets[degree], offsets[degree + 1], _WIDTH):
                width = min(_WIDTH, offsets[degree + 1] - first)
                for j in range(n):
                    source = draws[step, member * n + j, entry, first:]
                    for p in range(width):
                        tile[j, p] = source[p]
                _multiply(product, factor, tile)
                for i in range(groups.shape[1]):
                    target = block[step, groups[member, i], entry, first:]
                    for p in range(width):
                        target[p] += product[i, p]


@kernel
def mixed_normals(
    out: np.ndarray,
    keys: np.ndarray,
    amplitudes: np.ndarray,
    factors: np.ndarray,
    offsets: np.ndarray,
    degrees: np.ndarray,
) -> None:
    """Fill `degrees` of (members, n, size) with amplitudes × factors × the normals of `keys`."""
    factor, tile, product = _buffers(factors)
    z, work = np.empty(TILE), scratch()
    for degree in degrees:
        _select(factor, factors, degree, amplitudes[degree])
        for member in range(len(keys)):
            for first in range(offsets[degree], offsets[degree + 1], _WIDTH):
                width, odd = min(_WIDTH, offsets[degree + 1] - first), first % 2
                for j in range(keys.shape[1]):
                    normal_tile(z, work, keys[member, j], first - odd, width + odd, 0, 0, 0)
                    source = z[odd:]
                    for p in range(width):
                        tile[j, p] = source[p]
                _multiply(product, factor, tile)
                for i in range(keys.shape[1]):
                    target = out[member, i, first:]
                    for p in range(width):
                        target[p] = product[i, p]
