"""A vector type for kernels that must keep their sums in registers.

numba vectorises simple loops by itself, but cannot hold a tile of a matrix product in
registers. A `Vector` is `LANES` floats; `load` and `store` address an array by flat index.
"""

from __future__ import annotations

from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import models, register_model

from sphxr.core.jit import intrinsic

_FEATURES = getattr(numba.config, "CPU_FEATURES", None)
LANES = 16 if "+avx512f" in (get_host_cpu_features() if _FEATURES is None else _FEATURES) else 4
"""As many as let eight vectors of float64 fill half of the registers."""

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


def _shuffle(builder: Any, value: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.VectorType(_INDEX, LANES)(order))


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
        return _shuffle(builder, value, [0] * LANES)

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


def _operation(instruction: str) -> Any:
    @intrinsic
    def operation(typing: Any, a: Any, b: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            # A product and the sum that follows may become one fused instruction.
            return getattr(builder, instruction)(*args, flags=("contract",))

        return a(a, a), emit

    return operation


add, subtract, multiply = map(_operation, ("fadd", "fsub", "fmul"))
