"""How a chat template lays out a conversation, found by rendering chats of marker words and cutting them out again."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from tightgrid.formats.gguf.tokenizer.original import Chat
from tightgrid.text.template_limits import PastLimit, bounded

# A value that is known only in a chat stands between two of these: `system`, or a field of a date, as in `today %Y`.
SLOT = "\0"
DAYS = {"today": timedelta(), "yesterday": timedelta(days=-1)}
DATE_FIELDS = ("%Y", "%y", "%m", "%d", "%b", "%B")  # all that Ollama's date gives
_PROBED, _VERIFIED = datetime(2087, 11, 23, 17, 41, 56), datetime(2031, 3, 1, 4, 5, 6)
_SYSTEM, _MARKER = "Kwsystemwk", "Kwmessagewk"
_THINKING_SWITCHES = ("enable_thinking", "thinking")
_END_OF_THOUGHT = re.compile(r"</(?:\w+:)?think>|\[/THINK\]")
_VERIFIED_TURNS = (1, 3, 7)
_DATE_FORMAT = re.compile(r"""strftime_now\(\s*(["'])(.*?)\1""")
# Put before a template, this gives it the date that we choose. It fails on a format that `_DATE_FORMAT` has missed.
_CLOCK = '{% macro strftime_now(format) %}{{ probed_dates[format] + "" }}{% endmacro %}'


class NoLayout(Exception):
    """The template does something that fixed text between the messages cannot."""


class Gaps(NamedTuple):
    """The text around the user's and the assistant's messages."""

    alone: str  # before a question that is the whole chat
    first: str  # before the first of several questions
    answer: str  # between a question and its answer
    middle: str  # between an answer and a question that is not the last
    last: str  # between an answer and the last question
    end: str  # after the last question, where the model begins to write


@dataclass(frozen=True)
class Layout:
    gaps: dict[tuple[bool, bool], Gaps]  # by whether there is a system message, and whether thinking is switched off
    trimmed: frozenset[str] = frozenset()  # the roles whose messages lose the white space at their ends
    thought_tags: tuple[str, str] | None = None  # of a model that thinks unless it is told not to
    closing: str = ""  # what follows the assistant's last message
    differences: list[str] = field(default_factory=list)  # from the source, as sentences

    def prompt(self, system: str, turns: Sequence[str], now: datetime, thinking_off: bool = False) -> str:
        """What the Go template is to write. `turns` are the user's and the assistant's, from a question to one."""
        gaps = self.gaps[bool(system), thinking_off]
        between = [gaps.answer, gaps.middle] * (len(turns) // 2)
        before = [gaps.first, *between[:-1], gaps.last] if turns[1:] else [gaps.alone]

        def said(role: str, text: str) -> str:
            return text.strip() if role in self.trimmed else text

        def value(found: re.Match[str]) -> str:
            day, _, date_field = found[1].partition(" ")
            return (now + DAYS[day]).strftime(date_field) if date_field else said("system", system)

        texts = [said(_role(index), turn) for index, turn in enumerate(turns)]
        return "".join(
            re.sub(f"{SLOT}(.*?){SLOT}", value, gap) + text
            for gap, text in zip([*before, gaps.end], [*texts, ""], strict=True)
        )


def _role(index: int) -> str:
    return "assistant" if index % 2 else "user"


def _known_fields(date_format: str, replacement: Callable[[str], str] = str) -> str:
    return re.sub("%-?.", lambda found: replacement(found[0]) if found[0] in DATE_FIELDS else "", date_format)


class _Prober:
    """Renders chats with one template, at any date."""

    def __init__(self, chat: Chat, template: str) -> None:
        self._render, self._template = chat.original.reader.apply_chat_template, _CLOCK + template
        self._is_in_parts = isinstance(chat.messages[0]["content"], list)
        self.date_formats = {found[2] for found in _DATE_FORMAT.finditer(template)}
        self.takes_system = True

    def rendered(self, system: str, turns: Sequence[str], now: datetime = _PROBED, **variables: Any) -> str:
        if system and not self.takes_system:
            system, turns = "", [f"{system}\n\n{turns[0]}", *turns[1:]]
        said = [("system", system)] * bool(system) + [(_role(index), turn) for index, turn in enumerate(turns)]
        messages = [
            {"role": role, "content": [{"type": "text", "text": text}] if self._is_in_parts else text}
            for role, text in said
        ]
        dates = {each: now.strftime(_known_fields(each)) for each in self.date_formats}
        try:
            with bounded():
                options = {"add_generation_prompt": True, "probed_dates": dates} | variables
                return self._render(messages, chat_template=self._template, tokenize=False, **options)
        except (Exception, PastLimit) as error:  # A template may raise anything.
            raise NoLayout("refuses a chat of several turns") from error

    def _with_slots(self, text: str) -> str:
        for date_format in sorted(self.date_formats, key=len, reverse=True):
            for day, shift in DAYS.items():
                if written := (_PROBED + shift).strftime(_known_fields(date_format)):
                    text = text.replace(written, _known_fields(date_format, f"{SLOT}{day} {{}}{SLOT}".format))
        return text.replace(_SYSTEM, f"{SLOT}system{SLOT}")

    def gaps(self, system: str, **variables: Any) -> Gaps:
        one, several = (
            self._with_slots(self.rendered(system, [_MARKER] * count, **variables)).split(_MARKER) for count in (1, 5)
        )
        if (len(one), len(several)) != (2, 6):
            raise NoLayout("leaves out or repeats messages")
        first, answer, middle, _, last, end = several
        return Gaps(one[0], first, answer, middle, last, end)


def _thinking(prober: _Prober, template: str) -> tuple[dict[str, bool], tuple[str, str] | None, bool]:
    """The variables that switch thinking off, the tags of a thought, and whether Ollama lacks a switch that it has.

    Ollama thinks by default wherever it knows the tags, so it is told them only if the source does so too.
    """
    usual = prober.rendered("", [_MARKER])
    closing = _END_OF_THOUGHT.search(template)
    tags = (closing[0].replace("/", ""), closing[0]) if closing else None
    for name in _THINKING_SWITCHES:
        on, off = (prober.rendered("", [_MARKER], _PROBED, **{name: value}) for value in (True, False))
        if on != off:
            return ({name: False}, tags, False) if usual == on and tags else ({}, None, True)
    return {}, tags if tags and usual.rstrip().endswith(tags[0]) else None, False


def _agrees(layout: Layout, prober: _Prober, switch: dict[str, bool], padded_role: str = "") -> bool:
    """Whether it gives the template's prompts for other words, lengths and dates than those it was found with."""

    def said(role: str, text: str) -> str:
        return f"\n {text} \n" if role == padded_role else text

    for count in _VERIFIED_TURNS[1:2] if padded_role else _VERIFIED_TURNS:
        turns = [said(_role(index), f'Turn {index}: "a" <b> & c.\n\n  Café {{d}}') for index in range(count)]
        for has_system, thinking_off in layout.gaps:
            if has_system and padded_role and not prober.takes_system:
                continue
            system = said("system", "Answer briefly.\nBe kind.") if has_system else ""
            expected = prober.rendered(system, turns, _VERIFIED, **switch if thinking_off else {})
            if layout.prompt(system, turns, _VERIFIED, thinking_off) != expected:
                return False
    return True


def _closing(prober: _Prober) -> str:
    try:
        return prober.rendered("", [_MARKER] * 2, add_generation_prompt=False).rpartition(_MARKER)[2]
    except NoLayout:  # Some templates take only a chat that ends in a question.
        return ""


def layout_of(chat: Chat, template: str) -> Layout:
    """`chat` is one that the `template` accepts. This raises `NoLayout` rather than return one that differs from it."""
    prober, differences = _Prober(chat, template), []
    try:
        prober.rendered(_SYSTEM, [_MARKER])
    except NoLayout:
        prober.takes_system = False
        differences.append("The source takes no system message, so Ollama puts one before the first question.")
    switch, tags, lacks_switch = _thinking(prober, template)
    gaps = {
        (bool(system), thinking_off): prober.gaps(system, **switch if thinking_off else {})
        for system in ("", _SYSTEM)
        for thinking_off in (False, True)
    }
    layout = Layout(gaps, thought_tags=tags, closing=_closing(prober))
    if not _agrees(layout, prober, switch):
        raise NoLayout("does more than put fixed text between the messages")

    for role in ("system", "user", "assistant"):
        choices = (layout, replace(layout, trimmed=layout.trimmed | {role}))
        if fitting := next((each for each in choices if _agrees(each, prober, switch, role)), None):
            layout = fitting
        else:
            differences.append(f"Ollama keeps white space at the ends of {role} messages that the source drops.")
    if any(_known_fields(each) != each for each in prober.date_formats):
        differences.append("Ollama's prompt has the date, but not the time or the weekday that the source's has.")
    if lacks_switch:
        differences.append("The source's switch for thinking is not carried to Ollama, whose prompt is its default.")
    if re.search(r"\btools\b", template):
        differences.append("Tools are not carried to Ollama's template. llama-server has them.")
    return replace(layout, differences=differences)
