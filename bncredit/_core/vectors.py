"""Short vectors for Numba kernels, which LLVM maps to whatever SIMD the processor has.

Numba vectorises only simple, long loops. The first intrinsics keep sums in registers across an
inner loop; those named `*_lanes` are whole short loops over many columns of counts at a time.
An array is contiguous, addressed as if flat and without bounds checks. `lanes` must be a constant.
Vectors of floats take + - * and /, with each other and with numbers.
"""

from __future__ import annotations

import math
import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from bncredit._core.kernels import intrinsic

LANES = 64
# Looking up cannot be vectorised, but so many separate sums keep the processor busy.
LOOK_UPS = 8
_INDEX = types.int64
_WORD = ir.IntType(64)
_WORDS = ir.VectorType(_WORD, LANES)
_COUNTS = ir.VectorType(ir.IntType(32), LANES)


class _Vector(types.Type):
    def __init__(self, element: Any, lanes: int) -> None:
        self.element, self.lanes = element, lanes
        super().__init__(f"Vector({element}, {lanes})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        element = manager.lookup(vector.element).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _define_arithmetic(operation: Any, instruction: str) -> None:
    @type_callable(operation)
    def result(_: Any) -> Any:
        def typer(a, b):  # type: ignore[no-untyped-def]  # Numba refuses annotations here
            vector, other = (a, b) if isinstance(a, _Vector) else (b, a)
            fits = other == vector or isinstance(other, types.Number)
            return vector if isinstance(vector, _Vector) and fits else None

        return typer

    @lower_builtin(operation, _Vector, _Vector)
    @lower_builtin(operation, _Vector, types.Number)
    @lower_builtin(operation, types.Number, _Vector)
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, operands = signature.return_type, []
        for value, kind in zip(arguments, signature.args, strict=True):
            if kind != vector:
                value = context.cast(builder, value, kind, vector.element)
                value = _broadcast(context, builder, vector, value)
            operands.append(value)
        return getattr(builder, instruction)(*operands)


_define_arithmetic(operator.add, "fadd")
_define_arithmetic(operator.sub, "fsub")
_define_arithmetic(operator.mul, "fmul")
_define_arithmetic(operator.truediv, "fdiv")


def aligned(shape: tuple[int, ...], dtype: Any = float) -> np.ndarray:
    """An empty array that starts on a cache line, from which vectors load twice as fast."""
    memory = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + 64, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % 64)


def _broadcast(context: Any, builder: Any, vector: _Vector, value: Any) -> Any:
    blank = ir.Constant(context.get_value_type(vector), ir.Undefined)
    first = builder.insert_element(blank, value, ir.IntType(32)(0))
    zeros = ir.Constant(ir.VectorType(ir.IntType(32), vector.lanes), None)
    return builder.shuffle_vector(first, blank, zeros)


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
        return _broadcast(context, builder, vector, arguments[0])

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


class _Arrays:
    """Reads and writes the arrays among an intrinsic's arguments, by argument number."""

    def __init__(self, context: Any, builder: Any, signature: Any, args: Any) -> None:
        self.builder = builder
        self.data = {
            number: context.make_array(kind)(context, builder, args[number]).data
            for number, kind in enumerate(signature.args)
            if isinstance(kind, types.Array)
        }

    def load(self, array: int, at: Any, vector: Any = None) -> Any:
        address = self.builder.gep(self.data[array], [at])
        if vector is not None:
            address = self.builder.bitcast(address, vector.as_pointer())
        return self.builder.load(address, align=4)

    def store(self, array: int, at: Any, value: Any) -> None:
        address = self.builder.gep(self.data[array], [at])
        self.builder.store(value, self.builder.bitcast(address, value.type.as_pointer()), align=4)


def _transpose_bits(words: Any, at: int) -> None:
    square = words[at : at + LANES]
    bits = np.unpackbits(square.astype("<u8").view(np.uint8), bitorder="little").reshape(LANES, -1)
    square[:] = np.packbits(bits.T.ravel(), bitorder="little").view("<u8")


@intrinsic(_transpose_bits)
def transpose_bits(_: Any, words: Any, at: Any) -> Any:
    """Transpose 64 words as a square of bits, by swapping ever smaller corners."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        arrays = _Arrays(context, builder, signature, args)
        square = arrays.load(0, args[1], _WORDS)
        for step in (32, 16, 8, 4, 2, 1):
            low = sum(1 << bit for bit in range(64) if not bit & step)
            kept = _WORDS([low << step if lane & step else low for lane in range(LANES)])
            partners = _COUNTS([lane ^ step for lane in range(LANES)])
            other = builder.shuffle_vector(square, square, partners)
            up, down = (shift(other, _WORDS(step)) for shift in (builder.shl, builder.lshr))
            sides = _COUNTS([lane + LANES * bool(lane & step) for lane in range(LANES)])
            moved = builder.and_(builder.shuffle_vector(up, down, sides), builder.not_(kept))
            square = builder.or_(builder.and_(square, kept), moved)
        arrays.store(0, args[1], square)

    return types.void(words, _INDEX), generate


def _count_lanes(
    bits: Any, base: int, words: Any, masks: Any, start: int, stop: int, out: Any, at: int
) -> None:
    shared = bits.reshape(-1, LANES)[base + words[start:stop]] & masks[start:stop, None]
    out.flat[at : at + LANES] = np.bitwise_count(shared).sum(axis=0)


@intrinsic(_count_lanes)
def count_lanes(
    _: Any, bits: Any, base: Any, words: Any, masks: Any, start: Any, stop: Any, out: Any, at: Any
) -> Any:
    """Count the rows that one cell shares with each of LANES columns."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        arrays = _Arrays(context, builder, signature, args)
        popcount = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(_WORDS, [_WORDS]), f"llvm.ctpop.v{LANES}i64"
        )
        total = cgutils.alloca_once_value(builder, _WORDS(None))
        with cgutils.for_range(builder, args[5], start=args[4]) as loop:
            word = builder.add(args[1], arrays.load(2, loop.index))
            mask = builder.insert_element(_WORDS(None), arrays.load(3, loop.index), _WORD(0))
            shared = builder.and_(
                arrays.load(0, builder.mul(word, _WORD(LANES)), _WORDS),
                builder.shuffle_vector(mask, mask, _COUNTS(None)),
            )
            builder.store(builder.add(builder.load(total), builder.call(popcount, [shared])), total)
        arrays.store(6, args[7], builder.trunc(builder.load(total), _COUNTS))

    return types.void(bits, _INDEX, words, masks, _INDEX, _INDEX, out, _INDEX), generate


def _sum_lanes(counts: Any, width: int, column: int, start: int, stop: int, to: int) -> None:
    lanes = slice(column, column + LANES)
    counts[to, lanes] = counts[start:stop, lanes].sum(axis=0)


@intrinsic(_sum_lanes)
def sum_lanes(_: Any, counts: Any, width: Any, column: Any, start: Any, stop: Any, to: Any) -> Any:
    """Add up some rows of counts, in LANES columns."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        arrays = _Arrays(context, builder, signature, args)
        total = cgutils.alloca_once_value(builder, _COUNTS(None))
        with cgutils.for_range(builder, args[4], start=args[3]) as loop:
            row = arrays.load(0, builder.add(builder.mul(loop.index, args[1]), args[2]), _COUNTS)
            builder.store(builder.add(builder.load(total), row), total)
        arrays.store(0, builder.add(builder.mul(args[5], args[1]), args[2]), builder.load(total))

    return types.void(counts, *[_INDEX] * 5), generate


def _filled_lanes(counts: Any, width: int, column: int, start: int, stop: int, out: Any) -> None:
    lanes = slice(column, column + LANES)
    out[lanes] = np.count_nonzero(counts[start:stop, lanes], axis=0)


@intrinsic(_filled_lanes)
def filled_lanes(
    _: Any, counts: Any, width: Any, column: Any, start: Any, stop: Any, out: Any
) -> Any:
    """Count the rows that are not 0, in LANES columns."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        arrays = _Arrays(context, builder, signature, args)
        total = cgutils.alloca_once_value(builder, _COUNTS(None))
        with cgutils.for_range(builder, args[4], start=args[3]) as loop:
            row = arrays.load(0, builder.add(builder.mul(loop.index, args[1]), args[2]), _COUNTS)
            filled = builder.zext(builder.icmp_unsigned("!=", row, _COUNTS(None)), _COUNTS)
            builder.store(builder.add(builder.load(total), filled), total)
        arrays.store(5, args[2], builder.load(total))

    return types.void(counts, *[_INDEX] * 4, out), generate


def _look_up_lanes(
    table: Any, offsets: Any, counts: Any, width: int, column: int, start: int, stop: int, out: Any
) -> None:
    lanes = slice(column, column + LOOK_UPS)
    out[lanes] = table.flat[offsets[lanes] + counts[start:stop, lanes]].sum(axis=0)


@intrinsic(_look_up_lanes)
def look_up_lanes(
    _: Any,
    table: Any,
    offsets: Any,
    counts: Any,
    width: Any,
    column: Any,
    start: Any,
    stop: Any,
    out: Any,
) -> Any:
    """Add up the table's entries for some rows of counts, in LOOK_UPS columns."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        arrays = _Arrays(context, builder, signature, args)
        columns = [builder.add(args[4], _WORD(lane)) for lane in range(LOOK_UPS)]
        bases = [builder.zext(arrays.load(1, column), _WORD) for column in columns]
        totals = [cgutils.alloca_once_value(builder, ir.DoubleType()(0)) for _ in columns]
        with cgutils.for_range(builder, args[6], start=args[5]) as loop:
            row = builder.mul(loop.index, args[3])
            for column, base, total in zip(columns, bases, totals, strict=True):
                count = builder.zext(arrays.load(2, builder.add(row, column)), _WORD)
                value = arrays.load(0, builder.add(base, count))
                builder.store(builder.fadd(builder.load(total), value), total)
        for column, total in zip(columns, totals, strict=True):
            arrays.store(7, column, builder.load(total))

    return types.void(table, offsets, counts, *[_INDEX] * 4, out), generate
