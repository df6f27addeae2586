"""LFM2, with and without experts. Most of its blocks have a short convolution in place of attention."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from tightgrid.formats.gguf.families import common
from tightgrid.formats.gguf.families.common import EXPERT_KEYS, FULL, SIGMOID, SIZE_KEYS
from tightgrid.formats.gguf.families.family import Family, Values

if TYPE_CHECKING:
    from tightgrid.formats.gguf.reading.file import GgufFile

_CONVOLUTION = "conv"
_KEY_HEADS = "attention.head_count_kv"  # A list, in which a block with a convolution has none.


def _feed_forward_width(config: Any) -> int:
    """A dense model's configuration may give the width before it is cut to two thirds, scaled and rounded up."""
    if not getattr(config, "block_auto_adjust_ff_dim", False):
        return int(config.intermediate_size)
    width = int(2 * config.intermediate_size / 3)
    if config.block_ffn_dim_multiplier is None:
        return width
    width = int(config.block_ffn_dim_multiplier * width)
    return int(width + -width % config.block_multiple_of)


def _write(config: Any, keys: Values) -> Values:
    common.require_two_kinds_of_block(config)
    heads = [0 if kind == _CONVOLUTION else config.num_key_value_heads for kind in config.layer_types]
    return {_KEY_HEADS: heads, "feed_forward_length": _feed_forward_width(config)}


def _read(file: "GgufFile", settings: Values) -> Values:
    heads = file.for_each_block(_KEY_HEADS)
    if file.setting("attention.sliding_window", int, 0):
        raise file.unsupported("its attention has a sliding window")
    if len(counts := set(heads) - {0}) != 1 or settings["num_attention_heads"] % max(counts):
        raise file.unsupported(f"its blocks have {sorted(counts)} heads of keys")
    kinds = [FULL if count else _CONVOLUTION for count in heads]
    return {"layer_types": kinds, "num_key_value_heads": max(counts), "block_auto_adjust_ff_dim": False}


LFM2 = Family(
    "lfm2",
    ("lfm2",),
    SIZE_KEYS
    | {
        "attention.layer_norm_rms_epsilon": "norm_eps",
        "attention.key_length": "head_dim",
        "feed_forward_length": "intermediate_size",
        "shortconv.l_cache": "conv_L_cache",
    },
    assumed={"conv_bias": (False,)},
    write_keys=_write,
    read_settings=_read,
    even_heads=True,
)


def _read_moe(file: "GgufFile", settings: Values) -> Values:
    if file.setting("expert_gating_func", int) != SIGMOID:
        raise file.unsupported("its routers are not sigmoid")
    return _read(file, settings)


LFM2_MOE = replace(
    LFM2,
    architecture="lfm2moe",
    model_types=("lfm2_moe",),
    keys=LFM2.keys | EXPERT_KEYS,
    assumed=LFM2.assumed | {"norm_topk_prob": (True,), "use_expert_bias": (True,), "routed_scaling_factor": (1.0,)},
    optional={"leading_dense_block_count": ("num_dense_layers", 0)},
    write_keys=lambda config, keys: _write(config, keys) | {"expert_gating_func": SIGMOID},
    read_settings=_read_moe,
    names={"feed_forward.expert_bias": "exp_probs_b.bias"},
    changes=(common.split_experts,),
)
