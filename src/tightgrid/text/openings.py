"""The first tokens of the text that a model writes for its own calibration, chosen to cover what it is used for.

`evaluation/kinds.py` has the openings that models are scored on. The two must share none.
"""

import itertools
import json
import os
from collections.abc import Iterator
from dataclasses import replace

from tightgrid.errors import TightgridError
from tightgrid.progress import muted
from tightgrid.text.chats import Chat, Message
from tightgrid.text.invention import Inventor
from tightgrid.text.windows import WindowCutter

# A start token alone would not do for prose: a chat model takes it for the start of a chat.
PROSE = (
    "{Name} {Name} (born {year}) was",
    "The {word} of",
    "{Name} is a",
    "In {year}, the {Name}",
    "When {Name} first saw the {word},",
    "{Name} {Stranger} said on Tuesday that the {word}",
    "I have been {word}",
    "History of {Name}\n\n",
    "The {Name} {Name} is",
    "Abstract. We study {word}",
    "After the {word} in {Name},",
    "{Stranger} ({year}) is a",
    "Our {word}",
)
# These openings are long, since after a word or two a small model falls back into English prose.
CODE = (
    "import os\nimport sys\n\n\ndef {word}_",
    "#include <stdio.h>\n#include <stdlib.h>\n\nstatic int {word}_",
    "export async function get{Name}(",
    "from dataclasses import dataclass\n\n\n@dataclass\nclass {Name}",
    'package {word}\n\nimport "fmt"\n\nfunc',
    "#!/bin/bash\nset -e\n\n{word}=",
    "    def _{word}(self, {word}):\n        if",
    "CREATE TABLE IF NOT EXISTS {word}",
    "import java.util.*;\n\npublic class {Name}",
    "template <typename T>\nvoid {Name}<T>::",
    '{\n  "{word}": [\n    {',
)
LANGUAGES = (
    "In den letzten Jahren hat sich {Name}",
    "近年来，越来越多的人开始",
    "Durante los últimos años, muchas de las",
    "Depuis {year}, de plus en plus de",
    "В последние годы всё больше",
    "ここ数年で、多くの人が",
    "Nos últimos anos, cada vez mais",
    "في السنوات الأخيرة، أصبح",
    "Nel {year} la città di {Name} è stata",
    "पिछले कुछ वर्षों में",
    "최근 몇 년 동안 많은",
)
REQUESTS = (
    "Explain what {word} means, with examples.",
    "Write a short story about {Name} and the {word}.",
    "Write a Python function that computes the {word} of a list.",
    "What is {number} divided by {year}? Work it out step by step.",
    "Who or what is {Name}?",
    "I need advice on {word}. What should I do first?",
    "Draft an email to {Stranger} about the {word}.",
    "Compare {word} and {word}.",
    "Translate into French: The {word} was {word}.",
    "List five facts about {Name}.",
    "Why does {word} matter?",
    "A shop sells {number} items a day at ${year} each. How much is that in a week?",
    "How do I fix a {word} error in my JavaScript code?",
)
# Lines that a long window states early and asks for again much later.
RECORDS = (
    "{Stranger} {Stranger} of {Name} keeps {number} {word}.",
    "{word}_{word} = 0x{id}",
    "| {Stranger} | {Name} | {year} | {word} |",
    "- The {word} of {Stranger} is {Stranger}, number {number}.",
    '{"id": "{id}", "name": "{Name} {Stranger}", "count": {number}}',
    "{Name} {Stranger}: {word}, {number}",
)
_BRIEF_SYSTEM_PROMPT: Message = {"role": "system", "content": "You are a helpful assistant."}
_LONG_PROMPT = 40  # tokens that a template adds to a request


def _rendered(cutter: WindowCutter, chat: Chat) -> list[int]:
    """Empty if the template refuses it. It is no text of the user's, so no simplification needs a warning."""
    try:
        with muted():
            return cutter.tokens_of(chat)
    except TightgridError:
        return []


def awaiting_answer(cutter: WindowCutter, request: str, thinks: bool) -> list[int]:
    """A chat up to where the answer starts, or the reasoning before it if the model `thinks` and its template can.

    A template's own system prompt stays, unless it is long.
    """

    def opened(*messages: Message) -> list[int]:
        answers = ({"content": first} | ({"reasoning_content": first} if thinks else {}) for first in "a1")
        chats = (Chat([*messages, answer | {"role": "assistant"}]) for answer in answers)
        return list(os.path.commonprefix([_rendered(cutter, chat) for chat in chats]))

    question: Message = {"role": "user", "content": request}
    if len(tokens := opened(question)) > _LONG_PROMPT + len(cutter.encode(request)):
        tokens = min(tokens, opened(_BRIEF_SYSTEM_PROMPT, question) or tokens, key=len)
    return tokens or cutter.tokens_of(f"{request}\n\n")


def chat_with_tools(inventor: Inventor) -> list[int]:
    """A whole chat in which a made-up tool is called. Empty if the template does not show its tools."""
    forms = "{word} {word} {Name} {number} {id}"
    subject, key, value, amount, reference = inventor.fill(forms).split()
    name, about = f"get_{subject}", f"Look up the {subject} of a {key}."
    parameters = {"type": "object", "properties": {key: {"type": "string", "description": f"Which {key}."}}}
    function = {"name": name, "description": about, "parameters": parameters | {"required": [key]}}
    call = {"id": f"000{reference}", "type": "function", "function": {"name": name, "arguments": {key: value}}}
    chat = Chat(
        [
            {"role": "user", "content": f"What is the {subject} of {value}?"},
            {"role": "assistant", "content": "", "tool_calls": [call]},
            {"role": "tool", "content": json.dumps({subject: amount}), "name": name, "tool_call_id": call["id"]},
            {"role": "assistant", "content": f"The {subject} of {value} is {amount}."},
        ]
    )
    tokens = _rendered(inventor.cutter, replace(chat, tools=[{"type": "function", "function": function}]))
    return tokens if tokens != _rendered(inventor.cutter, chat) else []


def openings(inventor: Inventor) -> dict[str, Iterator[list[int]]]:
    """Endless openings of each kind, as token ids. Every second chat starts with reasoning, where there is any."""
    cutter = inventor.cutter

    def filled(forms: tuple[str, ...]) -> Iterator[str]:
        return map(inventor.fill, itertools.cycle(forms))

    plain = {"prose": PROSE, "code": CODE, "languages": LANGUAGES}
    chats = (awaiting_answer(cutter, words, thinks=bool(index % 2)) for index, words in enumerate(filled(REQUESTS)))
    return {kind: map(cutter.tokens_of, filled(forms)) for kind, forms in plain.items()} | {"chat": chats}
