"""The Legendre sums of one map, from rings to coefficients.

One map cannot fill a vector as a batch does, so here a vector's lanes are the rings of a tile.
"""

from __future__ import annotations

import numpy as np

from sphxr.compiled.jit import kernel
from sphxr.compiled.simd import LANES, add, load, multiply, reverse, splat, store, subtract, zero


@kernel
def legendre_integrals(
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
    """Fill the packed `modes` from `fourier` (FFTPACK's order, ring)."""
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
        _write(modes, sums, scales[m], phases[0, m], phases[1, m], m, orders)


@kernel(fastmath={"reassoc", "contract"})
def _write(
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
