"""The families of models that we write and read as GGUF.

Every `Family` that a file of this folder defines is found here, so there is no list to edit. These files must not
import torch at their top: a damaged GGUF is refused before torch is loaded.
"""

import importlib
import pkgutil
from typing import Any

from tightgrid.formats.gguf.families.family import Family, block_kinds, refusal

_MODULES = [importlib.import_module(f"{__name__}.{module.name}") for module in pkgutil.iter_modules(__path__)]
FAMILIES = {
    value.architecture: value for module in _MODULES for value in vars(module).values() if isinstance(value, Family)
}
# llama.cpp's name for each of transformers' model types.
ARCHITECTURES = {model_type: name for name, family in FAMILIES.items() for model_type in family.model_types}


def language(config: Any) -> Any:
    """The configuration of the language model, which may be only a part of a multimodal one."""
    return config.get_text_config(decoder=True)


def architecture(config: Any) -> str:
    if (found := ARCHITECTURES.get(language(config).model_type)) is None:
        known = ", ".join(name.removesuffix("_text") for name in ARCHITECTURES)
        remedy = "Give --template a float GGUF from llama.cpp's converter, or use --format gptq or compressed-tensors"
        raise refusal(f"a {config.model_type} model by itself, only {known}", remedy)
    return found


def family_of(config: Any) -> Family:
    return FAMILIES[architecture(config)]


def window(config: Any) -> int | None:
    """The source's sliding window in tokens, if it has one that llama.cpp does not apply to this family."""
    family, config = family_of(config), language(config)
    slides = config.model_type in family.windowed_types or "sliding_attention" in block_kinds(config)
    size = getattr(config, "sliding_window", None)
    if slides and size and size < config.max_position_embeddings and not family.has_sliding_window:
        return int(size)
    return None
