"""Rows that hold a conversation in some other way than as one list of messages."""

import json
import re
from collections.abc import Container
from typing import Any

from tightgrid.text.chats import ROLES, Chat, Message, as_json, chat_of, clean, parsed, records

# The column of a prompt, and the columns in which its answer may be.
_PAIRS = {
    "prompt": ("completion", "response", "output", "chosen"),
    "question": ("response", "chosen", "solution"),
    "query": ("response", "answers"),
    "problem": ("solution", "generated_solution"),
    "input": ("output", "response", "chosen"),
    "inputs": ("targets",),
}
_SPEAKER = re.compile(r"(?:^|\n)\s*(USER|ASSISTANT|FUNCTION RESPONSE): ?")
_GLAIVE_CALL = re.compile(
    r"""<functioncall>\s*\{\s*"name":\s*"([^"]*)"(?:,\s*"arguments":\s*'?(.*?)'?)?\s*\}\s*$""", re.S
)


def is_message(value: Any) -> bool:
    role = value.get("role") or value.get("from") if isinstance(value, dict) else None
    return isinstance(role, str) and role.lower() in ROLES and bool(value.keys() & {"content", "value", "tool_calls"})


def messages_in(value: Any) -> list[Any]:
    """The messages in a value that is one message or a list of them, perhaps as JSON. Empty for any other value."""
    value = records(parsed(value))
    items = value if isinstance(value, list) else [value]
    return items if any(is_message(parsed(item)) for item in items) else []


def is_chat_of_lists(value: Any) -> bool:
    """Whether the value is a chat stored as {"role": [...], "content": [...]}."""
    return (
        isinstance(value, dict)
        and isinstance(value.get("role") or value.get("from"), list)
        and bool(messages_in(value))
    )


def request_of(row: dict[str, Any]) -> dict[str, Any]:
    """A line of a server's log or of a batch file, with the fields of its request moved to the top."""
    for key in ("request", "request_body", "body", "params", "kwargs"):
        if isinstance(inner := parsed(row.get(key)), dict):
            inner = request_of({name: value for name, value in inner.items() if value is not None})
            if any(messages_in(inner.get(name)) for name in ("messages", "input")):
                return {name: value for name, value in row.items() if name != key} | inner
    return row


def reply_in(value: Any) -> list[Any]:
    """The assistant's turn in a server's response, or in a column of answers."""
    inner = parsed(value)
    if found := messages_in(inner):
        return found
    if isinstance(inner, list) and inner and all(isinstance(item, dict) for item in inner):
        if "message" in inner[0]:
            return messages_in(inner[0]["message"])
        if inner[0].get("type") in ("function_call", "reasoning"):
            return inner
    if isinstance(inner, dict):
        for key in ("body", "choices", "message", "output"):
            if isinstance(inner.get(key), dict | list) and (found := reply_in(inner[key])):
                return found
    return [{"role": "assistant", "content": value}] if isinstance(value, str) and value.strip() else []


def logged(items: list[Any], row: dict[str, Any], where: str) -> Chat:
    """The chat of the messages `items`, ending with the response that their `row` holds, if it holds one."""
    chat = chat_of(items, row, where)
    replies = (reply_in(row.get(key)) for key in ("response", "response_body", "choices", "completion", "output"))
    if chat.messages[-1]["role"] != "assistant" and (reply := next(filter(None, replies), None)):
        return chat_of(items + reply, row, where)
    return chat


def alpaca(row: dict[str, Any], where: str) -> Chat:
    """The chat of a row with `instruction`, and perhaps `input`, `output` and `history`."""
    history = parsed(row.get("history"))
    if not isinstance(history, list):
        history = []
    pairs = [pair for pair in history if isinstance(pair, list) and len(pair) == 2]
    turns = [turn for pair in pairs for turn in zip(("user", "assistant"), pair, strict=True)]
    turns.append(("user", "\n\n".join(str(row[name]) for name in ("instruction", "input", "context") if name in row)))
    turns += [("assistant", str(row[name])) for name in ("output", "response") if name in row]
    return chat_of([{"role": role, "content": content} for role, content in turns], row, where)


def pair_in(columns: Container[str]) -> tuple[str, str] | None:
    """The names of a prompt's column and its answer's, if `columns` has such a pair."""
    return next(((a, b) for a, answers in _PAIRS.items() for b in answers if a in columns and b in columns), None)


def exchange(prompt: Any, answer: Any, row: dict[str, Any], where: str) -> Chat | str | None:
    """A prompt and its answer are two turns, unless white space between them shows that they are one text."""
    asked, reply = messages_in(prompt), reply_in(answer if isinstance(answer, dict | list | None) else as_json(answer))
    if not asked and isinstance(prompt, str) and isinstance(answer, str) and "prompt" in row:
        is_alone = not row.keys() & {"system", "system_prompt", "tools", "response", "output"}
        is_spaced = prompt[-1:].isspace() or answer[:1].isspace()
        if is_alone and is_spaced and not answer.isspace() and not prompt.startswith(" "):
            return clean(prompt + answer)
    if "tools" in row and isinstance(calls := parsed(answer), list) and not messages_in(calls):
        reply = [{"role": "assistant", "content": "", "tool_calls": calls}]
    if not asked and prompt is not None:
        asked = [{"role": "user", "content": prompt}]
    repeats_prompt = any(
        isinstance(item, dict) and ROLES.get(str(item.get("role") or item.get("from"))) == "user" for item in reply[:2]
    )
    items = reply if repeats_prompt else asked + reply
    return chat_of(items, row, where) if items else None


def is_transcript(value: Any) -> bool:
    return isinstance(value, str) and value.lstrip().startswith("USER:")


def transcript(row: dict[str, Any], where: str) -> Chat:
    """Read Glaive's form: turns that start with `USER:` and the like, and tools as JSON after the system prompt."""
    system, brace, rest = str(row.get("system", "")).removeprefix("SYSTEM:").partition("{")
    tools = parsed("[" + re.sub(r"(?m)^\}\s*\{|\}\s*\n\{", "},{", brace + rest) + "]")
    if not isinstance(tools, list):
        system, tools = system + brace + rest, []
    pieces = _SPEAKER.split(row["chat"])
    items: list[Message] = []
    for speaker, said in zip(pieces[1::2], pieces[2::2], strict=True):
        said = said.replace("<|endoftext|>", "").strip()
        if call := _GLAIVE_CALL.match(said):
            items.append({"role": "function_call", "content": json.dumps({"name": call[1], "arguments": call[2]})})
        else:
            items.append({"role": speaker.replace(" ", "_"), "content": said})
    return chat_of(items, {"system": system.strip(" \n-"), "tools": tools}, where)
