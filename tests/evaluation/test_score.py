import math

import pytest
import tiny
import torch

import tightgrid
from tightgrid import TightgridError


@torch.no_grad()
def test_scores_equal_their_definitions(llama, quantized, text):
    scores = tightgrid.evaluate(quantized, text, reference=llama, seq_len=50, windows=3)
    ids = torch.tensor(tiny.tokenizer()(text.read_text("utf-8"))["input_ids"][:150]).view(3, 50)
    output = tightgrid.load(quantized)(ids, labels=ids)
    ours, theirs = (logits[:, :-1].log_softmax(-1) for logits in (output.logits, tiny.plain(llama)(ids).logits))
    expected = {
        "tokens": 147,
        "nll": float(output.loss),
        "perplexity": math.exp(output.loss),
        "kl": float((theirs.exp() * (theirs - ours)).sum(-1).mean()),
        "top1": float((ours.argmax(-1) == theirs.argmax(-1)).float().mean()),
    }
    assert scores == pytest.approx(expected, rel=1e-4)


def test_without_text_the_reference_writes_some(llama):
    scores = tightgrid.evaluate(llama, reference=llama, windows=2)
    assert (scores["kl"], scores["top1"], scores["tokens"]) == (0, 1, 254)


def test_a_reference_with_another_vocabulary_is_refused(tmp_path, llama, text):
    with pytest.raises(TightgridError, match="vocabularies of different sizes"):
        tightgrid.evaluate(llama, text, reference=tiny.save(tmp_path, vocab_size=400))
