"""Short vectors for Numba kernels, which LLVM maps to whatever SIMD the processor has.

Numba vectorises only simple loops. These keep several sums in registers across an inner loop.
An array is addressed as if flat and without bounds checks, and `lanes` must be a constant.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import models, register_model

from bncredit._jit import intrinsic


class _Vector(types.Type):
    def __init__(self, element: Any, lanes: int) -> None:
        self.element, self.lanes = element, lanes
        super().__init__(f"Vector({element}, {lanes})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        element = manager.lookup(vector.element).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _pointer(context: Any, builder: Any, array: Any, arguments: Any, vector: _Vector) -> Any:
    data = context.make_array(array)(context, builder, arguments[0]).data
    pointer = context.get_value_type(vector).as_pointer()
    return builder.bitcast(builder.gep(data, [arguments[1]]), pointer)


@intrinsic(lambda array, at, lanes: array.flat[at : at + lanes], prefer_literal=True)
def load(_: Any, array: Any, at: Any, lanes: Any) -> Any:
    if array.layout != "C":
        return None
    vector = _Vector(array.dtype, lanes.literal_value)

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, array, arguments, vector), align=4)

    return vector(array, types.intp, lanes), emit


@intrinsic(lambda array, at, vector: array.put(range(at, at + len(vector)), vector))
def store(_: Any, array: Any, at: Any, vector: Any) -> Any:
    """array.flat[at : at + lanes] = vector"""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _pointer(context, builder, array, arguments, vector), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, vector), emit


@intrinsic(lambda value, lanes: np.full(lanes, value), prefer_literal=True)
def repeat(_: Any, value: Any, lanes: Any) -> Any:
    """The same value in every lane."""
    vector = _Vector(value, lanes.literal_value)

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        blank = ir.Constant(context.get_value_type(vector), ir.Undefined)
        first = builder.insert_element(blank, arguments[0], ir.IntType(32)(0))
        zeros = ir.Constant(ir.VectorType(ir.IntType(32), vector.lanes), None)
        return builder.shuffle_vector(first, blank, zeros)

    return vector(value, lanes), emit


@intrinsic(lambda a, b, c: a * b + c)
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        product = builder.fmul(*arguments[:2], flags=["contract"])
        return builder.fadd(product, arguments[2], flags=["contract"])

    return a(a, b, c), emit


@intrinsic(np.maximum)
def maximum(_: Any, a: Any, b: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *arguments), *arguments)

    return a(a, b), emit


@intrinsic(np.sum)
def lane_sum(_: Any, vector: Any) -> Any:
    """The sum of a power of two of lanes, always added in the same order."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        parts = [
            builder.extract_element(arguments[0], ir.IntType(32)(at)) for at in range(vector.lanes)
        ]
        while half := len(parts) // 2:
            parts = [builder.fadd(parts[at], parts[half + at]) for at in range(half)]
        return parts[0]

    return vector.element(vector), emit


@intrinsic(lambda vector: sum(1 << int(lane) for lane in np.flatnonzero(vector < 0)))
def negative_bits(_: Any, vector: Any) -> Any:
    """For 64 lanes, an integer whose bit k says whether lane k is below zero."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        below = builder.fcmp_ordered("<", arguments[0], ir.Constant(arguments[0].type, None))
        return builder.bitcast(below, ir.IntType(64))

    return types.int64(vector), emit


@intrinsic(lambda bits: (bits & -bits).bit_length() - 1)
def lowest_bit(_: Any, bits: Any) -> Any:
    """The position of the lowest bit that is set."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(0))

    return bits(bits), emit
