"""The rotary embedding: llama.cpp's keys for it, and what they cannot say."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from transformers.modeling_rope_utils import ROPE_INIT_FUNCTIONS

from tightgrid.formats.limits import refuse

_BETAS = {"beta_fast": 32, "beta_slow": 1}  # llama.cpp reads neither from a file of these families


@dataclass
class Rope:
    keys: dict[str, Any] = field(default_factory=dict)
    tensors: dict[str, Tensor] = field(default_factory=dict)
    arguments: list[str] = field(default_factory=list)  # that llama.cpp's programs must be given
    warnings: list[str] = field(default_factory=list)


def _by_frequency(config: Any, width: int) -> Rope:
    """Each frequency slowed by its own factor, which says any fixed scaling exactly."""
    rope = config.rope_parameters
    frequencies, attention = ROPE_INIT_FUNCTIONS[rope["rope_type"]](config)
    plain = rope["rope_theta"] ** -(torch.arange(0, width, 2, dtype=torch.float64) / width)
    keys = {"rope.scaling.attn_factor": float(attention)} if attention != 1 else {}
    return Rope(keys, {"rope_freqs.weight": (plain / frequencies).float()})


def _yarn(config: Any, width: int, takes_frequencies: bool) -> Rope:
    rope, found = config.rope_parameters, Rope()
    betas = {name: rope[name] for name, usual in _BETAS.items() if (rope.get(name) or usual) != usual}
    rounds = rope.get("truncate", True)
    if takes_frequencies and (betas or not rounds):
        return _by_frequency(config, width)
    context = rope["original_max_position_embeddings"]
    factor = float(rope["factor"] or config.max_position_embeddings / context)
    found.keys = {"rope.scaling.type": "yarn", "rope.scaling.factor": factor}
    found.keys["rope.scaling.original_context_length"] = int(context)
    # llama.cpp multiplies this key by YaRN's usual factor.
    attention = ROPE_INIT_FUNCTIONS["yarn"](config)[1] / (1 + 0.1 * math.log(max(factor, 1)))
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


def convert_rope(config: Any, width: int, takes_frequencies: bool) -> Rope:
    """`width` is a head's."""
    rope = config.rope_parameters
    kind = rope.get("rope_type", "default")
    if kind != "default" and rope.get("partial_rotary_factor", 1) != 1:
        kind = f"partial {kind}"
    if kind in ("default", "dynamic"):  # dynamic scaling starts beyond the model's context
        found = Rope()
    elif kind == "linear":
        found = Rope({"rope.scaling.type": kind, "rope.scaling.factor": float(rope["factor"])})
    elif kind == "yarn":
        found = _yarn(config, width, takes_frequencies)
    elif kind == "llama3" and takes_frequencies:
        found = _by_frequency(config, width)
    else:
        raise refuse("gguf", f"this model's {kind} rotary embedding", "Use --format gptq or compressed-tensors")
    if kind == "dynamic":
        limit = config.max_position_embeddings
        found.warnings.append(f"llama.cpp has no dynamic rotary scaling, which the source uses beyond {limit} tokens.")
    found.keys["rope.freq_base"] = float(rope["rope_theta"])
    return found
