"""The rotary embedding: llama.cpp's keys for it, and what they cannot say."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from transformers.modeling_rope_utils import ROPE_INIT_FUNCTIONS

from tightgrid.formats.gguf.architectures import FAMILIES
from tightgrid.formats.gguf.keys import refusal

_BETAS = {"beta_fast": 32, "beta_slow": 1}  # llama.cpp reads them only from a file of Mistral 3
_STILL = 1e30  # slows a frequency to nothing
_CONTEXT_STEP = 256  # tokens; llama.cpp rounds its context up to a multiple


@dataclass
class Rope:
    keys: dict[str, Any] = field(default_factory=dict)
    tensors: dict[str, Tensor] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def _parameters(config: Any) -> dict[str, Any]:
    """Of the blocks with full attention, where those have their own."""
    parameters = getattr(config, "rope_parameters", None) or {}
    return parameters.get("full_attention", parameters)


def longrope_context(config: Any) -> int | None:
    """The length beyond which LongRoPE takes its long factors."""
    rope = _parameters(config)
    return int(rope["original_max_position_embeddings"]) if rope.get("rope_type") == "longrope" else None


def short_context(config: Any) -> int:
    """The longest context with which llama.cpp takes LongRoPE's short factors, or 0 if there is none."""
    return (longrope_context(config) or 0) // _CONTEXT_STEP * _CONTEXT_STEP


def _unusual_yarn(config: Any) -> list[str]:
    if (rope := _parameters(config)).get("rope_type") != "yarn":
        return []
    betas = [f"{name} = {rope[name]}" for name, usual in _BETAS.items() if (rope.get(name) or usual) != usual]
    return betas + ["truncate = false"] * (not rope.get("truncate", True))


def check_usual_yarn(config: Any) -> None:
    if unusual := _unusual_yarn(config):
        raise refusal(f"a {config.model_type} model whose YaRN has {' and '.join(unusual)}")


def _computed(config: Any) -> tuple[Tensor, float]:
    """transformers' frequencies, and its factor for the attention."""
    kind = {"layer_type": "full_attention"} if "full_attention" in config.rope_parameters else {}
    return ROPE_INIT_FUNCTIONS[_parameters(config)["rope_type"]](config, **kind)


def _by_frequency(config: Any, width: int) -> Rope:
    """Each frequency slowed by its own factor, which says any fixed scaling exactly."""
    frequencies, attention = _computed(config)
    plain = _parameters(config)["rope_theta"] ** -(torch.arange(0, width, 2, dtype=torch.float64) / width)
    keys = {"rope.scaling.attn_factor": float(attention)} if attention != 1 else {}
    return Rope(keys, {"rope_freqs.weight": (plain / frequencies).float()})


def _yarn(config: Any, width: int, takes_frequencies: bool) -> Rope:
    rope, found = _parameters(config), Rope()
    if takes_frequencies and _unusual_yarn(config):
        return _by_frequency(config, width)
    check_usual_yarn(config)
    context = rope["original_max_position_embeddings"]
    factor = float(rope["factor"] or config.max_position_embeddings / context)
    found.keys = {"rope.scaling.type": "yarn", "rope.scaling.factor": factor}
    found.keys["rope.scaling.original_context_length"] = int(context)
    # llama.cpp multiplies this key by YaRN's usual factor.
    attention = _computed(config)[1] / (1 + 0.1 * math.log(max(factor, 1)))
    if not math.isclose(attention, 1):
        found.keys["rope.scaling.attn_factor"] = attention
    return found


def _long_and_short(config: Any) -> Rope:
    rope = _parameters(config)
    context = int(rope["original_max_position_embeddings"])
    return Rope(
        {"rope.scaling.original_context_length": context, "rope.scaling.attn_factor": float(_computed(config)[1])},
        {f"rope_factors_{kind}.weight": torch.tensor(rope[f"{kind}_factor"]).float() for kind in ("long", "short")},
    )


def _proportional(rope: dict[str, Any], width: int) -> Rope:
    """The frequencies are those of a whole head, and the slow ones stand still."""
    factors = torch.full((width // 2,), float(rope.get("factor", 1)))
    factors[int(rope.get("partial_rotary_factor", 1) * width // 2) :] = _STILL
    return Rope({}, {"rope_freqs.weight": factors})


def _scaled(config: Any, width: int, architecture: str) -> Rope:
    rope, family = _parameters(config), FAMILIES[architecture]
    kind = rope.get("rope_type", "default")
    if architecture == "gemma4" and kind in ("proportional", "default"):
        return _proportional(rope if kind == "proportional" else {}, width)
    if kind != "default" and rope.get("partial_rotary_factor", 1) != 1 and not family.partly_rotary:
        kind = f"partial {kind}"
    match None if architecture == "gemma4" else kind:
        case "default":
            return Rope()
        case "dynamic":
            context = config.max_position_embeddings
            return Rope(notes=[f"llama.cpp has no dynamic rotary scaling, so the file's context is {context} tokens."])
        case "linear":
            return Rope({"rope.scaling.type": kind, "rope.scaling.factor": float(rope["factor"])})
        case "yarn":
            return _yarn(config, width, family.takes_frequencies)
        case "llama3" if family.takes_frequencies:
            return _by_frequency(config, width)
        case "longrope" if architecture == "phi3":
            return _long_and_short(config)
    raise refusal(f"this model's {kind} rotary embedding")


def convert_rope(config: Any, width: int, architecture: str) -> Rope:
    """`width` is a head's."""
    rope = _parameters(config)
    width = int(width * rope.get("partial_rotary_factor", 1)) if FAMILIES[architecture].partly_rotary else width
    found = _scaled(config, width, architecture)
    found.keys |= {"rope.dimension_count": width, "rope.freq_base": float(rope["rope_theta"])}
    if sliding := config.rope_parameters.get("sliding_attention"):
        # OLMo's sliding blocks take the others' base, and Gemma's their factor for the attention.
        same_base, is_plain = sliding["rope_theta"] == rope["rope_theta"], "rope.scaling.attn_factor" not in found.keys
        if sliding["rope_type"] != "default" or not (same_base if architecture == "olmo2" else is_plain):
            raise refusal("the rotary embedding of this model's sliding blocks")
        found.keys["rope.freq_base_swa"] = float(sliding["rope_theta"])
    if architecture == "mistral3" and (beta := rope.get("llama_4_scaling_beta")):
        found.keys["attention.temperature_scale"] = float(beta)
        found.keys["rope.scaling.original_context_length"] = int(rope["original_max_position_embeddings"])
    return found
