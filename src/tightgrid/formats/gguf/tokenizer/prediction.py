"""The tokens that llama.cpp will make of a text, worked out without it."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from tightgrid.formats.gguf.tokenizer.splitters import SPLITTERS
from tightgrid.formats.gguf.tokenizer.vocabulary import Vocabulary

FAILURE = -1  # in place of a token: llama.cpp throws an error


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
        return [*self.encode(before), self.vocabulary.ids[whole], *self.encode(after)]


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

    def keys(self) -> dict[str, Any]:
        scores = [-float(self.vocabulary.token_ranks[text]) for text in self.vocabulary.tokens]
        return super().keys() | {"model": "llama", "scores": scores, "add_space_prefix": self.adds_space}

    def encode_plain(self, text: str) -> list[int]:
        ids, ranks, found = self.vocabulary.ids, self.vocabulary.token_ranks, []
        for piece in _merged("▁" * self.adds_space + text.replace(" ", "▁"), lambda pair: ranks.get("".join(pair))):
            found += [ids[piece]] if piece in ids else [ids.get(f"<0x{byte:02X}>", FAILURE) for byte in piece.encode()]
        return found


def candidates(vocabulary: Vocabulary) -> list[Prediction]:
    if vocabulary.is_byte_level:
        return [ByteLevel(vocabulary, name) for name in SPLITTERS]
    return [SentencePiece(vocabulary, adds_space) for adds_space in (True, False)]
