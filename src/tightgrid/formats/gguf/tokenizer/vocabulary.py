"""The tokens, their types and their merges, as the file lists them."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from gguf import TokenType

from tightgrid.formats.gguf.tokenizer import names
from tightgrid.formats.gguf.tokenizer.original import Original, refuse_tokenizer


def token_types(numbers: Iterable[int]) -> list[TokenType]:
    """A file's token types. A number that the gguf package does not know counts as a normal token."""
    known = {int(kind): kind for kind in TokenType}
    return [known.get(number, TokenType.NORMAL) for number in numbers]


@dataclass
class Vocabulary:
    tokens: list[str]  # There is one for each row of the model's table.
    kinds: list[TokenType]
    merges: list[tuple[str, str]]
    is_byte_level: bool  # It is of GPT-2's kind, and otherwise of SentencePiece's.
    scores: Sequence[float] | None = None  # A SentencePiece file has these in place of merges.

    @cached_property
    def ids(self) -> dict[str, int]:
        return {text: index for index, text in enumerate(self.tokens)}

    @cached_property
    def pair_ranks(self) -> dict[tuple[str, str], int]:
        return {pair: rank for rank, pair in reversed(list(enumerate(self.merges)))}

    @cached_property
    def token_ranks(self) -> dict[str, float]:
        """SentencePiece joins any two pieces that make a token, and first those whose token has the lowest rank."""
        if self.scores is not None:
            return {text: -score for text, score in zip(self.tokens, self.scores, strict=True)}
        ranks = {"".join(pair): rank for rank, pair in reversed(list(enumerate(self.merges)))}
        return {text: ranks.get(text, len(self.merges)) for text in self.tokens}

    @cached_property
    def added(self) -> list[str]:
        """The tokens that llama.cpp cuts out of a text before it splits the rest, in the order that it looks."""
        cut = (TokenType.UNKNOWN, TokenType.CONTROL, TokenType.USER_DEFINED)
        found = (t for t, kind in zip(self.tokens, self.kinds, strict=True) if kind in cut or t in names.CONTROL)
        return sorted(found, key=lambda text: -len(text.encode()))


def vocabulary_of(original: Original, count: int) -> Vocabulary:
    model = original.parts["model"]
    if model["type"] != "BPE":
        raise refuse_tokenizer(f"it is {model['type']}, not BPE")
    is_byte_level = "Ġ" in "".join(original.backend.encode("a b", add_special_tokens=False).tokens)
    known = {text: (index, TokenType.NORMAL) for text, index in model["vocab"].items()}
    for added in original.parts["added_tokens"]:
        text = added["content"]
        stands_for_spaces = not added["special"] and not is_byte_level and "▁" in text and text in known
        if not stands_for_spaces:
            is_control = added["special"] and text not in names.SHOWN
            known[text] = added["id"], TokenType.CONTROL if is_control else TokenType.USER_DEFINED
    # llama.cpp aborts if two tokens have the same text, and takes a text to end at a NUL.
    fillers = (f"[PAD{index}]" for index in range(count))
    tokens, kinds = [f"{text}_" if text in known else text for text in fillers], [TokenType.UNUSED] * count
    for text, (index, kind) in known.items():
        if index >= count or not text or "\0" in text:
            continue
        if not is_byte_level and re.fullmatch(r"<0x[0-9A-F]{2}>", text):
            kind = TokenType.BYTE
        elif text == model["unk_token"]:
            kind = TokenType.UNKNOWN
        tokens[index], kinds[index] = text, kind
    merges = [(left, right) for left, right in model["merges"]]
    return Vocabulary(tokens, kinds, merges, is_byte_level)
