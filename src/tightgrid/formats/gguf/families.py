"""What llama.cpp must be told about a model of each family: its settings, and its tensors' names.

Each function takes a model's whole configuration, and speaks of its language part.
"""

import re
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from tightgrid.formats.gguf import keys, names
from tightgrid.formats.gguf.architectures import FAMILIES, Family, kind_of
from tightgrid.formats.gguf.rope import Rope, convert_rope
from tightgrid.formats.limits import refuse

ARCHITECTURES = {model_type: name for name, family in FAMILIES.items() for model_type in family.model_types}
_SLIDE_THROUGHOUT = ("mistral", "mixtral", "ministral3", "phi3", "qwen3_moe")  # if they have a window
_LARGEST = (2**31 - 1, 3.4e38)  # of llama.cpp's integers and floats


def language(config: Any) -> Any:
    return config.get_text_config(decoder=True)


def architecture(config: Any) -> str:
    if (found := ARCHITECTURES.get(language(config).model_type)) is None:
        known = ", ".join(name.removesuffix("_text") for name in ARCHITECTURES)
        remedy = "Give --template a float GGUF from llama.cpp's converter, or use --format gptq or compressed-tensors"
        raise refuse("gguf", f"a {config.model_type} model by itself, only {known}", remedy)
    return found


def family_of(config: Any) -> Family:
    return FAMILIES[architecture(config)]


def tensor_name(name: str, own: Mapping[str, str] | None = None) -> str | None:
    """None for a tensor that llama.cpp has no place for. `own` are a family's `names`."""
    name = re.sub(r"^model\.language_model\.", "model.", name)
    if not (inside := re.fullmatch(r"(?:model\.layers|transformer\.h)\.(\d+)\.(.+)", name)):
        module, _, kind = name.rpartition(".")
        return f"{names.OUTSIDE[module]}.{kind}" if module in names.OUTSIDE else None
    if inside[2] in names.BARE:
        return f"blk.{inside[1]}.{names.BARE[inside[2]]}"
    module, _, kind = inside[2].rpartition(".")
    found = (own or {}).get(module) or names.INSIDE.get(module)
    return found and f"blk.{inside[1]}.{found}.{kind}"


def reorder_rows(config: Any, name: str, rows: Tensor) -> Tensor:
    """llama.cpp's Llama rotates adjacent pairs in a head, where transformers pairs its two halves."""
    if "pairs" not in family_of(config).changes or not re.search(r"\.attn_[qk]\.", name):
        return rows
    return rows.unflatten(0, (-1, 2, keys.head_width(language(config)) // 2)).transpose(1, 2).flatten(0, 2)


def rope(config: Any) -> Rope:
    if not family_of(config).rotary:
        return Rope()
    return convert_rope(language(config), keys.head_width(language(config)), architecture(config))


def window(config: Any) -> int | None:
    """How far back the source's attention reaches, if it has a limit that llama.cpp's lacks."""
    config = language(config)
    slides = config.model_type in _SLIDE_THROUGHOUT or "sliding_attention" in keys.kinds_of_blocks(config)
    size = getattr(config, "sliding_window", None)
    return size if slides and size and size < config.max_position_embeddings and not family_of(config).period else None


def settings(config: Any) -> dict[str, Any]:
    """The keys under the architecture's name. Refuses a model that llama.cpp would run as another one."""
    name, family, config = architecture(config), family_of(config), language(config)
    keys.require(config, **family.assumed)
    width = keys.head_width(config)
    implied, found = {"head_dim": width, "n_inner": 4 * config.hidden_size}, {}
    for key, setting in (family.keys | family.variants.get(config.model_type, {})).items():
        if not (value := getattr(config, setting, None) or implied.get(setting)):
            raise keys.refusal(f"a {config.model_type} model with no {setting}")
        found[key] = kind_of(key)(value)
    for key, (setting, absent) in family.optional.items():
        if (value := getattr(config, setting, None)) is not None or (value := absent) is not None:
            found[key] = kind_of(key)(value)
    if family.rotary:
        found |= {"attention.value_length": width, "vocab_size": config.vocab_size} | rope(config).keys
        found |= keys.further(config, name, found)
    found["context_length"] = window(config) or found["context_length"]
    for key, value in found.items():
        if isinstance(value, int | float) and not abs(value) <= _LARGEST[isinstance(value, float)]:
            raise keys.refusal(f"a model with {family.keys.get(key, key)} = {value}")
    return found
