import tiny
import torch

from tightgrid.model.running.sampling import write_windows
from tightgrid.model.source import Source
from tightgrid.text.documents import texts_of
from tightgrid.text.windows import WindowCutter

TEMPLATE = "{% for m in messages %}<{{ m.role }}>{{ m.content }}</{{ m.role }}>{% endfor %}"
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


def test_the_models_own_text_opens_as_prose_chats_code_and_other_languages(tmp_path):
    tokenizer, folder = tiny.tokenizer(chat_template=TEMPLATE), tiny.save(tmp_path)
    tokenizer.save_pretrained(folder)
    source = Source(folder)
    windows = write_windows(source.load(), source, 8, 96, 0, 3, torch.device("cpu"), varied=True)
    expected = ["<s>", "<user>Write", "<s>", "import os\nimport sys", "<s>", "<user>How", "<s>", "In den letzten"]
    assert [tokenizer.decode(w)[: len(start)] for w, start in zip(windows, expected, strict=True)] == expected
    assert len({tuple(window[-8:].tolist()) for window in windows}) == 8
