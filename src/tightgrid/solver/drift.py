"""Making up for the error that earlier quantized layers have left in a layer's input (QEP, Arai and Ichikawa 2025)."""

from torch import Tensor

from tightgrid.solver.hessian import factorize

RIDGE = 0.1  # of the Hessian's mean diagonal. With less, the correction fits the calibration text and little else


def corrected(weight: Tensor, hessian: Tensor, pull: Tensor, strength: float) -> Tensor:
    """`pull` [out, in] is (the float model's output - ours)ᵀ·inputs, scaled as the Hessian is."""
    factor = factorize(hessian, RIDGE, act_order=False)
    return weight + strength * factor.solve(pull)
