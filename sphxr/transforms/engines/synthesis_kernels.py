"""The Legendre sums of several maps at once, from coefficients to rings.

A vector's lanes are the rings of a tile. The tile runs the recurrence once, and every map of
the batch multiplies with that table. Degrees of even and odd l - m are summed apart, which
gives the mirrored rings for free.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from sphxr.core.jit import inline, kernel
from sphxr.core.simd import (
    LANES,
    add,
    load,
    multiply,
    prefetch,
    reverse,
    splat,
    store,
    subtract,
    zero,
)

GROUP = 4
"""Maps whose cosine and sine sums share the registers."""

_U = np.uint64  # an unsigned index needs no wraparound


@kernel
def by_order(
    columns: np.ndarray, modes: np.ndarray, scales: np.ndarray, phases: np.ndarray
) -> None:
    """Lay out packed `modes` as (group, m and then l, map and part), scaled for the FFT."""
    orders, last = len(scales), len(modes) - 1
    for group in range(-(-len(modes) // GROUP)):
        # A few degrees at a time, so that both the reads and the writes come in runs.
        for low in range(0, orders, 16):
            high = min(low + 16, orders)
            for m in range(high):
                cosine, sine, start = phases[0, m], phases[1, m], _start(m, orders)
                for member in range(GROUP):  # this m's share of the next few degrees
                    ahead = (GROUP * group + member) * modes.shape[1] + high * high + 32 * m
                    for line in range(0, 32, 8):
                        prefetch(modes, ahead + line)
                ahead = 8 * (group * columns.shape[1] + _start(m + 2, orders) + low - m - 2)
                for line in range(0, 128, 64 // columns.itemsize):  # and where they will go
                    prefetch(columns, ahead + line)
                for l in range(max(low, m), high):
                    scale, row = scales[m, _U(l - m)], _U(start + l - m)
                    for member in range(GROUP):
                        field = _U(min(GROUP * group + member, last))
                        c = modes[field, _U(l * l + l + m)] * scale
                        s = modes[field, _U(l * l + l - m)] * scale
                        columns[group, row, 2 * member] = c * cosine + s * sine
                        columns[group, row, 2 * member + 1] = c * sine - s * cosine


@inline
def _start(m: int, orders: int) -> int:
    return m * (2 * orders + 1 - m) // 2


@inline
def _sums(table: np.ndarray, columns: np.ndarray, offset: int, first: int, count: int) -> Any:
    """Return the eight sums of a group over every other degree from `first`."""
    a = b = c = d = e = f = g = h = zero(table)
    for k in range(first, count, 2):
        p, at = load(table, k * LANES), offset + 8 * k
        prefetch(columns, at + 8 * count)  # the next order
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
    firsts: np.ndarray,
    values: np.ndarray,
) -> None:
    """Fill `out` (map, hemisphere, FFTPACK's order, ring) for one tile and its mirror image."""
    tiles, orders = firsts.shape
    half = out.shape[2] * LANES
    whole, rest = load(x, tile * LANES), load(x, (tiles + tile) * LANES)
    for m in range(orders):
        first, count, start = firsts[tile, m], orders - m, (tile * orders + m) * 2 * LANES
        before, now = load(values, start), load(values, start + LANES)
        for k in range(first, count):
            store(table, k * LANES, now)
            slope = splat(slopes, m * slopes.shape[1] + k)
            slope = add(multiply(slope, whole), multiply(slope, rest))
            before, now = now, subtract(multiply(slope, now), before)
        for group in range(len(columns)):
            offset = 8 * (group * columns.shape[1] + _start(m, orders))
            even = _sums(table, columns, offset, first, count)
            odd = _sums(table, columns, offset, first + 1, count)
            sine = 2 * GROUP * group * half + 2 * m * LANES
            cosine = sine - LANES if m else sine
            _put(out, cosine, sine, half, even[0:2], odd[0:2])
            _put(out, cosine + 2 * half, sine + 2 * half, half, even[2:4], odd[2:4])
            _put(out, cosine + 4 * half, sine + 4 * half, half, even[4:6], odd[4:6])
            _put(out, cosine + 6 * half, sine + 6 * half, half, even[6:8], odd[6:8])
