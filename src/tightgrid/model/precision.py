"""Matrix products in bf16, where the hardware makes that faster. Everything between them stays in fp32."""

import torch
from torch import Tensor


def product_dtype(device: torch.device, mixed_precision: bool) -> torch.dtype:
    if device.type == "cpu":
        native = torch.cpu._is_avx512_bf16_supported() and torch.backends.mkldnn.is_available()
    else:
        native = device.type == "cuda" and torch.cuda.is_bf16_supported(including_emulation=False)
    return torch.bfloat16 if mixed_precision and native else torch.float32


def linear(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """The product in the weight's dtype, the result in fp32."""
    y = torch.nn.functional.linear(x.to(weight.dtype), weight).float()
    return y if bias is None else y.add_(bias)
