"""Cutting documents into windows of tokens, and drawing calibration windows from them."""

import hashlib
import sys
from array import array
from bisect import bisect
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, groupby
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.text.chats import Chat
from tightgrid.text.documents import Text, read_documents
from tightgrid.text.templates import Template
from tightgrid.text.tokenizing import encode_in_pieces

_POOL = 16  # calibration windows are drawn from this many times as much text, at the start of each source
_CHARACTERS_A_TOKEN = 5
_WINDOWS_A_DOCUMENT = 4  # at most, in a varied pool
_SPARE = 4  # windows that are kept unseen, to check the result on
_UNSURE_TOKENS = 16  # where a source was cut off, its last tokens may differ from those of the whole text


class Drawn(NamedTuple):
    windows: list[Tensor]
    spare: list[Tensor]  # a few windows that were not drawn


class _Pool(NamedTuple):
    windows: list[Tensor]  # in int32, since most are never drawn
    owners: list[int]  # for each window, the document that most of it comes from
    more: bool  # the source may hold more


def _without_second_bos(tokens: "array[int]", opening: list[int], step: int) -> "array[int]":
    """Drop each BOS of the text that would come right after a window's own BOS. Windows start `step` tokens apart."""
    if not opening or opening[0] not in tokens:
        return tokens
    kept = array("i")
    for token in tokens:
        if token != opening[0] or len(kept) % step:
            kept.append(token)
    return kept


@dataclass(frozen=True)
class WindowCutter:
    """Cuts text into windows with one model's tokenizer and chat template."""

    tokenizer: Any
    vocabulary: int
    context: int | None

    @cached_property
    def _template(self) -> Template:
        return Template(self.tokenizer)

    def _parts(self, documents: list[str | Chat], opening: list[int]) -> list[str | list[int]]:
        """Each document as text or token ids, without a leading BOS, since each window gets its own."""
        parts = []
        for document in documents:
            part = self._template.prompt(document) if isinstance(document, Chat) else document
            if opening:
                start = self.tokenizer.bos_token if isinstance(part, str) else opening
                part = part[len(start) :] if part[: len(start)] == start else part
            parts.append(part)
        return parts

    def _joined(self, parts: list[str | list[int]]) -> "array[int]":
        """The tokens of the parts, with a blank line between each two."""
        tokens = array("i")
        spaced = [each for part in parts for each in ("\n\n", part)][1:]
        for is_text, run in groupby(spaced, key=lambda part: isinstance(part, str)):
            pieces: list[Any] = list(run)
            tokens.extend(encode_in_pieces(self.encode, pieces) if is_text else pieces[0])
        return tokens

    def tokens_of(self, document: str | Chat) -> list[int]:
        """The document's token ids as they would be at the start of a window."""
        opening = self.opening()
        return opening + self._joined(self._parts([document], opening)).tolist()

    def opening(self) -> list[int]:
        """[BOS] if the tokenizer adds that to the start of a text, and otherwise an empty list."""
        first = self.tokenizer("a")["input_ids"][:1]
        is_added = first == [self.tokenizer.bos_token_id] and first != self.encode("a")[:1]
        return first if is_added else []

    def encode(self, text: str) -> list[int]:
        """The token ids of some words in the midst of a text."""
        return self.tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"]

    def _owners(self, parts: list[str | list[int]], places: list[float]) -> list[int]:
        """The index of the part at each of `places`, which are fractions of the way through them all."""
        sizes = (1 + len(self._joined([part])) for part in parts)
        ends = list(accumulate(sizes)) if len(parts) > 1 else [1]
        return [bisect(ends, place * ends[-1]) for place in places]

    def _cut(self, text: Text, length: int, characters: int | None, longest: int | None) -> _Pool:
        """The windows of the first `characters` of a source. A row of token ids is one window as it stands."""
        documents, more = read_documents(text, characters, longest)
        name, rows = text.name, [row for row in documents if isinstance(row, list)]
        if self.context and (most := max(map(len, rows), default=0)) > self.context:
            raise TightgridError(f"{name} has a row of {most} input_ids; the model's context is {self.context}.")
        for row in rows:
            self._check_ids(name, min(row), max(row))
        windows = [torch.tensor(row, dtype=torch.int32) for row in rows]
        owners = [-1 - index for index in range(len(rows))]
        if len(rows) < len(documents):
            if self.tokenizer is None:
                raise TightgridError(
                    f"The model has no tokenizer to read {name} with. Add one, or give rows of input_ids."
                )
            opening = self.opening()
            parts = self._parts([document for document in documents if not isinstance(document, list)], opening)
            step = length - len(opening)
            tokens = _without_second_bos(self._joined(parts), opening, step)
            sure = max(len(tokens) - _UNSURE_TOKENS, 0) if more else len(tokens)
            starts = range(0, sure // step * step, step)
            if tokens and not starts and not more:  # the whole text is shorter than one window
                starts = range(1)
            if starts:
                bodies = np.asarray(tokens)[: starts[-1] + step].reshape(len(starts), -1)
                stacked = np.hstack([np.full((len(starts), len(opening)), opening, np.int32), bodies])
                self._check_ids(name, stacked.min(), stacked.max())
                windows += torch.from_numpy(stacked).unbind()
            middles = [(start + min(step, len(tokens)) / 2) / len(tokens) for start in starts]
            owners += [0] * len(starts) if longest is None else self._owners(parts, middles)
        return _Pool(windows, owners, more)

    def _check_ids(self, name: str, lowest: int, highest: int) -> None:
        if lowest < 0 or highest >= self.vocabulary:
            wrong = lowest if lowest < 0 else highest
            raise TightgridError(f"{name} gives token id {wrong}, outside the model's {self.vocabulary} tokens.")

    def _first(self, text: Text, length: int, count: int | None, longest: int | None = None) -> _Pool:
        """The first `count` windows, or all. No document gives more than `longest` characters."""
        characters = None if count is None else (count * length + 64) * _CHARACTERS_A_TOKEN
        for _ in range(8):  # reads at most 128 times what ordinary text would need
            pool = self._cut(text, length, characters, longest)
            if not pool.more or count is None or characters is None or len(pool.windows) >= count:
                break
            characters *= 2
        return _Pool(pool.windows[:count], pool.owners[:count], pool.more)

    def first(self, text: Text, length: int, count: int | None) -> list[Tensor]:
        """The first `count` windows, or all. A text shorter than one window is one short window."""
        return [window.long() for window in self._first(text, length, count).windows]

    def _varied(self, text: Text, length: int, count: int) -> _Pool:
        """A pool in which long documents are cut short so that they do not fill it, unless that leaves too little."""
        pool = self._first(text, length, count, _WINDOWS_A_DOCUMENT * length * _CHARACTERS_A_TOKEN)
        enough = len(set(pool.owners)) > 1 and len(pool.windows) >= count // _POOL + _SPARE
        return pool if enough else self._first(text, length, count, sys.maxsize)

    def draw(self, texts: Sequence[Text], length: int, count: int, seed: int, varied: bool = False) -> Drawn:
        """Up to `count` windows that do not overlap, chosen by the seed, in the order of the text.

        If `varied`, no document gives a second window while another has given none.
        """
        share = -(-_POOL * count // len(texts))
        pools = [(self._varied if varied else self._first)(text, length, share) for text in texts]
        windows = [window for pool in pools for window in pool.windows]
        shuffled = sorted(range(len(windows)), key=lambda index: hashlib.sha256(f"{seed}:{index}".encode()).digest())
        if varied:
            owners = [(source, owner) for source, pool in enumerate(pools) for owner in pool.owners]
            given, turns = Counter[tuple[int, int]](), {}
            for index in shuffled:
                turns[index] = given[owners[index]]
                given[owners[index]] += 1
            shuffled.sort(key=turns.__getitem__)
        drawn, spare = sorted(shuffled[:count]), shuffled[count : count + _SPARE]
        return Drawn([windows[index].long() for index in drawn], [windows[index].long() for index in spare])


def batches(windows: Sequence[Tensor], tokens: int) -> list[Tensor]:
    """The windows, in order, stacked up to `tokens` at a time. Only equal lengths share a batch: nothing is padded."""
    runs = (torch.stack(list(run)) for _, run in groupby(windows, key=len))
    return [batch for run in runs for batch in run.split(max(1, tokens // run.shape[1]))]
