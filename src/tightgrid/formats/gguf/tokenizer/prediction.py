"""Our imitation of llama.cpp's tokenizers. The writer chooses its keys by it, and the reader falls back on it."""

import heapq
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

from tightgrid.formats.gguf.tokenizer.splitters import READABLE_SPLITTERS, SPLITTERS
from tightgrid.formats.gguf.tokenizer.vocabulary import Vocabulary

FAILURE = -1  # This stands in for a token where llama.cpp throws an error.
_UNSTRIPPED = ("<unk>", "<s>", "<|endoftext|>")  # In Phi-3, white space is stripped after every added token but these.


def _merged(word: str, rank_of: Callable[[tuple[str, str]], float | None]) -> list[str]:
    """Splits a word into characters, and then keeps joining the pair of lowest rank, the leftmost of equals first."""
    pieces = dict(enumerate(word))  # Each piece, by where it starts in the word.
    start_before = {start + 1: start for start in pieces}
    queue: list[tuple[float, int, str, str]] = []

    def offer(start: int) -> None:
        left = pieces[start]
        if (right := pieces.get(start + len(left))) and (rank := rank_of((left, right))) is not None:
            heapq.heappush(queue, (rank, start, left, right))

    for start in pieces:
        offer(start)
    while queue:
        _, start, left, right = heapq.heappop(queue)
        if pieces.get(start) == left and pieces.get(start + len(left)) == right:  # Neither was joined meanwhile.
            pieces[start] += pieces.pop(start + len(left))
            start_before[start + len(pieces[start])] = start
            offer(start)
            if start > 0:
                offer(start_before[start])
    return list(pieces.values())


@dataclass
class Prediction:
    vocabulary: Vocabulary

    def keys(self) -> dict[str, Any]:
        """The keys under tokenizer.ggml that make llama.cpp behave as this prediction does."""
        return {"tokens": self.vocabulary.tokens, "token_type": list(map(int, self.vocabulary.kinds))}

    def encode(self, text: str) -> list[int]:
        """The tokens of a text, without BOS or EOS. Added tokens are cut out of it first, the longest first."""
        parts: list[str | int] = [text]
        for token in [token for token in self.vocabulary.added if token in text]:
            pattern, earlier, parts = re.compile(self._pattern_of_added(token)), parts, []
            for part in earlier:
                first, *others = pattern.split(part) if isinstance(part, str) else [part]
                parts.append(first)
                for other in others:
                    parts += [self.vocabulary.ids[token], other]
        ids = []
        for part in parts:
            if isinstance(part, int):
                ids.append(part)
            elif part:
                ids += [index for word in self._words(part) for index in self._encode_word_once(word)]
        return ids

    def _pattern_of_added(self, token: str) -> str:
        """A regular expression for the text that an added token stands for."""
        return re.escape(token)

    def _words(self, text: str) -> list[str]:
        """Splits a text without added tokens into the parts that are merged separately."""
        raise NotImplementedError

    def _encode_word(self, word: str) -> list[int]:
        raise NotImplementedError

    @cached_property
    def _encode_word_once(self) -> Callable[[str], list[int]]:
        return cache(self._encode_word)

    def _ids_or_bytes(self, pieces: list[str]) -> list[int]:
        """The pieces' tokens. A piece that is not a token is spelled in bytes."""
        ids, found = self.vocabulary.ids, []
        for piece in pieces:
            found += [ids[piece]] if piece in ids else [ids.get(f"<0x{byte:02X}>", FAILURE) for byte in piece.encode()]
        return found

    def _merges_key(self) -> list[str]:
        return [" ".join(pair) for pair in self.vocabulary.merges] or [""]  # llama.cpp requires the key.


@dataclass
class ByteLevel(Prediction):
    """GPT-2's kind: the text is split into words, and each word's bytes are merged."""

    splitter: str

    def keys(self) -> dict[str, Any]:
        return super().keys() | {"model": "gpt2", "pre": self.splitter, "merges": self._merges_key()}

    def _words(self, text: str) -> list[str]:
        return READABLE_SPLITTERS[self.splitter].words(text)

    def _encode_word(self, word: str) -> list[int]:
        ids = self.vocabulary.ids
        if READABLE_SPLITTERS[self.splitter].whole_words and word in ids:
            return [ids[word]]
        return [ids[piece] for piece in _merged(word, self.vocabulary.pair_ranks.get) if piece in ids]


@dataclass
class SentencePiece(Prediction):
    adds_space: bool  # A space is put at the start of a text, and after every added token.
    strips: bool = False  # White space after an added token is dropped, as llama.cpp does in a model named Phi-3.

    def keys(self) -> dict[str, Any]:
        scores = [-float(self.vocabulary.token_ranks[text]) for text in self.vocabulary.tokens]
        return super().keys() | {"model": "llama", "scores": scores, "add_space_prefix": self.adds_space}

    def _pattern_of_added(self, token: str) -> str:
        strips = self.strips and token not in _UNSTRIPPED
        return re.escape(token) + (r"[ \t\n\v\f\r]*" if strips else "")

    @cached_property
    def _joins_words(self) -> bool:
        return any("▁" in token.lstrip("▁") for token in self.vocabulary.tokens)

    def _words(self, text: str) -> list[str]:
        """llama.cpp merges the text as a whole. Word by word is faster, and the same unless a token spans two words."""
        spelled = (" " + text if self.adds_space else text).replace(" ", "▁")
        return [spelled] if self._joins_words else re.findall("▁*[^▁]+|▁+", spelled)

    def _encode_word(self, word: str) -> list[int]:
        ranks = self.vocabulary.token_ranks
        return self._ids_or_bytes(_merged(word, lambda pair: ranks.get("".join(pair))))


class Gemma4(Prediction):
    """SentencePiece's spelling with a list of merges, which never join a line break to anything else."""

    def keys(self) -> dict[str, Any]:
        return super().keys() | {"model": "gemma4", "merges": self._merges_key(), "add_space_prefix": False}

    def _words(self, text: str) -> list[str]:
        return re.findall(r"[^\n]+|\n+", text.replace(" ", "▁"))

    def _encode_word(self, word: str) -> list[int]:
        is_whole = word[0] == "\n" and word in self.vocabulary.ids
        pieces = [word] if is_whole else _merged(word, self.vocabulary.pair_ranks.get)
        return [index for index in self._ids_or_bytes(pieces) if index != FAILURE]


def candidates(vocabulary: Vocabulary, model_type: str = "") -> list[Prediction]:
    """The ways in which llama.cpp can be told to use this vocabulary, the preferred ones first."""
    if vocabulary.is_byte_level:
        return [ByteLevel(vocabulary, name) for name in SPLITTERS]
    found: list[Prediction] = [Gemma4(vocabulary)] if model_type.startswith("gemma4") else []
    found += [SentencePiece(vocabulary, adds_space) for adds_space in (True, False)]
    if model_type == "phi3" and {*_UNSTRIPPED, "</s>"} <= vocabulary.ids.keys():  # llama.cpp fails without these.
        found += [SentencePiece(vocabulary, adds_space, strips=True) for adds_space in (True, False)]
    return found
