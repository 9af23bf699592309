"""The Legendre sums of several maps at once, from coefficients to rings.

A vector's lanes are the rings of a tile. The tile runs the recurrence once, and every map of
the batch multiplies with that table. Degrees of even and odd l - m are summed apart, which
gives the mirrored rings for free.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from sphxr.compiled.jit import inline, kernel
from sphxr.compiled.products import eight_sums
from sphxr.compiled.simd import (
    LANES,
    add,
    load,
    load_lanes,
    multiply,
    prefetch,
    reverse,
    splat,
    store,
    store_lanes,
    subtract,
    transpose,
)

GROUP = 4
"""Maps whose cosine and sine sums share the registers."""
DEGREES = 8
"""Degrees reordered at a time, so that both the reads and the writes come in runs."""


@kernel
def by_order(columns: np.ndarray, modes: np.ndarray, phases: np.ndarray, work: np.ndarray) -> None:
    """Lay out packed `modes` as (group, m and then l, map and part), turned by `phases`."""
    orders, size = phases.shape[1] - LANES + 1, modes.shape[1]
    for group in range(-(-len(modes) // GROUP)):
        for low in range(0, orders, DEGREES):
            high = min(low + DEGREES, orders)
            for first in range(0, high, LANES):
                cosine, sine = load(phases, first), load(phases, phases.shape[1] + first)
                for l in range(low, high):
                    count = l + 1 - first
                    for member in range(GROUP):
                        field = min(GROUP * group + member, len(modes) - 1) * size
                        ahead = field + high * high + 2 * (first * DEGREES + (l - low) * LANES)
                        for line in range(0, 2 * LANES, 8):  # a share of the next degrees
                            prefetch(modes, ahead + line)
                        up, down = field + l * l + l + first, field + l * l + l - first - LANES + 1
                        c = load_lanes(modes, up, 0, count)
                        s = reverse(load_lanes(modes, down, LANES - count, LANES))
                        at = (8 * (l - low) + 2 * member) * LANES
                        store(work, at, add(multiply(c, cosine), multiply(s, sine)))
                        store(work, at + LANES, subtract(multiply(c, sine), multiply(s, cosine)))
                for square in range(0, 8 * (high - low), LANES):
                    transpose(work, square * LANES)
                for m in range(first, min(first + LANES, high)):
                    row = 8 * (group * columns.shape[1] + _start(m, orders) - m)
                    for at in range(8 * low, 8 * high, LANES):
                        for line in range(0, LANES, 8):  # where the next degrees will go
                            prefetch(columns, row + at + 8 * DEGREES + line)
                        vector = load(work, (at - 8 * low + m - first) * LANES)
                        store_lanes(columns, row + at, vector, 8 * m - at, 8 * high - at)


@inline
def _start(m: int, orders: int) -> int:
    return m * (2 * orders + 1 - m) // 2


@inline
def _sums(table: np.ndarray, columns: np.ndarray, offset: int, first: int, count: int) -> Any:
    """Return the eight sums of a group over every other degree from `first`."""
    # Downwards, so that small terms are not each rounded against a large mean.
    terms = (count - first + 1) // 2
    last = first + 2 * (terms - 1)
    rows, functions = (columns, offset + 8 * last, 1), (table, last * LANES, -2 * LANES)
    return eight_sums(rows, -16, functions, terms, 8 * count)  # the next order follows this one


@inline
def _put(out: np.ndarray, cosine: int, sine: int, half: int, even: Any, odd: Any) -> None:
    # The sine goes first: at m = 0 it has no place of its own, and is overwritten.
    store(out, sine, add(even[1], odd[1]))
    store(out, cosine, add(even[0], odd[0]))
    store(out, sine + half, reverse(subtract(even[1], odd[1])))
    store(out, cosine + half, reverse(subtract(even[0], odd[0])))


@kernel
def legendre_sums(
    out: np.ndarray,
    columns: np.ndarray,
    table: np.ndarray,
    tile: int,
    x: np.ndarray,
    slopes: np.ndarray,
    scales: np.ndarray,
    firsts: np.ndarray,
    values: np.ndarray,
) -> None:
    """Fill `out` (hemisphere, map, FFTPACK's order, ring) for one tile and its mirror image."""
    tiles, orders = firsts.shape
    each, half = out.shape[2] * LANES, out.size // 2
    whole, rest = load(x, tile * LANES), load(x, (tiles + tile) * LANES)
    one = splat(scales, 0)  # every order starts unscaled
    for m in range(orders):
        first, count, start = firsts[tile, m], orders - m, (tile * orders + m) * 2 * LANES
        before, now = load(values, start), load(values, start + LANES)
        for line in range(first, count + 8, 8):  # the next order
            prefetch(slopes, (m + 1) * slopes.shape[1] + line)
            prefetch(scales, (m + 1) * scales.shape[1] + line)
        for k in range(first, count):
            value = multiply(now, splat(scales, m * scales.shape[1] + k))
            if table.itemsize < 8:  # what is below 1e-16 goes, since subnormal numbers are slow
                value = subtract(add(value, one), one)
            store(table, k * LANES, value)
            slope = splat(slopes, m * slopes.shape[1] + k)
            slope = add(multiply(slope, whole), multiply(slope, rest))
            before, now = now, subtract(multiply(slope, now), before)
        for group in range(len(columns)):
            offset = 8 * (group * columns.shape[1] + _start(m, orders))
            even = _sums(table, columns, offset, first, count)
            odd = _sums(table, columns, offset, first + 1, count)
            sine = GROUP * group * each + 2 * m * LANES
            cosine = sine - LANES if m else sine
            _put(out, cosine, sine, half, even[0:2], odd[0:2])
            _put(out, cosine + each, sine + each, half, even[2:4], odd[2:4])
            _put(out, cosine + 2 * each, sine + 2 * each, half, even[4:6], odd[4:6])
            _put(out, cosine + 3 * each, sine + 3 * each, half, even[6:8], odd[6:8])
