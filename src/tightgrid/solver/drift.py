"""Making up for the error that earlier quantized layers have left in a layer's input (QEP, Arai and Ichikawa 2025)."""

import torch
from torch import Tensor

from tightgrid.solver.hessian import Factor, factorize

RIDGE = 0.1  # of the Hessian's mean diagonal. With less, the correction fits the calibration text and little else
_JUDGED_ROWS = 256


def corrected(
    weight: Tensor, hessian: Tensor, pull: Tensor, strength: float, judges: tuple[Tensor, Tensor] | None = None
) -> Tensor:
    """`pull` [out, in] is (the float model's output - ours)ᵀ·inputs, scaled as the Hessian is.

    `judges` are those inputs and those differences for some of the tokens. The correction is then trusted only as far
    as one that was fitted without them holds for them.
    """
    factor = factorize(hessian, RIDGE, act_order=False)
    correction = factor.solve(pull)
    return weight + strength * (1 if judges is None else _trust(factor, correction, *judges)) * correction


def _trust(factor: Factor, correction: Tensor, inputs: Tensor, missing: Tensor) -> float:
    some = slice(None, None, -(-len(correction) // _JUDGED_ROWS))
    correction, missing, leverage = correction[some], missing[:, some], factor.solve(inputs) @ inputs.T
    rest = torch.eye(len(inputs), dtype=inputs.dtype, device=inputs.device) - leverage
    predicted = torch.linalg.solve(rest, inputs @ correction.T - leverage @ missing)  # by Woodbury's identity
    return float(((predicted * missing).sum() / predicted.square().sum()).nan_to_num(0).clamp(0, 1))
