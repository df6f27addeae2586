import json
import random
import tracemalloc

import pyarrow
import pyarrow.feather
import pyarrow.parquet
import pytest
import tiny
import torch
import transformers
import vocabularies
from tokenizers import normalizers

import tightgrid
from tightgrid.model.source import Source
from tightgrid.text import tokenizing
from tightgrid.text.documents import Text, read_documents
from tightgrid.text.tokenizing import encode_in_pieces


def from_files(folder, files):
    for name, content in files.items():
        (folder / name).write_bytes(content if isinstance(content, bytes) else json.dumps(content).encode())
    return transformers.AutoTokenizer.from_pretrained(folder)


TOKENIZERS = {
    "byte-level": lambda _: vocabularies.byte_level(),
    "a space in front": lambda _: vocabularies.byte_level(space=True, normalizer=normalizers.NFC()),
    "digits in threes": lambda _: vocabularies.byte_level(vocabularies.words(r"\p{N}{1,3}")),
    "merges across words": lambda _: vocabularies.byte_level("<never>"),
    "Llama 2": lambda folder: from_files(folder, vocabularies.sentencepiece_files()),
    "Phi-3": lambda _: vocabularies.phi3(),
    "Gemma": lambda _: vocabularies.gemma(),
}
AWKWARD = ["<|user|>  ", "</s>", "<turn>", "<table>", "\n\n\n", " " * 40, "1234567890" * 9, "e\u0301", "a b " * 40]


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(tokenizing, "_PIECE", 512)
    monkeypatch.setattr(tokenizing, "_CONTEXT", 48)


@pytest.mark.parametrize("kind", TOKENIZERS)
def test_pieces_give_the_tokens_of_the_whole_text(tmp_path, small_pieces, kind):
    tokenizer, lengths = TOKENIZERS[kind](tmp_path), []
    texts = random.Random(0).choices([*vocabularies.TEXTS, *AWKWARD * 6], k=900)

    def encode(text):
        lengths.append(len(text))
        return tokenizer(text, add_special_tokens=False)["input_ids"]

    found = encode_in_pieces(encode, texts).tolist()
    assert max(lengths) < len(whole := "".join(texts)) / 8
    assert found == encode(whole)


def pairs_from_the_start(text):
    return [1000 * ord(text[index]) + ord(text[index + 1 : index + 2] or "\0") for index in range(0, len(text), 2)]


def shifted_by_any_mark(text):
    return [ord(character) + ("!" in text) for character in text]


@pytest.mark.parametrize("encode", [pairs_from_the_start, shifted_by_any_mark])
@pytest.mark.parametrize("text", [tiny.prose(900), tiny.prose(900) + "!", "a" * 3000, ""], ids=len)
def test_tokens_that_depend_on_distant_text_are_still_right(small_pieces, encode, text):
    assert encode_in_pieces(encode, [text]).tolist() == encode(text)


@pytest.fixture
def handed_over(monkeypatch):
    """The lengths of the strings that any tokenizer is given."""
    lengths, call = [], transformers.PreTrainedTokenizerBase.__call__

    def counted(tokenizer, text, **options):
        lengths.append(len(text))
        return call(tokenizer, text, **options)

    monkeypatch.setattr(transformers.PreTrainedTokenizerBase, "__call__", counted)
    monkeypatch.setattr(tokenizing, "_PIECE", 2**13)
    return lengths


LONG = {
    "many documents": [{"text": tiny.prose(100, seed)} for seed in range(200)],
    "one chat": [{"messages": [{"role": "user", "content": tiny.prose(20000)}]}],
}


@pytest.mark.parametrize("preset", ["paper", "balanced"])
@pytest.mark.parametrize("name", LONG)
def test_calibration_text_never_reaches_the_tokenizer_whole(tmp_path, llama, handed_over, name, preset):
    options = {"calibration": LONG[name], "preset": preset, "samples": 16, "dry_run": True}
    tiny.quantize(llama, tmp_path / "out", **options)
    assert max(handed_over) < 2**15 < sum(handed_over) / 2


def test_eval_scores_a_long_text_in_the_tokens_of_one_call(tmp_path, llama, handed_over):
    (path := tmp_path / "long.txt").write_text(text := tiny.prose(12000), "utf-8")
    scores, windows = tightgrid.evaluate(llama, path), Source(llama).cutter.first(Text(path), 128, None)
    assert max(handed_over) < 2**15 < len(text)
    whole = tiny.tokenizer()(text)["input_ids"]
    assert torch.cat(windows).tolist() == whole[: len(whole) // 128 * 128]
    assert scores["tokens"] == 127 * len(windows)


@pytest.mark.parametrize("name", ["rows.parquet", "rows.feather"])
def test_long_rows_that_are_not_needed_never_become_strings(tmp_path, name):
    column = pyarrow.DictionaryArray.from_arrays([0] * 60, [row := "word " * 2**19])
    write = pyarrow.feather.write_feather if name == "rows.feather" else pyarrow.parquet.write_table
    write(pyarrow.table({"text": column}), tmp_path / name)
    tracemalloc.start()
    documents, more = read_documents(Text(tmp_path / name), 1000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (documents, more) == ([row[:1000]], True)
    assert peak < 12 * len(row)
