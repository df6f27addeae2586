"""Rounding to a codebook: eight columns at once, under their own block of the Hessian's factor.

This is block LDLQ (Tseng et al. 2024, QuIP#). Every entry is tried under the block's diagonal, where magnitudes can be
searched apart from signs, and the best of each slice of the codebook is then judged under the whole block.
"""

import numpy as np
import torch
from numba import prange
from numpy.typing import NDArray
from torch import Tensor

from tightgrid.grids.codebooks import VECTOR, Codebook
from tightgrid.kernels.compiled import called, kernel
from tightgrid.kernels.gpu import Kernel

_INDEX = 1023  # the last bits of a loss, which hold its entry's index instead: one integer minimum then finds both
SLICES = {8: 8, 4: 2}  # by an entry's width. Four times as many take under 1% more off the loss
_TILE = 16  # rows


def round_vectors(
    values: Tensor, errors: Tensor, feedback: Tensor, scales: Tensor, cost: Tensor, book: Codebook, codes: Tensor
) -> None:
    """As `round_columns`, with a scale for each vector: scales is [columns / 8, rows]."""
    identity, roots = torch.eye(VECTOR, dtype=values.dtype, device=values.device), (cost / cost.max()).sqrt_()[:, None]
    for start, scale in zip(range(0, len(values), VECTOR), scales * book.gain, strict=True):
        here = slice(start, start + VECTOR)
        value, error, inside = values[here], errors[here], feedback[here, here].tril(-1)
        value.addmm_(feedback[here, :start], errors[:start])
        block = inside + identity
        aim = torch.linalg.solve_triangular(block, value.addmm(inside, error), upper=False, unitriangular=True)
        codes[here] = found = nearest_vectors(aim.div_(scale).T, block * roots[here], book).T
        value.addmm_(inside, error.addcmul_(found, scale, value=-1))


def nearest_vectors(steps: Tensor, root: Tensor, book: Codebook) -> Tensor:
    """The codes near steps [rows, 8] with the least ‖root·(steps - codes)‖."""
    if not steps.is_cpu:
        return nearest_vectors_torch(steps, root, book)
    codes, root = torch.empty(steps.shape), root.float().contiguous()
    _nearest(steps.float().contiguous(), root, *_priced(book, root.square().sum(0)), SLICES[book.width], codes)
    return codes


def nearest_vectors_torch(steps: Tensor, root: Tensor, book: Codebook) -> Tensor:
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
    """Σ_j cost[j]·error[j]²: weights [rows, columns], scales [rows, candidates]."""
    if not weights.is_cpu:
        return VECTOR_LOSSES.on(weights, book)(weights, scales, cost, book)
    unit, dearest, losses = scales[:, :1] * book.gain, cost.max(), torch.zeros(scales.shape)  # fp32 holds the rest
    steps, sizes = ((each / unit).float().contiguous() for each in (weights, scales * book.gain))
    _losses(steps, sizes, *_priced(book, cost / dearest), losses)
    return losses * unit.square() * dearest


def vector_losses_torch(weights: Tensor, scales: Tensor, cost: Tensor, book: Codebook) -> Tensor:
    together, prices, losses = max(1, 2**16 // len(cost)), cost.view(-1, book.width), []
    for some, own in zip(weights.split(together), (scales * book.gain).split(together), strict=True):
        sizes = some.abs().unflatten(1, prices.shape)
        ways = torch.stack([book.distances(sizes, flips, own, prices).amin(3) for flips in book.flips(some)])
        losses.append(ways.unflatten(2, (-1, book.parts)).sum(3).amin(0).sum(1))
    return torch.cat(losses)


ROUND_VECTORS = Kernel("vectors:round_vectors", round_vectors, "vectors")
VECTOR_LOSSES = Kernel("vectors:vector_losses", vector_losses_torch, "vector_losses")


def _priced(book: Codebook, cost: Tensor) -> tuple[Tensor, Tensor, Tensor, bool]:
    """The columns' cost, the entries [width, n], each one's Σ cost·entry² at each place, and the rule on signs."""
    entries = book.entries(cost := cost.float().contiguous()).T.contiguous()
    return cost, entries, cost.view(-1, book.width) @ entries.square(), book.even


@called
def _is_odd(steps: NDArray) -> bool:
    odd = False
    for step in steps:
        odd ^= step < 0
    return odd


@called
def _products(steps: NDArray, cost: NDArray, entries: NDArray, flips: bool, room: NDArray) -> np.float32:
    """Fills room[0] with each entry's Σ cost·steps·code, its cheapest sign wrong if it `flips`. Gives Σ cost·steps²."""
    products, least, own = room[0], room[1], np.float32(0)
    for k in range(len(products)):
        products[k], least[k] = 0, np.inf
    for j in range(0, len(steps), 4):
        z0, z1, z2, z3 = abs(steps[j]), abs(steps[j + 1]), abs(steps[j + 2]), abs(steps[j + 3])
        u0, u1, u2, u3 = cost[j] * z0, cost[j + 1] * z1, cost[j + 2] * z2, cost[j + 3] * z3
        e0, e1, e2, e3 = entries[j], entries[j + 1], entries[j + 2], entries[j + 3]
        own += u0 * z0 + u1 * z1 + u2 * z2 + u3 * z3
        for k in range(len(products)):
            products[k] += u0 * e0[k] + u1 * e1[k] + u2 * e2[k] + u3 * e3[k]
        for k in range(len(products) * flips):
            least[k] = min(least[k], min(min(u0 * e0[k], u1 * e1[k]), min(u2 * e2[k], u3 * e3[k])))
    for k in range(len(products) * flips):
        products[k] -= least[k] + least[k]
    return own


@called
def _least(own: np.float32, scale: np.float32, norms: NDArray, products: NDArray) -> np.int32:
    """The bits of the least loss, the last of which are its index."""
    square, twice, best = scale * scale, scale + scale, np.int32(2**31 - 1)
    for k in range(len(norms)):
        loss = np.float32(own + square * norms[k] - twice * products[k])
        best = min(best, np.int32(loss.view(np.int32) & np.int32(~_INDEX) | np.int32(k)))
    return best


@kernel
def _losses(
    steps: NDArray, scales: NDArray, cost: NDArray, entries: NDArray, norms: NDArray, even: bool, losses: NDArray
) -> None:
    (width, count), rows = entries.shape, len(steps)
    for tile in prange((rows + _TILE - 1) // _TILE):
        room, ways = np.empty((2, count), np.float32), np.empty((2, scales.shape[1]), np.float32)
        for r in range(_TILE * tile, min(_TILE * (tile + 1), rows)):
            for start in range(0, steps.shape[1], VECTOR):
                odd = even and _is_odd(steps[r, start : start + VECTOR])
                tried = VECTOR // width if odd else 1
                for way in range(tried):
                    for s in range(scales.shape[1]):
                        ways[way, s] = 0
                    for j in range(start, start + VECTOR, width):
                        flips = odd and j == start + way * width
                        own = _products(steps[r, j : j + width], cost[j : j + width], entries, flips, room)
                        for s in range(scales.shape[1]):
                            key = _least(own, scales[r, s], norms[j // width], room[0])
                            ways[way, s] += np.int32(key).view(np.float32)
                for s in range(scales.shape[1]):
                    losses[r, s] += min(ways[0, s], ways[tried - 1, s])


@called
def _sign(steps: NDArray, cost: NDArray, entries: NDArray, index: int, flips: bool, codes: NDArray) -> None:
    cheapest = 0
    for j in range(len(steps)):
        codes[j] = -entries[j, index] if steps[j] < 0 else entries[j, index]
        if cost[j] * steps[j] * codes[j] < cost[cheapest] * steps[cheapest] * codes[cheapest]:
            cheapest = j
    if flips:
        codes[cheapest] = -codes[cheapest]


@called
def _judge(steps: NDArray, root: NDArray, found: NDArray, best: float, codes: NDArray) -> float:
    """Of found [parts, slices, width], puts the parts that make the nearest vector in `codes`, if it beats `best`."""
    parts, slices, width = found.shape
    for pair in range(slices**parts):
        first, second, loss = found[0, pair % slices], found[-1, pair // slices], 0.0
        for i in range(VECTOR):
            left = 0.0
            for j in range(i + 1):
                left += root[i, j] * (steps[j] - (first[j] if j < width else second[j - width]))
            loss += left * left
        if not loss >= best:
            best = loss
            for j in range(VECTOR):
                codes[j] = first[j] if j < width else second[j - width]
    return best


@kernel
def _nearest(
    steps: NDArray,
    root: NDArray,
    cost: NDArray,
    entries: NDArray,
    norms: NDArray,
    even: bool,
    slices: int,
    codes: NDArray,
) -> None:
    (width, count), rows = entries.shape, len(steps)
    parts, length = VECTOR // width, count // slices
    for tile in prange((rows + _TILE - 1) // _TILE):
        room, found = np.empty((2, count), np.float32), np.empty((parts, slices, width), np.float32)
        for r in range(_TILE * tile, min(_TILE * (tile + 1), rows)):
            odd, best = even and _is_odd(steps[r]), np.nan
            for way in range(parts if odd else 1):
                for part in range(parts):
                    here, flips = slice(part * width, (part + 1) * width), odd and part == way
                    own = _products(steps[r, here], cost[here], entries, flips, room)
                    for each in range(slices):
                        some = slice(each * length, (each + 1) * length)
                        index = some.start + (_least(own, np.float32(1), norms[part, some], room[0, some]) & _INDEX)
                        _sign(steps[r, here], cost[here], entries, index, flips, found[part, each])
                best = _judge(steps[r], root, found, best, codes[r])
