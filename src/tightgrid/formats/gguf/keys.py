"""The keys that describe a model to llama.cpp, by its family's entry."""

from typing import Any

from tightgrid.formats.gguf import families
from tightgrid.formats.gguf.families.family import head_width, refusal, require, type_of_key
from tightgrid.formats.gguf.rope import convert_rope

_LARGEST_INTEGER, _LARGEST_FLOAT = 2**31 - 1, 3.4e38  # llama.cpp's have 32 bits.


def architecture_keys(config: Any) -> dict[str, Any]:
    """The keys under the architecture's name, without it. Refuses a model that llama.cpp would run as another one."""
    family, config = families.family_of(config), families.language(config)
    require(config, **family.assumed)
    width = head_width(config)
    when_unset = {"head_dim": width, "n_inner": 4 * config.hidden_size}  # What transformers takes for these.
    keys = {}
    for key, setting in (family.keys | family.variants.get(config.model_type, {})).items():
        if not (value := getattr(config, setting, None) or when_unset.get(setting)):
            raise refusal(f"a {config.model_type} model with no {setting}")
        keys[key] = type_of_key(key)(value)
    for key, (setting, default) in family.optional.items():
        if (value := getattr(config, setting, None)) is None:
            value = default
        if value is not None:
            keys[key] = type_of_key(key)(value)
    if family.rotary:
        keys |= {"attention.value_length": width, "vocab_size": config.vocab_size} | convert_rope(config).keys
    if family.even_heads:
        require(config, head_dim=(config.hidden_size // config.num_attention_heads, None))
    keys |= family.write_keys(config, keys)
    keys["context_length"] = families.window(config) or keys["context_length"]
    for key, value in keys.items():
        largest = _LARGEST_FLOAT if isinstance(value, float) else _LARGEST_INTEGER
        if isinstance(value, int | float) and not abs(value) <= largest:
            raise refusal(f"a model with {family.keys.get(key, key)} = {value}")
    return keys
