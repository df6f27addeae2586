import tiny
import torch

import tightgrid
from tightgrid.model.residency import Residency
from tightgrid.model.source import Source


@torch.no_grad()
def test_packed_layers_that_get_a_few_tokens_compute_the_same_when_streamed(quantized):
    """As an expert does, or any layer on a short text."""
    model, ids = Source(quantized).load_deferred(), torch.arange(8)[None]
    with Residency(model, torch.device("cpu")).streaming():
        found = model(input_ids=ids).logits
    assert tiny.distance(found, tightgrid.load(quantized)(input_ids=ids).logits) < 1e-5
