"""A block of the sweep in one launch, with the choice of each group's scale.

A program takes a few rows of one member, or on a codebook one row, through the block's groups. While it works on a
group, that group's place in `errors` holds the weights on entry.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from tightgrid.grids.codebooks import Codebook
from tightgrid.grids.levels import constant
from tightgrid.kernels.batches import as_batch
from tightgrid.kernels.gpu.launch import launched
from tightgrid.kernels.gpu.levels import level_arguments, nearest
from tightgrid.kernels.gpu.scales import NESTED, best_scale, form_arguments, stored
from tightgrid.kernels.gpu.vectors import codebook_arguments, group_losses, round_vector
from tightgrid.kernels.groups import Groups, empty_results
from tightgrid.kernels.vectors import SLICES

_ROWS = 16
_CODEBOOK_CANDIDATES = tl.constexpr(8)  # the most that are tried


def round_groups(groups: Groups, block: int) -> tuple[Tensor, Tensor, Tensor | None]:
    weights, feedback, cost, moves = (each.contiguous() for each in groups[:4])
    (members, columns, rows), grid = as_batch(weights).shape, groups.grid
    (codes, scales, offsets), errors = empty_results(groups), torch.empty_like(weights)
    units, offset_units, *_ = *(each.contiguous() for each in groups.units), None, None
    form, scale_form = form_arguments(grid.scale, weights)
    shared = weights, errors, codes, scales, feedback, cost, moves, len(moves), units, scale_form, columns, rows
    own: dict[str, Any]
    if isinstance(book := grid.levels, Codebook):
        assert len(moves) <= _CODEBOOK_CANDIDATES.value
        launch, usual = _round_vector_groups[rows, members], constant(book.usual_factors, weights.dtype, weights.device)
        own = codebook_arguments(book, weights) | {"usual": usual, "SLICES": SLICES[book.width]}
    else:
        launch = _round_groups[triton.cdiv(rows, _ROWS), members]
        own = level_arguments(grid.levels, weights) | {
            "offsets": offsets,
            "offset_units": offset_units,
            "offset_form": None if grid.offset is None else form_arguments(grid.offset, weights)[1],
            "bounds": constant((grid.low, grid.high), weights.dtype, weights.device),
            "FORM": form,
            "FULL": grid.full,
            "IS_TYPE": bool(grid.name),
            "ROWS": _ROWS,
        }
    for start in range(0, columns, block):
        stop = min(start + block, columns)
        carried = (feedback[..., start:stop, :start] @ errors[..., :start, :]).contiguous()
        launch(carried, start, stop, *shared, GROUP=grid.group, **own)
    return codes, scales, offsets


@triton.jit
def _enter_group(
    carried: tl.tensor,
    weights: tl.tensor,
    errors: tl.tensor,
    feedback: tl.tensor,
    start: tl.tensor,
    at: tl.tensor,
    columns: tl.tensor,
    rows: tl.tensor,
    inside: tl.tensor,
    GROUP: tl.constexpr,
) -> tl.tensor:
    """The weights [rows, GROUP] of the group at column `at`, moved to make up for all earlier errors.

    The pointers are those of each row's first column, [rows, 1]. The result is also written to `errors`.
    """
    j = tl.arange(0, GROUP)[None, :]
    shares, shift = feedback + (at + j) * columns, tl.load(carried + (at - start + j) * rows, inside, 0.0)
    for earlier in range(start, at):
        shift += tl.load(shares + earlier) * tl.load(errors + earlier * rows, inside, 0.0)
    for i in range(GROUP - 1):  # the triangular system
        shift -= tl.load(shares + at + i, j > i, 0.0) * _column(shift, j, i)
    entry = tl.load(weights + (at + j) * rows, inside, 0.0) + shift
    tl.store(errors + (at + j) * rows, entry, inside)
    tl.debug_barrier()  # other threads read these numbers
    return entry


@triton.jit
def _column(tile: tl.tensor, columns: tl.tensor, wanted: tl.tensor) -> tl.tensor:
    return tl.sum(tl.where(columns == wanted, tile, 0.0), 1)[:, None]


@launched
def _round_groups(
    carried: tl.tensor,
    start: tl.tensor,
    stop: tl.tensor,
    weights: tl.tensor,
    errors: tl.tensor,
    codes: tl.tensor,
    scales: tl.tensor,
    feedback: tl.tensor,
    cost: tl.tensor,
    moves: tl.tensor,
    move_count: tl.tensor,
    units: tl.tensor,
    scale_form: tl.tensor,
    columns: tl.tensor,
    rows: tl.tensor,
    offsets: tl.tensor,
    offset_units: tl.tensor,
    offset_form: tl.tensor,
    numbers: tl.tensor,
    bounds: tl.tensor,
    KIND: tl.constexpr,
    FORM: tl.constexpr,
    FULL: tl.constexpr,
    IS_TYPE: tl.constexpr,
    GROUP: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    member, row = tl.program_id(1).to(tl.int64), (tl.program_id(0) * ROWS + tl.arange(0, ROWS))[:, None]
    columns, rows, j = columns.to(tl.int64), rows.to(tl.int64), tl.arange(0, GROUP)[None, :]
    inside, first = row < rows, member * columns * rows + row
    carried, feedback = carried + member * (stop - start) * rows + row, feedback + member * columns * columns
    weights, errors, codes, cost = weights + first, errors + first, codes + first, cost + member * columns
    for at in range(start, stop, GROUP):
        entry = _enter_group(carried, weights, errors, feedback, start, at, columns, rows, inside, GROUP)
        lowest, highest = tl.min(entry, 1)[:, None], tl.max(entry, 1)[:, None]
        place, unit, offset_unit = (member * columns + at) // GROUP * rows + row, 1.0, 1.0
        if units is not None:
            unit = tl.load(units + place, inside, 1.0)
        if offset_units is not None:
            offset_unit = tl.load(offset_units + place, inside, 1.0)
        # fmt: off
        scale, offset = best_scale(
            errors + at * rows, rows, inside, lowest, highest, cost + at, moves, move_count,
            unit, offset_unit, scale_form, offset_form, numbers, bounds, KIND, FORM, FULL, GROUP,
        )
        # fmt: on
        if not IS_TYPE:
            scale = tl.where((lowest == 0) & (highest == 0), 1.0, scale)
        tl.store(scales + place, scale, inside)
        if offsets is not None:
            tl.store(offsets + place, offset, inside)

        centred = entry - offset
        values, levels, found = centred, tl.zeros_like(entry), tl.zeros_like(entry)
        for i in range(GROUP):
            level, code = nearest(tl.div_rn(_column(values, j, i), scale), numbers, KIND)
            shares = tl.load(feedback + (at + j) * columns + at + i, j > i, 0.0)
            values += shares * (_column(centred, j, i) - level * scale)
            levels, found = tl.where(j == i, level, levels), tl.where(j == i, code, found)
        here = (at + j) * rows
        tl.debug_barrier()  # every thread has read the weights on entry
        tl.store(errors + here, tl.load(weights + here, inside, 0.0) - offset - levels * scale, inside)
        tl.store(codes + here, found.to(tl.int8), inside)
        tl.debug_barrier()  # the next group reads these errors


@launched
def _round_vector_groups(
    carried: tl.tensor,
    start: tl.tensor,
    stop: tl.tensor,
    weights: tl.tensor,
    errors: tl.tensor,
    codes: tl.tensor,
    scales: tl.tensor,
    feedback: tl.tensor,
    cost: tl.tensor,
    moves: tl.tensor,
    move_count: tl.tensor,
    units: tl.tensor,
    scale_form: tl.tensor,
    columns: tl.tensor,
    rows: tl.tensor,
    usual: tl.tensor,
    entries: tl.tensor,
    COUNT: tl.constexpr,
    WIDTH: tl.constexpr,
    EVEN: tl.constexpr,
    GAIN: tl.constexpr,
    SLICES: tl.constexpr,
    GROUP: tl.constexpr,
) -> None:
    member, row = tl.program_id(1).to(tl.int64), tl.program_id(0)
    columns, rows, tile = columns.to(tl.int64), rows.to(tl.int64), tl.zeros((1, 1), tl.int32)
    first, lane = member * columns * rows + row, tl.arange(0, _CODEBOOK_CANDIDATES)
    carried, feedback = carried + member * (stop - start) * rows + row, feedback + member * columns * columns
    weights, errors, codes, cost = weights + first, errors + first, codes + first, cost + member * columns
    factors = tl.load(moves + tl.minimum(lane, move_count - 1))
    for at in range(start, stop, GROUP):
        entry = _enter_group(
            carried + tile, weights + tile, errors + tile, feedback, start, at, columns, rows, tile == 0, GROUP
        )
        spread, peak = tl.sqrt_rn(tl.sum(entry * entry) / GROUP), tl.max(tl.abs(entry))
        usual_scale = tl.maximum(tl.div_rn(spread, tl.load(usual)), peak * tl.load(usual + 1))
        place = (member * columns + at) // GROUP * rows + row
        tried = stored(usual_scale * factors, tl.load(units + place), scale_form, NESTED)
        losses = group_losses(errors + at * rows, rows, cost + at, GROUP, tried * GAIN, entries, COUNT, WIDTH, EVEN)
        scale = tl.sum(tl.where(lane == tl.argmin(losses, 0), tried, 0.0), 0)
        tl.store(scales + place, scale)

        highest_cost = tl.max(tl.load(cost + at + tl.arange(0, GROUP)), 0)
        past_errors = tl.zeros((GROUP // 8, 8), tl.float32)
        for vector in range(GROUP // 8):
            column = at + vector * 8 + tl.arange(0, 8)
            weight, roots = tl.load(errors + column * rows), tl.sqrt_rn(tl.load(cost + column) / highest_cost)
            # fmt: off
            _value, _error, found, past_errors = round_vector(
                weight, weight, past_errors, feedback + column * columns + at, 1, vector, scale * GAIN, roots,
                entries, COUNT, WIDTH, EVEN, SLICES, GROUP // 8,
            )
            # fmt: on
            tl.debug_barrier()  # every thread has read the weights on entry
            tl.store(errors + column * rows, tl.load(weights + column * rows) - found * (scale * GAIN))
            tl.store(codes + column * rows, found.to(tl.int8))
        tl.debug_barrier()  # the next group reads these errors
