"""Levels that are short vectors: entries of a codebook of magnitudes, with a sign for each weight."""

from __future__ import annotations

import pkgutil
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

from tightgrid.errors import TightgridError

if TYPE_CHECKING:
    import torch
    from torch import Tensor

VECTOR = 8  # This many adjacent columns are rounded together.
_LEAST_SCALE = 0.85  # A group with an outlier needs this share of the scale that would clip nothing.


@dataclass(frozen=True)
class Codebook:
    """A weight's code is its own signed magnitude, so codes are read like integers. Only some vectors of them exist."""

    source: str  # One of the gguf package's types, as "module:name". Its entries are read on first use.
    width: int  # The weights in one entry. A vector consists of one entry or two.
    index_bits: int
    even: bool  # Every vector has an even number of minus signs, so its last sign is not stored.
    gain: float = 1  # The level that a code of 1 stands for.

    @property
    def parts(self) -> int:
        return VECTOR // self.width

    @property
    def sign_bits(self) -> int:
        return VECTOR - 1 if self.even else VECTOR

    @property
    def vector_bits(self) -> int:
        return self.parts * self.index_bits + self.sign_bits

    @property
    def bits(self) -> int:
        return round(self.vector_bits / VECTOR)

    @property
    def high(self) -> float:
        return float(_magnitudes(self.source).max()) * self.gain

    @property
    def low(self) -> float:
        return -self.high

    @property
    def usual_factors(self) -> tuple[float, float]:
        """The RMS of the levels, and the least scale for a group whose largest weight is 1."""
        return float((_magnitudes(self.source) ** 2).mean()) ** 0.5 * self.gain, _LEAST_SCALE / self.high

    def usual_scale(self, weights: Tensor, dim: int) -> Tensor:
        """A good scale for each group along `dim`: it gives the levels the weights' spread, unless that clips."""
        (spread, least), sizes = self.usual_factors, weights.abs()
        return (sizes.square().mean(dim).sqrt_() / spread).maximum(sizes.amax(dim) * least)

    def entries(self, like: Tensor) -> Tensor:
        """[entries, width], as codes."""
        return _entries(self.source, like.dtype, like.device)

    def values(self, codes: Tensor) -> Tensor:
        return codes * self.gain

    def flips(self, weights: Tensor) -> list[Tensor]:
        """The ways to give each vector of `weights` [rows, columns] an even number of minus signs.

        Each is bool [rows, places], with a place for each entry, and is set where the entry has one sign flipped.
        """
        import torch

        odd = ((weights < 0).unflatten(1, (-1, VECTOR)).sum(2) % 2 == 1) & self.even
        parts = torch.arange(self.parts, device=weights.device)
        return [(odd[:, :, None] & (parts == part)).flatten(1) for part in range(self.parts if self.even else 1)]

    def distances(self, sizes: Tensor, flips: Tensor, scales: Tensor, cost: Tensor) -> Tensor:
        """Σ cost·(sizes - scale·entry)², [rows, places, candidates, entries], with the cheapest sign wrong at `flips`.

        sizes is [rows, places, width], scales [rows, candidates] and cost [places, width].
        """
        entries, weighted, scales = self.entries(sizes), sizes * cost, scales[:, None, :, None]
        products = weighted @ entries.T
        if self.even:
            products -= 2 * flips[:, :, None] * (weighted[:, :, None] * entries).amin(3)
        own, norms = (weighted * sizes).sum(2)[:, :, None, None], (cost @ entries.square().T)[:, None]
        return own + scales * (scales * norms - 2 * products[:, :, None])

    def signed(self, indices: Tensor, weights: Tensor, flips: Tensor, cost: Tensor) -> Tensor:
        """The codes [rows, places, n, width] of indices [rows, places, n], for weights [rows, places, width]."""
        codes = self.entries(weights)[indices]
        if self.even:
            cheapest = (codes * (weights.abs() * cost)[:, :, None]).argmin(3, keepdim=True)
            codes.scatter_(3, cheapest, codes.gather(3, cheapest) * (1 - 2 * flips[:, :, None, None]))
        return codes.where(weights[:, :, None] >= 0, -codes)

    def nearest(self, steps: Tensor) -> Tensor:
        """The nearest codes. Vectors run along the last dimension."""
        import torch

        found, cost = [], steps.new_ones(self.parts, self.width)
        for vectors in (steps / self.gain).reshape(-1, VECTOR).split(2**11):
            weights, ones, tries = vectors.view(-1, *cost.shape), vectors.new_ones(len(vectors), 1), []
            for flips in self.flips(vectors):
                indices = self.distances(weights.abs(), flips, ones, cost).argmin(3)
                tries.append(self.signed(indices, weights, flips, cost).flatten(1))
            first, last = (codes.sub(vectors).square_().sum(1, keepdim=True) for codes in (tries[0], tries[-1]))
            found.append(tries[0].where(first <= last, tries[-1]))
        return torch.cat(found).view(steps.shape)

    def split(self, codes: Tensor) -> tuple[Tensor, Tensor]:
        """Splits codes [rows, columns] into indices [rows, vectors, parts] and the stored sign bits [rows, vectors]."""
        import torch

        known, order = _keys(self.entries(codes)).sort()
        keys = _keys(codes.abs().unflatten(1, (-1, self.parts, self.width)))
        minus = codes.unflatten(1, (-1, VECTOR)) < 0
        places = torch.searchsorted(known, keys).clamp_(max=len(known) - 1)
        if (known[places] != keys).any() or (self.even and (minus.sum(2) % 2).any()):
            raise TightgridError("The engine gave vectors that the type's codebook does not have.")
        shifts = torch.arange(self.sign_bits, device=codes.device)
        return order[places], (minus[:, :, : self.sign_bits] << shifts).sum(2)

    def numbers(self, codes: Tensor) -> Tensor:
        """Each vector as one number of `vector_bits`, [rows, vectors]: the indices in the low bits, then the signs."""
        indices, numbers = self.split(codes)
        for part in reversed(range(self.parts)):
            numbers = numbers << self.index_bits | indices[:, :, part]
        return numbers.int()

    def codes(self, numbers: Tensor) -> Tensor:
        """The inverse of `numbers`."""
        import torch

        entries, signs = _entries(self.source, torch.int8, numbers.device), _signs(self.even, numbers.device)
        indices = (numbers >> part * self.index_bits & len(entries) - 1 for part in range(self.parts))
        sizes = torch.cat([entries[each] for each in indices], 2)
        return sizes.mul_(signs[numbers >> self.parts * self.index_bits]).flatten(1)


def _keys(entries: Tensor) -> Tensor:
    """A distinct number for each of the entries [..., width], by which they can be looked up."""
    keys = entries[..., 0].long()
    for column in range(1, entries.shape[-1]):
        keys.mul_(128).add_(entries[..., column])
    return keys


@cache
def _magnitudes(source: str) -> Any:
    kind = pkgutil.resolve_name(source)
    kind.init_grid()
    return kind.grid.reshape(kind.grid_shape)


@cache
def _entries(source: str, dtype: torch.dtype, device: torch.device) -> Tensor:
    import torch

    with torch.inference_mode(False):
        return torch.tensor(_magnitudes(source)).to(device, dtype)


@cache
def _signs(even: bool, device: torch.device) -> Tensor:
    """The signs that each pattern of stored bits stands for: int8 [patterns, 8], of 1 and -1."""
    import torch

    patterns = list(range(2**VECTOR))
    if even:  # The last sign is the parity of the others.
        patterns = [bits | (bits.bit_count() % 2) << VECTOR - 1 for bits in range(2 ** (VECTOR - 1))]
    signs = [[1 - 2 * (bits >> column & 1) for column in range(VECTOR)] for bits in patterns]
    with torch.inference_mode(False):
        return torch.tensor(signs, dtype=torch.int8, device=device)
