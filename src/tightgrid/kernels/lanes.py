"""Packed rows times one token, written in vector instructions, since the compiler vectorises few of the bit widths.

The vectors are LLVM's own, so it picks the instructions of whatever CPU it runs on. A period is the shortest run of
codes that fills whole words. A vector's lanes hold consecutive periods, so one mask or shift serves all lanes.
"""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 8
INTS, FLOATS = ir.VectorType(ir.IntType(32), LANES), ir.VectorType(ir.FloatType(), LANES)


def period(bits: int) -> int:
    """After this many codes, one starts at a word's first bit again."""
    return 32 // math.gcd(32, bits)


def place_value(bits: int, code: int) -> int:
    """How many times too large a period's code comes out: one below its word's sign bit is masked but not shifted."""
    shift = code * bits % 32
    return 1 << shift if shift + bits < 32 else 1


def ints(values: Any) -> ir.Constant:
    return ir.Constant(INTS, [values] * LANES if isinstance(values, int) else list(values))


def _load(builder: Any, array: Any, start: Any, kind: ir.VectorType) -> Any:
    return builder.load(builder.bitcast(builder.gep(array.data, [start]), kind.as_pointer()), align=4)


def prefetch(builder: Any, pointer: Any) -> None:
    """Ask for a line of cache. The pointer may lie past an array's end, since a prefetch never faults."""
    byte, flag = ir.IntType(8).as_pointer(), INTS.element
    hint = builder.module.declare_intrinsic(
        "llvm.prefetch", [byte], ir.FunctionType(ir.VoidType(), [byte, *[flag] * 3])
    )
    builder.call(hint, [builder.bitcast(pointer, byte), flag(0), flag(3), flag(1)])


def _clamped(builder: Any, index: Any, length: Any) -> Any:
    return builder.select(builder.icmp_signed("<", index, length), index, builder.sub(length, length.type(1)))


def _gather(builder: Any, array: Any, indices: list[Any], kind: ir.VectorType) -> Any:
    vector = ir.Constant(kind, None)
    for lane, index in enumerate(indices):
        vector = builder.insert_element(vector, builder.load(builder.gep(array.data, [index])), INTS.element(lane))
    return vector


def _fma(builder: Any, left: Any, right: Any, total: Any) -> Any:
    return builder.fadd(total, builder.fmul(left, right, flags=["contract"]), flags=["contract"])


def _sum_of_lanes(builder: Any, vector: Any) -> Any:
    for half in (4, 2, 1):
        vector = builder.fadd(vector, builder.shuffle_vector(vector, vector, ints(i ^ half for i in range(LANES))))
    return builder.extract_element(vector, INTS.element(0))


def _code(builder: Any, words: list[Any], bits: int, code: int) -> Any:
    at, shift = divmod(code * bits, 32)
    if shift + bits < 32:
        return builder.and_(words[at], ints(((1 << bits) - 1) << shift))
    value = builder.lshr(words[at], ints(shift))
    if shift + bits > 32:
        value = builder.or_(value, builder.shl(words[at + 1], ints(32 - shift)))
    return builder.and_(value, ints((1 << bits) - 1))


def _sums(builder: Any, packed: list[Any], x: Any, start: Any, bits: int) -> list[Any]:
    """For each row and lane, the sum of the period's codes times their inputs, less the zero point's term."""
    codes, span = period(bits), packed[0].type.count // LANES
    rows = [[builder.shuffle_vector(p, p, ints(range(at, span * LANES, span))) for at in range(span)] for p in packed]
    sums = [_load(builder, x, builder.add(start, start.type(codes * LANES)), FLOATS)] * len(rows)
    for code in range(codes):
        inputs = _load(builder, x, builder.add(start, start.type(code * LANES)), FLOATS)
        weights = [builder.sitofp(_code(builder, words, bits, code), FLOATS) for words in rows]
        sums = [_fma(builder, weight, inputs, total) for weight, total in zip(weights, sums, strict=True)]
    return sums


@intrinsic(prefer_literal=True)
def row_products(_: Any, rows: Any, scales: Any, groups: Any, x: Any, bits: Any, run: Any) -> Any:
    """The dot product of one token with each of a tuple of packed rows. `scales` is a tuple with each row's scales.

    `x` is [vectors, period + 1, LANES]: the inputs divided by their `place_value`, then the zero point's term. `groups`
    has each period's group, padded to whole vectors. Each `run` consecutive periods lie in one group.
    """
    width, shared = bits.literal_value, run.literal_value
    kind = ir.VectorType(INTS.element, LANES * width * period(width) // 32)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def arrays(at: int) -> list[Any]:
            array = context.make_array(signature.args[at].dtype)
            return [array(context, builder, value) for value in cgutils.unpack_tuple(builder, values[at])]

        rows, scales = arrays(0), arrays(1)
        groups, x = (context.make_array(signature.args[at])(context, builder, values[at]) for at in (2, 3))
        length, number = rows[0].nitems, rows[0].nitems.type
        totals = [cgutils.alloca_once_value(builder, ir.Constant(FLOATS, None)) for _ in rows]

        def add(vector: Any, packed: list[Any]) -> None:
            start = builder.mul(vector, number((period(width) + 1) * LANES))
            first = builder.gep(groups.data, [builder.mul(vector, number(LANES))])
            chosen = [builder.load(builder.gep(first, [number(lane)])) for lane in range(0, LANES, shared)]
            for sums, own, total in zip(_sums(builder, packed, x, start, width), scales, totals, strict=True):
                scale = _gather(builder, own, chosen, FLOATS)
                scale = builder.shuffle_vector(scale, scale, ints(lane // shared for lane in range(LANES)))
                builder.store(_fma(builder, sums, scale, builder.load(total)), total)

        whole = builder.udiv(length, number(kind.count))
        with cgutils.for_range(builder, whole) as loop:
            start = builder.mul(loop.index, number(kind.count))
            for row in rows:
                ahead = builder.add(start, builder.mul(length, number(len(rows))))
                prefetch(builder, builder.gep(row.data, [ahead]))
            add(loop.index, [_load(builder, row, start, kind) for row in rows])
        done = builder.mul(whole, number(kind.count))
        with builder.if_then(builder.icmp_signed("<", done, length)):  # the inputs past a row's end are zero
            rest = [_clamped(builder, builder.add(done, number(at)), length) for at in range(kind.count)]
            add(whole, [_gather(builder, row, rest, kind) for row in rows])
        return context.make_tuple(
            builder, signature.return_type, [_sum_of_lanes(builder, builder.load(t)) for t in totals]
        )

    return types.UniTuple(types.float32, len(rows))(rows, scales, groups, x, bits, run), generate
