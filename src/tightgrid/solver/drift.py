"""Making up for the error that earlier quantized layers have left in a layer's input (QEP, Arai and Ichikawa 2025)."""

import torch
from torch import Tensor

from tightgrid.solver.gptq import factorize
from tightgrid.solver.hessian import Factor

RIDGE = 0.1  # as a fraction of the Hessian's mean diagonal. With less, the correction overfits the calibration text
_CHECKED_ROWS = 256


def corrected(
    weight: Tensor,
    hessian: Tensor,
    cross_covariance: Tensor,
    strength: float,
    held_out: tuple[Tensor, Tensor] | None = None,
) -> Tensor:
    """`weight` [out, in], moved so that the layer's output on its drifted inputs comes closer to the float model's.

    `cross_covariance` [out, in] is (the float model's output - ours)ᵀ·inputs, scaled as the Hessian is. `held_out` has
    the inputs and those output errors for some of the tokens; given them, the correction is cross-validated.
    All may have a leading batch axis. A member with fewer held-out tokens than the others is padded with zeros.
    """
    factor = factorize(hessian, RIDGE, act_order=False)
    correction = factor.solve(cross_covariance)
    correction *= strength if held_out is None else (strength * _trust(factor, correction, *held_out)).to(correction)
    del factor  # it is as large as the Hessian
    return weight + correction


def _trust(factor: Factor, correction: Tensor, inputs: Tensor, output_errors: Tensor) -> Tensor:
    """From 0 to 1: how much of a correction that is fitted without these tokens best predicts their errors."""
    some = slice(None, None, -(-correction.shape[-2] // _CHECKED_ROWS))
    correction, output_errors = correction[..., some, :], output_errors[..., some]
    leverage = factor.solve(inputs) @ inputs.mT
    rest = torch.eye(inputs.shape[-2], dtype=inputs.dtype, device=inputs.device) - leverage
    predicted = torch.linalg.solve(rest, inputs @ correction.mT - leverage @ output_errors)  # by Woodbury's identity
    matched, size = (each.sum((-2, -1), keepdim=True) for each in (predicted * output_errors, predicted.square()))
    return (matched / size).nan_to_num(0).clamp(0, 1)
