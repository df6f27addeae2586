"""Documents to windows of tokens."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any

import torch
from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.text.chats import Chat
from tightgrid.text.documents import Text, read_documents
from tightgrid.text.templates import Template

_POOL = 16  # calibration windows are drawn from this many times as much text, at the start of each source
_CHARACTERS_A_TOKEN = 5


@dataclass(frozen=True)
class WindowCutter:
    """Cuts text as one model reads it."""

    tokenizer: Any
    vocabulary: int
    context: int | None

    @cached_property
    def _template(self) -> Template:
        return Template(self.tokenizer)

    def _tokens(self, documents: list[str | Chat], opening: list[int]) -> list[int]:
        """The documents with a blank line between them. A chat's own BOS is left to the window."""
        parts: list[str | list[int]] = []
        for document in documents:
            part = self._template.prompt(document) if isinstance(document, Chat) else document
            if isinstance(document, Chat) and opening:
                start = self.tokenizer.bos_token if isinstance(part, str) else opening
                part = part[len(start) :] if part[: len(start)] == start else part
            parts += ["\n\n", part]
        tokens: list[int] = []
        for is_text, run in groupby(parts[1:], key=lambda part: isinstance(part, str)):
            pieces: list[Any] = list(run)
            tokens += self._encode("".join(pieces)) if is_text else pieces[0]
        return tokens

    def opening(self) -> list[int]:
        """BOS, if the tokenizer starts a text with it."""
        first = self.tokenizer("a")["input_ids"][:1]
        return first if first == [self.tokenizer.bos_token_id] != self._encode("a")[:1] else []

    def _encode(self, text: str) -> list[int]:
        return self.tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"]

    def _cut(self, text: Text, length: int, characters: int | None) -> tuple[list[Tensor], bool]:
        documents, more = read_documents(text, characters)
        name, rows = text.name, [row for row in documents if isinstance(row, list)]
        if self.context and (longest := max(map(len, rows), default=0)) > self.context:
            raise TightgridError(f"{name} has a row of {longest} input_ids; the model's context is {self.context}.")
        if len(rows) < len(documents):
            if self.tokenizer is None:
                raise TightgridError(
                    f"The model has no tokenizer to read {name} with. Add one, or give rows of input_ids."
                )
            opening = self.opening()
            tokens = self._tokens([document for document in documents if not isinstance(document, list)], opening)
            step = length - len(opening)
            # Where the source was cut off, the last few tokens may not be the whole text's.
            whole = max(len(tokens) - 16 * more, 0) // step
            rows += [opening + tokens[index * step : (index + 1) * step] for index in range(whole)]
            if not whole and not more and tokens:
                rows.append(opening + tokens)
        for row in rows:
            if not 0 <= min(row) <= max(row) < self.vocabulary:
                wrong = min(row) if min(row) < 0 else max(row)
                raise TightgridError(f"{name} gives token id {wrong}, outside the model's {self.vocabulary} tokens.")
        return [torch.tensor(row) for row in rows], more

    def first(self, text: Text, length: int, count: int | None) -> list[Tensor]:
        """The first `count` windows, or all. A text shorter than one window is one short window."""
        characters = None if count is None else (count * length + 64) * _CHARACTERS_A_TOKEN
        for _ in range(8):  # reads at most 128 times what ordinary text would need
            windows, more = self._cut(text, length, characters)
            if not more or count is None or characters is None or len(windows) >= count:
                break
            characters *= 2
        return windows[:count]

    def draw(self, texts: Sequence[Text], length: int, count: int, seed: int) -> list[Tensor]:
        """Up to `count` windows that do not overlap, chosen by the seed, in the order of the text."""
        share = -(-_POOL * count // len(texts))
        pool = [window for text in texts for window in self.first(text, length, share)]
        lottery = sorted(range(len(pool)), key=lambda index: hashlib.sha256(f"{seed}:{index}".encode()).digest())
        return [pool[index] for index in sorted(lottery[:count])]


def batches(windows: Sequence[Tensor], tokens: int) -> list[Tensor]:
    """The windows, in order, stacked up to `tokens` at a time. Only equal lengths share a batch: nothing is padded."""
    runs = (torch.stack(list(run)) for _, run in groupby(windows, key=len))
    return [batch for run in runs for batch in run.split(max(1, tokens // run.shape[1]))]
