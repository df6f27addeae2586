"""A model's rotary embedding as llama.cpp's keys and tensors. What they cannot express is refused."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from transformers.modeling_rope_utils import ROPE_INIT_FUNCTIONS

from tightgrid.formats.gguf import families
from tightgrid.formats.gguf.families.family import Rotary, head_width, refusal

_USUAL_BETAS = {"beta_fast": 32, "beta_slow": 1}  # YaRN's. llama.cpp reads others only from a file of Mistral 3.
_UNTRUNCATED = "truncate = false"
_STOPPING_FACTOR = 1e30  # A frequency that is slowed by this much stands still.
_CONTEXT_STEP = 256  # llama.cpp rounds its context up to a multiple of this many tokens.


@dataclass
class Rope:
    keys: dict[str, Any] = field(default_factory=dict)
    tensors: dict[str, Tensor] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def _parameters(config: Any) -> dict[str, Any]:
    """The rotary parameters. Where kinds of block differ, they are those of the blocks with full attention."""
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
    unusual = [f"{name} = {rope[name]}" for name, usual in _USUAL_BETAS.items() if (rope.get(name) or usual) != usual]
    if not rope.get("truncate", True):
        unusual.append(_UNTRUNCATED)
    return unusual


def check_usual_yarn(config: Any) -> None:
    if unusual := _unusual_yarn(config):
        raise refusal(f"a {config.model_type} model whose YaRN has {' and '.join(unusual)}")


def _frequencies_and_factor(config: Any) -> tuple[Tensor, float]:
    """transformers' frequencies, and its factor for the attention."""
    kind = {"layer_type": "full_attention"} if "full_attention" in config.rope_parameters else {}
    return ROPE_INIT_FUNCTIONS[_parameters(config)["rope_type"]](config, **kind)


def _by_frequency(config: Any, width: int) -> Rope:
    """Slows each frequency by its own factor, which expresses any fixed scaling exactly."""
    frequencies, attention = _frequencies_and_factor(config)
    plain = _parameters(config)["rope_theta"] ** -(torch.arange(0, width, 2, dtype=torch.float64) / width)
    keys = {"rope.scaling.attn_factor": float(attention)} if attention != 1 else {}
    return Rope(keys, {"rope_freqs.weight": (plain / frequencies).float()})


def _yarn(config: Any, width: int, rotary: Rotary) -> Rope:
    rope, found = _parameters(config), Rope()
    if rotary.takes_frequencies and _unusual_yarn(config):
        return _by_frequency(config, width)
    if rotary.truncates_yarn and _unusual_yarn(config) == [_UNTRUNCATED]:
        found.notes.append(
            "llama.cpp rounds the ends of YaRN's ramp, and the source does not, so some rotary frequencies differ. "
            "That holds for every GGUF of this family."
        )
    else:
        check_usual_yarn(config)
    context = rope["original_max_position_embeddings"]
    factor = float(rope["factor"] or config.max_position_embeddings / context)
    found.keys = {"rope.scaling.type": "yarn", "rope.scaling.factor": factor}
    found.keys["rope.scaling.original_context_length"] = int(context)
    # llama.cpp multiplies this key by YaRN's usual factor.
    attention = _frequencies_and_factor(config)[1] / (1 + 0.1 * math.log(max(factor, 1)))
    if not math.isclose(attention, 1):
        found.keys["rope.scaling.attn_factor"] = attention
    return found


def _longrope(config: Any) -> Rope:
    rope = _parameters(config)
    context = int(rope["original_max_position_embeddings"])
    return Rope(
        {
            "rope.scaling.original_context_length": context,
            "rope.scaling.attn_factor": float(_frequencies_and_factor(config)[1]),
        },
        {f"rope_factors_{kind}.weight": torch.tensor(rope[f"{kind}_factor"]).float() for kind in ("long", "short")},
    )


def _proportional(rope: dict[str, Any], width: int) -> Rope:
    """The frequencies are those of a whole head, and the slow ones stand still."""
    factors = torch.full((width // 2,), float(rope.get("factor", 1)))
    factors[int(rope.get("partial_rotary_factor", 1) * width // 2) :] = _STOPPING_FACTOR
    return Rope({}, {"rope_freqs.weight": factors})


def _scaling(config: Any, width: int, rotary: Rotary) -> Rope:
    rope = _parameters(config)
    kind = rope.get("rope_type", "default")
    if rotary.proportional and kind in ("proportional", "default"):
        return _proportional(rope if kind == "proportional" else {}, width)
    if kind != "default" and rope.get("partial_rotary_factor", 1) != 1 and not rotary.partial:
        raise refusal(f"this model's partial {kind} rotary embedding")
    if rotary.proportional:
        raise refusal(f"this model's {kind} rotary embedding")
    match kind:
        case "default":
            return Rope()
        case "dynamic":
            context = config.max_position_embeddings
            return Rope(notes=[f"llama.cpp has no dynamic rotary scaling, so the file's context is {context} tokens."])
        case "linear":
            return Rope({"rope.scaling.type": kind, "rope.scaling.factor": float(rope["factor"])})
        case "yarn":
            return _yarn(config, width, rotary)
        case "llama3" if rotary.takes_frequencies:
            return _by_frequency(config, width)
        case "longrope" if rotary.longrope:
            return _longrope(config)
    raise refusal(f"this model's {kind} rotary embedding")


def convert_rope(config: Any) -> Rope:
    rotary, config = families.family_of(config).rotary, families.language(config)
    if rotary is None:
        return Rope()
    rope, width = _parameters(config), head_width(config)
    if rotary.partial:
        width = int(width * rope.get("partial_rotary_factor", 1))
    found = _scaling(config, width, rotary)
    found.keys |= {"rope.dimension_count": width, "rope.freq_base": float(rope["rope_theta"])}
    if sliding := config.rope_parameters.get("sliding_attention"):
        if rotary.sliding_shares_base:
            is_followed = sliding["rope_theta"] == rope["rope_theta"]
        else:  # llama.cpp would apply the other blocks' attention factor to the sliding blocks too.
            is_followed = "rope.scaling.attn_factor" not in found.keys
        if sliding["rope_type"] != "default" or not is_followed:
            raise refusal("the rotary embedding of this model's sliding blocks")
        found.keys["rope.freq_base_swa"] = float(sliding["rope_theta"])
    return found
