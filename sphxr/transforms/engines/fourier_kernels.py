"""From the Fourier coefficients of a tile of rings to their values.

The Legendre sums leave each ring in a lane of its own. An FFT across whole vectors takes them
as they lie, where a library would spend most of its time gathering and scattering them.

A ring's n real values are the parts of n/2 complex ones, found by decimation in time (Cooley
and Tukey 1965). A complex number is a pair of vectors.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from sphxr.compiled.jit import inline, kernel
from sphxr.compiled.simd import (
    LANES,
    add,
    load,
    multiply,
    prefetch,
    splat,
    store,
    store_lanes,
    subtract,
    transpose,
    zero,
)

_RADICES = (4, 2, 3, 5, 7)
# Complex numbers that are worked on together, so that they stay in the first cache.
_PIECE = 1024 // LANES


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
def _get(array: np.ndarray, k: int) -> Any:
    return load(array, 2 * k * LANES), load(array, (2 * k + 1) * LANES)


@inline
def _set(array: np.ndarray, k: int, real: Any, imaginary: Any) -> None:
    store(array, 2 * k * LANES, real)
    store(array, (2 * k + 1) * LANES, imaginary)


@inline
def _turned(number: Any, roots: np.ndarray, k: int) -> Any:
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
