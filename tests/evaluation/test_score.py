import math
import re

import pytest
import tiny
import torch

import tightgrid
from tightgrid import TightgridError
from tightgrid.evaluation import kinds
from tightgrid.text import openings
from tightgrid.text.windows import WindowCutter


@torch.no_grad()
def test_scores_equal_their_definitions(llama, quantized, text):
    scores = tightgrid.evaluate(quantized, text, reference=llama, seq_len=50, windows=3)
    ids = torch.tensor(tiny.tokenizer()(text.read_text("utf-8"))["input_ids"][:150]).view(3, 50)
    output = tightgrid.load(quantized)(ids, labels=ids)
    ours, theirs = (logits[:, :-1].log_softmax(-1) for logits in (output.logits, tiny.plain(llama)(ids).logits))
    kls = (theirs.exp() * (theirs - ours)).sum(-1)
    expected = {
        "tokens": 147,
        "nll": float(output.loss),
        "perplexity": math.exp(output.loss),
        "kl": float(kls.mean()),
        "kl_error": float(kls.mean(1).std() / math.sqrt(3)),
        "kl_p99": float(kls.flatten().sort().values[-2]),
        "kl_p999": float(kls.max()),
        "top1": float((ours.argmax(-1) == theirs.argmax(-1)).float().mean()),
    }
    assert scores == pytest.approx(expected, rel=1e-3)


def test_without_text_all_models_are_scored_on_the_same_five_kinds(llama, quantized):
    same, other = tightgrid.evaluate([llama, quantized], reference=llama, windows=4, seq_len=32)
    assert list(other["kinds"]) == ["prose", "chat", "code", "languages", "long"]
    assert {(kind["kl"], kind["kl_p999"], kind["top1"]) for kind in same["kinds"].values()} == {(0, 0, 1)}
    for kind in other["kinds"].values():
        assert 0 < kind["kl_error"] < kind["kl"] < kind["kl_p99"] <= kind["kl_p999"]
    assert other["kl"] * other["tokens"] == pytest.approx(sum(k["kl"] * k["tokens"] for k in other["kinds"].values()))
    alone = tightgrid.evaluate(quantized, reference=llama, windows=4, seq_len=32)
    assert alone["kinds"] == other["kinds"]


def test_a_chat_is_scored_on_its_answer_and_a_long_window_on_what_it_recalls():
    template = "{% for m in messages %}<{{ m.role }}>{{ m.content }}</{{ m.role }}>{% endfor %}"
    cutter = WindowCutter(tiny.tokenizer(chat_template=template), tiny.VOCABULARY, 4000)
    answer, end = cutter.encode("So it is"), cutter.tokenizer.eos_token_id

    def write(starts):
        return torch.tensor([(start + answer + [end] + answer * 256)[:256] for start in starts])

    found = kinds.kinds_of_text(cutter, write, 3, {end})
    for ids, tokens in found["chat"]:
        assert ids[-tokens:].tolist() == [*answer, end]
        assert cutter.tokenizer.decode(ids[:-tokens]).endswith("</user><assistant>")
    assert [len(ids) for ids, _ in found["long"]] == [4000, 4000]
    for ids, tokens in found["long"]:
        stated, recalled = (cutter.tokenizer.decode(part) for part in (ids[:250], ids[-tokens:]))
        assert len(lines := recalled.split("\n\n")[-1].splitlines()) > 1 and all(line in stated for line in lines)


def test_no_opening_is_shared_with_calibration():
    scored_on = kinds.PROSE + kinds.QUESTIONS + kinds.CODE + kinds.LANGUAGES + kinds.RECORDS
    for form in openings.PROSE + openings.REQUESTS + openings.CODE + openings.LANGUAGES + openings.RECORDS:
        pattern = re.sub(r"\\{\w+\\}", r"\\S+", re.escape(form))
        assert not [words for words in scored_on if re.fullmatch(pattern, words)]


def test_a_reference_with_another_vocabulary_is_refused(tmp_path, llama, text):
    with pytest.raises(TightgridError, match="vocabularies of different sizes"):
        tightgrid.evaluate(llama, text, reference=tiny.save(tmp_path, vocab_size=400))
