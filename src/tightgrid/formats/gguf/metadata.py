"""All the keys of a file and the flags that it is served with: a conversion's, with the source's settings over them."""

import re
from typing import Any, NamedTuple

from tightgrid.formats.gguf import families, rope
from tightgrid.formats.gguf.author.card import card_keys
from tightgrid.formats.gguf.author.pooling import pooling_of
from tightgrid.formats.gguf.author.sampling import sampling_of
from tightgrid.formats.gguf.conversion import ByFamily, Conversion
from tightgrid.formats.gguf.tokenizer import Expected
from tightgrid.formats.gguf.tokenizer.overlay import over_template
from tightgrid.model.source import Source

# Keys that only make sense together: if the source has one, the template keeps none. The last are eos, eot and eom.
_GROUPS = ("general.license", "general.base_model.", "general.dataset.", "tokenizer.chat_template", "tokenizer.ggml.eo")
_SAMPLING = re.compile(r"general\.sampling\.|tokenizer\.ggml\.suppress_tokens")


class Metadata(NamedTuple):
    keys: dict[str, Any]
    arguments: list[str]  # for llama-server
    notes: list[str]
    expected: Expected  # of llama-server
    is_pooled: bool


def _limits_over_template(source: Source, architecture: str) -> dict[str, Any]:
    """llama.cpp lacks for a template what it lacks for our own files of that family."""
    if (config := families.language(source.config)).model_type not in families.ARCHITECTURES:
        return {}
    if architecture != "mistral3":  # the only one whose betas llama.cpp reads
        rope.check_usual_yarn(config)
    window = families.window(config)
    return {f"{architecture}.context_length": window} if window else {}


def _context_remarks(source: Source) -> tuple[list[str], list[str]]:
    """Flags and notes."""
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


def metadata_of(source: Source, conversion: Conversion) -> Metadata:
    """Refuses settings that llama.cpp would not follow."""
    base, sampling, pooling = conversion.keys(), sampling_of(source), pooling_of(source)
    own = {
        key: value for key, value in card_keys(source).items() if key not in ("general.name", "general.architecture")
    }
    if isinstance(conversion, ByFamily):
        tokenizer = conversion.tokenizer
    else:
        tokenizer = over_template(source, base)
        own |= tokenizer.keys | _limits_over_template(source, conversion.architecture)
        replaced = tuple(group for group in _GROUPS if any(key.startswith(group) for key in own))
        has_settings = (source.folder / "generation_config.json").is_file()
        base = {k: v for k, v in base.items() if not (k.startswith(replaced) or has_settings and _SAMPLING.match(k))}
    arguments, notes = _context_remarks(source)
    if pooling is None:
        own |= sampling.keys
        arguments += [*sampling.arguments, *tokenizer.arguments]
        notes += sampling.notes
    else:
        own[f"{conversion.architecture}.pooling_type"] = int(pooling)
        arguments.append("--embeddings")
    return Metadata(base | own, arguments, tokenizer.notes + notes, tokenizer.expected, pooling is not None)
