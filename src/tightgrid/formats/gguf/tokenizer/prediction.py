"""The tokens that llama.cpp will make of a text, worked out without it."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from tightgrid.formats.gguf.tokenizer.splitters import SPLITTERS
from tightgrid.formats.gguf.tokenizer.vocabulary import Vocabulary

FAILURE = -1  # in place of a token: llama.cpp throws an error
UNSTRIPPED = ("<unk>", "<s>", "<|endoftext|>")  # of Phi-3's tokens


def _merged(word: str, rank_of: Callable[[tuple[str, str]], int | None]) -> list[str]:
    pieces = list(word)
    while ranked := [(rank, at) for at, pair in enumerate(pairwise(pieces)) if (rank := rank_of(pair)) is not None]:
        _, at = min(ranked)
        pieces[at : at + 2] = [pieces[at] + pieces[at + 1]]
    return pieces


@dataclass
class Prediction:
    vocabulary: Vocabulary

    def keys(self) -> dict[str, Any]:
        """Those under tokenizer.ggml that make llama.cpp behave so."""
        return {"tokens": self.vocabulary.tokens, "token_type": list(map(int, self.vocabulary.kinds))}

    def encode_plain(self, text: str) -> list[int]:
        """A text with no added token in it."""
        raise NotImplementedError

    def encode(self, text: str) -> list[int]:
        if (whole := next((token for token in self.vocabulary.whole if token in text), None)) is None:
            return self.encode_plain(text) if text else []
        before, _, after = text.partition(whole)
        return [*self.encode(before), self.vocabulary.ids[whole], *self.encode(self.following(whole, after))]

    def following(self, token: str, text: str) -> str:
        """What is left of the text after an added token."""
        return text

    def in_pieces(self, pieces: list[str]) -> list[int]:
        """A piece that is no token is spelled in bytes."""
        ids, found = self.vocabulary.ids, []
        for piece in pieces:
            found += [ids[piece]] if piece in ids else [ids.get(f"<0x{byte:02X}>", FAILURE) for byte in piece.encode()]
        return found


@dataclass
class ByteLevel(Prediction):
    splitter: str

    def keys(self) -> dict[str, Any]:
        merges = [" ".join(pair) for pair in self.vocabulary.merges] or [""]  # the key is required
        return super().keys() | {"model": "gpt2", "pre": self.splitter, "merges": merges}

    def encode_plain(self, text: str) -> list[int]:
        ids, splitter, pieces = self.vocabulary.ids, SPLITTERS[self.splitter], []
        for word in splitter.words(text):
            pieces += [word] if splitter.whole_words and word in ids else _merged(word, self.vocabulary.pair_ranks.get)
        return [ids[piece] for piece in pieces if piece in ids]


@dataclass
class SentencePiece(Prediction):
    adds_space: bool  # at the start, and after every added token
    strips: bool = False  # white space after an added token, as llama.cpp does in a model named Phi-3

    def keys(self) -> dict[str, Any]:
        scores = [-float(self.vocabulary.token_ranks[text]) for text in self.vocabulary.tokens]
        return super().keys() | {"model": "llama", "scores": scores, "add_space_prefix": self.adds_space}

    def following(self, token: str, text: str) -> str:
        return text.lstrip(" \t\n\v\f\r") if self.strips and token not in UNSTRIPPED else text

    def encode_plain(self, text: str) -> list[int]:
        ranks, spelled = self.vocabulary.token_ranks, "▁" * self.adds_space + text.replace(" ", "▁")
        return self.in_pieces(_merged(spelled, lambda pair: ranks.get("".join(pair))))


class Gemma4(Prediction):
    """SentencePiece's spelling with a list of merges, which never join a line break to anything else."""

    def keys(self) -> dict[str, Any]:
        merges = [" ".join(pair) for pair in self.vocabulary.merges] or [""]
        return super().keys() | {"model": "gemma4", "merges": merges, "add_space_prefix": False}

    def encode_plain(self, text: str) -> list[int]:
        pieces: list[str] = []
        for word in re.findall(r"[^\n]+|\n+", text.replace(" ", "▁")):
            is_whole = word[0] == "\n" and word in self.vocabulary.ids
            pieces += [word] if is_whole else _merged(word, self.vocabulary.pair_ranks.get)
        return [index for index in self.in_pieces(pieces) if index != FAILURE]


def candidates(vocabulary: Vocabulary, model_type: str = "") -> list[Prediction]:
    """The first of those that do equally well is taken."""
    if vocabulary.is_byte_level:
        return [ByteLevel(vocabulary, name) for name in SPLITTERS]
    found: list[Prediction] = [Gemma4(vocabulary)] if model_type.startswith("gemma4") else []
    found += [SentencePiece(vocabulary, adds_space) for adds_space in (True, False)]
    if model_type == "phi3" and {*UNSTRIPPED, "</s>"} <= vocabulary.ids.keys():  # it fails without these
        found += [SentencePiece(vocabulary, adds_space, strips=True) for adds_space in (True, False)]
    return found
