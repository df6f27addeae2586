"""What llama.cpp must be told about each family of models: its settings, and its tensors' names."""

import re
from typing import Any

from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.formats.gguf.architectures import FAMILIES, Family
from tightgrid.formats.gguf.rope import Rope, convert_rope
from tightgrid.formats.limits import refuse

ARCHITECTURES = {model_type: name for name, family in FAMILIES.items() for model_type in family.model_types}
_OUTSIDE = {
    "model.embed_tokens": "token_embd",
    "model.norm": "output_norm",
    "transformer.wte": "token_embd",
    "transformer.wpe": "position_embd",
    "transformer.ln_f": "output_norm",
    "lm_head": "output",
}
_INSIDE = {
    "input_layernorm": "attn_norm",
    "self_attn.q_proj": "attn_q",
    "self_attn.k_proj": "attn_k",
    "self_attn.v_proj": "attn_v",
    "self_attn.o_proj": "attn_output",
    "self_attn.q_norm": "attn_q_norm",
    "self_attn.k_norm": "attn_k_norm",
    "post_attention_layernorm": "ffn_norm",
    "mlp.gate_proj": "ffn_gate",
    "mlp.up_proj": "ffn_up",
    "mlp.down_proj": "ffn_down",
    "ln_1": "attn_norm",
    "attn.c_attn": "attn_qkv",
    "attn.c_proj": "attn_output",
    "ln_2": "ffn_norm",
    "mlp.c_fc": "ffn_up",
    "mlp.c_proj": "ffn_down",
}


def _refuse(what: str) -> TightgridError:
    return refuse("gguf", what, "Use --format gptq or compressed-tensors")


def tensor_name(name: str) -> str | None:
    """None for a tensor that llama.cpp has no place for."""
    module, _, kind = name.rpartition(".")
    if inside := re.fullmatch(r"(?:model\.layers|transformer\.h)\.(\d+)\.(.+)", module):
        return f"blk.{inside[1]}.{_INSIDE[inside[2]]}.{kind}" if inside[2] in _INSIDE else None
    return f"{_OUTSIDE[module]}.{kind}" if module in _OUTSIDE else None


def _family(config: Any) -> Family:
    return FAMILIES[ARCHITECTURES[config.model_type]]


def _head_width(config: Any) -> int:
    return getattr(config, "head_dim", None) or config.hidden_size // config.num_attention_heads


def reorder_rows(config: Any, name: str, rows: Tensor) -> Tensor:
    """llama.cpp's Llama rotates adjacent pairs in a head, where transformers pairs its two halves."""
    if not _family(config).pairs_neighbours or not re.search(r"\.attn_[qk]\.", name):
        return rows
    return rows.unflatten(0, (-1, 2, _head_width(config) // 2)).transpose(1, 2).flatten(0, 2)


def _require(config: Any, **usual: tuple[Any, ...]) -> None:
    for name, values in usual.items():
        if (value := getattr(config, name, values[0])) not in values:
            raise _refuse(f"a {config.model_type} model with {name} = {value!r}")


def rope(config: Any) -> Rope:
    if not _family(config).rotary:
        return Rope()
    return convert_rope(config, _head_width(config), _family(config).takes_frequencies)


def window(config: Any) -> int | None:
    """How far back the source's attention reaches, if it has a limit. llama.cpp's has none for these families."""
    slides = config.model_type == "mistral" or "sliding_attention" in (getattr(config, "layer_types", None) or ())
    size = getattr(config, "sliding_window", None)
    return size if slides else None


def settings(config: Any) -> dict[str, Any]:
    """The keys under the architecture's name. Refuses a model that llama.cpp would run as another one."""
    if config.model_type not in ARCHITECTURES:
        raise _refuse(f"a {config.model_type} model, only {', '.join(ARCHITECTURES)}")
    family, width = _family(config), _head_width(config)
    _require(config, **family.assumed)
    if config.model_type == "qwen2":
        _require(config, head_dim=(config.hidden_size // config.num_attention_heads, None))
    implied = {"head_dim": width, "n_inner": 4 * config.hidden_size}
    found = {key: getattr(config, name, None) or implied.get(name, 0) for key, name in family.keys.items()}
    found |= {key: float(value) for key, value in found.items() if key.endswith("epsilon")}
    if not family.rotary:
        return found
    sizes = {"attention.value_length": width, "rope.dimension_count": width, "vocab_size": config.vocab_size}
    return found | sizes | rope(config).keys
