"""The Legendre sums of several maps at once, from rings to coefficients.

A vector's lanes are the cosine and the sine part of each map of a group, so the sum over rings
never has to add up the lanes of a vector.
"""

from __future__ import annotations

import numpy as np

from sphxr.compiled.jit import inline, kernel
from sphxr.compiled.products import Run, eight_rows
from sphxr.compiled.simd import (
    LANES,
    add,
    load,
    multiply,
    prefetch,
    reverse,
    splat,
    store,
    store_lanes,
    subtract,
    transpose,
    zero,
)

GROUP = LANES // 2
"""Maps that fill a vector."""
DEGREES = 16
"""Degrees summed at a time: eight of even l - m, and eight of odd."""


@inline
def _from(work: np.ndarray, vector: int) -> Run:
    return work, vector * LANES, LANES


@kernel
def legendre_integrals(
    modes: np.ndarray,
    fourier: np.ndarray,
    phases: np.ndarray,
    work: np.ndarray,
    table: np.ndarray,
    sums: np.ndarray,
    diagonal: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    x: np.ndarray,
    slopes: np.ndarray,
    scales: np.ndarray,
    firsts: np.ndarray,
    starts: np.ndarray,
) -> None:
    """Fill the packed `modes` of a group from `fourier` (ring, FFTPACK's order, map)."""
    tiles, orders = firsts.shape
    rings, rank, width = tiles * LANES, right.size // (4 * diagonal.size), table.shape[1]
    # The vectors in `work`: the folded rings with weights and without, each even and then
    # odd about the equator; a product with `right`; and each tile's last two functions.
    plain, reduced, states = 2 * rings, 4 * rings, 5 * rings
    for m in range(orders):
        ring_size, place = fourier.shape[1] * GROUP, max(2 * m - 1, 0) * GROUP
        polar = 0  # rings on which this order has no weight
        while not rank and polar < rings and firsts[polar // LANES, m] >= orders - m:
            polar += LANES
        for ring in range(polar, rings):
            here, there = ring * ring_size + place, (len(fourier) - 1 - ring) * ring_size + place
            north, south = load(fourier, here), load(fourier, there)
            even, odd, weight = add(north, south), subtract(north, south), splat(diagonal, ring)
            store(work, ring * LANES, multiply(weight, even))
            store(work, (rings + ring) * LANES, multiply(weight, odd))
            if rank:
                store(work, (plain + ring) * LANES, even)
                store(work, (plain + rings + ring) * LANES, odd)
        for parity in range(2 if rank else 0):
            corner, own = (2 * (m % 2) + parity) * rank * rings, plain + parity * rings
            for r in range(0, rank, 8):
                rows = right, corner + r * rings, rings
                eight_rows(_from(work, reduced + r), rows, _from(work, own), rings)
            for r in range(0, rings, 8):
                rows = left, corner + r * rank, rank
                eight_rows(_from(work, own + r), rows, _from(work, reduced), rank)
            for ring in range(parity * rings, (parity + 1) * rings):
                total = add(load(work, ring * LANES), load(work, (plain + ring) * LANES))
                store(work, ring * LANES, total)

        for low in range(0, orders - m, DEGREES):
            high, skipped = min(low + DEGREES, orders - m), 0
            # The next order is asked for a few rings at a time, so that arithmetic hides the wait.
            share = (len(fourier) - 2 * polar) / (orders - m)
            for ring in range(polar + int(low * share), polar + int(high * share)):
                for ahead in range(LANES, 2 * LANES, 8):
                    prefetch(fourier, ring * ring_size + place + ahead)
            for tile in range(tiles):
                first, state = firsts[tile, m], (states + 2 * tile) * LANES
                if first >= high and skipped == tile * LANES:
                    skipped += LANES
                    continue
                for k in range(low, min(first, high)):
                    store(table, (k - low) * width + tile * LANES, zero(table))
                if first >= low:
                    start = (tile * orders + m) * 2 * LANES
                    before, now = load(starts, start), load(starts, start + LANES)
                    for line in range(0, 2 * LANES, 8):  # those of the next order
                        prefetch(starts, start + 2 * LANES + line)
                else:
                    before, now = load(work, state), load(work, state + LANES)
                whole, rest = load(x, tile * LANES), load(x, rings + tile * LANES)
                for k in range(max(first, low), high):
                    store(table, (k - low) * width + tile * LANES, now)
                    slope = splat(slopes, m * slopes.shape[1] + k)
                    slope = add(multiply(slope, whole), multiply(slope, rest))
                    before, now = now, subtract(multiply(slope, now), before)
                store(work, state, before)
                store(work, state + LANES, now)
            for parity in range(2):
                at, step = (m + low + parity) * sums.shape[1] + m % LANES, 2 * sums.shape[1]
                corner, own = parity * width + skipped, parity * rings + skipped
                results, functions = (sums, at * LANES, step * LANES), (table, corner, 2 * width)
                eight_rows(results, functions, _from(work, own), rings - skipped)

        if m % LANES == LANES - 1 or m == orders - 1:
            _write(modes, sums, scales, phases, m - m % LANES, m + 1)


@inline
def _write(
    modes: np.ndarray, sums: np.ndarray, scales: np.ndarray, phases: np.ndarray, low: int, high: int
) -> None:
    """Turn the sums (l, m, part and map) of some orders to longitude zero, and pack them."""
    cosine, sine = load(phases, low), load(phases, phases.shape[1] + low)
    for l in range(low, len(scales)):
        square, count = l * sums.shape[1] * LANES, min(high, l + 1) - low
        for line in range(0, LANES * LANES, 8):  # two degrees on
            prefetch(sums, square + 2 * sums.shape[1] * LANES + line)
        for m in range(low, low + count):
            at = square + (m - low) * LANES
            store(sums, at, multiply(load(sums, at), splat(scales, m * scales.shape[1] + l - m)))
        transpose(sums, square)
        for member in range(len(modes)):
            real = load(sums, square + member * LANES)
            imaginary = load(sums, square + (GROUP + member) * LANES)
            centre = member * modes.shape[1] + l * l + l
            for line in range(0, LANES, 8):  # six degrees on
                prefetch(modes, centre + 12 * l + 42 + high - 1 - line)
                prefetch(modes, centre + 12 * l + 42 - high + 1 + line)
            # The sines go first: m = 0 has no place of its own, and is overwritten.
            sines = reverse(subtract(multiply(real, sine), multiply(imaginary, cosine)))
            store_lanes(modes, centre - low - LANES + 1, sines, LANES - count, LANES)
            cosines = add(multiply(real, cosine), multiply(imaginary, sine))
            store_lanes(modes, centre + low, cosines, 0, count)
