"""Llama, and the families that differ from it only in a few settings."""

from typing import TYPE_CHECKING, Any

from tightgrid.formats.gguf.families.common import (
    LLAMA_KEYS,
    LOCAL_EXPERT_KEYS,
    NO_ATTENTION_BIAS,
    SILU,
    pair_rotary_rows,
    split_experts,
)
from tightgrid.formats.gguf.families.family import Family, Rotary, Values, require

if TYPE_CHECKING:
    from tightgrid.formats.gguf.reading.file import GgufFile

LLAMA = Family(
    "llama",
    ("llama", "mistral", "mixtral"),
    LLAMA_KEYS,
    assumed=SILU,
    variants={"mixtral": LOCAL_EXPERT_KEYS},
    changes=(pair_rotary_rows, split_experts),
    rotary=Rotary(takes_frequencies=True),
    windowed_types=("mistral", "mixtral"),
)


def _write_mistral3(config: Any, keys: Values) -> Values:
    rope = config.rope_parameters
    if not (temperature := rope.get("llama_4_scaling_beta")):
        return {}
    return {
        "attention.temperature_scale": float(temperature),
        "rope.scaling.original_context_length": int(rope["original_max_position_embeddings"]),
    }


def _read_mistral3(file: "GgufFile", settings: Values) -> Values:
    rope = settings["rope_parameters"] | {
        "original_max_position_embeddings": file.original_context,
        "llama_4_scaling_beta": file.setting("attention.temperature_scale", float, 0.0),
    }
    if multiplier := file.setting("rope.scaling.yarn_log_multiplier", float, 0.0):
        rope |= {"mscale": 1.0, "mscale_all_dim": multiplier}
    return {"rope_parameters": rope}


MISTRAL3 = Family(
    "mistral3",
    ("ministral3",),
    LLAMA_KEYS,
    assumed=SILU,
    write_keys=_write_mistral3,
    read_settings=_read_mistral3,
    changes=(pair_rotary_rows,),
    rotary=Rotary(takes_frequencies=True),
    windowed_types=("ministral3",),
)


def _write_smollm3(config: Any, keys: Values) -> Values:
    """llama.cpp leaves out the rotary embedding in every fourth block, and has no key for another pattern."""
    require(config, no_rope_layers=([int(index % 4 < 3) for index in range(len(config.no_rope_layers))],))
    return {}


SMOLLM3 = Family(
    "smollm3",
    ("smollm3",),
    LLAMA_KEYS,
    assumed=SILU | {"mlp_bias": (False,)} | NO_ATTENTION_BIAS,
    write_keys=_write_smollm3,
    changes=(pair_rotary_rows,),
)
