import re
from functools import partial

import pytest
import tiny
import torch

import tightgrid
from tightgrid.model.running.caches import _RoomyLayer, make_room
from tightgrid.model.running.sampling import write_windows
from tightgrid.model.source import Source
from tightgrid.text import openings
from tightgrid.text.documents import texts_of
from tightgrid.text.windows import WindowCutter

TEMPLATE = "{% for m in messages %}<{{ m.role }}>{{ m.content }}</{{ m.role }}>{% endfor %}"
RICH_TEMPLATE = (
    "{% for t in tools or [] %}<tools>{{ t.function.name }}</tools>{% endfor %}{% for m in messages %}<{{ m.role }}>"
    "{% if m.reasoning_content %}<think>{{ m.reasoning_content }}</think>{% endif %}{{ m.content }}"
    "{% for c in m.tool_calls or [] %}<call>{{ c.function.name }}</call>{% endfor %}</{{ m.role }}>{% endfor %}"
)
WORDS = ("grid", "scale", "model", "error", "small", "large", "column", "weight")


def topics(cutter, varied):
    rows = [{"text": f"{word} " * (300 if index else 20_000)} for index, word in enumerate(WORDS)]
    windows = cutter.draw(texts_of(rows), 32, 8, 0, varied).windows
    return {max(WORDS, key=cutter.tokenizer.decode(window).count) for window in windows}


def test_a_long_first_document_does_not_fill_the_windows():
    cutter = WindowCutter(tiny.tokenizer(), tiny.VOCABULARY, None)
    assert topics(cutter, varied=False) == {"grid"}
    assert topics(cutter, varied=True) == set(WORDS)


def test_one_document_is_drawn_from_as_ever(text):
    cutter = WindowCutter(tiny.tokenizer(), tiny.VOCABULARY, None)
    varied, plain = (cutter.draw(texts_of(text), 32, 4, 0, each) for each in (True, False))
    assert torch.equal(torch.stack(varied.windows + varied.spare), torch.stack(plain.windows + plain.spare))
    assert not any(torch.equal(spare, drawn) for spare in varied.spare for drawn in varied.windows)


def own_text(folder, template, count, length, long_length=0):
    tokenizer = tiny.tokenizer(chat_template=template)
    tokenizer.save_pretrained(tiny.save(folder))
    source, options = Source(folder), {"varied": True, "long_length": long_length}
    windows = write_windows(source.load(), source, count, length, 0, 16, torch.device("cpu"), **options)
    return windows[::-1], [tokenizer.decode(window) for window in windows[::-1]]


def test_the_models_own_text_opens_as_prose_chats_code_and_other_languages(tmp_path):
    windows, texts = own_text(tmp_path, TEMPLATE, 7, 256)
    assert {len(window) for window in windows} == {256}
    prose, chats, code, languages = openings.PROSE, openings.REQUESTS, openings.CODE, openings.LANGUAGES
    chats = ["</user><assistant>"]  # this tokenizer spells words out, so a piece keeps only the end of a request
    for text, forms in zip(texts, (prose, chats, code, prose, prose, chats, languages), strict=True):
        assert any(re.search(re.sub(r"\\{\w+\\}", r"\\w+", re.escape(form)), text) for form in forms)
    assert len({tuple(window[-8:].tolist()) for window in windows}) == 7


def test_chats_reason_and_call_tools_where_the_template_can(tmp_path):
    _, texts = own_text(tmp_path, RICH_TEMPLATE, 6, 512)
    assert re.match(r"<tools>get_(\w+)</tools><user>.*<call>get_\1</call>.*<tool>", texts[5])
    assert "<tools>" not in texts[1]
    answers = re.findall("</user><assistant>(<think>)?", texts[1])
    assert sorted(answers) == ["", "", "<think>", "<think>"]


def test_a_long_window_repeats_its_records_far_from_where_they_stood(tmp_path):
    windows, texts = own_text(tmp_path, TEMPLATE, 20, 128, 2048)
    assert [len(window) for window in windows] == [128, 128, 128, 2048, 128]
    records = re.findall(r"(?m)^\w+ \w+ of \w+ keeps .*$", texts[3])
    half = len(records) // 2
    assert half > 1 and sorted(records[:half]) == sorted(records[half:])
    assert all(texts[3].rindex(line) - texts[3].index(line) > len(texts[3]) / 2 for line in records)


@pytest.mark.parametrize(
    ("options", "long_len"),
    [
        ({}, 1024),  # the context
        ({"seq_len": 64}, 0),
        ({"seq_len": 64, "long_len": 200}, 192),
        ({"samples": 4}, 0),
        ({"varied": False}, 0),
        ({"calibration": [tiny.prose(500)]}, 0),
    ],
)
def test_only_the_models_own_text_has_long_windows(tmp_path, options, long_len):
    source = tiny.save(tmp_path / "source", max_position_embeddings=1024)
    assert tightgrid.quantize(source, tmp_path / "out", dry_run=True, **options).recipe["long_len"] == long_len


@pytest.mark.parametrize(
    ("family", "changes", "options", "samples"),
    [
        ("llama", {}, {}, 32),
        ("llama", {"intermediate_size": 2048}, {}, 128),
        ("llama", {"intermediate_size": 2048}, {"samples": 5}, 5),
        ("llama", {"intermediate_size": 4096}, {"preset": "paper"}, 128),
        ("mixtral", {"num_local_experts": 16, "num_experts_per_tok": 2}, {}, 64),
    ],
)
def test_the_amount_of_text_follows_the_widest_layer(tmp_path, family, changes, options, samples):
    source = tiny.save(tmp_path / "source", family, **changes)
    assert (
        tightgrid.quantize(source, tmp_path / "out", seq_len=64, dry_run=True, **options).recipe["samples"] == samples
    )


def test_the_model_writes_what_the_users_text_lacks(tmp_path, llama):
    rows = torch.randint(tiny.VOCABULARY, (3, 32), generator=torch.Generator().manual_seed(0))
    summary = tightgrid.quantize(llama, tmp_path / "fast", calibration=rows, seq_len=32, preset="fast")
    assert summary.calibration.startswith("32 windows, 1,024 tokens, 3 windows from the text given")
    assert summary.calibration.endswith("29 written by the model")
    paper = tightgrid.quantize(llama, tmp_path / "paper", calibration=rows, seq_len=32, preset="paper")
    assert paper.calibration == "3 windows, 96 tokens, from the text given"


def test_a_cache_with_room_gives_the_same_predictions_when_it_outgrows_it(llama):
    model, ids = Source(llama).load(), torch.arange(6).view(2, 3)
    options = {"max_new_tokens": 140, "min_new_tokens": 140, "return_dict_in_generate": True, "output_logits": True}
    plain = model.generate(ids, do_sample=False, **options)
    with model.register_forward_pre_hook(partial(make_room, 64), with_kwargs=True):
        roomy = model.generate(ids, do_sample=False, **options)
    torch.testing.assert_close(roomy.logits, plain.logits)
    caches = [each for each in roomy.values() if hasattr(each, "layers")]
    assert {type(layer) for cache in caches for layer in cache.layers} == {_RoomyLayer}
