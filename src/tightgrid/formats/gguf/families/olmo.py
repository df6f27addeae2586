"""OLMo 2, OLMo 3, which adds a sliding window to it, and the mixture of experts OLMoE."""

from typing import TYPE_CHECKING, Any

from tightgrid.formats.gguf.families import common
from tightgrid.formats.gguf.families.common import (
    FULL,
    LLAMA_KEYS,
    NO_ATTENTION_BIAS,
    SILU,
    SLIDING_PATTERN,
    WINDOW_KEYS,
)
from tightgrid.formats.gguf.families.family import Family, Rotary, Values, require

if TYPE_CHECKING:
    from tightgrid.formats.gguf.reading.file import GgufFile

_USUAL_PERIOD = 4


def _write(config: Any, keys: Values) -> Values:
    if config.model_type == "olmo2":
        return {}
    common.require_two_kinds_of_block(config, or_all_full=True)
    window = common.write_sliding_window(config)
    if window[SLIDING_PATTERN] == _USUAL_PERIOD:  # llama.cpp's converter writes this pattern as a list.
        window[SLIDING_PATTERN] = [kind != FULL for kind in config.layer_types]
    return window


def _read(file: "GgufFile", settings: Values) -> Values:
    if file.model_type == "olmo2":
        return {}
    rope = common.read_sliding_rope(file, settings, usual_base=settings["rope_parameters"]["rope_theta"])
    return common.read_sliding_window(file, _USUAL_PERIOD) | rope


OLMO2 = Family(
    "olmo2",
    ("olmo2", "olmo3"),
    LLAMA_KEYS,
    assumed=SILU | NO_ATTENTION_BIAS,
    variants={"olmo3": WINDOW_KEYS},
    write_keys=_write,
    read_settings=_read,
    rotary=Rotary(sliding_shares_base=True),
    has_sliding_window=True,
    even_heads=True,
    tied_head=False,
)


def _write_moe(config: Any, keys: Values) -> Values:
    require(config, num_key_value_heads=(config.num_attention_heads,))  # llama.cpp's norm of the keys is that wide.
    return {}


OLMOE = Family(
    "olmoe",
    ("olmoe",),
    LLAMA_KEYS | {"expert_count": "num_experts", "expert_used_count": "num_experts_per_tok"},
    assumed=OLMO2.assumed | {"norm_topk_prob": (False,), "clip_qkv": (None,)},
    write_keys=_write_moe,
    changes=(common.split_experts,),
    even_heads=True,
    tied_head=False,
)
