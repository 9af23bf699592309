"""A vector type for kernels that must keep their sums in registers, and matrix products on it.

numba vectorises simple loops by itself, but cannot hold a tile of a matrix product in
registers. A `Vector` is `LANES` floats; `load` and `store` address an array by flat index.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import models, register_model

from sphxr.compiled.jit import inline, intrinsic

_CHOSEN = getattr(numba.config, "CPU_FEATURES", None)
_FEATURES = (get_host_cpu_features() if _CHOSEN is None else _CHOSEN).split(",")
LANES = 16 if "+avx512f" in _FEATURES else 8 if "+avx2" in _FEATURES else 4
"""Two registers of float64, so that each value that is loaded feeds two products."""
_FEW_REGISTERS = LANES == 8
"""Whether half of the registers hold only four vectors, where others hold eight."""

Run = tuple[np.ndarray, int, int]
"""An array, a flat index into it, and the distance from one item to the next."""

_INDEX = ir.IntType(32)


class Vector(types.Type):
    """The numba type of `LANES` values of one float type."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype}, {LANES})")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, LANES))


def _address(context: Any, builder: Any, kind: Any, args: Any, lanes: int) -> Any:
    array, index = args[:2]
    assert kind.layout == "C"
    view = context.make_array(kind)(context, builder, array)
    if context.enable_boundscheck:
        for end in (index, builder.add(index, index.type(lanes - 1))):
            cgutils.do_boundscheck(context, builder, end, view.nitems)
    pointer = builder.gep(view.data, [index])
    element = context.get_value_type(kind.dtype)
    return builder.bitcast(pointer, ir.VectorType(element, lanes).as_pointer())


def _shuffle(builder: Any, value: Any, order: Sequence[int] = (0,) * LANES) -> Any:
    return builder.shuffle_vector(value, value, ir.VectorType(_INDEX, LANES)(list(order)))


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """Return the `LANES` values of `array` from a flat index on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, args, LANES), align=1)

    return Vector(array.dtype)(array, types.intp), emit


@intrinsic
def splat(typing: Any, array: Any, index: Any) -> Any:
    """Return the one value of `array` at a flat index, in every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = builder.load(_address(context, builder, array, args, 1), align=1)
        return _shuffle(builder, value)

    return Vector(array.dtype)(array, types.intp), emit


@intrinsic
def zero(typing: Any, array: Any) -> Any:
    """Return zeros of the precision of `array`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.get_value_type(signature.return_type)(None)

    return Vector(array.dtype)(array), emit


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write a vector from a flat index on, rounded to the precision of `array`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer, value = _address(context, builder, array, args, LANES), args[2]
        if vector.dtype != array.dtype:
            value = builder.fptrunc(value, context.get_value_type(Vector(array.dtype)))
        builder.store(value, pointer, align=1)

    return types.void(array, types.intp, vector), emit


def _masked(context: Any, builder: Any, kind: Any, args: Any, action: str) -> Any:
    """Load or store some lanes. `args` are the array, an index, a vector, and the lanes' range."""
    array, index, vector, *ends = args
    lanes = ir.VectorType(_INDEX, LANES)(list(range(LANES)))
    low, high = (
        _shuffle(builder, builder.insert_element(lanes, builder.trunc(end, _INDEX), _INDEX(0)))
        for end in ends
    )
    mask = builder.and_(*map(builder.icmp_signed, (">=", "<"), (lanes, lanes), (low, high)))
    view = context.make_array(kind)(context, builder, array)
    for lane in range(LANES) if context.enable_boundscheck else ():
        with builder.if_then(builder.extract_element(mask, _INDEX(lane))):
            at = builder.add(index, index.type(lane))
            cgutils.do_boundscheck(context, builder, at, view.nitems)
    place = [builder.bitcast(builder.gep(view.data, [index]), vector.type.as_pointer()), _INDEX(1)]
    operands = [*place, mask, vector] if action == "load" else [vector, *place, mask]
    result = vector.type if action == "load" else ir.VoidType()
    signature = ir.FunctionType(result, [operand.type for operand in operands])
    name = f"llvm.masked.{action}.v{LANES}f{kind.dtype.bitwidth}.p0"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), operands)


@intrinsic
def load_lanes(typing: Any, array: Any, index: Any, low: Any, high: Any) -> Any:
    """Return the lanes from `low` up to `high` of what `load` would, and zeros in the others."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        zeros = context.get_value_type(signature.return_type)(None)
        return _masked(context, builder, array, [*args[:2], zeros, *args[2:]], "load")

    return Vector(array.dtype)(array, types.intp, types.intp, types.intp), emit


@intrinsic
def store_lanes(typing: Any, array: Any, index: Any, vector: Any, low: Any, high: Any) -> Any:
    """Write the lanes from `low` up to `high` to where `store` would, and touch nothing else."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        low, high = args[3:]
        whole = builder.and_(
            builder.icmp_signed("<=", low, low.type(0)),
            builder.icmp_signed(">=", high, high.type(LANES)),
        )
        # AMD's masked stores take many times as long as plain ones, before AVX-512.
        with builder.if_else(whole, likely=True) as (plain, masked):
            with plain:
                builder.store(args[2], _address(context, builder, array, args, LANES), align=1)
            with masked:
                _masked(context, builder, array, args, "store")

    return types.void(array, types.intp, Vector(array.dtype), types.intp, types.intp), emit


@intrinsic
def transpose(typing: Any, array: Any, index: Any) -> Any:
    """Transpose in place the square of `LANES` vectors from a flat index on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        side = LANES // 2 if LANES > 4 else LANES  # squares that fit the registers

        def places(top: int, left: int) -> list[Any]:
            offsets = (args[1].type(row * LANES + left) for row in range(top, top + side))
            starts = ([args[0], builder.add(args[1], offset)] for offset in offsets)
            return [_address(context, builder, array, start, side) for start in starts]

        def transposed(top: int, left: int) -> list[Any]:
            rows = [builder.load(place, align=1) for place in places(top, left)]
            for size in (2**k for k in range(side.bit_length() - 1)):
                # Exchange the blocks of this size that lie off the diagonal, in pairs of rows.
                upper = [k + (side - size) * bool(k & size) for k in range(side)]
                orders = [ir.VectorType(_INDEX, side)([k + n for k in upper]) for n in (0, size)]
                rows = [
                    builder.shuffle_vector(rows[k & ~size], rows[k | size], orders[bool(k & size)])
                    for k in range(side)
                ]
            return rows

        for corner in combinations_with_replacement(range(0, LANES, side), 2):
            squares = {(j, i): transposed(i, j) for i, j in sorted({corner, corner[::-1]})}
            for target, rows in squares.items():
                for row, place in zip(rows, places(*target), strict=True):
                    builder.store(row, place, align=1)

    return types.void(array, types.intp), emit


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Ask for the cache line at a flat index. An index past the end does no harm."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = context.make_array(array)(context, builder, args[0]).data
        pointer = builder.bitcast(builder.gep(data, [args[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [pointer, _INDEX(0), _INDEX(2), _INDEX(1)])

    return types.void(array, types.intp), emit


@intrinsic
def reverse(typing: Any, vector: Any) -> Any:
    """Return the lanes in the opposite order."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _shuffle(builder, args[0], list(range(LANES))[::-1])

    return vector(vector), emit


@intrinsic
def add_pairs(typing: Any, total: Any, a: Any, b: Any) -> Any:
    """Add to each 32-bit lane of `total` the products of the two 16-bit halves of `a` and `b`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        halves, wide = (ir.VectorType(ir.IntType(bits), 2 * LANES) for bits in (16, 32))
        products = builder.mul(*(builder.sext(builder.bitcast(x, halves), wide) for x in args[1:]))
        even, odd = (_shuffle(builder, products, range(first, 2 * LANES, 2)) for first in (0, 1))
        return builder.add(args[0], builder.add(even, odd))  # one instruction on x86

    return total(total, total, total), emit


def _operation(instruction: str) -> Any:
    @intrinsic
    def operation(typing: Any, a: Any, b: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            # A product and the sum that follows may become one fused instruction.
            return getattr(builder, instruction)(*args, flags=("contract",))

        return a(a, a), emit

    return operation


add, subtract, multiply = map(_operation, ("fadd", "fsub", "fmul"))


@inline
def eight_rows(results: Run, rows: Run, vectors: Run, count: int) -> None:
    """Multiply eight `rows` of a matrix with `count` `vectors`, and store the eight `results`."""
    out, at, step = results
    for index, total in enumerate(eight_sums(rows, 1, vectors, count, None)):
        store(out, at + index * step, total)


@inline
def eight_sums(
    rows: Run, step: int, vectors: Run, count: int, ahead: int | None
) -> tuple[Vector, ...]:
    """Return the products of eight `rows`, whose columns are `step` apart, with the `vectors`.

    Meanwhile the matrix is fetched from `ahead` values further on.
    """
    if _FEW_REGISTERS and vectors[0].itemsize == 8:
        # The compiler drops from each pass the four sums that are not used.
        if count > 128:  # main memory loses requests, so for a large matrix both passes ask
            first = _sums(rows, step, vectors, count, ahead)[:4]
        else:
            first = _sums(rows, step, vectors, count, None)[:4]
        return first + _sums(rows, step, vectors, count, ahead)[4:]
    return _sums(rows, step, vectors, count, ahead)


@inline
def _sums(rows: Run, step: int, vectors: Run, count: int, ahead: int | None) -> tuple[Vector, ...]:
    (matrix, corner, row), (source, first, stride) = rows, vectors
    a = b = c = d = e = f = g = h = zero(source)
    for i in range(count):
        vector, column = load(source, first + i * stride), corner + i * step
        if ahead is not None:
            prefetch(matrix, column + ahead)
        a = add(a, multiply(vector, splat(matrix, column)))
        b = add(b, multiply(vector, splat(matrix, column + row)))
        c = add(c, multiply(vector, splat(matrix, column + 2 * row)))
        d = add(d, multiply(vector, splat(matrix, column + 3 * row)))
        e = add(e, multiply(vector, splat(matrix, column + 4 * row)))
        f = add(f, multiply(vector, splat(matrix, column + 5 * row)))
        g = add(g, multiply(vector, splat(matrix, column + 6 * row)))
        h = add(h, multiply(vector, splat(matrix, column + 7 * row)))
    return a, b, c, d, e, f, g, h
