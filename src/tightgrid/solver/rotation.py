"""The paper's preprocessing: W → W·T·R and x → x·T⁻¹·R, which leaves the layer's output as it was.

R is random signs, then a Hadamard matrix. T is symmetric: the identity, a diagonal, or the Hessian's square root.
For llama.cpp, R has a Hadamard matrix for each block of adjacent columns, and T is the identity.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from tightgrid.kernels.batches import diagonal_of
from tightgrid.solver.hadamard import hadamard
from tightgrid.solver.hessian import STRIP


@dataclass(frozen=True)
class Rotation:
    signs: Tensor  # int8 [..., in], or [..., blocks, size] if there are several blocks
    whitener: Tensor | None = None  # T⁻¹: fp32 [..., in] if it is diagonal, else [..., in, in]

    def member(self, index: int) -> "Rotation":
        return Rotation(self.signs[index], None if self.whitener is None else self.whitener[index])

    def _whiten(self, x: Tensor) -> Tensor:
        if self.whitener is None:
            return x
        whitener = self.whitener.to(x.dtype)
        return x * _for_all_rows(whitener) if whitener.ndim == self.signs.ndim else x @ whitener

    def _signed(self, x: Tensor) -> Tensor:
        return x * _for_all_rows(self.signs if self.signs.shape[-1] == x.shape[-1] else self.signs.flatten(-2))

    def _mixed(self, x: Tensor, inverse: bool = False) -> Tensor:
        return hadamard(x.unflatten(-1, (-1, self.signs.shape[-1])), inverse).flatten(-2)

    def inputs(self, x: Tensor) -> Tensor:
        return self._mixed(self._signed(self._whiten(x)))

    def gram(self, gram: Tensor) -> Tensor:
        """What a product of inputs, such as H or D, becomes. It is turned a strip at a time, to save memory."""
        result = gram.new_empty(gram.shape)
        for source, target in ((gram, result), (result.mT, result.mT)):
            for rows, turned in zip(source.split(STRIP, -2), target.split(STRIP, -2), strict=True):
                turned.copy_(self.inputs(rows))
        return result

    def weights(self, weights: Tensor) -> Tensor:
        if self.whitener is not None and self.whitener.ndim == self.signs.ndim:
            weights = weights / _for_all_rows(self.whitener)
        elif self.whitener is not None:
            weights = torch.linalg.solve(self.whitener.to(weights.dtype), weights.mT).mT
        return self._mixed(self._signed(weights))

    def restore(self, weights: Tensor) -> Tensor:
        """The inverse of the method `weights`."""
        return self._whiten(self._signed(self._mixed(weights, inverse=True)))

    def tensors(self) -> dict[str, Tensor]:
        return {"signs": self.signs} | ({} if self.whitener is None else {"whitener": self.whitener})


def _for_all_rows(vector: Tensor) -> Tensor:
    """A vector [..., in], shaped to multiply the rows of [..., rows, in]."""
    return vector if vector.ndim == 1 else vector[:, None]


def random_signs(count: int, seed: int, name: str) -> Tensor:
    """int8 ±1, from a hash so that no library's generator can change them."""
    digest = hashlib.shake_128(f"{seed}:{name}".encode()).digest(count)
    return torch.from_numpy((np.frombuffer(digest, np.uint8) & 1).astype(np.int8)) * 2 - 1


def shared_signs(width: int, seed: int) -> Tensor:
    """llama.cpp takes one vector of signs for all matrices of a width."""
    return random_signs(width, seed, f"width {width}")


def block_rotation(hessian: Tensor, size: int, seed: int) -> Rotation:
    """llama.cpp's rotation in blocks of `size` columns, for the inputs of a Hessian or of a batch of them."""
    signs = shared_signs(width := hessian.shape[-1], seed).to(hessian.device).expand(hessian.shape[:-1]).contiguous()
    return Rotation(signs if size == width else signs.unflatten(-1, (-1, size)))


def _eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """A symmetric matrix's eigenvalues and eigenvectors. The CPU finds them for a device that cannot, such as MPS."""
    try:
        return torch.linalg.eigh(matrix)
    except NotImplementedError:
        values, vectors = torch.linalg.eigh(matrix.cpu())
        return values.to(matrix.device), vectors.to(matrix.device)


def choose_rotation(
    kind: str, hessian: Tensor, damping: float, seed: int, name: str | Sequence[str]
) -> Rotation | None:
    """The preprocessings of Table 9: HIP alone, or after diagonal scaling or whitening. Any other kind gives None.

    A batch has a name for each member. A Hessian that is zero or not finite is not whitened.
    """
    if kind not in ("hadamard", "diagonal", "whiten"):
        return None
    width, names = hessian.shape[-1], [name] * hessian.shape[:-2].numel() if isinstance(name, str) else name
    signs = torch.stack([random_signs(width, seed, each) for each in names]).view(hessian.shape[:-1]).to(hessian.device)
    mean = diagonal_of(hessian).mean(-1, keepdim=True)
    is_usable = (mean > 0) & (mean < torch.inf)
    if kind == "hadamard" or not is_usable.any():
        return Rotation(signs)
    # Damped so that T can be inverted, and normalised so that the weights keep their size.
    floor = max(damping, 1e-6)
    if kind == "diagonal":
        return Rotation(signs, (diagonal_of(hessian) / mean + floor).rsqrt().where(is_usable, 1).float())
    identity = torch.eye(width, dtype=hessian.dtype, device=hessian.device)
    values, vectors = _eigh((hessian / mean[..., None]).where(is_usable[..., None], identity))
    whitener = (vectors * (values.clamp(min=0) + floor).rsqrt().where(is_usable, 1)[..., None, :]) @ vectors.mT
    return Rotation(signs, ((whitener + whitener.mT) / 2).float().contiguous())
