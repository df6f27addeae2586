"""The sweep and the scale search on a codebook. A program takes one row, and tries all entries at once.

Where an entry covers four of a vector's eight columns, it is padded with zeros in the other four.
"""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from tightgrid.grids.codebooks import VECTOR, Codebook
from tightgrid.kernels.batches import as_batch, written_by_kernel
from tightgrid.kernels.gpu import padded_columns
from tightgrid.kernels.gpu.launch import launched
from tightgrid.kernels.vectors import SLICES, cost_roots

_CANDIDATES = 8


def codebook_arguments(book: Codebook, like: Tensor) -> dict[str, Any]:
    shape = {"COUNT": 2**book.index_bits, "WIDTH": book.width, "EVEN": book.even, "GAIN": book.gain}
    return {"entries": book.entries(like), **shape, "num_warps": 8}


def round_vectors(
    values: Tensor, errors: Tensor, feedback: Tensor, scales: Tensor, cost: Tensor, book: Codebook, codes: Tensor
) -> None:
    members, columns, rows = as_batch(values).shape
    read = feedback, *as_batch(feedback).stride(), scales.contiguous(), cost_roots(cost).contiguous()
    constants = {"SLICES": SLICES[book.width], "VECTORS": padded_columns(columns) // VECTOR}
    with written_by_kernel(values, errors, codes) as written:
        _round_vectors[rows, members](*written, *read, columns, rows, **codebook_arguments(book, values), **constants)


def vector_losses(weights: Tensor, scales: Tensor, cost: Tensor, book: Codebook) -> Tensor:
    losses, (rows, candidates) = scales.new_empty(scales.shape), scales.shape
    read, constants = [each.contiguous() for each in (weights, scales, cost)], codebook_arguments(book, weights)
    programs = rows, triton.cdiv(candidates, _CANDIDATES)
    sizes = weights.shape[1], candidates, rows // len(as_batch(cost, 1))
    _vector_losses[programs](*read, losses, *sizes, CANDIDATES=_CANDIDATES, **constants)
    return losses


@triton.jit
def _is_odd(steps: tl.tensor, EVEN: tl.constexpr) -> tl.tensor:
    """Whether the codebook needs an even number of minus signs and `steps` has an odd number."""
    return tl.sum((steps < 0).to(tl.int32), 0) % 2 * EVEN == 1


@triton.jit
def _terms(
    steps: tl.tensor,
    cost: tl.tensor,
    flips: tl.tensor,
    part: tl.constexpr,
    entries: tl.tensor,
    COUNT: tl.constexpr,
    WIDTH: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """Each entry's Σ cost·entry² and Σ cost·steps·code, [COUNT] each. With `flips`, its cheapest sign is flipped."""
    j = tl.arange(0, 8)[None, :]
    in_part = j // WIDTH == part
    entry = tl.load(entries + tl.arange(0, COUNT)[:, None] * WIDTH + j % WIDTH, in_part, 0.0)
    products = (tl.abs(steps) * cost)[None, :] * entry
    cheapest = tl.min(tl.where(in_part, products, float("inf")), 1)
    return tl.sum(cost[None, :] * entry * entry, 1), tl.sum(products, 1) - tl.where(flips, 2 * cheapest, 0.0)


@triton.jit
def _nearest(
    steps: tl.tensor,
    root: tl.tensor,
    entries: tl.tensor,
    COUNT: tl.constexpr,
    WIDTH: tl.constexpr,
    EVEN: tl.constexpr,
    SLICES: tl.constexpr,
) -> tl.tensor:
    """The eight codes with the least ‖root·(steps - codes)‖, among each slice's best entry under the diagonal."""
    PARTS: tl.constexpr = 8 // WIDTH
    TRIED: tl.constexpr = SLICES if PARTS == 1 else SLICES * SLICES
    j, tried, slices = tl.arange(0, 8)[None, :], tl.arange(0, TRIED), tl.arange(0, SLICES)
    cost, odd = tl.sum(root * root, 0), _is_odd(steps, EVEN)
    found, least = tl.zeros((8,), tl.float32), tl.full((), float("inf"), tl.float32)
    for flipped_part in tl.static_range(PARTS if EVEN else 1):
        indices = tl.zeros((TRIED, 8), tl.int32)
        for part in tl.static_range(PARTS):
            norms, products = _terms(steps, cost, odd & (part == flipped_part), part, entries, COUNT, WIDTH)
            best = tl.argmin(tl.reshape(norms - 2 * products, (SLICES, COUNT // SLICES)), 1) + slices * (
                COUNT // SLICES
            )
            own = tried % SLICES if part == PARTS - 1 else tried // SLICES
            index = tl.sum(tl.where(own[:, None] == slices[None, :], best[None, :], 0), 1)
            indices = tl.where(j // WIDTH == part, index[:, None], indices)
        sizes = tl.load(entries + indices * WIDTH + j % WIDTH)
        cheapest = tl.argmin(
            tl.where(j // WIDTH == flipped_part, sizes * (tl.abs(steps) * cost)[None, :], float("inf")), 1
        )
        codes = tl.where((steps < 0)[None, :] != (odd & (j == cheapest[:, None])), -sizes, sizes)
        residual = tl.sum(root[None, :, :] * (steps[None, :] - codes)[:, None, :], 2)
        losses = tl.sum(residual * residual, 1)
        chosen, loss = tl.sum(tl.where(tried[:, None] == tl.argmin(losses, 0), codes, 0.0), 0), tl.min(losses, 0)
        found, least = tl.where((flipped_part == 0) | (loss < least), chosen, found), tl.minimum(least, loss)
    return found


@triton.jit
def round_vector(
    value: tl.tensor,
    weight: tl.tensor,
    past_errors: tl.tensor,
    shares: tl.tensor,
    column_stride: tl.tensor,
    at: tl.tensor,
    scale: tl.tensor,
    roots: tl.tensor,
    entries: tl.tensor,
    COUNT: tl.constexpr,
    WIDTH: tl.constexpr,
    EVEN: tl.constexpr,
    SLICES: tl.constexpr,
    VECTORS: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """Round a row's vector number `at`. `shares` points to its eight rows of the feedback.

    Returns what was rounded, the errors, the codes, and `past_errors` [VECTORS, 8] with those errors put in.
    """
    j, vector = tl.arange(0, 8), tl.arange(0, VECTORS)
    earlier = (vector[:, None] * 8 + j[None, :])[None, :, :]
    carried = tl.load(shares[:, None, None] + earlier * column_stride, earlier < at * 8, 0.0) * past_errors[None, :, :]
    value += tl.sum(tl.sum(carried, 2), 1)
    inside = tl.load(shares[:, None] + (at * 8 + j[None, :]) * column_stride, j[None, :] < j[:, None], 0.0)
    known = value + tl.sum(inside * weight[None, :], 1)
    target = known
    for _ in tl.static_range(7):  # each round settles one more row of the triangular system
        target = known - tl.sum(inside * target[None, :], 1)
    root = tl.where(j[:, None] == j[None, :], 1.0, inside) * roots[:, None]
    found = _nearest(target / scale, root, entries, COUNT, WIDTH, EVEN, SLICES)
    error = weight - found * scale
    past_errors = tl.where(vector[:, None] == at, error[None, :], past_errors)
    return value + tl.sum(inside * error[None, :], 1), error, found, past_errors


@launched
def _round_vectors(
    values: tl.tensor,
    errors: tl.tensor,
    codes: tl.tensor,
    feedback: tl.tensor,
    member_stride: tl.tensor,
    row_stride: tl.tensor,
    column_stride: tl.tensor,
    scales: tl.tensor,
    roots: tl.tensor,
    columns: tl.tensor,
    rows: tl.tensor,
    entries: tl.tensor,
    COUNT: tl.constexpr,
    WIDTH: tl.constexpr,
    EVEN: tl.constexpr,
    GAIN: tl.constexpr,
    SLICES: tl.constexpr,
    VECTORS: tl.constexpr,
) -> None:
    row, member = tl.program_id(0), tl.program_id(1).to(tl.int64)
    past_errors = tl.zeros((VECTORS, 8), tl.float32)
    feedback += member * member_stride
    scales += member * (columns // 8) * rows
    roots += member * columns
    for at in range(columns // 8):
        column = at * 8 + tl.arange(0, 8)
        here, scale = (member * columns + column) * rows + row, tl.load(scales + at * rows + row) * GAIN
        # fmt: off
        value, error, found, past_errors = round_vector(
            tl.load(values + here), tl.load(errors + here), past_errors, feedback + column * row_stride, column_stride,
            at, scale, tl.load(roots + column), entries, COUNT, WIDTH, EVEN, SLICES, VECTORS,
        )
        # fmt: on
        tl.debug_barrier()  # several threads read each number, and one of them now overwrites it
        tl.store(values + here, value)
        tl.store(errors + here, error)
        tl.store(codes + here, found.to(tl.int8))


@triton.jit
def group_losses(
    weights: tl.tensor,
    column_stride: tl.tensor,
    costs: tl.tensor,
    columns: tl.tensor,
    scales: tl.tensor,
    entries: tl.tensor,
    COUNT: tl.constexpr,
    WIDTH: tl.constexpr,
    EVEN: tl.constexpr,
) -> tl.tensor:
    """The loss of the row that `weights` points to, at each of `scales`, which include the codebook's gain."""
    PARTS: tl.constexpr = 8 // WIDTH
    scale, total = scales[:, None], tl.zeros_like(scales)
    for at in range(columns // 8):
        column = at * 8 + tl.arange(0, 8)
        weight, cost = tl.load(weights + column * column_stride), tl.load(costs + column)
        odd, least = _is_odd(weight, EVEN), tl.zeros_like(scales) + float("inf")
        for flipped_part in tl.static_range(PARTS if EVEN else 1):
            loss = tl.zeros_like(scales) + tl.sum(cost * weight * weight, 0)
            for part in tl.static_range(PARTS):
                norms, products = _terms(weight, cost, odd & (part == flipped_part), part, entries, COUNT, WIDTH)
                loss += tl.min(scale * (scale * norms[None, :] - 2 * products[None, :]), 1)
            least = tl.minimum(least, loss)
        total += least
    return total


@launched
def _vector_losses(
    weights: tl.tensor,
    scales: tl.tensor,
    costs: tl.tensor,
    losses: tl.tensor,
    columns: tl.tensor,
    candidates: tl.tensor,
    member_rows: tl.tensor,
    entries: tl.tensor,
    COUNT: tl.constexpr,
    WIDTH: tl.constexpr,
    EVEN: tl.constexpr,
    GAIN: tl.constexpr,
    CANDIDATES: tl.constexpr,
) -> None:
    row, candidate = tl.program_id(0).to(tl.int64), tl.program_id(1) * CANDIDATES + tl.arange(0, CANDIDATES)
    here, inside = row * candidates + candidate, candidate < candidates
    scale, costs = tl.load(scales + here, inside, 0.0) * GAIN, costs + row // member_rows * columns
    total = group_losses(weights + row * columns, 1, costs, columns, scale, entries, COUNT, WIDTH, EVEN)
    tl.store(losses + here, total, inside)
