"""Telling a model whose own code computes something else from one whose code transformers has taken over."""

from pathlib import Path
from typing import Any

import transformers

from tightgrid.errors import TightgridError
from tightgrid.model.source.folder import read_json

# The publishers of these families ship no code, so a file of that kind is a change that someone has made. Others,
# such as Phi-3 and DeepSeek-V3, still ship the code that they had before transformers knew them.
_NEVER_SHIPPED_CODE = (
    *("llama", "llama4", "mistral", "ministral", "ministral3", "mistral3", "mixtral", "smollm3"),
    *("qwen2", "qwen2_moe", "qwen3", "qwen3_moe", "qwen3_next", "qwen3_5", "qwen3_5_moe"),
    *("gemma", "gemma2", "gemma3", "gemma4", "granite", "granitemoe", "olmo2", "olmo3", "olmoe"),
    *("gpt2", "gpt_neo", "gpt_neox", "gptj", "gpt_oss", "gpt_bigcode", "starcoder2", "opt", "bloom"),
)


def _mapped(settings: dict[str, Any], key: str) -> list[str]:
    """`module.Class`, for each class that the `auto_map` names under `key`."""
    mapping = settings.get("auto_map")
    if not isinstance(mapping, dict):  # an old tokenizer_config.json has a bare list
        mapping = {"AutoTokenizer": mapping}
    named = mapping.get(key)
    return [each for each in (named if isinstance(named, list) else [named]) if isinstance(each, str)]


def own_model_class(name: str, folder: Path, config: dict[str, Any], auto_class: str) -> str | None:
    """The class of the model's own that transformers would silently replace with one of its own, if there is one."""
    family = str(config.get("model_type")).removesuffix("_text")
    for reference in _mapped(config, auto_class):
        module, _, kind = reference.rpartition(".")
        is_shipped = "--" in module or (folder / f"{module}.py").is_file()
        if kind not in dir(transformers) or (is_shipped and family in _NEVER_SHIPPED_CODE):
            return kind
    if not isinstance(config.get("auto_map"), dict):
        return None
    for key in config["auto_map"]:
        for kind in (reference.rpartition(".")[2] for reference in _mapped(config, key)):
            if kind in (config.get("architectures") or ()) and kind not in dir(transformers):
                raise TightgridError(
                    f"{name} is a {kind}, which comes with its own code. Even with --trust-remote-code transformers "
                    f"would load another class, since the auto_map in config.json does not name it as {auto_class}."
                )
    return None


def own_tokenizer_class(folder: Path) -> str | None:
    """The tokenizer class that comes with the model. None if there is a tokenizer.json, which any class reads alike."""
    if not (folder / "tokenizer_config.json").is_file() or (folder / "tokenizer.json").is_file():
        return None
    references = _mapped(read_json(folder / "tokenizer_config.json"), "AutoTokenizer")
    kinds = [reference.rpartition(".")[2] for reference in references]
    return kinds[0] if kinds and not {*kinds} & {*dir(transformers)} else None
