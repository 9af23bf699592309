"""Compiled loops that draw increments and jumps."""

from __future__ import annotations

import math

import numpy as np

from sphxr.compiled.jit import inline, kernel
from sphxr.random.kernels import TILE, log, normal_tile, philox, scratch, uniform, uniform_tile

_U = np.uint64


# Plain loops here compile in a fraction of the time that NumPy's functions and operators take.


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
        for slot in range(k):
            top = slot  # most gains are triangular
            for entry in range(slot):
                for degree in range(gain.shape[1]):
                    if entry < top and gain[step, degree, entry, slot]:
                        top = entry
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
def autoregress(
    block: np.ndarray,
    state: np.ndarray,
    keys: np.ndarray,
    numbers: np.ndarray,
    decay: np.ndarray,
    gain: np.ndarray,
    offsets: np.ndarray,
) -> None:
    """Fill `block` (steps, rows, 1, size) from `state` by u ← `decay`·u + `gain`·z, tile by tile.

    The factors are (steps, degrees), and z are the normals that `accumulate` would draw.
    """
    steps, rows, _, size = block.shape
    keep, scale, spare, work = np.empty(TILE), np.empty(TILE), np.empty(TILE), scratch()
    degree = 0
    for first in range(0, size, TILE):
        n = min(TILE, size - first)
        while offsets[degree + 1] <= first:
            degree += 1
        for step in range(steps):
            number = numbers[step]
            _spread(keep, decay[step], offsets, degree, first, n)
            _spread(scale, gain[step], offsets, degree, first, n)
            for row in range(rows):
                target = block[step, row, 0, first : first + n]
                before = (block[step - 1] if step else state)[row, 0, first : first + n]
                # Drawing in place hides the wait for memory, but normals come in pairs.
                normal_tile(spare if n % 2 else target, work, keys[row], first, n, number, 0, 0)
                for i in range(n if n % 2 else 0):
                    target[i] = spare[i]
                for i in range(n):
                    target[i] = keep[i] * before[i] + scale[i] * target[i]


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
