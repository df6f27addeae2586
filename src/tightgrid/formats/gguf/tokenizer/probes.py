"""Probes: texts on which two tokenizers may differ, grouped by the kind of difference that they look for."""

import unicodedata
from collections.abc import Iterator
from itertools import islice
from typing import Any

from gguf import TokenType
from tokenizers import models

from tightgrid.formats.gguf.tokenizer import names
from tightgrid.formats.gguf.tokenizer.original import Original
from tightgrid.formats.gguf.tokenizer.vocabulary import Vocabulary

ORDINARY = (
    "Hello world",
    "The model is small, and the error is large.",
    "Is it true? Yes: the scale of a row matters!",
    "In 2024 there were 42 of them.",
    "One line.\nAnother line",
)
EVERYDAY = (*ORDINARY, "Steps:\n\n1. Mix", "café", "Привет, Мир", "你好，世界。")
AT_THE_START, OWN_TOKENS = "a space at the start", "some words"
WRITTEN = {
    "apostrophes": ("it's", "I'LL go", "don't we've", "l'eau", "it’s"),
    "numbers": ("1234567", "pi is 3.14159", "a 1,000,000", "x86 2nd", "x  42", "Steps:\n\n1. Mix", "٣٤٥٦ ½²"),
    "code": ("camelCase HTTPServer", "f(x_1[i]) += y;\n", "a://b/c.d\n/e", "$x <= `y`", '{"k": [1]}\n\n#'),
    "white space": ("a  b", "a   \n\n  b", "a\tb\t\tc", "a\r\nb", "a ", "a  ", "a\n\n\n", "a\xa0b\u3000c", "a \n"),
    AT_THE_START: (" a", "  a", "\na"),
    "decomposed accents": ("cafe\u0301", "nai\u0308ve", "\u1112\u1161\u11ab"),
    "accented letters": ("café", "naïve", "Élan ÉCOLE", "Straße", "Tiếng Việt"),
    "other scripts": (
        "Привет, Мир",
        "你好，世界。",
        "こんにちはカナ",
        "안녕 하세요",
        "नमस्ते दुनिया",
        "مَرْحَبًا",
        "สวัสดี",
        "a中b",
    ),
    "symbols": ("a 🙂👍🏽", "ﬁne ＡＢ", "a… — “b”", "5 € ±™", "a\u200db", "a\x07b", "a▁b"),
}
_SAMPLED_TOKENS = 400
_FEW = 8
_ADDED_FLAGS = ("special", "lstrip", "rstrip", "single_word", "normalized")


def _replaced(normalizer: dict[str, Any]) -> Iterator[str]:
    """The strings and patterns that a normalizer in tokenizer.json replaces."""
    for step in normalizer.get("normalizers", ()):
        yield from _replaced(step)
    yield from normalizer.get("pattern", {}).values()


def _normalized(original: Original) -> list[str]:
    """A few texts that the source's normalizer changes."""
    if (normalizer := original.backend.normalizer) is None:
        return []
    texts = (f"a{letter}a" for letter in map(chr, range(0x21, 0x3100)) if not unicodedata.combining(letter))
    around = normalizer.normalize_str("aa")  # The normalizer may put something in front of every text.
    composed = (text for text in texts if unicodedata.is_normalized("NFC", text))  # NFC has its own probes.
    changed = (text for text in composed if normalizer.normalize_str(text) != around[:-1] + text[1:])
    return [*(f"a{text}b" for text in _replaced(original.parts["normalizer"])), *islice(changed, _FEW)]


def _beside_added(original: Original, vocabulary: Vocabulary) -> dict[str, list[str]]:
    """Texts around added tokens. Tokens with the same flags behave alike, so a few of each sort are enough."""
    alike: dict[tuple[bool, ...], list[str]] = {}
    for added in original.parts["added_tokens"]:
        if added["id"] < len(vocabulary.tokens):
            alike.setdefault(tuple(added[flag] for flag in _ADDED_FLAGS), []).append(added["content"])
    tokens = [token for group in alike.values() for token in group[:_FEW]]
    return {
        "text straight after an added token": [f"{token}{text}" for token in tokens for text in ("Hello", "the")],
        "white space beside an added token": [f"a{gap}{token}{gap}b" for token in tokens for gap in (" ", "\n")],
        "an added token inside a word": [f"a{token}" for token in tokens],
    }


def _own_tokens(original: Original, vocabulary: Vocabulary) -> list[str]:
    """The texts of an even sample of the vocabulary, and of a few tokens that the merges never produce."""
    known = original.parts["model"]["vocab"]
    merging = models.BPE(known, [pair for pair in vocabulary.merges if "".join(pair) in known])
    normal = [
        token for token, kind in zip(vocabulary.tokens, vocabulary.kinds, strict=True) if kind == TokenType.NORMAL
    ]

    def texts(tokens: Any) -> Iterator[str]:
        for token in tokens:
            text = original.backend.decode([vocabulary.ids[token]]) if vocabulary.is_byte_level else token
            if "\ufffd" not in text and token not in names.CONTROL:
                yield "a\n" + text.replace("▁", " ")

    unreached = (token for token in normal if len(merging.tokenize(token)) > 1)
    return [*islice(texts(unreached), _FEW), *texts(normal[:: len(normal) // _SAMPLED_TOKENS + 1])]


def probes(original: Original, vocabulary: Vocabulary) -> dict[str, list[str]]:
    named = [token for token in vocabulary.added if vocabulary.kinds[vocabulary.ids[token]] == TokenType.NORMAL]
    return {
        **{kind: list(texts) for kind, texts in WRITTEN.items()},
        **_beside_added(original, vocabulary),
        "text that it takes for a special token": [f"a {token}" for token in named],
        "characters that the source replaces": _normalized(original),
        OWN_TOKENS: _own_tokens(original, vocabulary),
    }
