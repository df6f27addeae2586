"""Qwen2, Qwen3, and the hybrids Qwen3-Next and Qwen3.5, most of whose blocks have linear attention."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from tightgrid.formats.gguf.families import common
from tightgrid.formats.gguf.families.common import (
    ATTENTION_KEYS,
    EXPERT_KEYS,
    FULL,
    LLAMA_KEYS,
    NO_ATTENTION_BIAS,
    SILU,
)
from tightgrid.formats.gguf.families.family import Assumed, Family, Rotary, Values, require

if TYPE_CHECKING:
    from tightgrid.formats.gguf.layouts import TensorLayout
    from tightgrid.formats.gguf.reading.file import GgufFile

_EVERY_BLOCK_ROUTED: Assumed = {"norm_topk_prob": (True,), "decoder_sparse_step": (1,), "mlp_only_layers": ([],)}

QWEN2 = Family("qwen2", ("qwen2",), LLAMA_KEYS, assumed=SILU, even_heads=True)
QWEN3 = Family("qwen3", ("qwen3",), LLAMA_KEYS, assumed=SILU | NO_ATTENTION_BIAS)
QWEN3_MOE = Family(
    "qwen3moe",
    ("qwen3_moe",),
    LLAMA_KEYS | EXPERT_KEYS,
    assumed=QWEN3.assumed | _EVERY_BLOCK_ROUTED,
    changes=(common.split_experts,),
    windowed_types=("qwen3_moe",),
)

_LINEAR_KEYS = {
    "ssm.conv_kernel": "linear_conv_kernel_dim",
    "ssm.state_size": "linear_key_head_dim",
    "ssm.group_count": "linear_num_key_heads",
    "ssm.time_step_rank": "linear_num_value_heads",
}
_SHARED_EXPERT_KEYS = EXPERT_KEYS | {"expert_shared_feed_forward_length": "shared_expert_intermediate_size"}


def _write_hybrid(config: Any, keys: Values) -> Values:
    common.require_two_kinds_of_block(config)
    require(config, linear_value_head_dim=(config.linear_key_head_dim,))
    return {
        "ssm.inner_size": config.linear_value_head_dim * config.linear_num_value_heads,
        "full_attention_interval": common.full_attention_period(config),  # Older builds read only this.
        "attention.recurrent_layers": [kind != FULL for kind in config.layer_types],
    }


def _write_qwen35(config: Any, keys: Values) -> Values:
    # The frequencies take turns among an image's three axes. A text has the same position on all three.
    sections = [len(range(axis, keys["rope.dimension_count"] // 2, 3)) for axis in range(3)]
    return _write_hybrid(config, keys) | {"rope.dimension_sections": [*sections, 0]}


def _read_hybrid(file: "GgufFile", settings: Values) -> Values:
    list_key, period_key = "attention.recurrent_layers", "full_attention_interval"
    return {
        "layer_types": common.read_block_kinds(file, "linear_attention", list_key, period_key, usual_period=4),
        "linear_value_head_dim": settings["linear_key_head_dim"],
    }


def store_decay_rates(config: Any, layout: "TensorLayout") -> "TensorLayout":
    """The file holds the rate at which a state decays, negated, where the model holds its logarithm."""
    if not layout.holds(r"\.ssm_a$"):
        return layout
    return replace(layout, stored=lambda log: -log.exp(), restored=lambda rate: (-rate).log())


def group_by_kind(config: Any, layout: "TensorLayout") -> "TensorLayout":
    """The model keeps one key head's queries, keys, values and gates together. The file keeps each kind together."""
    import torch

    if not layout.holds(r"\.ssm_in\."):
        return layout
    heads, key_width = layout.rows.view(config.linear_num_key_heads, -1), config.linear_key_head_dim
    value_width = heads.shape[1] // 2 - key_width
    *qkv, gates = (part.flatten() for part in heads.split([key_width, key_width, value_width, value_width], 1))
    return layout.split(attn_qkv=torch.cat(qkv), attn_gate=gates)


def tile_value_heads(config: Any, layout: "TensorLayout") -> "TensorLayout":
    """Puts the value heads in the order of `tiled_heads`. They are the last rows of each tensor that has them."""
    import torch

    from tightgrid.model.columns import tiled_heads

    if layout.holds(r"\.ssm_out\."):
        return replace(layout, columns=tiled_heads(config, config.linear_value_head_dim))
    if layout.holds(r"\.(attn_qkv|attn_gate|ssm_conv1d)\."):
        order = tiled_heads(config, config.linear_value_head_dim)
    elif layout.holds(r"\.ssm_(a|alpha|beta|dt)\b"):
        order = tiled_heads(config, 1)
    else:
        return layout
    others, values = layout.rows.tensor_split([-len(order)])
    return replace(layout, parts={layout.name: torch.cat([others, values[order]])})


_HYBRID_CHANGES = (common.add_one_to_norms, store_decay_rates, common.split_experts)
QWEN3_NEXT = Family(
    "qwen3next",
    ("qwen3_next",),
    LLAMA_KEYS | _LINEAR_KEYS | _SHARED_EXPERT_KEYS,
    assumed=QWEN3_MOE.assumed,
    write_keys=_write_hybrid,
    read_settings=_read_hybrid,
    names={"linear_attn.dt_bias": "ssm_dt.bias"},
    changes=(*_HYBRID_CHANGES, group_by_kind),
    rotary=Rotary(partial=True),
    gated_queries=True,
)
QWEN35 = replace(
    QWEN3_NEXT,
    architecture="qwen35",
    model_types=("qwen3_5_text",),
    keys=LLAMA_KEYS | _LINEAR_KEYS,
    assumed=QWEN3.assumed,
    write_keys=_write_qwen35,
    changes=(*_HYBRID_CHANGES, tile_value_heads),
)
QWEN35_MOE = replace(
    QWEN35,
    architecture="qwen35moe",
    model_types=("qwen3_5_moe_text",),
    keys=ATTENTION_KEYS | _LINEAR_KEYS | _SHARED_EXPERT_KEYS,
)
