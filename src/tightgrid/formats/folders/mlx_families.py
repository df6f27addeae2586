"""How mlx-lm wants a model's names, float tensors and settings, from the source of its version 0.32."""

import re
from typing import Any

from torch import Tensor

from tightgrid.model.source import Source

# Tiny models of these have given our logits in mlx-lm.
FAMILIES = (
    *("cohere", "gemma", "gemma2", "gemma3", "gemma3_text", "gemma4_text", "glm4", "glm4_moe", "gpt2", "granite"),
    *("granitemoe", "llama", "mistral", "mistral3", "mixtral", "olmo2", "olmo3", "olmoe", "phi", "phi3", "qwen2"),
    *("qwen2_moe", "qwen3", "qwen3_5", "qwen3_5_moe", "qwen3_5_text", "qwen3_moe", "qwen3_next", "smollm3"),
    "starcoder2",
)
_PLAIN_ROPE = (
    *("cohere", "gemma", "gemma2", "glm4", "glm4_moe", "mixtral", "phi", "qwen2_moe", "qwen3_moe", "starcoder2"),
)
_EXPERT = re.compile(r"(.*)\.experts\.(\d+)\.(\w+)")
_PARTS = {"w1": "gate_proj", "w2": "down_proj", "w3": "up_proj"}
_COUNTED_FROM_ZERO = re.compile(r"(layernorm|^model\.norm|\.[qk]_norm)\.weight$")


def missing_window(config: Any) -> int | None:
    """The sliding window, if the model has one and mlx-lm attends to all tokens."""
    if config.model_type not in FAMILIES or config.model_type.startswith(("gemma3", "gemma4", "olmo3")):
        return None
    return getattr(config.get_text_config(decoder=True), "sliding_window", None) or None


def dropped_rope_scaling(config: Any) -> str | None:
    """Its kind, if the model has one and mlx-lm would run without."""
    kind = config.rope_parameters.get("rope_type") if config.model_type in _PLAIN_ROPE else None
    return None if kind == "default" else kind


def own_name(family: str, name: str) -> str:
    return re.sub(r"^transformer\.", "model.", name) if family == "gpt2" else name


def place(family: str, module: str) -> tuple[str, int | None]:
    """A block's experts of one kind are one tensor."""
    if found := _EXPERT.fullmatch(module):
        return f"{found[1]}.switch_mlp.{_PARTS.get(found[3], found[3])}", int(found[2])
    return own_name(family, module), None


def own_floats(family: str, name: str, tensor: Tensor) -> Tensor:
    """It does these itself only to a folder whose names show that it is not converted yet."""
    if family == "gpt2" and re.search(r"\.c_\w+\.weight$", name):
        return tensor.T
    if family == "qwen3_next" and name.endswith("conv1d.weight"):
        return tensor.mT
    return tensor + 1 if family == "qwen3_next" and _COUNTED_FROM_ZERO.search(name) else tensor


def _rope(parameters: dict[str, Any]) -> dict[str, Any]:
    """In the words of transformers 4, which most of its models read."""
    full, local = parameters.get("full_attention") or parameters, parameters.get("sliding_attention")
    found = {key: full[key] for key in ("rope_theta", "partial_rotary_factor") if key in full}
    kind = full.get("rope_type", "default")
    scaling = {key: value for key, value in full.items() if key not in found} | {"type": kind}
    found |= {"rope_scaling": None if kind == "default" else scaling} if parameters else {}
    return found | ({"rope_local_base_freq": local.get("rope_theta")} if local else {})


def _implied(config: Any) -> dict[str, Any]:
    """What transformers works out from other settings."""
    is_current = config.model_type.startswith("gemma4")  # and transformers would refuse the old words
    found = {} if is_current else _rope(getattr(config, "rope_parameters", None) or {})
    kinds = getattr(config, "layer_types", None) or ()
    if isinstance(heads := getattr(config, "num_attention_heads", None), int) and hasattr(config, "hidden_size"):
        found["head_dim"] = config.hidden_size // heads
    for kind, key in (("sliding_attention", "sliding_window_pattern"), ("linear_attention", "full_attention_interval")):
        if kind in kinds and "full_attention" in kinds:
            found[key] = kinds.index("full_attention") + 1
    if is_current and getattr(config, "is_heterogeneous", False) and "full_attention" in kinds:
        full = config.per_layer_config[kinds.index("full_attention")]
        found |= {"global_head_dim": full.head_dim, "num_global_key_value_heads": full.num_key_value_heads}
    return found | ({"n_ctx": config.n_positions} if config.model_type == "gpt2" else {})


def _spelled_out(config: Any, published: dict[str, Any]) -> dict[str, Any]:
    known = config.to_dict()
    known |= {alias: known.get(name) for alias, name in config.attribute_map.items()}
    plain = {key: value for key, value in known.items() if isinstance(value, int | float | str) and key[0] != "_"}
    found = _implied(config) | plain
    return found | {key: value for key, value in published.items() if value is not None or key not in found}


def settings(source: Source) -> dict[str, Any]:
    """config.json with nothing left to a default, since mlx-lm's are not transformers'."""
    published = {key: value for key, value in source.raw_config.items() if key != "quantization_config"}
    found = _spelled_out(source.config, published)
    if isinstance(text := published.get("text_config"), dict):
        shared = {"tie_word_embeddings": bool(source.skeleton().all_tied_weights_keys), "vocab_size": source.vocabulary}
        found |= shared | {"text_config": _spelled_out(source.config.text_config, text) | shared}
    return found | {"model_type": re.sub(r"^(qwen3_5.*)_text$", r"\1", source.config.model_type)}
