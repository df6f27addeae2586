"""Rounding to a codebook: eight columns at once, under their own block of the Hessian's factor.

This is block LDLQ (Tseng et al. 2024, QuIP#). Every entry is first tried under the block's diagonal alone, where
magnitudes and signs can be searched separately. The codebook is cut into slices, and each slice's best entry is then
compared under the whole block.

`steps` are weights divided by their scale. An entry covers all eight columns, or one of two parts of four. Some
codebooks store only an even number of minus signs: where the weights have an odd number, the sign that costs least is
flipped.
"""

import numpy as np
import torch
from numba import prange
from numpy.typing import NDArray
from torch import Tensor

from tightgrid.grids.codebooks import VECTOR, Codebook
from tightgrid.kernels.batches import add_product, as_batch
from tightgrid.kernels.compiled import called, kernel
from tightgrid.kernels.dispatch import Operation
from tightgrid.kernels.gpu import GpuKernel, padded_columns

_INDEX_MASK = 1023  # these low bits of a loss are replaced by its entry's index, so that one integer minimum finds both
SLICES = {8: 8, 4: 2}  # by an entry's width. Four times as many slices would lower the loss by under 1%
_TILE = 16  # rows that a thread takes at a time


def round_vectors_reference(
    values: Tensor, errors: Tensor, feedback: Tensor, scales: Tensor, cost: Tensor, book: Codebook, codes: Tensor
) -> None:
    """`sweep.round_columns` for a codebook. Each vector has a scale, so `scales` is [..., columns / 8, rows]."""
    identity, roots = torch.eye(VECTOR, dtype=values.dtype, device=values.device), cost_roots(cost)[..., None]
    for start, scale in zip(range(0, values.shape[-2], VECTOR), (scales * book.gain).split(1, -2), strict=True):
        here = slice(start, start + VECTOR)
        value, error, inside = values[..., here, :], errors[..., here, :], feedback[..., here, here].tril(-1)
        add_product(value, feedback[..., here, :start], errors[..., :start, :])
        block, known = inside + identity, add_product(value.clone(), inside, error)
        target = torch.linalg.solve_triangular(block, known, upper=False, unitriangular=True)
        codes[..., here, :] = found = nearest_vectors(target.div_(scale).mT, block * roots[..., here, :], book).mT
        add_product(value, inside, error.addcmul_(found, scale, value=-1))


def cost_roots(cost: Tensor) -> Tensor:
    """The square root of each column's cost, as a fraction of the highest."""
    return (cost / cost.amax(-1, keepdim=True)).sqrt_()


def nearest_vectors(steps: Tensor, root: Tensor, book: Codebook) -> Tensor:
    """The codes near steps [..., rows, 8] with the least ‖root·(steps - codes)‖."""
    return NEAREST_VECTORS(steps, root, book)


def _nearest_vectors_cpu(steps: Tensor, root: Tensor, book: Codebook) -> Tensor:
    codes, roots = torch.empty(steps.shape), as_batch(root).float().contiguous()
    entries, rows = _codebook_arguments(book, roots.square().sum(1)), steps.float().contiguous().view(-1, VECTOR)
    _nearest(rows, roots, *entries, SLICES[book.width], codes.view(-1, VECTOR))
    return codes


def nearest_vectors_reference(steps: Tensor, root: Tensor, book: Codebook) -> Tensor:
    if root.ndim == 3:
        return torch.stack([nearest_vectors_reference(*member, book) for member in zip(steps, root, strict=True)])
    cost, slices = root.square().sum(0).view(-1, book.width), SLICES[book.width]
    weights, ones, tries = steps.reshape(len(steps), -1, book.width), steps.new_ones(len(steps), 1), []
    firsts = torch.arange(slices, device=steps.device) * (2**book.index_bits // slices)
    for flips in book.flips(steps):
        indices = book.distances(weights.abs(), flips, ones, cost)[:, :, 0].unflatten(2, (slices, -1)).argmin(3)
        codes, *second = book.signed(indices + firsts, weights, flips, cost).unbind(1)
        pairs = [codes.repeat_interleave(slices, 1), second[0].repeat(1, slices, 1)] if second else [codes]
        tries.append(torch.cat(pairs, 2))
    codes = torch.cat(tries, 1)
    best = ((steps[:, None] - codes) @ root.T).square_().sum(2).argmin(1)
    return codes.take_along_dim(best[:, None, None], 1)[:, 0]


def vector_losses(weights: Tensor, scales: Tensor, cost: Tensor, book: Codebook) -> Tensor:
    """The squared `search.rounding_losses` for a codebook."""
    return VECTOR_LOSSES(weights, scales, cost, book)


def _vector_losses_cpu(weights: Tensor, scales: Tensor, cost: Tensor, book: Codebook) -> Tensor:
    # The kernel works in fp32, so the size of the scales and of the costs is divided out first.
    unit, losses = scales[:, :1] * book.gain, torch.zeros(scales.shape)
    highest_cost = as_batch(cost, 1).amax(1, keepdim=True)
    steps, sizes = ((each / unit).float().contiguous() for each in (weights, scales * book.gain))
    _losses(steps, sizes, *_codebook_arguments(book, cost / highest_cost), losses)
    return (losses * unit.square()).view(len(highest_cost), -1).mul_(highest_cost).view(scales.shape)


def vector_losses_reference(weights: Tensor, scales: Tensor, cost: Tensor, book: Codebook) -> Tensor:
    if cost.ndim == 2:
        members = zip(weights.chunk(len(cost)), scales.chunk(len(cost)), cost, strict=True)
        return torch.cat([vector_losses_reference(*member, book) for member in members])
    at_once, part_costs, losses = max(1, 2**16 // len(cost)), cost.view(-1, book.width), []
    for rows, row_scales in zip(weights.split(at_once), (scales * book.gain).split(at_once), strict=True):
        sizes = rows.abs().unflatten(1, part_costs.shape)
        by_flipped_part = torch.stack(
            [book.distances(sizes, flips, row_scales, part_costs).amin(3) for flips in book.flips(rows)]
        )
        losses.append(by_flipped_part.unflatten(2, (-1, book.parts)).sum(3).amin(0).sum(1))
    return torch.cat(losses)


NEAREST_VECTORS = Operation(nearest_vectors_reference, cpu=_nearest_vectors_cpu)
ROUND_VECTORS = Operation(  # on a CPU the reference is fast, since it spends its time in `nearest_vectors`
    round_vectors_reference,
    gpu=GpuKernel(
        "vectors",
        "round_vectors",
        lambda values, errors, feedback, scales, cost, book, codes: (book, padded_columns(values.shape[-2])),
    ),
)
VECTOR_LOSSES = Operation(
    vector_losses_reference,
    cpu=_vector_losses_cpu,
    gpu=GpuKernel("vectors", "vector_losses", lambda weights, scales, cost, book: (book,)),
)


def _codebook_arguments(book: Codebook, cost: Tensor) -> tuple[Tensor, Tensor, Tensor, bool]:
    """The cost [members, columns], the entries [width, n], their Σ cost·entry² [members, parts, n], and `even`."""
    entries = book.entries(cost := cost.float().contiguous()).T.contiguous()
    return cost, entries, cost.view(len(cost), -1, book.width) @ entries.square(), book.even


@called
def _is_odd(steps: NDArray) -> bool:
    odd = False
    for step in steps:
        odd ^= step < 0
    return odd


@called
def _products(steps: NDArray, cost: NDArray, entries: NDArray, flips: bool, scratch: NDArray) -> np.float32:
    """Fill scratch[0] with each entry's Σ cost·steps·code, and return Σ cost·steps².

    With `flips`, each entry's cheapest sign is flipped.
    """
    products, least, weight_norm = scratch[0], scratch[1], np.float32(0)
    for k in range(len(products)):
        products[k], least[k] = 0, np.inf
    for j in range(0, len(steps), 4):
        z0, z1, z2, z3 = abs(steps[j]), abs(steps[j + 1]), abs(steps[j + 2]), abs(steps[j + 3])
        u0, u1, u2, u3 = cost[j] * z0, cost[j + 1] * z1, cost[j + 2] * z2, cost[j + 3] * z3
        e0, e1, e2, e3 = entries[j], entries[j + 1], entries[j + 2], entries[j + 3]
        weight_norm += u0 * z0 + u1 * z1 + u2 * z2 + u3 * z3
        for k in range(len(products)):
            products[k] += u0 * e0[k] + u1 * e1[k] + u2 * e2[k] + u3 * e3[k]
        if flips:
            for k in range(len(products)):
                least[k] = min(least[k], min(min(u0 * e0[k], u1 * e1[k]), min(u2 * e2[k], u3 * e3[k])))
    if flips:
        for k in range(len(products)):
            products[k] -= least[k] + least[k]
    return weight_norm


@called
def _least_loss(weight_norm: np.float32, scale: np.float32, norms: NDArray, products: NDArray) -> np.int32:
    """The least loss of any entry as the bits of an fp32, with that entry's index in the low bits."""
    square, twice, best = scale * scale, scale + scale, np.int32(2**31 - 1)
    for k in range(len(norms)):
        loss = np.float32(weight_norm + square * norms[k] - twice * products[k])
        best = min(best, np.int32(loss.view(np.int32) & np.int32(~_INDEX_MASK) | np.int32(k)))
    return best


@kernel
def _losses(
    steps: NDArray, scales: NDArray, costs: NDArray, entries: NDArray, all_norms: NDArray, even: bool, losses: NDArray
) -> None:
    (width, count), rows = entries.shape, len(steps)
    for tile in prange((rows + _TILE - 1) // _TILE):
        scratch, by_flipped_part = np.empty((2, count), np.float32), np.empty((2, scales.shape[1]), np.float32)
        for r in range(_TILE * tile, min(_TILE * (tile + 1), rows)):
            member = r * len(costs) // rows
            cost, norms = costs[member], all_norms[member]
            for start in range(0, steps.shape[1], VECTOR):
                odd = even and _is_odd(steps[r, start : start + VECTOR])
                tried = VECTOR // width if odd else 1
                for flipped_part in range(tried):
                    for s in range(scales.shape[1]):
                        by_flipped_part[flipped_part, s] = 0
                    for j in range(start, start + VECTOR, width):
                        flips = odd and j == start + flipped_part * width
                        weight_norm = _products(steps[r, j : j + width], cost[j : j + width], entries, flips, scratch)
                        for s in range(scales.shape[1]):
                            key = _least_loss(weight_norm, scales[r, s], norms[j // width], scratch[0])
                            by_flipped_part[flipped_part, s] += np.int32(key).view(np.float32)
                for s in range(scales.shape[1]):
                    losses[r, s] += min(by_flipped_part[0, s], by_flipped_part[tried - 1, s])


@called
def _apply_signs(steps: NDArray, cost: NDArray, entries: NDArray, index: int, flips: bool, codes: NDArray) -> None:
    """Fill `codes` with one entry under the signs of `steps`. With `flips`, the cheapest sign is flipped."""
    cheapest = 0
    for j in range(len(steps)):
        codes[j] = -entries[j, index] if steps[j] < 0 else entries[j, index]
        if cost[j] * steps[j] * codes[j] < cost[cheapest] * steps[cheapest] * codes[cheapest]:
            cheapest = j
    if flips:
        codes[cheapest] = -codes[cheapest]


@called
def _keep_best(steps: NDArray, root: NDArray, found: NDArray, best: float, codes: NDArray) -> float:
    """Try each combination of the parts in `found` [parts, slices, width], and return the least loss so far.

    A combination whose loss is below `best` is written to `codes`. `best` starts as NaN.
    """
    parts, slices, width = found.shape
    for pair in range(slices**parts):
        first, second, loss = found[0, pair % slices], found[-1, pair // slices], 0.0
        for i in range(VECTOR):
            residual = 0.0
            for j in range(i + 1):
                residual += root[i, j] * (steps[j] - (first[j] if j < width else second[j - width]))
            loss += residual * residual
        if not loss >= best:
            best = loss
            for j in range(VECTOR):
                codes[j] = first[j] if j < width else second[j - width]
    return best


@kernel
def _nearest(
    steps: NDArray,
    roots: NDArray,
    costs: NDArray,
    entries: NDArray,
    all_norms: NDArray,
    even: bool,
    slices: int,
    codes: NDArray,
) -> None:
    (width, count), rows = entries.shape, len(steps)
    parts, length = VECTOR // width, count // slices
    for tile in prange((rows + _TILE - 1) // _TILE):
        scratch, found = np.empty((2, count), np.float32), np.empty((parts, slices, width), np.float32)
        for r in range(_TILE * tile, min(_TILE * (tile + 1), rows)):
            member = r * len(costs) // rows
            root, cost, norms = roots[member], costs[member], all_norms[member]
            odd, best = even and _is_odd(steps[r]), np.nan
            for flipped_part in range(parts if odd else 1):
                for part in range(parts):
                    here, flips = slice(part * width, (part + 1) * width), odd and part == flipped_part
                    weight_norm = _products(steps[r, here], cost[here], entries, flips, scratch)
                    for each in range(slices):
                        some = slice(each * length, (each + 1) * length)
                        least = _least_loss(weight_norm, np.float32(1), norms[part, some], scratch[0, some])
                        index = some.start + (least & _INDEX_MASK)
                        _apply_signs(steps[r, here], cost[here], entries, index, flips, found[part, each])
                best = _keep_best(steps[r], root, found, best, codes[r])
