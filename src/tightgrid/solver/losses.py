"""What a quantized matrix loses in its layer's output."""

from torch import Tensor

_REPORT_ROWS = 64


def relative_losses(weight: Tensor, quantized: Tensor, hessian: Tensor) -> Tensor:
    """‖ΔX‖² / ‖WX‖² on a spread of rows, for a matrix [out, in] or for each member of a batch."""
    step = max(1, weight.shape[-2] // _REPORT_ROWS)
    weight, quantized = (each[..., ::step, :].to(hessian.dtype) for each in (weight, quantized))
    error, size = ((rows @ hessian).mul_(rows).sum((-2, -1)) for rows in (weight - quantized, weight))
    return (error / size).where(size > 0, 0)
