"""The compiled sums of an emulator's local patterns, in whole numbers and so without rounding."""

from __future__ import annotations

import numpy as np

from sphxr.compiled.jit import kernel
from sphxr.compiled.simd import LANES, add_pairs, load, splat, store, zero

# A weight is high · 2¹³ + low. A place's patterns have a norm of at most 2¹⁴, so with up to a
# thousand of them the sums for both halves fit in 32 bits.
_SPLIT = 2.0**13


@kernel
def add_patch(
    out: np.ndarray, patterns: np.ndarray, columns: np.ndarray, psi: np.ndarray, weights: np.ndarray
) -> None:
    """Add ψ times the patterns, summed with each row of whole `weights`, to `out` at `columns`.

    `patterns` (column, pair) hold two 16-bit numbers in each entry. `out` is (group, column, lane),
    with a row in each lane. Four columns share each load of the weights.
    """
    pairs, last, groups = patterns.shape[1], columns.size - 1, len(out)
    halves, sums = np.zeros((groups, pairs, 2, 2 * LANES), np.int16), np.empty((8, LANES), np.int32)
    for row in range(len(weights)):
        for k, weight in enumerate(weights[row]):
            upper, place = np.rint(weight / _SPLIT), 2 * (row % LANES) + k % 2
            halves[row // LANES, k // 2, 0, place] = upper
            halves[row // LANES, k // 2, 1, place] = weight - _SPLIT * upper
    both = halves.view(np.int32)
    for i in range(0, columns.size, 4):
        p, q = columns[i] * pairs, columns[min(i + 1, last)] * pairs
        r, s = columns[min(i + 2, last)] * pairs, columns[min(i + 3, last)] * pairs
        for group in range(groups):
            a = b = c = d = e = f = g = h = zero(sums)
            for j in range(pairs):
                at = (group * pairs + j) * 2 * LANES
                high, low = load(both, at), load(both, at + LANES)
                w, x = splat(patterns, p + j), splat(patterns, q + j)
                y, z = splat(patterns, r + j), splat(patterns, s + j)
                a, b = add_pairs(a, w, high), add_pairs(b, w, low)
                c, d = add_pairs(c, x, high), add_pairs(d, x, low)
                e, f = add_pairs(e, y, high), add_pairs(f, y, low)
                g, h = add_pairs(g, z, high), add_pairs(h, z, low)
            for index, total in enumerate((a, b, c, d, e, f, g, h)):
                store(sums, index * LANES, total)
            for n in range(min(4, columns.size - i)):
                target, share = out[group, columns[i + n]], psi[i + n]
                for lane in range(LANES):
                    target[lane] += share * (sums[2 * n, lane] * _SPLIT + sums[2 * n + 1, lane])
