"""What the solver needs to know about a layer's inputs, summed over the calibration windows."""

import torch
from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.pipeline.ranks import Ranks
from tightgrid.pipeline.streams import Sample
from tightgrid.solver.hessian import Gram

CLIP = 4.0  # times the median norm. Without it a few tokens with huge activations own the Hessian
DRIFT_CLIP = 2.0  # an attention sink's residual drifts a thousand times further than others', and norms undo that
PRIOR = 0.1


def _clipping(x: Tensor, limit: float) -> Tensor:
    """[tokens]: what brings each token's norm under `limit` times the median."""
    norms = torch.linalg.vector_norm(x, dim=1)
    return (limit * norms.nanmedian() / norms).nan_to_num_(1.0).clamp_(max=1)


def token_factors(x: Tensor, importance: Tensor | None) -> Tensor:
    """[tokens, 1]: what to multiply each token's input by, to clip its norm and weight it by `importance`."""
    factors = _clipping(x, CLIP).clamp_(min=1e-3)
    return (factors if importance is None else factors * importance.sqrt())[:, None]


class Statistics:
    """H = c·X̃ᵀX̃ and, from paired streams, D = c·(X - X̃)ᵀX̃ and the pull (wanted output - ours)ᵀX̃."""

    def __init__(self, name: str, width: int, device: torch.device, clip: bool, weight: Tensor | None = None) -> None:
        """With `weight` [out, in], the pull is gathered too."""
        self.name, self.clip, self.weight = name, clip, weight
        self.gram = Gram(width, device)
        self.drift: Tensor | None = None
        self.pull: Tensor | None = None

    def add(self, sample: Sample, importance: Tensor | None = None, wants_drift: bool = False) -> None:
        x = sample.inputs.float()
        if not len(x):
            return
        factors = token_factors(x, importance) if self.clip or importance is not None else None
        scaled = x if factors is None else x * factors
        self.gram.add(scaled)
        if sample.float_inputs is None:
            return
        difference, scaled = sample.float_inputs - x, scaled if factors is None else scaled.mul_(factors)
        if self.weight is not None and (wants_drift or sample.residual_drift is not None):
            missing = difference @ self.weight.T
            if sample.residual_drift is not None:
                missing.addcmul_(sample.residual_drift, _clipping(sample.residual_drift, DRIFT_CLIP)[:, None])
            self.pull = missing.T @ scaled if self.pull is None else self.pull.addmm_(missing.T, scaled)
        if wants_drift or (self.weight is not None and self.pull is None):
            self.drift = difference.T @ scaled if self.drift is None else self.drift.addmm_(difference.T, scaled)

    def finish(self, ranks: Ranks, windows: int) -> None:
        for total in (self.gram.lower, self.drift, self.pull):
            if total is not None:
                ranks.add_up(total).mul_(2 / windows)
        self.tokens = int(ranks.add_up(torch.tensor(self.gram.tokens, device=self.gram.lower.device)))
        self.hessian = self.gram.matrix()
        diagonal = self.hessian.diagonal()
        if not diagonal.isfinite().all():
            raise TightgridError(f"The activations at {self.name} hold NaN or infinity, or overflow fp32.")
        if self.weight is not None and self.pull is None and self.drift is not None:
            self.pull, self.drift = self.weight @ self.drift, None
        if not self.tokens or not diagonal.any():
            diagonal.fill_(1)  # nothing is known of the inputs, so all count alike
        elif self.clip:
            # Inputs that few tokens did not show are not dead. The fewer the tokens, the more is left to a flat prior.
            diagonal += PRIOR * min(len(diagonal) / self.tokens, 10) * diagonal.mean()
