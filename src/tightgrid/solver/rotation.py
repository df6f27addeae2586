"""The paper's preprocessing: W → W·T·R and x → x·T⁻¹·R, which leaves the layer's output as it was.

R is random signs, then a Hadamard matrix. T is symmetric: the identity, a diagonal, or the Hessian's square root.
"""

import hashlib
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from tightgrid.solver.hadamard import hadamard


@dataclass(frozen=True)
class Rotation:
    signs: Tensor  # int8 [in]
    whitener: Tensor | None = None  # T⁻¹: fp32 [in] if it is diagonal, else [in, in]

    def _whiten(self, x: Tensor) -> Tensor:
        if self.whitener is None:
            return x
        return x * self.whitener.to(x.dtype) if self.whitener.ndim == 1 else x @ self.whitener.to(x.dtype)

    def inputs(self, x: Tensor) -> Tensor:
        return hadamard(self._whiten(x) * self.signs)

    def gram(self, gram: Tensor) -> Tensor:
        """What a product of inputs, such as H or D, becomes."""
        return self.inputs(self.inputs(gram).T).T.contiguous()

    def weights(self, weights: Tensor) -> Tensor:
        if self.whitener is not None and self.whitener.ndim == 1:
            weights = weights / self.whitener
        elif self.whitener is not None:
            weights = torch.linalg.solve(self.whitener.to(weights.dtype), weights.T).T
        return hadamard(weights * self.signs)

    def restore(self, weights: Tensor) -> Tensor:
        """The inverse of the method `weights`."""
        return self._whiten(hadamard(weights, inverse=True) * self.signs)

    def tensors(self) -> dict[str, Tensor]:
        return {"signs": self.signs} | ({} if self.whitener is None else {"whitener": self.whitener})


def random_signs(count: int, seed: int, name: str) -> Tensor:
    """int8 ±1, from a hash so that no library's generator can change them."""
    digest = hashlib.shake_128(f"{seed}:{name}".encode()).digest(count)
    return torch.from_numpy((np.frombuffer(digest, np.uint8) & 1).astype(np.int8)) * 2 - 1


def choose_rotation(kind: str, hessian: Tensor, damping: float, seed: int, name: str) -> Rotation | None:
    """The preprocessings of Table 9: HIP alone, or after diagonal scaling or whitening. Any other kind gives None."""
    if kind not in ("hadamard", "diagonal", "whiten"):
        return None
    signs = random_signs(len(hessian), seed, name).to(hessian.device)
    mean = hessian.diagonal().mean()
    if kind == "hadamard" or not 0 < mean < torch.inf:
        return Rotation(signs)
    # Damped so that T can be inverted, and normalised so that the weights keep their size.
    floor = max(damping, 1e-6)
    if kind == "diagonal":
        return Rotation(signs, (hessian.diagonal() / mean + floor).rsqrt().float())
    values, vectors = torch.linalg.eigh(hessian / mean)
    whitener = (vectors * (values.clamp(min=0) + floor).rsqrt()) @ vectors.T
    return Rotation(signs, ((whitener + whitener.T) / 2).float().contiguous())
