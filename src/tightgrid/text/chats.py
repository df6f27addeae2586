"""Converting a conversation from any provider's form to OpenAI's messages and tools."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from tightgrid.errors import TightgridError

Message = dict[str, Any]
# Each spelling of a role, and ours. "call" marks a tool call that was logged as a message of its own.
ROLES = {
    **{role: role for role in ("system", "developer", "user", "assistant", "tool")},
    **dict.fromkeys(("human", "prompter"), "user"),
    **dict.fromkeys(("gpt", "bot", "model", "chatgpt", "ai"), "assistant"),
    **dict.fromkeys(("function", "observation", "function_response", "function-response", "tool_response"), "tool"),
    **dict.fromkeys(("function_call", "function-call", "tool_call"), "call"),
}
REASONING = ("reasoning_content", "reasoning", "thinking")
_PYTHON_TYPES = {"str": "string", "int": "integer", "float": "number", "bool": "boolean", "dict": "object"}
_PYTHON_TYPES |= dict.fromkeys(("list", "tuple", "set"), "array")


@dataclass(frozen=True)
class Chat:
    """A conversation. A tool call's `arguments` stay as they were logged: a mapping, or a JSON string."""

    messages: list[Message]
    tools: list[dict[str, Any]] | None = None
    options: dict[str, Any] = field(default_factory=dict)  # variables for the chat template
    where: str = field(default="", compare=False)  # its file and line, for messages

    @property
    def characters(self) -> int:
        rest = [self.tools, *(m.get(key) for m in self.messages for key in ("tool_calls", "reasoning_content"))]
        return sum(len(m["content"]) + 1 for m in self.messages) + sum(len(str(part)) for part in rest if part)


def column_key(name: object) -> str:
    return str(name).strip().lower()


def clean(text: str) -> str:
    """The text with \\n line ends and no half of a surrogate pair, which JSON allows and tokenizers refuse."""
    return text.replace("\r\n", "\n").replace("\r", "\n").encode("utf-8", "replace").decode()


def parsed(value: Any) -> Any:
    """The value that a string of JSON stands for. Anything else is returned as it is."""
    try:
        return json.loads(value, strict=False) if isinstance(value, str) else value
    except (ValueError, RecursionError):
        return value


def as_json(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)


def records(value: Any) -> Any:
    """Turn a dict of equally long lists, as a datasets `Sequence` stores them, into a list of dicts."""
    is_columns = isinstance(value, dict) and all(isinstance(cells, list) for cells in value.values())
    if is_columns and len({len(cells) for cells in value.values()}) == 1:
        return [dict(zip(value, cells, strict=True)) for cells in zip(*value.values(), strict=True)]
    return value


def _listed(value: Any) -> list[Any]:
    """A cell as a list, whether it holds a list, one item, nothing, or JSON for any of those."""
    value = records(parsed(value))
    if value in (None, ""):
        return []
    return [parsed(item) for item in (value if isinstance(value, list) else [value])]


def _null_keys(value: Any) -> Iterator[str]:
    """The keys whose value is null, at any depth."""
    if isinstance(value, dict):
        yield from (key for key, item in value.items() if item is None)
        yield from _null_keys(list(value.values()))
    elif isinstance(value, list):
        for item in value:
            yield from _null_keys(item)


def _without_nulls(value: Any) -> Any:
    """Drop null fields at any depth, except the `default` of a tool's parameter that may be null."""
    if isinstance(value, list):
        return [_without_nulls(item) for item in value]
    if not isinstance(value, dict):
        return value
    kept = "default" if "'null'" in str([value.get("type"), value.get("anyOf")]) else None
    return {key: _without_nulls(item) for key, item in value.items() if item is not None or key == kept}


def _is_padded(items: list[Any], tools: Any) -> bool:
    """Whether the row has been through Arrow, which fills in with nulls the keys that only other rows have."""
    asked = (item for item in items if isinstance(item, dict) and item.get("role") == "user")
    return any(any(_null_keys(item)) for item in asked) or bool(set(_null_keys(tools)) - {"default", "const"})


def _tool_call(given: Any, where: str) -> dict[str, Any]:
    given = {key: value for key, value in given.items() if value is not None} if isinstance(given, dict) else {}
    function = parsed(given.get("function", given))
    if not isinstance(function, dict) or not isinstance(function.get("name"), str):
        raise TightgridError(f"{where}: a tool call needs a `name` and `arguments`.")
    arguments: Any = next(
        (function[key] for key in ("arguments", "input", "args", "parameters") if function.get(key)), {}
    )
    call = {"type": "function", "function": {"name": function["name"], "arguments": arguments}}
    return {"id": name} | call if (name := given.get("call_id", given.get("id"))) else call


def _text(content: Any) -> str:
    """A message's content as text. Of a list of parts only the text is kept, and other JSON is written out."""
    if isinstance(content, dict) and content.get("type") == "text":
        content = [content]
    if isinstance(content, list) and all(_is_part(part) for part in content):
        return "".join(part if isinstance(part, str) else str(part.get("text") or "") for part in content)
    return "" if content is None else as_json(content)


def _is_part(part: Any) -> bool:
    return isinstance(part, str) or (isinstance(part, dict) and ("text" in part or "type" in part))


def _parts(content: Any, kind: str) -> list[dict[str, Any]]:
    if not isinstance(content, list):
        return []
    return [part for part in content if isinstance(part, dict) and part.get("type") == kind]


def _tool_result(content: Any, name: Any) -> Message:
    return {"role": "tool", "content": clean(_text(content))} | ({"tool_call_id": name} if name else {})


def _from_responses_api(fields: Message) -> Message:
    """Convert an item of OpenAI's Responses API, where calls, results and reasoning have a type and no role."""
    match fields.get("type"):
        case "function_call":
            return {"role": "call", "content": fields}
        case "function_call_output":
            return _tool_result(fields.get("output"), fields.get("call_id"))
        case "reasoning":
            thought = _text(fields.get("content") or fields.get("summary"))
            return {"role": "call", "content": [], "reasoning_content": thought}
    return fields


def _messages(item: Any, where: str) -> list[Message]:
    """Convert one logged message. Any tool results inside it, as Anthropic has them, become messages before it."""
    item = parsed(item)
    fields = {column_key(key): value for key, value in item.items()} if isinstance(item, dict) else {}
    has_content = "content" in fields or "value" in fields
    fields = {key: value for key, value in fields.items() if value is not None}
    if "role" not in fields and "from" not in fields:
        fields = _from_responses_api(fields)
    role, content = (
        fields.pop("role", None) or fields.pop("from", None),
        fields.get("content", fields.pop("value", None)),
    )
    if isinstance(content, dict) and isinstance(content.get("type"), list):
        content = records(content)
    calls = _listed(fields.pop("tool_calls", None)) + _listed(fields.pop("function_call", None))
    if not isinstance(role, str) or not (has_content or content is not None or calls):
        raise TightgridError(f"{where}: a message needs `role` and `content`, or `from` and `value`.")
    role = ROLES.get(column_key(role), column_key(role))
    thoughts = [fields.pop(key) for key in REASONING if isinstance(fields.get(key), str)][:1]
    thoughts += [_text(part.get("thinking")) for part in _parts(content, "thinking")]
    if role == "call":
        if isinstance(content, str) and (tagged := re.match(r"\s*<think>(.*?)</think>(.*)", content, re.S)):
            thoughts, content = [tagged[1].strip()], tagged[2]
        calls, content = calls + _listed(content), None
    calls += _parts(content, "tool_use")
    results = [_tool_result(part.get("content"), part.get("tool_use_id")) for part in _parts(content, "tool_result")]
    is_data = role == "tool" and isinstance(content, list) and not _parts(content, "text") and not results
    message = fields | {"role": role, "content": clean(as_json(content) if is_data else _text(content))}
    if calls:
        message["tool_calls"] = [_tool_call(call, where) for call in calls]
    if any(thoughts):
        message["reasoning_content"] = clean("".join(thoughts))
    return results if results and not message["content"] else [*results, message]


def _turns(items: list[Any], where: str) -> list[Message]:
    """Convert all messages. A tool call that is logged as a message of its own joins the assistant's turn."""
    turns: list[Message] = []
    follows_call = False
    for message in (message for item in items for message in _messages(item, where)):
        is_call = message["role"] == "call"
        if (
            turns
            and turns[-1]["role"] == "assistant"
            and (is_call or (follows_call and message["role"] == "assistant"))
        ):
            calls = turns[-1].get("tool_calls", []) + message.get("tool_calls", [])
            turns[-1] |= message | {"role": "assistant", "content": turns[-1]["content"] + message["content"]}
            turns[-1] |= {"tool_calls": calls} if calls else {}
        else:
            turns.append(message | {"role": "assistant"} if is_call else message)
        follows_call = is_call
    return turns


def _schema(parameters: Any) -> Any:
    """A tool's parameters as a JSON schema. xLAM lists them by name, with Python's types."""
    if not parameters or not isinstance(parameters, dict) or "properties" in parameters:
        return parameters
    if not all(isinstance(item, dict) and isinstance(item.get("type"), str) for item in parameters.values()):
        return parameters
    kinds = {name: re.split(r"\W", item["type"].lower())[0] for name, item in parameters.items()}
    known = _PYTHON_TYPES | {kind: kind for kind in _PYTHON_TYPES.values()}
    properties = {name: item | {"type": known.get(kinds[name], "string")} for name, item in parameters.items()}
    required = [name for name, item in parameters.items() if "optional" not in item["type"].lower()]
    return {"type": "object", "properties": properties, "required": required}


def _tool(given: dict[str, Any]) -> dict[str, Any]:
    if isinstance(function := parsed(given.get("function")), dict):
        given = given | {"function": function}
    elif "name" in given:
        function = {"parameters" if key == "input_schema" else key: value for key, value in given.items()}
        function = {key: value for key, value in function.items() if key not in ("type", "cache_control")}
        given = {"type": "function", "function": function}
    if isinstance(function, dict) and "parameters" in function:
        return given | {"function": function | {"parameters": _schema(parsed(function["parameters"]))}}
    return given


def _tools(given: Any, messages: list[Message], where: str) -> list[dict[str, Any]] | None:
    """The tools in OpenAI's form. None if there are none, or if the system prompt lists them already, as in Hermes."""
    system = "".join(message["content"] for message in messages if message["role"] == "system")
    if "<tools>" in system:
        return None
    listed = _listed(given)
    if any(isinstance(tool, str) and tool.lstrip().startswith(("[", "{")) for tool in listed):
        raise TightgridError(f"{where}: `tools` is not valid JSON: {str(given)[:40]!r}.")
    tools = [_tool(tool) for tool in listed if isinstance(tool, dict)]
    return [tool for tool in tools if isinstance(tool.get("function"), dict)] or None


def chat_of(items: list[Any], row: dict[str, Any], where: str) -> Chat:
    """The chat of the messages `items`. The rest of their `row` may hold a system prompt, tools and options."""
    options = parsed(row.get("chat_template_kwargs"))
    options = _without_nulls(options) if isinstance(options, dict) else {}
    if isinstance(row.get("reasoning_effort"), str):
        options.setdefault("reasoning_effort", row["reasoning_effort"])
    metadata = parsed(row.get("metadata"))  # where Nemotron's sets keep the tools
    tools = row.get("tools") or row.get("functions") or options.pop("tools", None)
    tools = tools or (metadata.get("tools") if isinstance(metadata, dict) else None)
    if _is_padded(items, tools):
        items, tools = [_unpadded(item) for item in items], _without_nulls(tools)
    messages = _turns(items, where)
    system = clean(_text(row.get("system") or row.get("system_prompt") or row.get("instructions")))
    if system.strip() and messages[0]["role"] not in ("system", "developer"):
        messages.insert(0, {"role": "system", "content": system})
    return Chat(messages, _tools(tools, messages, where), options, where)


def _unpadded(item: Any) -> Any:
    return {key: _without_nulls(value) for key, value in item.items()} if isinstance(item, dict) else item
