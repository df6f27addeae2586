"""Rendering a conversation with a model's chat template."""

import hashlib
import inspect
import itertools
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from tightgrid.errors import TightgridError, first_line
from tightgrid.progress import log
from tightgrid.text.chats import REASONING, Chat, Message, as_json, clean, parsed
from tightgrid.text.template_limits import MAX_STEPS, PastLimit, bounded

_TAGGED_ANSWER = re.compile(r"\s*<tool_response>\n?(.*?)\n?</tool_response>\s*", re.S)
# A small conversation with a tool call, which is rendered to learn what a template takes.
_CALL = {
    "id": "probecall",
    "type": "function",
    "function": {"name": "probe", "arguments": {"probe_key": "probe_value"}},
}
_PARAMETERS = {"type": "object", "properties": {"probe_key": {"type": "string", "description": "d"}}, "required": []}
_PROBED_TOOLS = [{"type": "function", "function": {"name": "probe", "description": "e", "parameters": _PARAMETERS}}]
_PROBE: list[Message] = [
    {"role": "user", "content": "probe_words"},
    {"role": "assistant", "content": "", "tool_calls": [_CALL]},
    {"role": "tool", "content": "b", "name": "probe", "tool_call_id": "probecall"},
    {"role": "assistant", "content": "c"},
]


def _is_mistral(tokenizer: Any) -> bool:
    """Whether this is mistral-common's tokenizer, whose template is code, and which reads no control token in text."""
    return hasattr(getattr(tokenizer, "tokenizer", None), "encode_chat_completion")


def has_template(tokenizer: Any) -> bool:
    return bool(getattr(tokenizer, "chat_template", None)) or _is_mistral(tokenizer)


def check_template(tokenizer: Any, name: str) -> None:
    """Refuse the model `name` if one of its chat templates does not finish with a short chat."""
    found = getattr(tokenizer, "chat_template", None)
    system = {"role": "system", "content": "a"}
    chats = ((_PROBE[:1], None), ([system, _PROBE[0], _PROBE[-1]], None), (_PROBE, _PROBED_TOOLS))
    for template in filter(None, found.values() if isinstance(found, dict) else [found]):
        for (messages, tools), is_open in itertools.product(chats, (True, False)):
            try:
                with suppress(Exception), bounded():  # it may refuse any of them
                    tokenizer.apply_chat_template(
                        messages, tools=tools, chat_template=template, add_generation_prompt=is_open, tokenize=False
                    )
            except PastLimit as error:
                raise TightgridError(
                    f"The chat template of {name} is past the limit: it takes {error} for a short chat. "
                    "Mend it, in chat_template.jinja or tokenizer_config.json."
                ) from None


def _without(message: Message, *keys: str) -> Message:
    return {key: value for key, value in message.items() if key not in keys}


def _as_text(message: Message) -> str:
    """The message as plain text, with its tool calls written out as JSON."""
    calls = (call["function"] for call in message.get("tool_calls", ()))
    written = [clean(as_json(call | {"arguments": parsed(call["arguments"])})) for call in calls]
    return "\n".join(filter(None, [message["content"], *written]))


def _with_short_ids(chat: Chat) -> Chat:
    """Give each call and its result an id of nine letters or digits, and the result a name, as Mistral requires."""
    messages, waiting = [], list[tuple[Any, dict[str, Any]]]()
    for turn, message in enumerate(chat.messages):
        if calls := message.get("tool_calls"):
            ids = (_short(call.get("id") or f"{turn}:{index}") for index, call in enumerate(calls))
            waiting = [(call.get("id"), call | {"id": name}) for call, name in zip(calls, ids, strict=True)]
            message = message | {"tool_calls": [call for _, call in waiting]}
        elif message["role"] == "tool" and waiting:
            index = next((i for i, (name, _) in enumerate(waiting) if name == message.get("tool_call_id")), 0)
            call = waiting.pop(index)[1]
            message = {"name": call["function"]["name"]} | message | {"tool_call_id": call["id"]}
        messages.append(message)
    return replace(chat, messages=messages)


def _short(name: Any) -> str:
    end = str(name)[-9:]  # as vLLM cuts them
    return end if re.fullmatch("[A-Za-z0-9]{9}", end) else hashlib.sha256(ascii(name).encode()).hexdigest()[:9]


def _without_reasoning(chat: Chat) -> Chat:
    messages = [_without(message, *REASONING) for message in chat.messages]
    return replace(chat, messages=messages, options=_without(chat.options, "reasoning_effort"))


def _with_bare_calls(chat: Chat) -> Chat:
    return replace(chat, messages=[m | {"content": ""} if "tool_calls" in m else m for m in chat.messages])


def _with_single_calls(chat: Chat) -> Chat:
    """Split a turn with several tool calls into one turn for each, followed by its result."""
    messages, later = list[Message](), list[Message]()
    for message in chat.messages:
        if "tool_calls" in message:
            message, *later = (message | {"tool_calls": [call]} for call in message["tool_calls"])
        elif message["role"] == "tool" and later and messages[-1]["role"] == "tool":
            messages.append(later.pop(0))
        elif message["role"] != "tool":
            messages, later = messages + later, []
        messages.append(message)
    return replace(chat, messages=messages + later)


def _with_one_system_prompt(chat: Chat) -> Chat:
    system = "\n\n".join(m["content"] for m in chat.messages if m["role"] in ("system", "developer") and m["content"])
    rest = [message for message in chat.messages if message["role"] not in ("system", "developer")]
    if system:
        rest.insert(0, {"role": "system", "content": system})
    return replace(chat, messages=rest)


def _as_two_speakers(chat: Chat) -> Chat:
    turns = itertools.groupby(chat.messages, lambda message: "assistant" if message["role"] == "assistant" else "user")
    messages = [{"role": role, "content": "\n\n".join(filter(None, map(_as_text, run)))} for role, run in turns]
    return replace(chat, messages=messages, tools=None)


# While the template refuses a chat, these are applied one on top of another. Each has its words for the warning.
_SIMPLIFICATIONS: list[tuple[Callable[[Chat], Chat], str]] = [
    (lambda chat: chat, ""),
    (_with_short_ids, ""),
    (_with_one_system_prompt, "with one system prompt, at the start"),
    (_without_reasoning, "without their reasoning"),
    (_with_bare_calls, "without the words beside a tool call"),
    (_with_single_calls, "with one tool call a turn"),
    (_as_two_speakers, "as plain turns of the user and the assistant"),
]


def _as_mapping(arguments: Any) -> Any:
    """A call's arguments as a mapping. Like servers, we put an empty one for arguments that do not parse as such."""
    return found if isinstance(found := parsed(parsed(arguments)), dict) else {}


def _with_calls(messages: list[Message], write: Callable[[Any], Any], empty: str | None) -> list[Message]:
    """Pass each call's arguments through `write`, and put `empty` as the content of a turn that only calls."""

    def call_of(call: dict[str, Any]) -> dict[str, Any]:
        return call | {"function": call["function"] | {"arguments": write(call["function"]["arguments"])}}

    return [
        m | {"content": m["content"] or empty, "tool_calls": [call_of(call) for call in m["tool_calls"]]}
        if "tool_calls" in m
        else m
        for m in messages
    ]


@dataclass(frozen=True)
class _Form:
    """How a template wants a call's arguments, the content of a turn that only calls, and all other content."""

    arguments: Callable[[Any], Any] = _as_mapping
    no_content: str | None = ""
    in_parts: bool = False


class Template:
    """One tokenizer's chat template."""

    def __init__(self, tokenizer: Any) -> None:
        self.tokenizer = tokenizer
        self._forms: dict[str, _Form] = {}
        self._told = {""}  # the simplifications that need no warning, or have had theirs

    def prompt(self, chat: Chat) -> str | list[int]:
        """The rendered chat: text, or token ids from mistral-common, whose control tokens cannot be written as text."""
        if not has_template(self.tokenizer):
            return "\n\n".join(map(_as_text, chat.messages))
        refusals = []
        for simplify, how in _SIMPLIFICATIONS:
            try:
                chat = simplify(chat)
                prompt = self._mistral_ids(chat) if _is_mistral(self.tokenizer) else self._text(chat)
            except PastLimit as error:
                raise TightgridError(
                    f"{chat.where}: the model's chat template takes {error}, which is past the limit."
                ) from None
            except Exception as error:  # a template may raise anything
                refusals.append(error)
                continue
            if how not in self._told:
                self._told.add(how)
                log.warning(
                    "%s: the model's chat template refuses it (%s), so such conversations are read %s.",
                    *(chat.where, first_line(refusals[-1]), how),
                )
            return prompt
        raise TightgridError(
            f"{chat.where}: The model's chat template refuses a conversation: {first_line(refusals[0])}."
        ) from refusals[0]

    def _text(self, chat: Chat) -> str:
        template = self.tokenizer.get_chat_template(tools=chat.tools)
        if template not in self._forms:
            self._forms[template] = self._form(template, bool(chat.tools))
        messages = [_for_template(message, template) for message in chat.messages]
        options = {key: value for key, value in chat.options.items() if key not in self._reserved_names}
        text = self._render(template, self._forms[template], Chat(messages, chat.tools, options))
        return text.encode("utf-8", "replace").decode()  # arguments too may hold half of a surrogate pair

    @cached_property
    def _reserved_names(self) -> set[str]:
        """The names that a row's options may not set, since they choose the template or how it is run."""
        return {*inspect.signature(self.tokenizer.apply_chat_template).parameters, "messages"} - {"documents"}

    def _render(self, template: str, form: _Form, chat: Chat) -> str:
        messages, options = _with_calls(chat.messages, form.arguments, form.no_content), chat.options
        if form.in_parts:
            messages = [message | {"content": [{"type": "text", "text": message["content"]}]} for message in messages]
        if form.no_content is None:  # transformers drops a null from a message, but not from a variable
            template, options = "{% set messages = with_nulls %}" + template, options | {"with_nulls": messages}
        # A template may go through all the turns for each of them, and through every character.
        with bounded(MAX_STEPS + 100 * len(messages) ** 2 + 20 * chat.characters):
            return self.tokenizer.apply_chat_template(
                messages, tools=chat.tools, chat_template=template, tokenize=False, **options
            )

    def _form(self, template: str, has_tools: bool) -> _Form:
        """The first form in which the template renders `_PROBE` properly."""

        def shown(form: _Form, messages: list[Message]) -> str:
            try:
                return self._render(template, form, Chat(messages, _PROBED_TOOLS if has_tools else None))
            except Exception:  # a template may raise anything
                return ""

        if "probe_words" not in shown(_Form(), _PROBE[:1]) and "probe_words" in shown(_Form(in_parts=True), _PROBE[:1]):
            return _Form(in_parts=True)
        for no_content, arguments in itertools.product(("", None), (_as_mapping, as_json)):
            text = shown(form := _Form(arguments, no_content), _PROBE)
            if "probe_value" in text and "{'probe_key': " not in text and '\\"probe_value' not in text:
                return form
        return _Form()

    @cached_property
    def _mistral_for_training(self) -> Any:
        """The tokenizer in the mode that takes a conversation which ends with the assistant's turn."""
        return type(self.tokenizer)(self.tokenizer.tokenizer.instruct_tokenizer.tokenizer.file_path, mode="finetuning")

    def _mistral_ids(self, chat: Chat) -> list[int]:
        messages = [
            message | {"role": "system"} if message["role"] == "developer" else message for message in chat.messages
        ]
        tokenizer = self._mistral_for_training if messages[-1]["role"] == "assistant" else self.tokenizer
        options = {key: value for key, value in chat.options.items() if key == "reasoning_effort"}
        messages = _with_calls(messages, as_json, None)
        return tokenizer.apply_chat_template(messages, tools=chat.tools, return_dict=True, **options)["input_ids"]


def _for_template(message: Message, template: str) -> Message:
    """Adapt a message's role, reasoning and tags to what this template knows."""
    if message["role"] == "developer" and not re.search("""["']developer["']""", template):
        return message | {"role": "system"}
    if "reasoning_content" in message:
        return message | dict.fromkeys(REASONING, message["reasoning_content"])
    if message["role"] == "tool" and "<tool_response>" in template:  # it would tag them a second time
        answers = _TAGGED_ANSWER.findall(message["content"])
        if answers and not _TAGGED_ANSWER.sub("", message["content"]):
            return message | {"content": "\n</tool_response>\n<tool_response>\n".join(answers)}
    return message
