"""The Modelfile beside a GGUF, and the files from which the hub makes one."""

import itertools
import json
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from tightgrid.formats.base import Target
from tightgrid.formats.gguf.author.sampling import generation_settings, listed
from tightgrid.formats.gguf.drafting import has_draft_head
from tightgrid.formats.gguf.metadata import Metadata
from tightgrid.formats.gguf.writer import GgufWriter
from tightgrid.formats.naming import as_argument
from tightgrid.formats.ollama.go_template import go_template
from tightgrid.formats.ollama.layout import Layout, NoLayout, layout_of
from tightgrid.formats.outline import Outline
from tightgrid.shell import command_line

_SUFFIX, _QUOTES = ".Modelfile", '"""'
_LONGEST_NAME = 80  # of a model in Ollama
_NEWER_TYPES = {"Q1_0", "Q2_0", "NVFP4"}  # than Ollama 0.24
_OWN_RENDERERS = {"gemma4", "laguna", "nemotron_h", "nemotron_h_moe"}  # `ollama create` picks them by architecture
_SAMPLING_KEYS = {
    "temp": "temperature",
    "top_k": "top_k",
    "top_p": "top_p",
    "min_p": "min_p",
    "penalty_repeat": "repeat_penalty",
    "penalty_last_n": "repeat_last_n",
}
_SERVER_FLAGS = {
    "-c": "num_ctx",
    "--typical": "typical_p",
    "--presence-penalty": "presence_penalty",
    "--frequency-penalty": "frequency_penalty",
}


@dataclass(frozen=True)
class Modelfile:
    template: str = ""  # none for a model that does not chat, to which Ollama then gives the bare text
    parameters: dict[str, Any] = field(default_factory=dict)

    def text(self, gguf_name: str) -> bytes:
        lines = [f"FROM {_quoted(f'./{gguf_name}')}"]
        if self.template:
            lines.append(f"TEMPLATE {_QUOTES}{self.template}{_QUOTES}")
        for name, values in self.parameters.items():
            lines += [f"PARAMETER {name} {_quoted(each) if name == 'stop' else each}" for each in listed(values)]
        return "".join(f"{line}\n" for line in lines).encode()


class ForOllama(NamedTuple):
    modelfile: Modelfile | None  # None if Ollama cannot run the result
    notes: list[str]

    def hub_files(self) -> dict[str, bytes]:
        """What `ollama run hf.co/OWNER/NAME` takes from a repository, by name."""
        if self.modelfile is None or not self.modelfile.template:
            return {}
        parameters = json.dumps(self.modelfile.parameters, indent=2) + "\n"
        return {"template": self.modelfile.template.encode(), "params": parameters.encode()}

    def write(self, output: str, drafts: Path) -> tuple[list[Path], dict[str, str]]:
        """Write the Modelfile into `drafts`, for the GGUF that will be at `output`. Returns it and the command.

        If another file has its name, it takes the next. If this very text is there already, nothing is written.
        """
        if self.modelfile is None:
            return [], {}
        text = self.modelfile.text(os.path.basename(output))
        path = next(path for path in _paths(output) if not os.path.lexists(path) or _holds(path, text))
        if os.path.lexists(path):
            return [], _command(output, path)
        (draft := drafts / os.path.basename(path)).write_bytes(text)
        return [draft], _command(output, path)


def _quoted(text: str) -> str:
    """A Modelfile has no escapes."""
    quotes = _QUOTES if re.search('["\n]', text) else '"'
    return quotes + text + quotes


def _can_be_quoted(text: str) -> bool:
    return _QUOTES not in text and re.sub("[\n\t]", "", text).isprintable()


def _stem(output: str) -> str:
    return re.sub(r"(?i)\.gguf\Z", "", output)


def _paths(output: str) -> Iterator[str]:
    yield _stem(output) + _SUFFIX
    yield from (f"{_stem(output)}.{number}{_SUFFIX}" for number in itertools.count(2))


def _holds(path: str, text: bytes) -> bool:
    return os.path.isfile(path) and os.path.getsize(path) == len(text) and Path(path).read_bytes() == text


def _command(output: str, modelfile: str) -> dict[str, str]:
    name = re.sub(r"[^a-z0-9_.-]+", "-", _stem(os.path.basename(output)).lower())[-_LONGEST_NAME:].strip(".-")
    return {"Ollama": command_line(["ollama", "create", name or "model", "-f", as_argument(modelfile)])}


def earlier_command(output: str) -> dict[str, str]:
    """The command for a GGUF that an earlier run has made, if its Modelfile is still there."""
    found = list(itertools.takewhile(os.path.isfile, _paths(output)))
    return _command(output, found[-1]) if found else {}


def _value(metadata: Metadata, key: str) -> Any:
    """A template's keys come with their types."""
    return getattr(value := metadata.keys.get(key), "value", value)


def _stops(metadata: Metadata, layout: Layout | None, outline: Outline) -> list[str]:
    """Ollama's own engine knows no end of turn but the EOS, so every one is given as text."""
    strings = [
        each for each in listed(generation_settings(outline.source).get("stop_strings")) if isinstance(each, str)
    ]
    if layout and (chat := metadata.expected.chat):
        tokenizer = chat.original.reader
        added = {index: token for token, index in tokenizer.get_added_vocab().items()}
        strings += [added[index] for index in metadata.expected.stops if index in added]
        strings += [token for token in added.values() if token.strip() and layout.closing.lstrip().startswith(token)]
    return [each for each in dict.fromkeys(strings) if each and _can_be_quoted(each)]


def _parameters(metadata: Metadata) -> dict[str, Any]:
    """Ollama reads none of the file's sampling keys, and penalizes repeats unless it is told not to."""
    given = {name: _value(metadata, f"general.sampling.{key}") for key, name in _SAMPLING_KEYS.items()}
    pairs = itertools.pairwise(metadata.arguments)
    flags = {_SERVER_FLAGS[flag]: json.loads(value) for flag, value in pairs if flag in _SERVER_FLAGS}
    return {"repeat_penalty": 1.0} | {name: value for name, value in given.items() if value is not None} | flags


def _objection(writer: GgufWriter, outline: Outline, output: str, shards: int) -> str | None:
    if any(scheme.rotation != "none" for scheme in outline.contents.packed.values()):
        return "version 0.24 knows nothing of the run-time rotation, and would write garbage"
    if newer := _NEWER_TYPES & {stored.type for stored in writer.tensors(outline).values()}:
        return f"version 0.24 cannot read {min(newer)} tensors"
    if writer.metadata.architecture.startswith("qwen") and has_draft_head(writer.metadata):
        return "version 0.24 cannot load this family's draft head. Give --no-draft-head for a file without it"
    if shards:
        return "it cannot load shards. Leave out --shard-size"
    if not _can_be_quoted(os.path.basename(output)):
        return "a Modelfile cannot name this file"
    return None


def _modelfile(metadata: Metadata, outline: Outline) -> ForOllama:
    if metadata.is_pooled:
        return ForOllama(Modelfile(), [])
    layout, template = None, ""
    if jinja := _value(metadata, "tokenizer.chat_template"):
        if (chat := metadata.expected.chat) is None:
            raise NoLayout("takes no ordinary chat")
        layout = layout_of(chat, jinja)
        opening = chat.original.reader.convert_ids_to_tokens(chat.ids[0])
        template = go_template(layout, opening if _value(metadata, "tokenizer.ggml.add_bos_token") else "")
    stops = _stops(metadata, layout, outline)
    parameters = ({"stop": stops} if stops else {}) | _parameters(metadata)
    notes = layout.differences if layout else []
    if metadata.architecture in _OWN_RENDERERS:
        notes = ["Ollama lays out this family's chats with its own code, whatever the TEMPLATE says."]
    return ForOllama(Modelfile(template, parameters), notes)


def for_ollama(target: Target, outline: Outline, output: str, shards: int = 0) -> ForOllama:
    """The Modelfile of a result, and notes on where Ollama differs from the source or why it cannot run it."""
    if not isinstance(writer := target.writer, GgufWriter):
        return ForOllama(None, [])
    if (cause := _objection(writer, outline, output, shards)) is None:
        try:
            return _modelfile(writer.metadata, outline)
        except NoLayout as error:
            cause = f"the source's chat template {error}, so no TEMPLATE could be derived from it"
    return ForOllama(None, [f"Not for Ollama: {cause}."])
