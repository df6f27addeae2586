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


@dataclass
class Rope:
    keys: dict[str, Any] = field(default_factory=dict)
    tensors: dict[str, Tensor] = field(default_factory=dict)
    arguments: list[str] = field(default_factory=list)  # that llama.cpp's programs must be given
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def _parameters(config: Any) -> dict[str, Any]:
    """Of the blocks with full attention, where those have their own."""
    return config.rope_parameters.get("full_attention", config.rope_parameters)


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
    betas = {name: rope[name] for name, usual in _BETAS.items() if (rope.get(name) or usual) != usual}
    rounds = rope.get("truncate", True)
    if takes_frequencies and (betas or not rounds):
        return _by_frequency(config, width)
    context = rope["original_max_position_embeddings"]
    factor = float(rope["factor"] or config.max_position_embeddings / context)
    found.keys = {"rope.scaling.type": "yarn", "rope.scaling.factor": factor}
    found.keys["rope.scaling.original_context_length"] = int(context)
    # llama.cpp multiplies this key by YaRN's usual factor.
    attention = _computed(config)[1] / (1 + 0.1 * math.log(max(factor, 1)))
    if not math.isclose(attention, 1):
        found.keys["rope.scaling.attn_factor"] = attention
    for name, value in betas.items():
        found.keys[f"rope.scaling.yarn_{name}"] = float(value)
        found.arguments += [f"--yarn-{name.replace('_', '-')}", str(value)]
    if betas:
        given = " ".join(found.arguments)
        found.warnings.append(f"llama.cpp does not read YaRN's betas from a {config.model_type} file. Give it {given}.")
    if not rounds:
        found.warnings.append("llama.cpp rounds the ends of YaRN's ramp, which the source (truncate = false) does not.")
    return found


def _long_and_short(config: Any) -> Rope:
    rope = _parameters(config)
    context = int(rope["original_max_position_embeddings"])
    return Rope(
        {"rope.scaling.original_context_length": context, "rope.scaling.attn_factor": float(_computed(config)[1])},
        {f"rope_factors_{kind}.weight": torch.tensor(rope[f"{kind}_factor"]).float() for kind in ("long", "short")},
        notes=[
            f"The source stretches its rotary embedding once a text is longer than {context} tokens, and llama.cpp "
            f"whenever its context is. For shorter texts, -c {context} makes them agree."
        ],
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
            beyond = f"which the source uses beyond {config.max_position_embeddings} tokens"
            return Rope(warnings=[f"llama.cpp has no dynamic rotary scaling, {beyond}."])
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
