"""Proxy-static's whole search in one step: lay out a group's candidates, find their losses and keep the best.

The results are those of the solver's rule. The candidates follow from the grid and from `moves` [n], which are:

    on a grid with offsets    trims, as fractions of the group's range. Each pair of them, one for each end, is tried
    with a scale of one byte  what to add to the byte of the min-max scale
    on a codebook             factors of its usual scale
    otherwise                 factors of the min-max scale. On a full grid each result is also tried negated
"""

import numpy as np
import torch
from numba import prange
from numpy.typing import NDArray
from torch import Tensor

from tightgrid.grids import Grid
from tightgrid.grids.codebooks import Codebook
from tightgrid.grids.grid import peak_of
from tightgrid.grids.levels import Integers
from tightgrid.grids.scales import Byte, Nested
from tightgrid.kernels.batches import as_batch
from tightgrid.kernels.compiled import edges_and_entries, has_scalar_kernels, inlined, kernel
from tightgrid.kernels.dispatch import Operation
from tightgrid.kernels.search import fill_shifted_losses, shifted_losses_reference
from tightgrid.kernels.vectors import vector_losses_reference

_TILE = 64  # rows that a thread takes at a time
_LANES = 16  # candidates are tried in multiples of this, since what a vector loop leaves over is slow


def best_scales(weights: Tensor, cost: Tensor, moves: Tensor, grid: Grid) -> tuple[Tensor, Tensor | None]:
    """Each row's scale, and its offset or None. `weights` and `cost` are as in `search.rounding_losses`."""
    return BEST_SCALES(weights, cost, moves, grid)


def best_scales_reference(weights: Tensor, cost: Tensor, moves: Tensor, grid: Grid) -> tuple[Tensor, Tensor | None]:
    offsets = None
    if grid.offset is not None:
        bottoms, tops = _trimmed_ends(weights, moves, grid)
        offsets = bottoms.repeat_interleave(len(moves), 1)
        scales = grid.scale.nearest((tops.repeat(1, len(moves)) - offsets).clamp_(min=0) / grid.high)
    elif isinstance(grid.scale, Byte):
        scales = grid.scale.at(grid.scale.places(grid.minmax_scales(weights)).round_()[:, None] + moves)
    elif isinstance(grid.levels, Codebook):
        scales = grid.scale.nearest(grid.levels.usual_scale(weights, 1)[:, None] * moves)
    else:
        scales = grid.scale.nearest(grid.minmax_scales(weights)[:, None] * moves)
        scales = torch.cat([scales, -scales], 1) if grid.full else scales
    if isinstance(grid.levels, Codebook):
        losses = vector_losses_reference(weights, scales, cost, grid.levels)
    else:
        losses = shifted_losses_reference(weights, scales, 0 * scales if offsets is None else offsets, cost, grid)
    best = losses.argmin(1, keepdim=True)
    scale = grid.scale.nearest(scales.gather(1, best)[:, 0])
    scale = scale if grid.name else scale.where(peak_of(weights, 1) != 0, 1)
    return scale, None if offsets is None else offsets.gather(1, best)[:, 0]


def _trimmed_ends(weights: Tensor, trims: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    """The offsets to try, and the values to try for the highest level. Both are [rows, trims]."""
    assert grid.offset is not None
    lowest, highest = weights.amin(1, keepdim=True), weights.amax(1, keepdim=True)
    trims = trims * (highest - lowest)
    return grid.offset.nearest(lowest + trims), highest - trims


def has_cpu_search(grid: Grid) -> bool:
    """Whether this is a type whose scales are whole multiples of a unit, as those of llama.cpp's K-quants are."""
    return bool(grid.name) and isinstance(grid.scale, Nested) and grid.scale.stride == 1 and has_scalar_kernels(grid)


def _best_scales_cpu(weights: Tensor, cost: Tensor, moves: Tensor, grid: Grid) -> tuple[Tensor, Tensor | None]:
    form, scales = grid.scale, weights.new_empty(len(weights))
    assert isinstance(form, Nested) and form.unit is not None
    group = weights.contiguous(), as_batch(cost, 1).contiguous(), form.unit.contiguous()
    bounds, levels = weights.new_tensor([form.low, form.high, form.least]), edges_and_entries(grid, weights)
    if grid.offset is not None:
        _best_ends(*group, bounds, *_trimmed_ends(weights, moves, grid), *levels, scales, offsets := scales.clone())
        return scales, offsets
    kind = grid.full, isinstance(grid.levels, Integers)
    _best_multiples(*group, bounds, grid.minmax_scales(weights), moves, *kind, *levels, scales)
    return form.nearest(scales), None  # the negative of the lowest multiple is above the highest


BEST_SCALES = Operation(
    best_scales_reference, cpu=_best_scales_cpu, cpu_accepts=lambda weights, cost, moves, grid: has_cpu_search(grid)
)


@inlined
def _multiple(scale: float, unit: float, bounds: NDArray) -> float:
    """The integer that `Nested.nearest` gives. `bounds` has the lowest, the highest, and what stands in for zero."""
    multiple = min(max(np.rint(scale / unit), bounds[0]), bounds[1])
    return multiple if multiple != 0 else bounds[2]


@inlined
def _squared_loss(row: NDArray, cost: NDArray, scale: float, low: float, high: float) -> float:
    """One row's loss at one scale, on the integers from `low` to `high`."""
    inverse, total = (high / high) / scale, high - high  # 1 and 0 in the weights' dtype
    for j in range(len(row)):
        steps = row[j] * inverse
        error = steps - min(max(np.rint(steps), low), high)
        total += cost[j] * error * error
    return total * scale * scale


@inlined
def _first_least(losses: NDArray, count: int) -> int:
    best, least = 0, losses[0]
    for c in range(1, count):
        if losses[c] < least:
            best, least = c, losses[c]
    return best


@kernel
def _best_multiples(
    weights: NDArray,
    costs: NDArray,
    units: NDArray,
    bounds: NDArray,
    minmax: NDArray,
    factors: NDArray,
    both_signs: bool,
    on_integers: bool,
    edges: tuple[float, ...],
    entries: tuple[float, ...],
    result: NDArray,
) -> None:
    """Many factors give the same multiple of the unit, which is tried only once."""
    rows, room = len(weights), 2 * len(factors) + _LANES
    for tile in prange((rows + _TILE - 1) // _TILE):
        scales, offsets = np.ones(room, weights.dtype), np.zeros(room, weights.dtype)
        multiples, inverses, losses = np.empty_like(factors), np.empty_like(scales), np.empty_like(scales)
        last_row = np.full(int(bounds[1] - bounds[0]) + 1, -1)  # in which each multiple was met
        for r in range(_TILE * tile, min(_TILE * (tile + 1), rows)):
            row, cost, unit, start, count = weights[r], costs[r * len(costs) // rows], units[r], minmax[r], 0
            for c in range(len(factors)):
                multiples[c] = _multiple(start * factors[c], unit, bounds)
            for c in range(len(factors)):
                place = max(0, min(int(multiples[c] - bounds[0]), len(last_row) - 1))  # inside, even for NaN
                scales[count] = multiples[c] * unit
                count += last_row[place] != r
                last_row[place] = r
            if both_signs:
                for c in range(count):
                    scales[count + c] = -scales[c]
                count *= 2
            if on_integers:
                for c in range(count):
                    losses[c] = _squared_loss(row, cost, scales[c], entries[0], entries[-1])
            else:
                padded = (count + _LANES - 1) // _LANES * _LANES
                fill_shifted_losses(row, cost, scales[:padded], offsets, edges, entries, inverses, losses)
            result[r] = scales[_first_least(losses, count)]


@kernel
def _best_ends(
    weights: NDArray,
    costs: NDArray,
    units: NDArray,
    bounds: NDArray,
    bottoms: NDArray,
    tops: NDArray,
    edges: tuple[float, ...],
    entries: tuple[float, ...],
    best_scale: NDArray,
    best_offset: NDArray,
) -> None:
    (rows, trims), high = tops.shape, entries[-1]
    room = (trims * trims + _LANES - 1) // _LANES * _LANES
    for tile in prange((rows + _TILE - 1) // _TILE):
        scales, offsets = np.ones(room, weights.dtype), np.zeros(room, weights.dtype)
        inverses, losses = np.empty_like(scales), np.empty_like(scales)
        for r in range(_TILE * tile, min(_TILE * (tile + 1), rows)):
            unit = units[r]
            for low in range(trims):
                for top in range(trims):
                    offsets[low * trims + top], scales[low * trims + top] = bottoms[r, low], tops[r, top]
            for c in range(room):
                scales[c] = _multiple(max(scales[c] - offsets[c], high - high) / high, unit, bounds) * unit
            cost = costs[r * len(costs) // rows]
            fill_shifted_losses(weights[r], cost, scales, offsets, edges, entries, inverses, losses)
            best = _first_least(losses, trims * trims)
            best_scale[r], best_offset[r] = scales[best], offsets[best]
