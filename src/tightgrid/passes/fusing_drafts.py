"""What `--rotate fused` must know to take a draft head along.

The head shares the model's output matrix, into which the gain g of the model's last norm is folded, while its own last
norm has the gain s. So its stream is scaled by s / g before it is rotated. Every matrix then fits exactly, with no
second output matrix, and the head's output is again what it expects as its input.

One thing cannot be kept. A norm divides by a vector's length, and the gains that were folded away change that length
by a factor that depends on the token. No weight can follow it, so its mean on a short passage is folded in. The head
is exact if g and s are each uniform. Otherwise only the guesses suffer, since the model checks every one.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from tightgrid.evaluation.check import passage
from tightgrid.model.draft_head import EMBEDDING_NORM, HIDDEN_NORM, LAST_NORM
from tightgrid.model.float_model import FloatModel
from tightgrid.model.running.head import head_inputs

_WIDEST_RATIO = 4.0  # between a channel's scale and the median. A gain near zero would leave the norms one channel.


class DraftScales(NamedTuple):
    inputs: Tensor  # [2 * width], for the columns of the projection
    stream: Tensor  # [width], by which the head's stream is multiplied
    last_gain: float  # of its last norm, in every channel


def _length(vectors: Tensor) -> Tensor:
    return vectors.square().mean(-1, keepdim=True).sqrt().clamp(min=1e-12)


def _bounded(ratios: Tensor) -> Tensor:
    sizes = ratios.abs().nan_to_num(1.0)
    return sizes.clamp(sizes.median() / _WIDEST_RATIO, sizes.median() * _WIDEST_RATIO).copysign(ratios)


@torch.no_grad()
def draft_scales(
    model: FloatModel, table: Tensor, projection: Tensor, model_gain: Tensor, gain_of: Callable[[str], Tensor]
) -> DraftScales:
    """`model_gain` is that of the model's last norm, and `gain_of` gives those of the head's norms, in float64."""
    ids = passage(model.source)
    with model.residency.runnable(whole=False):
        hidden = head_inputs(model, ids[None]).cpu().double()
    embedded, gains = table[ids.roll(-1)].double(), (gain_of(EMBEDDING_NORM), gain_of(HIDDEN_NORM))
    normed = torch.cat([embedded / _length(embedded), hidden / _length(hidden)], 1)
    stream, ratios = (normed * torch.cat(gains)) @ projection.double().T, _bounded(gain_of(LAST_NORM) / model_gain)
    growth = float((_length(stream * ratios) / _length(stream)).median())
    inputs = torch.cat([gains[0], gains[1] * model_gain / _length(hidden).median()])
    return DraftScales(inputs, ratios / growth, growth)
