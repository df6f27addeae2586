"""How a model's own text begins, so that it covers what people use the model for."""

import itertools
import os
from contextlib import suppress

from tightgrid.errors import TightgridError
from tightgrid.text.chats import Chat
from tightgrid.text.windows import WindowCutter

_PROSE = ("The", "In", "When", "A", "After", "It", "We", "On", "This", "Although", "For", "She", "I", "By", "Most")
_REQUESTS = ("Write", "How", "Explain", "What", "Can you", "Solve", "Why", "I need", "Translate", "Given", "Please")
_CODE = ("import", "def", "#include <", "function", "SELECT", "class", "package main", "#!/bin/bash\n", "<div", '{"')
_LANGUAGES = ("Die", "En el", "Dans le", "我们", "Это", "今日は", "O que", "Nel", "في", "भारत", "오늘", "Het")


def _request(cutter: WindowCutter, words: str) -> list[int]:
    """A user's turn that is left open, so that the model writes the question as well as its answer."""
    chats = (Chat([{"role": "user", "content": f"{words} {ending}"}]) for ending in ("a", "1"))
    return list(os.path.commonprefix([cutter.tokens_of(chat) for chat in chats]))


def openings(cutter: WindowCutter, count: int) -> list[list[int]]:
    """Of every eight, four are prose, two chats, one code and one another language. Without a template, chats are
    plain requests. An opening may be empty."""
    if cutter.tokenizer is None:
        return [[]] * count
    prose, code, foreign = (itertools.cycle(map(cutter.tokens_of, texts)) for texts in (_PROSE, _CODE, _LANGUAGES))
    chats = prose
    with suppress(TightgridError):  # a template that refuses even this
        chats = itertools.cycle([_request(cutter, words) for words in _REQUESTS])
    turns = itertools.cycle((prose, chats, prose, code, prose, chats, prose, foreign))
    return [[token for token in next(next(turns)) if token < cutter.vocabulary] for _ in range(count)]
