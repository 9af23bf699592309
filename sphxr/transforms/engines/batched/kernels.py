"""The compiled loops of the batched engine.

Legendre sums, from coefficients to rings
    A vector's lanes are the rings of a tile. The tile runs the recurrence once, and every map of
    the batch multiplies with that table. Degrees of even and odd l - m are summed apart, which
    gives the mirrored rings for free.

Legendre integrals, from rings to coefficients
    A vector's lanes are the cosine and the sine part of each map of a group, so the sum over
    rings never has to add up the lanes of a vector. One map cannot fill a vector in that way, so
    `single_integrals` has the rings of a tile in the lanes.

The FFT, from a tile's Fourier coefficients to its values
    The sums leave each ring in a lane of its own. An FFT across whole vectors takes them as they
    lie, where a library would spend most of its time gathering and scattering them. A ring's n
    real values are the parts of n/2 complex ones, found by decimation in time (Cooley and Tukey
    1965). A complex number is a pair of vectors.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sphxr.compiled.jit import inline, kernel
from sphxr.compiled.simd import (
    LANES,
    Run,
    Vector,
    add,
    eight_rows,
    eight_sums,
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
    zero,
)

SYNTHESISED = 4
"""Maps whose cosine and sine sums share the registers."""
REORDERED = 8
"""Degrees reordered at a time, so that both the reads and the writes come in runs."""
ANALYSED = LANES // 2
"""Maps that fill a vector."""
SUMMED = 16
"""Degrees summed at a time: eight of even l - m, and eight of odd."""
_RADICES = (4, 2, 3, 5, 7)
# Complex numbers that are worked on together, so that they stay in the first cache.
_PIECE = 1024 // LANES

Several = tuple[Vector, ...]


@kernel
def by_order(columns: np.ndarray, modes: np.ndarray, phases: np.ndarray, work: np.ndarray) -> None:
    """Lay out packed `modes` as (group, m and then l, map and part), turned by `phases`."""
    orders, size = phases.shape[1] - LANES + 1, modes.shape[1]
    for group in range(-(-len(modes) // SYNTHESISED)):
        for low in range(0, orders, REORDERED):
            high = min(low + REORDERED, orders)
            for first in range(0, high, LANES):
                cosine, sine = load(phases, first), load(phases, phases.shape[1] + first)
                for l in range(low, high):
                    count = l + 1 - first
                    for member in range(SYNTHESISED):
                        field = min(SYNTHESISED * group + member, len(modes) - 1) * size
                        ahead = field + high * high + 2 * (first * REORDERED + (l - low) * LANES)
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
                            prefetch(columns, row + at + 8 * REORDERED + line)
                        vector = load(work, (at - 8 * low + m - first) * LANES)
                        store_lanes(columns, row + at, vector, 8 * m - at, 8 * high - at)


@inline
def _start(m: int, orders: int) -> int:
    return m * (2 * orders + 1 - m) // 2


@inline
def _sums(table: np.ndarray, columns: np.ndarray, offset: int, first: int, count: int) -> Several:
    """Return the eight sums of a group over every other degree from `first`."""
    # Downwards, so that small terms are not each rounded against a large mean.
    terms = (count - first + 1) // 2
    last = first + 2 * (terms - 1)
    rows, functions = (columns, offset + 8 * last, 1), (table, last * LANES, -2 * LANES)
    return eight_sums(rows, -16, functions, terms, 8 * count)  # the next order follows this one


@inline
def _put(out: np.ndarray, cosine: int, sine: int, half: int, even: Several, odd: Several) -> None:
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
            sine = SYNTHESISED * group * each + 2 * m * LANES
            cosine = sine - LANES if m else sine
            _put(out, cosine, sine, half, even[0:2], odd[0:2])
            _put(out, cosine + each, sine + each, half, even[2:4], odd[2:4])
            _put(out, cosine + 2 * each, sine + 2 * each, half, even[4:6], odd[4:6])
            _put(out, cosine + 3 * each, sine + 3 * each, half, even[6:8], odd[6:8])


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
        ring_size, place = fourier.shape[1] * ANALYSED, max(2 * m - 1, 0) * ANALYSED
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

        for low in range(0, orders - m, SUMMED):
            high, skipped = min(low + SUMMED, orders - m), 0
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
            imaginary = load(sums, square + (ANALYSED + member) * LANES)
            centre = member * modes.shape[1] + l * l + l
            for line in range(0, LANES, 8):  # six degrees on
                prefetch(modes, centre + 12 * l + 42 + high - 1 - line)
                prefetch(modes, centre + 12 * l + 42 - high + 1 + line)
            # The sines go first: m = 0 has no place of its own, and is overwritten.
            sines = reverse(subtract(multiply(real, sine), multiply(imaginary, cosine)))
            store_lanes(modes, centre - low - LANES + 1, sines, LANES - count, LANES)
            cosines = add(multiply(real, cosine), multiply(imaginary, sine))
            store_lanes(modes, centre + low, cosines, 0, count)


@kernel
def single_integrals(
    modes: np.ndarray,
    fourier: np.ndarray,
    phases: np.ndarray,
    sums: np.ndarray,
    weights: np.ndarray,
    x: np.ndarray,
    slopes: np.ndarray,
    scales: np.ndarray,
    firsts: np.ndarray,
    starts: np.ndarray,
) -> None:
    """Fill one map's packed `modes` from `fourier` (FFTPACK's order, ring)."""
    (tiles, orders), rings = firsts.shape, fourier.shape[1]
    for m in range(orders):
        for k in range(2 * (orders - m)):
            store(sums, k * LANES, zero(sums))
        for tile in range(tiles):
            here, there = max(2 * m - 1, 0) * rings + tile * LANES, rings - (2 * tile + 1) * LANES
            weight, start = load(weights, tile * LANES), (tile * orders + m) * 2 * LANES
            north, south = load(fourier, here), reverse(load(fourier, here + there))
            a, c = multiply(weight, add(north, south)), multiply(weight, subtract(north, south))
            north, south = load(fourier, here + rings), reverse(load(fourier, here + there + rings))
            b, d = multiply(weight, add(north, south)), multiply(weight, subtract(north, south))
            before, now = load(starts, start), load(starts, start + LANES)
            whole, rest = load(x, tile * LANES), load(x, (tiles + tile) * LANES)
            for k in range(firsts[tile, m], orders - m):
                real, imaginary = 2 * k * LANES, (2 * k + 1) * LANES
                store(sums, real, add(load(sums, real), multiply(now, a)))
                store(sums, imaginary, add(load(sums, imaginary), multiply(now, b)))
                a, b, c, d = c, d, a, b  # even and odd about the equator, in turn
                slope = splat(slopes, m * slopes.shape[1] + k)
                slope = add(multiply(slope, whole), multiply(slope, rest))
                before, now = now, subtract(multiply(slope, now), before)
        _pack(modes, sums, scales[m], phases[0, m], phases[1, m], m, orders)


@kernel(fastmath={"reassoc", "contract"})
def _pack(
    modes: np.ndarray,
    sums: np.ndarray,
    scales: np.ndarray,
    cosine: float,
    sine: float,
    m: int,
    orders: int,
) -> None:
    """Add up the lanes of one order's sums (l - m, part, lane), and pack them."""
    for k in range(orders - m):
        real = imaginary = 0.0
        for lane in range(LANES):
            real += sums[k, 0, lane]
            imaginary += sums[k, 1, lane]
        # The sine goes first: m = 0 has no place of its own, and is overwritten.
        centre = (m + k) * (m + k + 1)
        modes[centre - m] = scales[k] * (real * sine - imaginary * cosine)
        modes[centre + m] = scales[k] * (real * cosine + imaginary * sine)


class Plan(NamedTuple):
    """The steps of an FFT of n real values."""

    order: np.ndarray
    """The frequency that starts in each of the n/2 places."""
    passes: np.ndarray
    """Rows of a radix, the length of the transforms that it joins, and a range of places.
    The radix 1 fills those places."""
    roots: np.ndarray
    """(n, 2): the cosine and sine of 2πk/n."""


@lru_cache(maxsize=8)
def plan(n: int, dtype: np.dtype) -> Plan | None:
    """Return the plan for rings of `n` values, unless `n` is odd or has a large prime factor."""
    order, stages, half = np.zeros(1, int), [(1, 1)], n // 2
    for radix in _RADICES:
        while n % (2 * order.size * radix) == 0:
            stages.append((radix, order.size))
            order = (radix * order + np.arange(radix)[:, None]).ravel()
    if 2 * order.size != n:
        return None
    early = [(radix, span) for radix, span in stages if radix * span <= 2 * _PIECE]
    piece = math.prod(early[-1])
    passes = [(*stage, low, low + piece) for low in range(0, half, piece) for stage in early]
    passes += [(*stage, 0, half) for stage in stages[len(early) :]]
    roots = np.exp(2j * np.pi * np.fft.fftfreq(n)).view(float).reshape(n, 2)
    return Plan(order, np.array(passes), roots.astype(dtype))


@kernel
def to_rows(
    values: np.ndarray,
    row: int,
    fourier: np.ndarray,
    work: np.ndarray,
    order: np.ndarray,
    passes: np.ndarray,
    roots: np.ndarray,
) -> None:
    """Fill the rows that `values` has of the tile at `row`, from `fourier` (map, order, ring).

    `work` has 16 vectors more than a ring has values.
    """
    maps, rows, n = values.shape
    for member in range(maps):
        corner = ahead = (member * rows + row) * n
        for each in range(len(passes)):
            radix, span = passes[each, 0], passes[each, 1]
            step = n // (radix * span)
            for start in range(passes[each, 2], passes[each, 3], radix * span):
                if radix == 1:
                    _fill(work, start, fourier, member, order[start], roots)
                    continue
                for j in range(span):
                    for _ in range(LANES // 4):  # arithmetic hides the wait for the rows
                        prefetch(values, ahead)
                        ahead = min(ahead + 64 // values.itemsize, corner + LANES * n)
                    if radix == 4:
                        _four(work, start + j, span, roots, j * step)
                    elif radix == 3:
                        _three(work, start + j, span, roots, j * step)
                    else:
                        _any(work, start + j, span, roots, j * step, radix)
        for low in range(0, n, 2 * _PIECE):
            high = min(low + 2 * _PIECE, n)
            for left in range(low, high, LANES):
                transpose(work, left * LANES)
            for ring in range(max(-row, 0), min(rows - row, LANES)):
                for left in range(low, high, LANES):
                    vector = load(work, (left + ring) * LANES)
                    store_lanes(values, corner + ring * n + left, vector, 0, n - left)


@inline
def _get(array: np.ndarray, k: int) -> Several:
    return load(array, 2 * k * LANES), load(array, (2 * k + 1) * LANES)


@inline
def _set(array: np.ndarray, k: int, real: Vector, imaginary: Vector) -> None:
    store(array, 2 * k * LANES, real)
    store(array, (2 * k + 1) * LANES, imaginary)


@inline
def _turned(number: Several, roots: np.ndarray, k: int) -> Several:
    real, imaginary = number
    cosine, sine = splat(roots, 2 * k), splat(roots, 2 * k + 1)
    return (
        subtract(multiply(real, cosine), multiply(imaginary, sine)),
        add(multiply(real, sine), multiply(imaginary, cosine)),
    )


@inline
def _fill(
    work: np.ndarray, at: int, fourier: np.ndarray, member: int, k: int, roots: np.ndarray
) -> None:
    """Make the frequency k of the complex values from k and n/2 - k of the real ones."""
    first = member * fourier.shape[1]
    here, there = (first + 2 * k) * LANES, (first + len(roots) - 2 * k) * LANES
    c = load(fourier, there - LANES)
    if k:
        a, b, d = load(fourier, here - LANES), load(fourier, here), load(fourier, there)
    else:  # both are real
        a, b, d = load(fourier, here), zero(work), zero(work)
    x, y = _turned((subtract(a, c), add(b, d)), roots, k)
    _set(work, at, subtract(add(a, c), y), add(subtract(b, d), x))


@inline
def _four(work: np.ndarray, at: int, span: int, roots: np.ndarray, turn: int) -> None:
    """Join one frequency of four transforms."""
    a, b = _get(work, at)
    c, d = _turned(_get(work, at + 2 * span), roots, 2 * turn)
    e, f = _turned(_get(work, at + span), roots, turn)
    g, h = _turned(_get(work, at + 3 * span), roots, 3 * turn)
    a, b, c, d = add(a, c), add(b, d), subtract(a, c), subtract(b, d)
    e, f, g, h = add(e, g), add(f, h), subtract(e, g), subtract(f, h)
    _set(work, at, add(a, e), add(b, f))
    _set(work, at + span, subtract(c, h), add(d, g))
    _set(work, at + 2 * span, subtract(a, e), subtract(b, f))
    _set(work, at + 3 * span, add(c, h), subtract(d, g))


@inline
def _three(work: np.ndarray, at: int, span: int, roots: np.ndarray, turn: int) -> None:
    """Join one frequency of three transforms."""
    a, b = _get(work, at)
    c, d = _turned(_get(work, at + span), roots, turn)
    e, f = _turned(_get(work, at + 2 * span), roots, 2 * turn)
    cosine, sine = splat(roots, 2 * len(roots) // 3), splat(roots, 2 * len(roots) // 3 + 1)
    c, d, e, f = (
        add(c, e),
        add(d, f),
        multiply(subtract(c, e), sine),
        multiply(subtract(d, f), sine),
    )
    _set(work, at, add(a, c), add(b, d))
    a, b = add(a, multiply(c, cosine)), add(b, multiply(d, cosine))
    _set(work, at + span, subtract(a, f), add(b, e))
    _set(work, at + 2 * span, add(a, f), subtract(b, e))


@inline
def _any(work: np.ndarray, at: int, span: int, roots: np.ndarray, turn: int, radix: int) -> None:
    """Join one frequency of any number of transforms, by the plain sum."""
    n = len(roots)
    spare, unit = n // 2, n // radix
    for k in range(1, radix):
        c, d = _turned(_get(work, at + k * span), roots, k * turn)
        _set(work, spare + k, c, d)
    a, b = _get(work, at)
    for q in range(radix):
        x, y, angle = a, b, 0
        for k in range(1, radix):
            angle += q * unit
            angle -= n * (angle >= n)
            c, d = _turned(_get(work, spare + k), roots, angle)
            x, y = add(x, c), add(y, d)
        _set(work, at + q * span, x, y)
