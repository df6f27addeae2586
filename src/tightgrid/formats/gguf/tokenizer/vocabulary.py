"""The tokens, their types and their merges, as the file lists them."""

import re
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

from tightgrid.formats.gguf.tokenizer import names
from tightgrid.formats.gguf.tokenizer.original import Original, refuse_tokenizer


class Kind(IntEnum):
    NORMAL = 1
    UNKNOWN = 2
    CONTROL = 3
    USER_DEFINED = 4
    UNUSED = 5
    BYTE = 6


@dataclass
class Vocabulary:
    tokens: list[str]  # one for each row of the model's table
    kinds: list[Kind]
    merges: list[tuple[str, str]]
    is_byte_level: bool  # as GPT-2's is; else it is of SentencePiece's kind

    @cached_property
    def ids(self) -> dict[str, int]:
        return {text: index for index, text in enumerate(self.tokens)}

    @cached_property
    def pair_ranks(self) -> dict[tuple[str, str], int]:
        return {pair: rank for rank, pair in reversed(list(enumerate(self.merges)))}

    @cached_property
    def token_ranks(self) -> dict[str, int]:
        """SentencePiece joins any pair that makes a token, and first the one whose token ranks first."""
        ranks = {"".join(pair): rank for rank, pair in reversed(list(enumerate(self.merges)))}
        return {text: ranks.get(text, len(self.merges)) for text in self.tokens}

    @cached_property
    def whole(self) -> list[str]:
        """The tokens that llama.cpp cuts out of a text before it splits the rest, in the order that it looks."""
        cut = (Kind.UNKNOWN, Kind.CONTROL, Kind.USER_DEFINED)
        found = (t for t, kind in zip(self.tokens, self.kinds, strict=True) if kind in cut or t in names.CONTROL)
        return sorted(found, key=lambda text: -len(text.encode()))


def vocabulary_of(original: Original, count: int) -> Vocabulary:
    model = original.parts["model"]
    if model["type"] != "BPE":
        raise refuse_tokenizer(f"it is {model['type']}, not BPE")
    is_byte_level = "Ġ" in "".join(original.backend.encode("a b", add_special_tokens=False).tokens)
    known = {text: (index, Kind.NORMAL) for text, index in model["vocab"].items()}
    for added in original.parts["added_tokens"]:
        text = added["content"]
        if added["special"] or is_byte_level or "▁" not in text or text not in known:  # else it stands for a space
            known[text] = (
                added["id"],
                Kind.CONTROL if added["special"] and text not in names.SHOWN else Kind.USER_DEFINED,
            )
    # llama.cpp aborts if two tokens have one text, which for it ends at a NUL.
    fillers = (f"[PAD{index}]" for index in range(count))
    tokens, kinds = [text + "_" * (text in known) for text in fillers], [Kind.UNUSED] * count
    for text, (index, kind) in known.items():
        if index < count and text and "\0" not in text:
            is_byte = not is_byte_level and re.fullmatch(r"<0x[0-9A-F]{2}>", text)
            tokens[index] = text
            kinds[index] = Kind.BYTE if is_byte else Kind.UNKNOWN if text == model["unk_token"] else kind
    merges = [(left, right) for left, right in model["merges"]]
    return Vocabulary(tokens, kinds, merges, is_byte_level)
