"""The keys, assumptions and changes of layout that several families share."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from tightgrid.formats.gguf.families.family import Assumed, Values, block_kinds, head_width, refusal

if TYPE_CHECKING:
    from tightgrid.formats.gguf.layouts import TensorLayout
    from tightgrid.formats.gguf.reading.file import GgufFile

SIZE_KEYS = {
    "context_length": "max_position_embeddings",
    "embedding_length": "hidden_size",
    "block_count": "num_hidden_layers",
    "attention.head_count": "num_attention_heads",
}
RMS_KEYS = SIZE_KEYS | {"attention.layer_norm_rms_epsilon": "rms_norm_eps"}
ATTENTION_KEYS = RMS_KEYS | {"attention.head_count_kv": "num_key_value_heads", "attention.key_length": "head_dim"}
LLAMA_KEYS = ATTENTION_KEYS | {"feed_forward_length": "intermediate_size"}
WINDOW_KEYS = {"attention.sliding_window": "sliding_window"}
EXPERT_KEYS = {
    "expert_count": "num_experts",
    "expert_used_count": "num_experts_per_tok",
    "expert_feed_forward_length": "moe_intermediate_size",
}
LOCAL_EXPERT_KEYS = {"expert_count": "num_local_experts", "expert_used_count": "num_experts_per_tok"}
# Experts as DeepSeek has them: some are shared, and the router may choose groups first. `ROUTING_KEYS` are optional.
ROUTED_KEYS = EXPERT_KEYS | {"expert_count": "n_routed_experts", "expert_shared_count": "n_shared_experts"}
ROUTING_KEYS = {
    "leading_dense_block_count": ("first_k_dense_replace", 0),
    "expert_weights_scale": ("routed_scaling_factor", 1.0),
    "expert_weights_norm": ("norm_topk_prob", False),
    "expert_group_count": ("n_group", 1),
    "expert_group_used_count": ("topk_group", 1),
}
ROUTER_BIAS = {"mlp.gate.e_score_correction_bias": "exp_probs_b.bias"}
SOFTMAX, SIGMOID = 1, 2  # llama.cpp's numbers for a router's gating function.

SILU: Assumed = {"hidden_act": ("silu", "swish")}
NO_ATTENTION_BIAS: Assumed = {"attention_bias": (False,)}

FULL, SLIDING = "full_attention", "sliding_attention"
SLIDING_PATTERN = "attention.sliding_window_pattern"


def pair_rotary_rows(config: Any, layout: "TensorLayout") -> "TensorLayout":
    """llama.cpp rotates adjacent rows of a head together, where transformers pairs the head's two halves."""
    if not layout.holds(r"\.attn_[qk]\."):
        return layout
    halves = layout.rows.view(-1, 2, head_width(config) // 2)
    return replace(layout, parts={layout.name: halves.transpose(1, 2).flatten()})


def add_one_to_norms(config: Any, layout: "TensorLayout") -> "TensorLayout":
    """The model adds 1 to a norm's gain as it runs. llama.cpp does not, so the file holds the sum."""
    if not layout.holds(r"((?<!ssm)_|\.nextn\.[eh])norm\.weight$"):
        return layout
    return replace(layout, stored=lambda gain: gain + 1, restored=lambda gain: gain - 1)


def split_experts(config: Any, layout: "TensorLayout") -> "TensorLayout":
    """transformers has each expert's gate and up projections in one matrix, and the file has them in two."""
    if not layout.holds("ffn_gate_up_exps"):
        return layout
    gate, up = layout.rows.chunk(2)
    return layout.split(ffn_gate_exps=gate, ffn_up_exps=up)


def write_sigmoid_router(config: Any, keys: Values) -> Values:
    found = {"expert_gating_func": SIGMOID}
    # llama.cpp aborts on a router that chooses all its groups of experts, which is the same as having no groups.
    if keys["expert_group_used_count"] >= keys["expert_group_count"]:
        found |= {"expert_group_count": 1, "expert_group_used_count": 1}
    return found


def require_two_kinds_of_block(config: Any, *, or_all_full: bool = False) -> None:
    kinds = set(block_kinds(config))
    if len(kinds) < 2 and not (or_all_full and kinds <= {FULL}):
        raise refusal(f"a {config.model_type} model with only {min(kinds)} blocks, on which llama.cpp aborts")


def full_attention_period(config: Any) -> int:
    """The n for which every n-th block has full attention. A model whose blocks follow no such rule is refused."""
    kinds = block_kinds(config)
    period = kinds.index(FULL) + 1
    if any((kind == FULL) != (number % period == 0) for number, kind in enumerate(kinds, 1)):
        raise refusal(f"a {config.model_type} model whose layer_types do not repeat")
    return period


def write_sliding_window(config: Any) -> Values:
    """The pattern is given as a period, since older builds of llama.cpp ignore a list of blocks in silence."""
    period = full_attention_period(config)
    window = {"attention.sliding_window": config.sliding_window} if period > 1 else {}
    return window | {SLIDING_PATTERN: period}


def read_block_kinds(file: "GgufFile", kind: str, list_key: str, period_key: str, usual_period: int) -> list[str]:
    """A list says which blocks are of this `kind`. Without a list, all are but every n-th, which has full attention."""
    if file.is_list(list_key):
        return [kind if flag else FULL for flag in file.for_each_block(list_key)]
    period = file.setting(period_key, int, usual_period)
    numbers = range(1, file.settings["block_count"] + 1)
    return [FULL if period and number % period == 0 else kind for number in numbers]


def read_sliding_window(file: "GgufFile", usual_period: int) -> Values:
    window = file.setting("attention.sliding_window", int, 0)
    kinds = read_block_kinds(file, SLIDING if window else FULL, SLIDING_PATTERN, SLIDING_PATTERN, usual_period)
    return {"layer_types": kinds, "sliding_window": window or 1}


def read_sliding_rope(file: "GgufFile", settings: Values, usual_base: float) -> Values:
    """Gives the sliding blocks an unscaled rotary embedding of their own."""
    sliding = {"rope_type": "default", "rope_theta": file.rope_base("rope.freq_base_swa", usual_base)}
    return {"rope_parameters": {FULL: settings["rope_parameters"], SLIDING: sliding}}
