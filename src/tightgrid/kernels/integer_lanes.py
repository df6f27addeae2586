"""The inner loops of `integers`, in vector instructions."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from tightgrid.kernels.lanes import FLOATS, INTS, LANES, ints, prefetch

PANEL = 2 * LANES  # rows that are interleaved in memory
TILE_ROWS = 4  # rows of the result that are held in registers
_HALVES = (0, LANES)
_INT = INTS.element
_SHORTS, _WIDE = ir.VectorType(ir.IntType(16), PANEL), ir.VectorType(_INT, PANEL)


class _Array:
    """An intrinsic's array. An index is an LLVM value, an int, or a pair of both that stands for their sum."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        self.context, self.builder, self.kind = context, builder, kind
        self.array = context.make_array(kind)(context, builder, value)
        self.shape = cgutils.unpack_tuple(builder, self.array.shape)
        self.vector = FLOATS if kind.dtype == types.float32 else INTS

    def at(self, *index: Any) -> Any:
        number, places = self.shape[0].type, []
        for each in index:
            each = self.builder.add(each[0], number(each[1])) if isinstance(each, tuple) else each
            places.append(number(each) if isinstance(each, int) else each)
        return cgutils.get_item_pointer(self.context, self.builder, self.kind, self.array, places)

    def load(self, *index: Any) -> Any:
        return self.builder.load(self.builder.bitcast(self.at(*index), self.vector.as_pointer()), align=4)

    def store(self, value: Any, *index: Any) -> None:
        self.builder.store(value, self.builder.bitcast(self.at(*index), self.vector.as_pointer()), align=4)

    def broadcast(self, *index: Any) -> Any:
        first = self.builder.insert_element(self.vector(None), self.builder.load(self.at(*index)), _INT(0))
        return self.builder.shuffle_vector(first, first, ints(0))


def _intrinsic_from(emit: Callable[..., None]) -> Any:
    """An intrinsic that takes one tuple of arguments, and whose code `emit(builder, *arguments)` writes."""

    def typed(_: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
            pairs = zip(arguments, cgutils.unpack_tuple(builder, values[0]), strict=True)
            emit(builder, *(_Array(context, builder, k, v) if isinstance(k, types.Array) else v for k, v in pairs))

        return types.void(arguments), generate

    typed.__name__ = emit.__name__
    return intrinsic(typed)


def _rounded(builder: Any, values: Any) -> Any:
    """Round each lane into its low 16 bits: an fp32 near 1.5·2²³ has no bits left for a fraction."""
    return builder.bitcast(builder.fadd(values, FLOATS([1.5 * 2**23] * LANES)), _SHORTS)


def _paired(builder: Any, both: Iterable[Any], order: list[int]) -> Any:
    return builder.bitcast(builder.shuffle_vector(*(_rounded(builder, each) for each in both), _WIDE(order)), INTS)


@_intrinsic_from
def round_columns(
    builder: Any, source: _Array, start: Any, inverse: _Array, pairs: _Array, segment: Any, panel: Any
) -> None:
    """Fill one panel by rounding PANEL columns of `source`, from the column `start` on."""
    factors = [inverse.load((start, half)) for half in _HALVES]
    order = [2 * lane + second for lane in range(LANES) for second in (0, PANEL)]
    with cgutils.for_range(builder, pairs.shape[2]) as loop:
        even = builder.add(loop.index, loop.index)
        for half, factor in zip(_HALVES, factors, strict=True):
            both = (builder.fmul(source.load((even, odd), (start, half)), factor) for odd in (0, 1))
            pairs.store(_paired(builder, both, order), segment, panel, loop.index, half)


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    for step in (4, 2, 1):
        low = [i + LANES - step if i & step else i for i in range(LANES)]
        rows = [
            builder.shuffle_vector(rows[r & ~step], rows[r | step], ints(i + (r & step) for i in low))
            for r in range(LANES)
        ]
    return rows


@_intrinsic_from
def round_rows(
    builder: Any, source: _Array, start: Any, inverse: _Array, pairs: _Array, segment: Any, panel: Any
) -> None:
    """Fill one panel by rounding its rows of `source`, from the column `start` on."""
    number = start.type
    top = builder.mul(panel, number(PANEL))
    with cgutils.for_range(builder, builder.udiv(pairs.shape[2], number(LANES))) as loop:
        pair = builder.mul(loop.index, number(LANES))
        column = builder.add(start, builder.mul(loop.index, number(PANEL)))
        for half in _HALVES:
            rows = []
            for r in range(half, half + LANES):
                both = (builder.fmul(source.load((top, r), (column, k)), inverse.broadcast(r)) for k in _HALVES)
                rows.append(_paired(builder, both, list(range(0, 2 * PANEL, 2))))
            for k, lanes in enumerate(_transposed(builder, rows)):
                pairs.store(lanes, segment, panel, (pair, k), half)


def _dots(builder: Any, left: Any, right: Any) -> Any:
    """Each lane's two products, summed. LLVM makes one instruction of this."""
    products = builder.mul(*(builder.sext(builder.bitcast(each, _SHORTS), _WIDE) for each in (left, right)))
    return builder.add(*(builder.shuffle_vector(products, products, ints(range(odd, PANEL, 2))) for odd in (0, 1)))


@contextmanager
def _steps(builder: Any, pairs: _Array) -> Iterator[Any]:
    """A loop over a panel, two pairs at a time. Its index counts from the first pair, so that LLVM sees the stride."""
    number = pairs.shape[2].type
    with cgutils.for_range(builder, builder.udiv(pairs.shape[2], number(2))) as loop:
        yield builder.mul(loop.index, number(2 * PANEL))


@_intrinsic_from
def sum_row_terms(builder: Any, pairs: _Array, row_terms: _Array, segment: Any, panel: Any) -> None:
    """Store the term -Σ ab of Winograd's formula for each row of a panel."""
    sums = {half: cgutils.alloca_once_value(builder, ints(0)) for half in _HALVES}
    with _steps(builder, pairs) as k:
        for half, total in sums.items():
            both = (pairs.load(segment, panel, 0, (k, half + step)) for step in (0, PANEL))
            builder.store(builder.sub(builder.load(total), _dots(builder, *both)), total)
    for half, total in sums.items():
        row_terms.store(builder.load(total), segment, panel, half)


@_intrinsic_from
def add_tile(builder: Any, *arguments: Any) -> None:
    """Add one segment's products to a tile of `result` that is TILE_ROWS rows by one panel.

    ax + by = (a + y)(b + x) - ab - xy (Winograd 1968), which leaves most of the work to the adders, of which there are
    more. Sums may wrap around on the way.
    """
    left, left_terms, left_units, right, right_terms, right_units, result, segment, row, across, adds = arguments
    down, inside = (operation(row, row.type(PANEL)) for operation in (builder.udiv, builder.urem))
    column, sums = builder.mul(across, row.type(PANEL)), {}
    for r in range(TILE_ROWS):
        prefetch(builder, result.at((row, r), column))
        for half in _HALVES:
            row_terms = builder.add(
                left_terms.broadcast(segment, down, (inside, r)), right_terms.load(segment, across, half)
            )
            sums[r, half] = cgutils.alloca_once_value(builder, row_terms)
    with _steps(builder, left) as k:
        for (r, half), total in sums.items():
            from_left = (left.broadcast(segment, down, 0, (builder.add(k, inside), r + step)) for step in (0, PANEL))
            from_right = (right.load(segment, across, 0, (k, half + step)) for step in (PANEL, 0))
            both = (
                builder.add(*(builder.bitcast(v, _SHORTS) for v in two))
                for two in zip(from_left, from_right, strict=True)
            )
            builder.store(builder.add(builder.load(total), _dots(builder, *both)), total)
    values = {}
    for (r, half), total in sums.items():
        value = builder.fmul(builder.sitofp(builder.load(total), FLOATS), right_units.load(segment, across, half))
        values[r, half] = builder.fmul(value, left_units.broadcast(segment, down, (inside, r)))
    with builder.if_else(adds) as branches:
        for is_added, branch in zip((True, False), branches, strict=True):
            with branch:
                for (r, half), value in values.items():
                    at = (row, r), (column, half)
                    result.store(builder.fadd(value, result.load(*at)) if is_added else value, *at)
