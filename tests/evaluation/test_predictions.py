import pytest
import tiny
import torch

from tightgrid.evaluation.predictions import Predictions


@pytest.mark.parametrize("at_once", [5, 16, 1000])
@pytest.mark.parametrize(
    ("family", "changes"), [("llama", {}), ("gemma2", {"final_logit_softcapping": 0.5}), ("cohere", {})]
)
@torch.no_grad()
def test_logits_in_spans_are_those_of_each_window_alone(family, changes, at_once):
    model, windows = tiny.model(family, **changes), [torch.arange(30), torch.arange(50, 62), torch.arange(80, 101)]
    expected, runs, spans = [model(window[None]).logits[0, :-1] for window in windows], [], []
    model.model.layers[0].mlp.register_forward_hook(lambda _, x, y: runs.append(y.shape[1]))
    model.lm_head.register_forward_hook(lambda _, x, y: spans.append(y.shape[:2].numel()))
    predictions = Predictions(model, windows, at_once, torch.device("cpu"))
    for window, tokens in ((2, 20), (0, 29), (1, 4), (0, 7)):
        torch.testing.assert_close(torch.cat([*predictions.last(window, tokens, 3)]), expected[window][-tokens:])
    assert max(spans) <= at_once
    assert runs == [30] if family == "llama" else runs[0] == 30 and set(runs[1:]) <= {1}
