"""Calibration windows like a model's real input, put together from short pieces that it writes."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from tightgrid.text.invention import Inventor
from tightgrid.text.openings import RECORDS, chat_with_tools, openings
from tightgrid.text.windows import WindowCutter

Write = Callable[[list[list[int]]], Tensor]  # from the pieces' openings to the pieces, [pieces, tokens]

# The kinds of the windows, in turn. There are seven, so that every second, third or fourth window has the same blend.
_TURNS = ("prose", "chat", "code", "long", "prose", "chat", "languages")
_IN_A_LONG_WINDOW = ("prose", "prose", "code", "prose", "chat", "prose")
_CHATS_FOR_ONE_WITH_TOOLS = 3
_RECORDS, _QUOTED = 8, 16  # a long window's records take one part in so many, as does the passage that it quotes


def window_lengths(count: int, length: int, long_length: int) -> list[int]:
    """The lengths of windows that together take as many tokens as `count` windows of `length`."""
    return [size for _, size in _windows(count, length, long_length)]


def _windows(count: int, length: int, long_length: int) -> list[tuple[str, int]]:
    """Each window's kind and length. The last one is prose, since shrinkage is judged on the last tokens."""
    windows, kinds, parts = [], itertools.cycle(_TURNS), long_length // length
    while count:
        kind = next(kinds)
        taken = parts if kind == "long" and 1 < parts <= count else 1
        windows.append((kind, taken * length))
        count -= taken
    return windows[::-1]


def joined(cutter: WindowCutter, texts: list[list[int]]) -> list[int]:
    """The texts as one, with a blank line between each two and no BOS but the first."""
    opening, blank = cutter.opening(), cutter.encode("\n\n")
    later = (blank + (text[len(opening) :] if text[: len(opening)] == opening else text) for text in texts[1:])
    return list(itertools.chain(texts[0], *later))


@dataclass(frozen=True)
class _Draft:
    """A window whose pieces are yet to be written."""

    length: int
    openings: list[list[int]]
    before: list[int]  # a whole text that precedes the pieces
    records: list[list[int]] | None = None  # in a long window

    def finished(self, inventor: Inventor, pieces: list[list[int]]) -> list[int]:
        if self.records is None:
            return joined(inventor.cutter, [self.before, *pieces] if self.before else pieces)[: self.length]
        again = inventor.random.sample(self.records, len(self.records))
        text = joined(inventor.cutter, [pieces[0], sum(self.records, []), *pieces[1:]])
        ending = joined(inventor.cutter, [[], pieces[0][-(self.length // _QUOTED or 1) :], sum(again, [])])
        return (text[: max(1, self.length - len(ending))] + ending)[: self.length]


def _drafts(inventor: Inventor, windows: list[tuple[str, int]], piece: int) -> Iterator[_Draft]:
    starts, forms = openings(inventor), itertools.cycle(RECORDS)
    mixed, chats = itertools.cycle(_IN_A_LONG_WINDOW), itertools.count()
    for kind, length in windows:
        if kind == "long":
            records = inventor.records(next(forms), length // _RECORDS)
            pieces = -(-(length - 2 * sum(map(len, records))) // piece)
            yield _Draft(length, [next(starts[next(mixed)]) for _ in range(pieces)], [], records)
            continue
        has_tools = kind == "chat" and next(chats) % _CHATS_FOR_ONE_WITH_TOOLS == 0
        before = chat_with_tools(inventor) if has_tools else []
        pieces = max(1, -(-(length - len(before)) // piece))
        yield _Draft(length, [next(starts[kind]) for _ in range(pieces)], before)


def varied_windows(
    cutter: WindowCutter, write: Write, *, count: int, length: int, long_length: int, piece: int, seed: int
) -> list[Tensor]:
    """Prose, chats, code, other languages, and long windows that refer back. `write` gives pieces of `piece` tokens.

    A long window states made-up records after its first piece. It ends by quoting that piece and listing the records
    again in another order, which makes the heads that copy look far back.
    """
    inventor = Inventor(cutter, seed)
    drafts = list(_drafts(inventor, _windows(count, length, long_length), piece))
    pieces = iter(write([opening for draft in drafts for opening in draft.openings]).tolist())
    windows = (draft.finished(inventor, [next(pieces) for _ in draft.openings]) for draft in drafts)
    return [torch.tensor(window).clamp_(max=cutter.vocabulary - 1) for window in windows]
