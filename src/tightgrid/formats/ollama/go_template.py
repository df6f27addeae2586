"""A layout in Go's template language. The source's text is always a quoted string, so none of it is read as code."""

import calendar

from tightgrid.formats.ollama.layout import SLOT, Layout

_DAYS = {"today": "currentDate", "yesterday": "yesterdayDate"}  # each gives YYYY-MM-DD
_DATE_SLICES = {"%Y": "0 4", "%y": "2 4", "%m": "5 7", "%d": "8 10"}
_MONTHS = {"%b": calendar.month_abbr, "%B": calendar.month_name}
_ESCAPES = {"\\": "\\\\", '"': '\\"', "\n": "\\n"}
# Go's templates can neither trim nor subtract. The length of all but the first byte is the index of the last.
_TRIM = r"""{{- define "trim" }}
  {{- if not . }}
  {{- else if eq (slice . 0 1) " " "\n" "\t" "\r" }}{{ template "trim" slice . 1 }}
  {{- else if eq (slice . (len (slice . 1))) " " "\n" "\t" "\r" }}{{ template "trim" slice . 0 (len (slice . 1)) }}
  {{- else }}{{ . }}
  {{- end }}
{{- end }}
"""
# A chat that Ollama has cut to fit the context may begin with an answer, which then gets an empty question.
_CHAT = """\
{{- $previous := "" }}
{{- range $index, $_ := .Messages }}
  {{- $last := eq (len (slice $.Messages $index)) 1 }}
  {{- if eq .Role "assistant" }}
    {{- if not $previous }}%(first)s{{ end }}
    {{- if eq $previous "assistant" }}{{ "\\n\\n" }}{{ else }}%(answer)s{{ end }}
    {{- $previous = "assistant" }}%(assistant)s
  {{- else if ne .Role "system" }}
    {{- if eq $previous "user" }}{{ "\\n\\n" }}
    {{- else if $previous }}%(later)s
    {{- else }}%(opening)s
    {{- end }}
    {{- $previous = "user" }}%(user)s
  {{- end }}
{{- end }}
{{- if not $previous }}%(alone)s{{ end }}
{{- if ne $previous "assistant" }}%(end)s{{ end }}"""


def _quoted(text: str) -> str:
    """A Modelfile drops the characters that cannot be printed, so they are escaped."""
    return '"' + "".join(_ESCAPES.get(c, c if c.isprintable() else f"\\U{ord(c):08x}") for c in text) + '"'


def _action(code: str) -> str:
    return "{{ " + code + " }}"


def _either(condition: str, then: str, otherwise: str) -> str:
    if then == otherwise:
        return then
    return _action(f"if {condition}") + then + _action("else") + otherwise + _action("end")


def _date(day: str, field: str) -> str:
    if field in _DATE_SLICES:
        return _action(f"slice {day} {_DATE_SLICES[field]}")
    tests = (_action(f'if eq . "{month:02}"') + _MONTHS[field][month] + _action("end") for month in range(1, 13))
    return _action(f"with slice {day} {_DATE_SLICES['%m']}") + "".join(tests) + _action("end")


def go_template(layout: Layout, added_opening: str) -> str:
    """`added_opening` is the BOS that Ollama puts before every prompt itself, which the template must not repeat."""

    def said(role: str, value: str) -> str:
        return _action(f'template "trim" {value}' if role in layout.trimmed else value)

    def slot(name: str) -> str:
        day, _, field = name.partition(" ")
        return _date(_DAYS[day], field) if field else said("system", "$.System")

    def text(name: str, has_system: bool, thinking_off: bool) -> str:
        gap = getattr(layout.gaps[has_system, thinking_off], name)
        parts = (gap.removeprefix(added_opening) if name in ("alone", "first") else gap).split(SLOT)
        return "".join(slot(part) if at % 2 else _action(_quoted(part)) for at, part in enumerate(parts) if part)

    def gap(name: str) -> str:
        with_system, without = (
            _either("and $.IsThinkSet (not $.Think)", text(name, has_system, True), text(name, has_system, False))
            for has_system in (True, False)
        )
        return _either("$.System", with_system, without)

    # Ollama learns a thought's tags from the plain text around .Thinking, and then gives thoughts apart from answers.
    thought = ""
    if tags := layout.thought_tags:
        thought = _action("if and $last .Thinking") + _action(".Thinking").join(tags) + _action("end")
    parts = {name: gap(name) for name in ("alone", "first", "answer", "end")} | {
        "opening": _either("$last", gap("alone"), gap("first")),
        "later": _either("$last", gap("last"), gap("middle")),
        "user": said("user", ".Content"),
        "assistant": thought + said("assistant", ".Content"),
    }
    return (_TRIM if layout.trimmed else "") + _CHAT % parts
