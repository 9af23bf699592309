"""The Legendre sums of several maps at once.

For one order m, write P_l = scale_l·p_l. The scales are chosen so that the recurrence is
p_(l+1) = slope_l·x·p_l - p_(l-1), and they are folded into the coefficients. A tile of
rings runs the recurrence once, and every map of the batch multiplies with that table.
Degrees of even and odd l - m are summed apart, which gives the mirrored rings for free.

x = cos θ comes in two rows: the nearest of -1, 0 and 1, and the rest. Rounded to one number,
it would move the rings near a pole by the same error at every degree.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from sphxr.core.jit import inline, kernel
from sphxr.core.simd import LANES, add, load, multiply, reverse, splat, store, subtract, zero

GROUP = 4
"""Maps whose cosine and sine sums share the registers."""


@kernel
def recurrence(lmax: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the slopes and scales, indexed by (m, l - m)."""
    slopes, scales = np.zeros((lmax + 1, lmax + 4)), np.ones((lmax + 1, lmax + 5))
    for m in range(lmax + 1):
        below = 0.0
        for k in range(lmax - m + 4):
            l = m + k + 1
            above = math.sqrt((l * l - m * m) / (4 * l * l - 1))
            if k:
                scales[m, k + 1] = scales[m, k - 1] * below / above
            slopes[m, k] = scales[m, k] / (scales[m, k + 1] * above)
            below = above
    return slopes, scales


@kernel
def beginnings(
    x: np.ndarray, sines: np.ndarray, slopes: np.ndarray, negligible: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return for each m and tile the first even l - m that matters, and (p before it, p at it)."""
    lmax, tiles = len(slopes) - 1, sines.size // LANES
    firsts = np.empty((lmax + 1, tiles), np.int64)
    values = np.zeros((lmax + 1, tiles, 2, LANES))
    diagonal = np.full(sines.size, 1 / math.sqrt(4 * math.pi))
    for m in range(lmax + 1):
        for i in range(sines.size if m else 0):
            diagonal[i] *= math.sqrt((2 * m + 1) / (2 * m)) * sines[i]
            if diagonal[i] < 1e-290:  # it cannot grow back in time, and subnormals are slow
                diagonal[i] = 0
        for tile in range(tiles):
            before, now = values[m, tile, 0], values[m, tile, 1]
            for i in range(LANES):
                now[i] = diagonal[tile * LANES + i]
            k = 0
            while k <= lmax - m:
                largest = 0.0
                for i in range(LANES):
                    largest = max(largest, abs(now[i]))
                if largest > negligible:
                    break
                for i in range(LANES):
                    cosine = x[0, tile * LANES + i] + x[1, tile * LANES + i]
                    before[i] = slopes[m, k] * cosine * now[i] - before[i]
                    now[i] = slopes[m, k + 1] * cosine * before[i] - now[i]
                k += 2
            firsts[m, tile] = k
    return firsts, values


@inline
def _gather(
    columns: np.ndarray, modes: np.ndarray, m: int, count: int, scales: np.ndarray, phi0: float
) -> None:
    """Lay out order m as (group, l - m, map and part), scaled for the Fourier transform."""
    weight = math.sqrt(0.5) if m else 1.0
    cosine, sine = weight * math.cos(m * phi0), weight * math.sin(m * phi0)
    for field in range(len(modes)):
        group, at = field // GROUP, np.uint64(2 * (field % GROUP))
        for k in range(count):
            centre, row = (m + k) * (m + k + 1), np.uint64(k)
            c = modes[field, np.uint64(centre + m)] * scales[m, row]
            s = modes[field, np.uint64(centre - m)] * scales[m, row]
            columns[group, row, at] = c * cosine + s * sine
            columns[group, row, at + np.uint64(1)] = c * sine - s * cosine


@inline
def _sums(table: np.ndarray, columns: np.ndarray, offset: int, first: int, count: int) -> Any:
    """Return the eight sums of a group over every other degree from `first`."""
    a = b = c = d = e = f = g = h = zero(table)
    for k in range(first, count, 2):
        p, at = load(table, k * LANES), offset + 8 * k
        a = add(a, multiply(p, splat(columns, at)))
        b = add(b, multiply(p, splat(columns, at + 1)))
        c = add(c, multiply(p, splat(columns, at + 2)))
        d = add(d, multiply(p, splat(columns, at + 3)))
        e = add(e, multiply(p, splat(columns, at + 4)))
        f = add(f, multiply(p, splat(columns, at + 5)))
        g = add(g, multiply(p, splat(columns, at + 6)))
        h = add(h, multiply(p, splat(columns, at + 7)))
    return a, b, c, d, e, f, g, h


@inline
def _put(out: np.ndarray, near: int, far: int, even: Any, odd: Any) -> None:
    store(out, near, add(even, odd))
    store(out, far, reverse(subtract(even, odd)))


@kernel
def legendre_sums(
    out: np.ndarray,
    modes: np.ndarray,
    table: np.ndarray,
    columns: np.ndarray,
    rings: int,
    phi0: float,
    x: np.ndarray,
    slopes: np.ndarray,
    scales: np.ndarray,
    firsts: np.ndarray,
    values: np.ndarray,
) -> None:
    """Fill `out` (map, 2m + part, ring) with the Fourier coefficients of packed `modes`.

    `out` has whole groups of maps. `table` and `columns` are work space.
    """
    orders, tiles = firsts.shape
    row, field = out.shape[2], out.shape[1] * out.shape[2]
    for m in range(orders):
        count = orders - m
        _gather(columns, modes, m, count, scales, phi0)
        for tile in range(tiles):
            first, start = firsts[m, tile], (m * tiles + tile) * 2 * LANES
            whole, rest = load(x, tile * LANES), load(x, (tiles + tile) * LANES)
            before, now = load(values, start), load(values, start + LANES)
            for k in range(first, count):
                store(table, k * LANES, now)
                slope = splat(slopes, m * slopes.shape[1] + k)
                slope = add(multiply(slope, whole), multiply(slope, rest))
                before, now = now, subtract(multiply(slope, now), before)
            for group in range(-(-len(modes) // GROUP)):
                offset = group * columns.shape[1] * 8
                even = _sums(table, columns, offset, first, count)
                odd = _sums(table, columns, offset, first + 1, count)
                near = group * GROUP * field + 2 * m * row + tile * LANES
                far = near + rings - (2 * tile + 1) * LANES
                _put(out, near, far, even[0], odd[0])
                _put(out, near + row, far + row, even[1], odd[1])
                near, far = near + field, far + field
                _put(out, near, far, even[2], odd[2])
                _put(out, near + row, far + row, even[3], odd[3])
                near, far = near + field, far + field
                _put(out, near, far, even[4], odd[4])
                _put(out, near + row, far + row, even[5], odd[5])
                near, far = near + field, far + field
                _put(out, near, far, even[6], odd[6])
                _put(out, near + row, far + row, even[7], odd[7])
        if m == 0:  # FFTPACK's order has no sine of m = 0, and starts at index 1 here
            for index in range(len(modes)):
                for ring in range(rings):
                    out[index, 1, ring] = out[index, 0, ring]
