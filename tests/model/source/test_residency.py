import pytest
import tiny
import torch

import tightgrid
from tightgrid.model.residency import Residency
from tightgrid.model.source import Source
from tightgrid.model.source.deferred import deferred, stacked
from tightgrid.model.stored import StoredWeight


@torch.no_grad()
def test_packed_layers_that_get_a_few_tokens_compute_the_same_when_streamed(quantized):
    """As an expert does, or any layer on a short text."""
    model, ids = Source(quantized).load_deferred(), torch.arange(8)[None]
    with Residency(model, torch.device("cpu")).streaming():
        found = model(input_ids=ids).logits
    assert tiny.distance(found, tightgrid.load(quantized)(input_ids=ids).logits) < 1e-5


@pytest.mark.parametrize("rows", [24, 2**15 + 1], ids=["a layer", "a head, in pieces"])
@pytest.mark.parametrize("has_bias", [False, True])
def test_a_stored_weight_multiplies_as_fp32_and_autograd_keeps_no_widened_copy(rows, has_bias):
    stored, bias = torch.randn(rows, 160).bfloat16(), torch.randn(rows) if has_bias else None
    x, saved, results = torch.randn(2, 3, 160, requires_grad=True), [], []
    for weight in (stored.float(), StoredWeight(stored, torch.device("cpu"), in_file=True)):
        saved.clear()
        with torch.autograd.graph.saved_tensors_hooks(lambda tensor: saved.append(tensor) or tensor, lambda t: t):
            y = torch.nn.functional.linear(x, weight, bias)
        results.append((y, torch.autograd.grad(y, x, torch.ones_like(y))[0]))
    assert [each.stored.dtype for each in saved] == [torch.bfloat16]
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-3)


def test_one_expert_is_taken_without_computing_the_others():
    asked = []

    def expert(number):
        return deferred(lambda: asked.append(number) or torch.full((8, 8), number), shape=(8, 8), dtype=torch.bfloat16)

    stack = StoredWeight(stacked([expert(number) for number in range(5)]), torch.device("cpu"), in_file=True)
    assert (stack[torch.tensor(3)].tolist(), stack[-1].dtype, asked) == ([[3.0] * 8] * 8, torch.float32, [3, 4])
