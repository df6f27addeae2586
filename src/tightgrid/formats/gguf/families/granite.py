"""Granite and its mixtures of experts: Llama's layout, with four factors of their own."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from tightgrid.formats.gguf.families.common import LLAMA_KEYS, LOCAL_EXPERT_KEYS, SILU, pair_rotary_rows, split_experts
from tightgrid.formats.gguf.families.family import Family, Rotary

if TYPE_CHECKING:
    from tightgrid.formats.gguf.layouts import TensorLayout

_FACTOR_KEYS = {
    "attention.scale": "attention_multiplier",
    "embedding_scale": "embedding_multiplier",
    "residual_scale": "residual_multiplier",
    "logit_scale": "logits_scaling",
}
GRANITE = Family(
    "granite",
    ("granite",),
    LLAMA_KEYS | _FACTOR_KEYS,
    assumed=SILU,
    changes=(pair_rotary_rows,),
    rotary=Rotary(takes_frequencies=True),
)


def split_shared_expert(config: Any, layout: "TensorLayout") -> "TensorLayout":
    """The shared expert, too, has its gate and up projections in one matrix, and the file has them in two."""
    if not layout.holds("ffn_gate_up_shexp"):
        return layout
    gate, up = layout.rows.chunk(2)
    return layout.split(ffn_gate_shexp=gate, ffn_up_shexp=up)


GRANITE_MOE = replace(
    GRANITE,
    architecture="granitemoe",
    model_types=("granitemoeshared", "granitemoe"),  # The first is the second if its shared expert has no width.
    keys=GRANITE.keys | LOCAL_EXPERT_KEYS,
    optional={"expert_shared_feed_forward_length": ("shared_intermediate_size", 0)},
    names={
        "block_sparse_moe.router": "ffn_gate_inp",
        "shared_mlp.input_linear": "ffn_gate_up_shexp",
        "shared_mlp.output_linear": "ffn_down_shexp",
    },
    changes=(pair_rotary_rows, split_experts, split_shared_expert),
)
