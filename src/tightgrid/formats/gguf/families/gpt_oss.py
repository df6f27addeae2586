"""gpt-oss. Its experts have biases, its attention has sinks, and every other block has a sliding window."""

from typing import TYPE_CHECKING, Any

from tightgrid.formats.gguf.families import common
from tightgrid.formats.gguf.families.common import ATTENTION_KEYS, LOCAL_EXPERT_KEYS, WINDOW_KEYS
from tightgrid.formats.gguf.families.family import Family, Rotary, Values

if TYPE_CHECKING:
    from tightgrid.formats.gguf.layouts import TensorLayout


def _write(config: Any, keys: Values) -> Values:
    common.require_two_kinds_of_block(config)
    return common.write_sliding_window(config) | {"feed_forward_length": config.intermediate_size}


def split_alternating_rows(config: Any, layout: "TensorLayout") -> "TensorLayout":
    """An expert's gate and up projections take turns in the rows of one matrix, and in its bias."""
    if not layout.holds("ffn_gate_up_exps"):
        return layout
    return layout.split(ffn_gate_exps=layout.rows[::2], ffn_up_exps=layout.rows[1::2])


GPT_OSS = Family(
    "gpt-oss",
    ("gpt_oss",),
    ATTENTION_KEYS | LOCAL_EXPERT_KEYS | WINDOW_KEYS | {"expert_feed_forward_length": "intermediate_size"},
    assumed={"attention_bias": (True,), "swiglu_limit": (7.0,), "swiglu_alpha": (1.702,)},
    write_keys=_write,
    read_settings=lambda file, settings: common.read_sliding_window(file, usual_period=2),
    names={
        "self_attn.sinks": "attn_sinks.weight",
        "mlp.experts.gate_up_proj_bias": "ffn_gate_up_exps.bias",
        "mlp.experts.down_proj_bias": "ffn_down_exps.bias",
    },
    changes=(split_alternating_rows,),
    rotary=Rotary(truncates_yarn=True),
    has_sliding_window=True,
    tied_head=False,
)
