"""Matrix products in bf16 or in 16-bit integers, where the hardware makes that faster. All else stays in fp32."""

from typing import Any

import torch
from torch import Tensor

_SMALLEST = 96  # side of a product that repays rounding its factors to integers


def product_dtype(device: torch.device, mixed_precision: bool) -> torch.dtype:
    if not mixed_precision:
        return torch.float32
    if device.type != "cpu":
        is_native = device.type == "cuda" and torch.cuda.is_bf16_supported(including_emulation=False)
        return torch.bfloat16 if is_native else torch.float32
    if torch.cpu._is_avx512_bf16_supported() and torch.backends.mkldnn.is_available():
        return torch.bfloat16
    return torch.int16 if torch.backends.cpu.get_cpu_capability() == "AVX2" else torch.float32


def factor_dtype(dtype: torch.dtype) -> torch.dtype:
    """What a product's factors are held in. Integers are made from floats."""
    return dtype if dtype.is_floating_point else torch.float32


def in_integers(dtype: torch.dtype, *sides: int) -> bool:
    return dtype == torch.int16 and min(sides) >= _SMALLEST


def product(left: Tensor, right: Tensor, dtype: torch.dtype, total: Tensor | None = None) -> Tensor:
    """left·right, added to `total` if there is one. It is in the factors' own dtype unless `dtype` is int16."""
    if not in_integers(dtype, len(left), *right.shape):
        return left @ right if total is None else total.addmm_(left, right)
    return _integer_product(left, right, True, total)


class Rounded:
    """A weight [out, in] that is multiplied often, by few tokens at a time, and so is rounded to integers only once."""

    def __init__(self, weight: Tensor, backwards: bool = False) -> None:
        from tightgrid.kernels.shorts import shorts_of

        self.shape = weight.shape
        self.ways = [shorts_of(weight), *([shorts_of(weight.T)] if backwards else [])]


def _integer_product(x: Tensor, weight: Tensor | Rounded, backwards: bool, total: Tensor | None = None) -> Tensor:
    """x·weightᵀ, or x·weight `backwards`."""
    from tightgrid.kernels.shorts import multiply, shorts_of

    right = weight.ways[backwards] if isinstance(weight, Rounded) else shorts_of(weight.T if backwards else weight)
    return multiply(shorts_of(x), right, total)


class _IntegerLinear(torch.autograd.Function):
    """The weight gets no gradient."""

    @staticmethod
    def forward(context: Any, x: Tensor, weight: Tensor | Rounded) -> Tensor:
        context.rounded = weight if isinstance(weight, Rounded) else None
        context.save_for_backward(None if context.rounded else weight)
        return _integer_product(x, weight, False)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        return _integer_product(gradients[0], context.rounded or context.saved_tensors[0], True), None


def held(weight: Tensor, dtype: torch.dtype, backwards: bool = False) -> Tensor | Rounded:
    """A weight in the form that `linear` multiplies fastest in `dtype`."""
    return Rounded(weight, backwards) if in_integers(dtype, *weight.shape) else weight.to(factor_dtype(dtype))


def linear(x: Tensor, weight: Tensor | Rounded, bias: Tensor | None, dtype: torch.dtype = torch.float32) -> Tensor:
    """The product in the weight's dtype, unless `dtype` is int16; the result in fp32."""
    if isinstance(weight, Rounded) or in_integers(dtype, x.shape[:-1].numel(), *weight.shape):
        y = _IntegerLinear.apply(x.flatten(0, -2).float(), weight).unflatten(0, x.shape[:-1])
    else:
        y = torch.nn.functional.linear(x.to(weight.dtype), weight).float()
    return y if bias is None else y.add_(bias)
