"""The first tokens of the text that a model writes for its own calibration, chosen to cover what it is used for."""

import itertools
import os
from contextlib import suppress

from tightgrid.errors import TightgridError
from tightgrid.text.chats import Chat
from tightgrid.text.windows import WindowCutter

_REQUESTS = ("Write", "How", "Explain", "What", "Can you", "Solve", "Why", "I need", "Translate", "Given", "Please")
# These openings are long, since after a word or two a small model falls back into English prose.
_CODE = (
    "import os\nimport sys\n\n\ndef",
    "#include <stdio.h>\n#include <stdlib.h>\n\n",
    "export async function",
    "from dataclasses import dataclass\n\n\n@dataclass\nclass",
    'package main\n\nimport "fmt"\n\nfunc',
    "#!/bin/bash\nset -e\n\n",
    "CREATE TABLE IF NOT EXISTS",
    "import java.util.*;\n\npublic class",
)
_LANGUAGES = (
    "In den letzten Jahren hat sich die",
    "近年来，越来越多的人开始",
    "Durante los últimos años, muchas de las",
    "Depuis quelques années, de plus en plus de",
    "В последние годы всё больше",
    "ここ数年で、多くの人が",
    "Nos últimos anos, cada vez mais",
    "في السنوات الأخيرة، أصبح",
    "पिछले कुछ वर्षों में",
    "최근 몇 년 동안 많은",
)


def _request(cutter: WindowCutter, words: str) -> list[int]:
    """A user's turn that is left open, so that the model writes the question as well as its answer."""
    chats = (Chat([{"role": "user", "content": f"{words} {ending}"}]) for ending in ("a", "1"))
    return list(os.path.commonprefix([cutter.tokens_of(chat) for chat in chats]))


def openings(cutter: WindowCutter, count: int) -> list[list[int]]:
    """`count` lists of token ids to start writing from.

    Of every eight, four are empty, which gives prose; two are chats, one is code, and one is in another language.
    Without a chat template, a chat is a plain request.
    """
    if cutter.tokenizer is None:
        return [[]] * count
    code, foreign = (itertools.cycle(map(cutter.tokens_of, texts)) for texts in (_CODE, _LANGUAGES))
    prose = chats = itertools.cycle([list[int]()])
    with suppress(TightgridError):  # a template that refuses even this
        chats = itertools.cycle([_request(cutter, words) for words in _REQUESTS])
    turns = itertools.cycle((prose, chats, prose, code, prose, chats, prose, foreign))
    return [[token for token in next(next(turns)) if token < cutter.vocabulary] for _ in range(count)]
