"""llama.cpp makes the source's tokens of a text, or the summary shows how it doesn't."""

import ast
import re
import unicodedata

import llama
import pytest
import transformers
from tokenizers import AddedToken, Tokenizer, models, normalizers, pre_tokenizers
from vocabularies import (
    ROWS,
    TEXTS,
    byte_level,
    cased_words,
    gemma,
    of_a_family,
    phi3,
    sentencepiece_files,
    tekken_file,
    words,
)

from tightgrid import TightgridError
from tightgrid.formats.gguf.reading.source import GgufSource
from tightgrid.formats.gguf.tokenizer import convert_tokenizer
from tightgrid.formats.gguf.tokenizer.original import Original
from tightgrid.formats.gguf.tokenizer.prediction import ByteLevel
from tightgrid.formats.gguf.tokenizer.splitters import SPLITTERS
from tightgrid.formats.gguf.tokenizer.vocabulary import vocabulary_of

ONE, THREE = r"\p{N}", r"\p{N}{1,3}"
EVERYTHING = "<turn>".join(TEXTS)  # each is split by itself
# With tekken and gpt-4o, build 9222 cuts a word at a combining mark, and later builds do not.
UNMARKED = "".join(letter for letter in EVERYTHING if unicodedata.category(letter)[0] != "M")


def unreachable_word(model):
    model["vocab"]["Ġzebra"], model["ignore_merges"] = len(model["vocab"]), True


def with_added(tokenizer, token):
    tokenizer.add_tokens([token])
    return tokenizer


def assert_same(done, text=EVERYTHING):
    assert llama.tokenize(done.path, text) == done.tokenizer(text)["input_ids"]


def assert_shown_truly(done, note):
    """The note's example gives the tokens that it says, on both sides."""
    text, *shown = re.search(r"as in ('.*?')(?: \(.*\))?, which gives (.*) in llama.cpp and (.*) in", note).groups()
    text = ast.literal_eval(text)
    both = llama.tokenize(done.path, text), done.tokenizer(text)["input_ids"]
    assert both[0] != both[1]
    for ids, tokens in zip(both, shown, strict=True):
        tokens = [token for token in ast.literal_eval(tokens) if token is not ...]
        assert " ".join(tokens) in " ".join(done.tokenizer.convert_ids_to_tokens(ids))


@pytest.mark.parametrize("name", SPLITTERS)
def test_each_splitter_is_predicted_as_llama_cpp_runs_it(convert, monkeypatch, name):
    monkeypatch.setattr("tightgrid.formats.gguf.tokenizer.Comparison.closest", lambda c: ByteLevel(c.vocabulary, name))
    done = convert(byte_level(edit=unreachable_word))
    text = (UNMARKED if name in ("tekken", "gpt-4o") else EVERYTHING) + "a zebra"
    assert llama.tokenize(done.path, text) == ByteLevel(vocabulary_of(Original(done.source), ROWS), name).encode(text)


@pytest.mark.parametrize(
    ("name", "patterns", "options"),
    [
        ("gpt-2", [], {"edit": lambda model: model.update(byte_fallback=True)}),
        ("gpt-2", [], {"edit": lambda model: model.update(merges=[])}),
        ("smollm", [pre_tokenizers.Digits(individual_digits=True)], {}),
        ("llama-bpe", [words(THREE)], {"edit": unreachable_word, "frame": "<s> $A"}),
        ("dbrx", [words(THREE)], {"edit": lambda model: model["vocab"].update({"Ġzebra": len(model["vocab"])})}),
        ("qwen2", [words(r"\p{N}{1}", r"(?:\p{L})+")], {"frame": "<s> $A <e>"}),
        ("qwen35", [words(ONE, r"[\p{L}\p{M}]+", r"[^\s\p{L}\p{M}\p{N}]+[\r\n]*")], {}),
    ],
)
def test_the_splitter_is_found_by_its_behaviour(convert, name, patterns, options):
    done = convert(byte_level(*patterns, **options))
    assert (done.key("tokenizer.ggml.pre"), done.differences) == (name, [])
    assert_same(done, EVERYTHING + "a zebra")


@pytest.mark.parametrize(
    ("name", "pattern"), [("tekken", cased_words(ONE)), ("gpt-4o", cased_words(THREE, "(?i:'s|'t|'re|'ve|'m|'ll|'d)?"))]
)
def test_splitters_that_llama_cpp_follows_only_in_ascii(convert, name, pattern):
    done = convert(byte_level(pattern))
    assert done.key("tokenizer.ggml.pre") == name
    assert_same(done, "<turn>".join(filter(str.isascii, TEXTS)))
    assert SPLITTERS[name].words("नमस्ते") == [
        word for word, _ in pre_tokenizers.ByteLevel(False, use_regex=False).pre_tokenize_str("नमस्ते")
    ]


@pytest.mark.parametrize(
    ("kind", "make"),
    [
        (r"decomposed accents, as in 'cafe\u0301'", lambda: byte_level(words(ONE), normalizer=normalizers.NFC())),
        ("white space beside", lambda: with_added(byte_level(), AddedToken("<r>", rstrip=True, special=True))),
        ("white space beside", lambda: with_added(byte_level(), AddedToken("<l>", lstrip=True))),
        ("inside a word", lambda: with_added(byte_level(), AddedToken("zoo", single_word=True))),
        ("takes for a special", lambda: byte_level(edit=lambda m: m["vocab"].update({"</s>": len(m["vocab"])}))),
    ],
)
def test_a_difference_is_shown_with_a_true_example(convert, kind, make):
    done = convert(make())
    assert_shown_truly(done, next(note for note in done.differences if re.search(kind, note)))


def test_tokenizer_json_overrules_the_steps_of_its_class(convert):
    """As with SmolLM2, whose class is GPT2Tokenizer."""
    saved, text = byte_level(pre_tokenizers.Digits(individual_digits=True)), "Steps:\n\n1. Mix 1234567"
    done = convert(saved, {"tokenizer_config.json": {"tokenizer_class": "GPT2Tokenizer", "eos_token": "<e>"}})
    assert transformers.AutoTokenizer.from_pretrained(done.source.folder).encode(text) != saved.encode(text)
    assert done.key("tokenizer.ggml.pre") == "smollm"
    assert llama.tokenize(done.path, text) == saved.encode(text) == done.tokenizer.encode(text)


def test_tokens_that_would_make_llama_cpp_abort(convert):
    done = convert(with_added(with_added(byte_level(), f"[PAD{ROWS - 1}]"), "a\0b"))
    assert_same(done, f"a[PAD{ROWS - 1}]")


@pytest.mark.parametrize("settings", [{"legacy": True}, {"legacy": False}, {"add_prefix_space": False}], ids=str)
def test_a_folder_with_only_a_sentencepiece_model(convert, settings):
    done = convert(files=sentencepiece_files(**settings))
    assert_same(done, " ".join(TEXTS))
    after = [note for note in done.differences if "straight after" in note]
    if settings == {"legacy": False}:
        assert_shown_truly(done, after[0])
    else:
        assert after == []
        assert_same(done, "the</s>grid<s>Hello")


def test_a_tokenizer_that_runs_on_sentencepiece_itself(convert):
    source = convert(files=sentencepiece_files()).source
    keys = convert_tokenizer(source).keys
    source.tokenizer = transformers.SentencePieceBackend(
        vocab_file=str(source.folder / "tokenizer.model"), bos_token="<s>", eos_token="</s>", unk_token="<unk>"
    )
    for name in ("tokens", "scores", "add_space_prefix"):
        assert convert_tokenizer(source).keys[f"tokenizer.ggml.{name}"] == keys[f"tokenizer.ggml.{name}"]


@pytest.mark.parametrize(("family", "model"), [("gemma3", "llama"), ("gemma4-moe", "gemma4")])
def test_gemmas_tokenizer(tmp_path, family, model):
    done = of_a_family(tmp_path, family, gemma())
    text = EVERYTHING.replace("<turn>", "<|channel>") + "a\n\n\nb  c<table>"
    assert_same(done, text)
    assert GgufSource(done.path).tokenizer(text)["input_ids"] == done.tokenizer(text)["input_ids"]
    assert (done.key("tokenizer.ggml.model"), done.differences) == (model, [])
    kinds = dict(zip(done.key("tokenizer.ggml.tokens"), done.key("tokenizer.ggml.token_type"), strict=True))
    assert (kinds["<|channel>"], kinds["<bos>"]) == (4, 3)  # the first is shown in an answer


def test_the_end_token_of_a_language_part(tmp_path):
    done = of_a_family(tmp_path, "gemma3", gemma(), eos_token_id=7)
    assert done.key("tokenizer.ggml.eot_token_id") == 7


def test_phi_3_strips_white_space_after_its_tokens(tmp_path):
    done, text = of_a_family(tmp_path, "phi", phi3()), "<|user|>\nthe grid<|end|> \n<|endoftext|>\na"
    assert_same(done, text)
    assert GgufSource(done.path).tokenizer(text)["input_ids"] == done.tokenizer(text)["input_ids"]
    assert done.key("general.name") == "model (Phi-3)" and "white space" not in str(done.differences)


def test_tekken_with_mistral_commons_class(convert):
    done = convert(files=tekken_file(), model_type="mistral")
    assert type(done.tokenizer).__name__ == "MistralCommonBackend"
    assert (done.key("tokenizer.ggml.pre"), done.differences) == ("tekken", [])
    assert_same(done, " ".join(TEXTS))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: byte_level(normalizer=normalizers.Lowercase()), "ordinary text wrongly, as in 'Hello world'"),
        (lambda: byte_level(".."), "ordinary text wrongly"),
        (lambda: byte_level(space=True), "ordinary text wrongly, as in 'Hello world'"),
        (lambda: byte_level(normalizer=normalizers.NFKC()), "would split .* wrongly"),
        (lambda: byte_level(cased_words(ONE), normalizer=normalizers.NFKC()), "would split .* wrongly"),
        (lambda: byte_level(normalizer=normalizers.NFD()), "would split .* wrongly"),
        (lambda: byte_level(normalizer=normalizers.Replace("--", "-")), "the source replaces wrongly, as in 'a--b'"),
        (lambda: byte_level(words(r"\p{N}{1,2}")), "would split .* wrongly"),
        (lambda: byte_level(edit=unreachable_word), "some words wrongly"),
        (
            lambda: transformers.PreTrainedTokenizerFast(tokenizer_object=Tokenizer(models.WordLevel({"a": 0}, "a"))),
            "WordLevel, not BPE",
        ),
        (lambda: None, "it is missing"),
    ],
)
def test_a_tokenizer_that_llama_cpp_cannot_follow_is_refused(convert, make, message):
    with pytest.raises(TightgridError, match=message):
        convert(make())
