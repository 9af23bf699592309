"""Compiled draws: normals by Box-Muller, and uniforms.

The logarithm, sine and cosine are series, good to rounding, because calls into the maths
library would stop the loops from vectorising. There is no fastmath, so a draw has the same
bits wherever it falls in a loop.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numba import types

from sphxr.compiled.jit import inline, intrinsic, kernel
from sphxr.random.philox import philox as _philox

TILE = 512
"""Draws made at a time: even, and few enough for the buffers to stay in the first cache."""

philox = inline(_philox)

_U = np.uint64
_ONE = _U(0x3FF0000000000000)
_ROOT_HALF = _U(0x3FE6A09E667F3BCD)
_MANTISSA = _U(2**52 - 1)
_TWO_TO_52 = _U(0x4330000000000000)
_ATANH = tuple(1 / (2 * k + 1) for k in range(10, 0, -1))
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(7, 0, -1))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(8, 0, -1))


def _reinterpret(source: Any, target: Any) -> Any:
    def cast(context: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.bitcast(args[0], context.get_value_type(target))

        return target(source), emit

    return intrinsic(cast, lambda value: np.dtype(source.name).type(value).view(target.name))


_as_float = _reinterpret(types.uint64, types.float64)
_as_bits = _reinterpret(types.float64, types.uint64)


def _fused_in_llvm(context: Any, a: Any, b: Any, c: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fma(*args)

    return types.float64(types.float64, types.float64, types.float64), emit


def _fused_in_python(a: float, b: float, c: float) -> float:
    # Halves of 26 bits multiply exactly (Dekker 1971), and fsum rounds once.
    high_a, high_b = (x * (2**27 + 1) - (x * (2**27 + 1) - x) for x in (a, b))
    return math.fsum([c, *(x * y for x in (high_a, a - high_a) for y in (high_b, b - high_b))])


_fused = intrinsic(_fused_in_llvm, _fused_in_python)
"""a·b + c, rounded once on every processor."""


@inline
def _horner(coefficients: tuple[float, ...], x: float) -> float:
    total = coefficients[0]
    for k in range(1, len(coefficients)):
        total = _fused(total, x, coefficients[k])
    return total


@inline
def uniform(bits: np.uint64) -> float:
    """Return (k + 1/2) / 2^52 for the top 52 bits k: strictly between 0 and 1."""
    return _as_float(_ONE | (bits >> _U(12))) - (1 - 2.0**-53)


@inline
def log(x: float) -> float:
    """Return the logarithm of a positive normal number."""
    return _logarithm(*_reduced(x))


@inline
def _reduced(x: float) -> tuple[float, float]:
    """Return the whole number e and the small s for which x = 2^e (1 + s) / (1 - s)."""
    shifted = _as_bits(x) + (_ONE - _ROOT_HALF)
    exponent = _as_float(_TWO_TO_52 | (shifted >> _U(52))) - (2.0**52 + 1023)
    fraction = _as_float((shifted & _MANTISSA) + _ROOT_HALF)  # within a factor √2 of 1
    return exponent, (fraction - 1) / (fraction + 1)


@inline
def _logarithm(exponent: float, s: float) -> float:
    return exponent * math.log(2) + 2 * (s + s * (s * s) * _horner(_ATANH, s * s))


@inline
def _direction(bits: np.uint64) -> tuple[float, float]:
    """Return the cosine and sine of 2π·uniform(bits)."""
    turned = bits + _U(2**61)  # its top two bits name the nearest axis
    rest = _as_float(_ONE | ((turned >> _U(10)) & (_MANTISSA - _U(3)) | _U(2)))
    x = (rest - 1.5) * (math.pi / 2)
    sine = x + x * (x * x) * _horner(_SINE, x * x)
    cosine = 1 + (x * x) * _horner(_COSINE, x * x)
    if turned & _U(2**62):
        cosine, sine = -sine, cosine
    sign = turned & _U(2**63)
    return _as_float(_as_bits(cosine) ^ sign), _as_float(_as_bits(sine) ^ sign)


@inline
def scratch() -> np.ndarray:
    """Return the work space of `normal_tile`."""
    return np.empty((2, TILE // 2), np.uint64)


@kernel
def normal_tile(
    out: np.ndarray,
    work: np.ndarray,
    key: np.uint64,
    first: int,
    count: int,
    step: int,
    substep: int,
    slot: int,
) -> None:
    """Put the `count` normals from the even entry `first` on into `out`, in whole pairs."""
    pairs = (count + 1) // 2
    radii, angles, half = work[0], work[1], (pairs + 1) // 2
    # Short loops, and two counters at a time, overlap in the processor far better than one loop.
    for p in range(half):
        for q in (_U(p), _U(p + half)):
            radii[q], angles[q] = philox(key, _U(first // 2) + q, _U(step), _U(substep), _U(slot))
    for p in range(pairs):
        exponent, out[p] = _reduced(uniform(radii[p]))
        radii[p] = _as_bits(exponent)
    for p in range(pairs):
        radii[p] = _as_bits(-2 * _logarithm(_as_float(radii[p]), out[p]))
    for p in range(pairs):
        cosine, sine = _direction(angles[p])
        radius = math.sqrt(_as_float(radii[p]))
        out[2 * p] = radius * cosine
        out[2 * p + 1] = radius * sine


@kernel
def uniform_tile(
    out: np.ndarray, key: np.uint64, first: int, count: int, step: int, substep: int, slot: int
) -> None:
    """Put the `count` uniforms from the even entry `first` on into `out`, of length TILE."""
    for p in range((count + 1) // 2):
        a, b = philox(key, _U(first // 2 + p), _U(step), _U(substep), _U(slot))
        out[2 * p] = uniform(a)
        out[2 * p + 1] = uniform(b)


@kernel
def normal_rows(out: np.ndarray, keys: np.ndarray, step: int, substep: int, slot: int) -> None:
    """Fill each row of `out` with the normals of its key."""
    z, work = np.empty(TILE), scratch()
    for row in range(keys.size):
        for first in range(0, out.shape[1], TILE):
            count = min(TILE, out.shape[1] - first)
            normal_tile(z, work, keys[row], first, count, step, substep, slot)
            target = out[row, first : first + count]
            for i in range(count):
                target[i] = z[i]
