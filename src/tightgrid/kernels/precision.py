"""How a pass multiplies matrices: in fp32, or in bf16 or 16-bit integers where the hardware makes that faster.

All else stays in fp32. The module `integers` is imported on use, since only a CPU needs it.
"""

from typing import Any

import torch
from torch import Tensor

_SHORTEST_SIDE = 96  # a product with a shorter side does not repay rounding its factors to integers


class RoundedWeight:
    """A weight [out, in] that is rounded to integers once, because it is multiplied often by few tokens at a time."""

    def __init__(self, weight: Tensor) -> None:
        from tightgrid.kernels.integers import to_integers

        self.integers = to_integers(weight)


Weight = Tensor | RoundedWeight


class Precision:
    """A way to multiply matrices, and what it costs in memory. This class itself multiplies in fp32."""

    factor_dtype = torch.float32  # what callers keep a product's factors in
    is_coarse = False  # whether products are too inexact to give logits, or to be subtracted from one another
    rounds_on_use = False  # whether `linear` gains on a float weight as it is, with no prepared copy
    copy_bytes = 0  # for each weight, while the model's layers run in this precision

    def product(self, left: Tensor, right: Tensor, total: Tensor | None = None) -> Tensor:
        """left·right in the factors' dtype, added in place to `total` if there is one."""
        return left @ right if total is None else total.addmm_(left, right)

    def add_gram(self, total: Tensor, x: Tensor, strip: int) -> None:
        """Add the lower triangle of xᵀx to `total`, `strip` rows at a time. Entries above it may change too.

        x is fp32 [tokens, width], and is never cast to bf16, which would be too coarse for a Hessian.
        """
        for start in range(0, x.shape[1], strip):
            stop = start + strip
            total[start:stop, :stop].addmm_(x[:, start:stop].T, x[:, :stop])

    def prepared(self, weight: Tensor) -> Weight:
        """The weight in the form that `linear` multiplies fastest. No gradient passes through a rounded one."""
        return weight.to(self.factor_dtype)

    def linear(self, x: Tensor, weight: Weight, bias: Tensor | None) -> Tensor:
        """x·weightᵀ + bias, as fp32."""
        y = self._linear(x, weight)
        return y if bias is None else y.add_(bias)

    def _linear(self, x: Tensor, weight: Weight) -> Tensor:
        assert isinstance(weight, Tensor)
        return torch.nn.functional.linear(x.to(weight.dtype), weight).float()


class _BFloat16(Precision):
    factor_dtype = torch.bfloat16
    is_coarse = True
    copy_bytes = 2


class _OnAvx512(_BFloat16):
    """Products of fp32 factors, such as Hessians, are taken in integers. On Zen 5 that is 2.5 times as fast."""

    def product(self, left: Tensor, right: Tensor, total: Tensor | None = None) -> Tensor:
        return (INT16 if left.dtype == torch.float32 else FP32).product(left, right, total)

    def add_gram(self, total: Tensor, x: Tensor, strip: int) -> None:
        INT16.add_gram(total, x, strip)


class _OnTensorCores(_BFloat16):
    """Products of fp32 factors are taken in TF32, which keeps 11 bits of each. Hessians keep all 24."""

    def product(self, left: Tensor, right: Tensor, total: Tensor | None = None) -> Tensor:
        settings = torch.backends.cuda.matmul
        before, settings.fp32_precision = settings.fp32_precision, "tf32"
        try:
            return super().product(left, right, total)
        finally:
            settings.fp32_precision = before


class _Int16(Precision):
    """Factors are kept in fp32, and rounded to integers for each product. Small products stay in fp32."""

    rounds_on_use = True

    def product(self, left: Tensor, right: Tensor, total: Tensor | None = None) -> Tensor:
        if min(len(left), *right.shape) < _SHORTEST_SIDE:
            return super().product(left, right, total)
        return _integer_product(left, right, transposes=False, total=total)

    def add_gram(self, total: Tensor, x: Tensor, strip: int) -> None:
        from tightgrid.kernels.integers import multiply, to_integers

        if min(x.shape) < _SHORTEST_SIDE:
            super().add_gram(total, x, strip)
        else:
            columns = to_integers(x.T)
            multiply(columns, columns, total, lower=True)

    def prepared(self, weight: Tensor) -> Weight:
        return super().prepared(weight) if min(weight.shape) < _SHORTEST_SIDE else RoundedWeight(weight)

    def _linear(self, x: Tensor, weight: Weight) -> Tensor:
        if isinstance(weight, RoundedWeight):
            from tightgrid.kernels.integers import multiply, to_integers

            return multiply(to_integers(x.flatten(0, -2).float()), weight.integers).unflatten(0, x.shape[:-1])
        if min(x.shape[:-1].numel(), *weight.shape) < _SHORTEST_SIDE:
            return super()._linear(x, weight)
        return _IntegerLinear.apply(x.flatten(0, -2).float(), weight).unflatten(0, x.shape[:-1])


FP32, BF16, INT16, _CUDA_BF16 = Precision(), _OnAvx512(), _Int16(), _OnTensorCores()


def _has_fast_bf16(device: torch.device) -> bool:
    if device.type == "cpu":
        return torch.cpu._is_avx512_bf16_supported() and torch.backends.mkldnn.is_available()
    return device.type == "cuda" and torch.cuda.is_bf16_supported(including_emulation=False)


def pick_precision(device: torch.device, mixed_precision: bool) -> Precision:
    """With `mixed_precision`, the fastest way to multiply on this device. Otherwise fp32."""
    if not mixed_precision:
        return FP32
    if _has_fast_bf16(device):
        return BF16 if device.type == "cpu" else _CUDA_BF16
    return INT16 if device.type == "cpu" and torch.backends.cpu.get_cpu_capability() == "AVX2" else FP32


def fast_dtype(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """The dtype in which to multiply floats of `dtype`: fp32 on a CPU that has no fast products of that width."""
    if device.type != "cpu" or dtype.itemsize >= 4:
        return dtype
    return dtype if dtype == torch.bfloat16 and _has_fast_bf16(device) else torch.float32


def _integer_product(x: Tensor, weight: Tensor, *, transposes: bool, total: Tensor | None = None) -> Tensor:
    """x·weightᵀ if it `transposes`, and otherwise x·weight."""
    from tightgrid.kernels.integers import multiply, to_integers

    # `multiply` always transposes its right factor.
    return multiply(to_integers(x), to_integers(weight if transposes else weight.T), total)


class _IntegerLinear(torch.autograd.Function):
    """x·weightᵀ in integers, forwards and backwards. The weight gets no gradient."""

    @staticmethod
    def forward(context: Any, x: Tensor, weight: Tensor) -> Tensor:
        context.save_for_backward(weight)
        return _integer_product(x, weight, transposes=True)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        return _integer_product(gradients[0], context.saved_tensors[0], transposes=False), None
