"""Compares the template's tokens with the source's. A fine-tune may rename a spare token and keep its table."""

import json
import reprlib
from collections.abc import Iterator
from itertools import zip_longest
from typing import Any

import gguf

from tightgrid.formats.gguf.reading.header import Strings
from tightgrid.formats.gguf.template.file import TemplateFile
from tightgrid.model.source import Source


def _is_same(backend: Any, index: int, ours: str | None, theirs: str | None, kind: int | None) -> bool:
    if ours is None or theirs is None:
        return ours is None and (theirs is None or kind == gguf.TokenType.UNUSED or theirs.startswith("[PAD"))
    # SentencePiece's file may have a byte where tokenizer.json has the character, and llama.cpp's texts end at a NUL.
    if ours == theirs or kind == gguf.TokenType.BYTE or "\0" in ours:
        return True
    # The converter writes an added token as the text that it stands for.
    return kind != gguf.TokenType.NORMAL and theirs in (ours.replace("▁", " "), backend.decode([index], False))


def differing_tokens(file: TemplateFile, source: Source) -> Iterator[str]:
    """Yields each difference as a clause for a refusal."""
    if (backend := getattr(source.tokenizer, "backend_tokenizer", None)) is None:
        return
    tokens = file.header.get("tokenizer.ggml.tokens", Strings)
    kinds = file.header.get("tokenizer.ggml.token_type", memoryview, ())
    for index, theirs, kind in zip_longest(range(max(source.vocabulary, len(tokens))), tokens, kinds[: len(tokens)]):
        if not _is_same(backend, index, ours := backend.id_to_token(index), theirs, kind):
            said = ("missing" if text is None else reprlib.repr(text) for text in (theirs, ours))
            yield "its token {} is {}, and the model's is {}".format(index, *said)
    merges = file.header.get("tokenizer.ggml.merges", Strings, None)
    # Without tokenizer.json, the converter and transformers each derive merges in their own way.
    if merges and file.header.keys["tokenizer.ggml.model"] == "gpt2" and (source.folder / "tokenizer.json").is_file():
        pairs = json.loads(backend.to_str())["model"].get("merges", ())
        if list(merges) != [" ".join(part.replace(" ", "Ġ") for part in pair) for pair in pairs]:
            yield "its tokenizer.ggml.merges are not those of the model's tokenizer"


def opening_keys(source: Source) -> dict[str, Any]:
    """The keys that say whether a text opens with BOS, and which token that is."""
    if source.tokenizer is None:
        return {}
    keys: dict[str, Any] = {"tokenizer.ggml.add_bos_token": bool(source.cutter.opening())}
    if (index := source.tokenizer.bos_token_id) is not None and index < source.vocabulary:
        keys["tokenizer.ggml.bos_token_id"] = index
    return keys
