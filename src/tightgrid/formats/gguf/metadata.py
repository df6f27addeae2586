"""A GGUF's keys, and the flags that it is served with. The source's settings overrule those of a template."""

import re
from typing import Any, NamedTuple

from tightgrid.formats.gguf import families, rope
from tightgrid.formats.gguf.author.card import card_keys
from tightgrid.formats.gguf.author.pooling import pooling_of
from tightgrid.formats.gguf.author.sampling import sampling_of
from tightgrid.formats.gguf.keys import architecture_keys
from tightgrid.formats.gguf.template.file import TemplateFile
from tightgrid.formats.gguf.template.settings import context_length
from tightgrid.formats.gguf.template.vocabulary import opening_keys
from tightgrid.formats.gguf.tokenizer import Converted, Expected, convert_tokenizer
from tightgrid.formats.gguf.tokenizer.overlay import over_template
from tightgrid.formats.naming import model_name
from tightgrid.model.source import Source

# Keys that only make sense together: if the source has one, the template keeps none. The last are eos, eot and eom.
_GROUPS = ("general.license", "general.base_model.", "general.dataset.", "tokenizer.chat_template", "tokenizer.ggml.eo")
_SAMPLING = re.compile(r"general\.sampling\.|tokenizer\.ggml\.suppress_tokens")


class Metadata(NamedTuple):
    """All that is known of a file before the weights are."""

    architecture: str
    settings: dict[str, Any]  # the architecture's keys without its name, from which llama-quantize chooses types
    keys: dict[str, Any]  # all but those that describe the quantization
    arguments: list[str]  # for llama-server
    notes: list[str]
    expected: Expected  # the tokens, stops and chat that llama-server must give
    window: int | None  # tokens, beyond which llama.cpp may differ from the source
    is_pooled: bool  # it is an embedding model


def _limits_over_template(source: Source, architecture: str) -> dict[str, Any]:
    """Where we know the family, llama.cpp has the same limits with a template as without one."""
    if (config := families.language(source.config)).model_type not in families.ARCHITECTURES:
        return {}
    if architecture != "mistral3":  # the only one whose betas llama.cpp reads
        rope.check_usual_yarn(config)
    window = families.window(config)
    return {f"{architecture}.context_length": window} if window else {}


def context_remarks(source: Source) -> tuple[list[str], list[str]]:
    """The flags for llama-server and the notes, where its context decides whether it agrees with the source."""
    config, arguments, notes = families.language(source.config), [], []
    if config.model_type in families.ARCHITECTURES and (window := families.window(config)):
        notes.append(
            f"llama.cpp has no sliding window for this family, so the file's context is the window of {window} tokens."
        )
    if original := rope.longrope_context(config):
        short = rope.short_context(config)
        arguments += ["-c", str(short)] if short else []
        notes.append(
            f"The source stretches its rotary embedding once a text is longer than {original} tokens, and llama.cpp "
            f"whenever its context (-c) is. Raise -c above {original} only for longer texts."
        )
    return arguments, notes


def family_keys(source: Source, tokenizer: Converted) -> dict[str, Any]:
    architecture = families.architecture(source.config)
    keys = {f"{architecture}.{key}": value for key, value in architecture_keys(source.config).items()} | tokenizer.keys
    if tokenizer.needs_phi3_name:
        name = model_name(source.name)
        keys["general.name"] = name if re.search("(?i)phi-?3", name) else f"{name} (Phi-3)"
    return keys


def _template_keys(source: Source, template: TemplateFile) -> dict[str, Any]:
    keys = template.keys() | opening_keys(source)
    if context := context_length(template, source):
        keys[f"{template.architecture}.context_length"] = context
    return keys


def _without_stale_keys(keys: dict[str, Any], own: dict[str, Any], source: Source) -> dict[str, Any]:
    """Drop the template's keys that belong with those that the source replaces by its `own`."""
    replaced = tuple(group for group in _GROUPS if any(key.startswith(group) for key in own))
    keys = {key: value for key, value in keys.items() if not key.startswith(replaced)}
    if (source.folder / "generation_config.json").is_file():
        keys = {key: value for key, value in keys.items() if not _SAMPLING.match(key)}
    return keys


def metadata_of(source: Source, template: TemplateFile | None = None) -> Metadata:
    """This refuses settings that llama.cpp would not follow."""
    own = {
        key: value for key, value in card_keys(source).items() if key not in ("general.name", "general.architecture")
    }
    if template is None:
        architecture, settings = families.architecture(source.config), architecture_keys(source.config)
        tokenizer, window = convert_tokenizer(source), families.window(source.config)
        base = family_keys(source, tokenizer)
    else:
        architecture, settings, base = template.architecture, template.settings, _template_keys(source, template)
        tokenizer = over_template(source, base)
        window = getattr(source.config.get_text_config(), "sliding_window", None)  # which llama.cpp may not apply
        own |= tokenizer.keys | _limits_over_template(source, architecture)
        base = _without_stale_keys(base, own, source)
    sampling, pooling = sampling_of(source), pooling_of(source)
    arguments, notes = context_remarks(source)
    if pooling is None:
        own |= sampling.keys
        arguments += [*sampling.arguments, *tokenizer.arguments]
        notes += sampling.notes
    else:
        own[f"{architecture}.pooling_type"] = int(pooling)
        arguments.append("--embeddings")
    return Metadata(
        architecture=architecture,
        settings=settings,
        keys=base | own,
        arguments=arguments,
        notes=tokenizer.notes + notes,
        expected=tokenizer.expected,
        window=window,
        is_pooled=pooling is not None,
    )
