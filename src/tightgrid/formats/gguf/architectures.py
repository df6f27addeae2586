"""The families of models, a row each, by llama.cpp's name. Writing and reading both follow it. It needs no torch."""

from dataclasses import dataclass, field
from typing import Any

_Assumed = dict[str, tuple[Any, ...]]


@dataclass(frozen=True)
class Family:
    model_types: tuple[str, ...]  # transformers' names for the language model. A file is read as the first that fits
    keys: dict[str, str]  # each key under the architecture's name, and the configuration's name for it
    assumed: _Assumed = field(default_factory=dict)  # settings with no key, and what they must be
    changes: tuple[str, ...] = ()  # of layout, from layouts.py
    names: dict[str, str] = field(default_factory=dict)  # of a block's tensors, where they are not the usual ones
    optional: dict[str, tuple[str, Any]] = field(default_factory=dict)  # as `keys`, with what it means to lack one
    variants: dict[str, dict[str, str]] = field(default_factory=dict)  # a model type, and the keys that only it has
    rotary: bool = True
    partly_rotary: bool = False  # the rotary embedding may cover only the start of a head
    takes_frequencies: bool = False  # a tensor may slow each rotary frequency by its own factor
    period: int = 0  # if blocks have a sliding window: every n-th has none, unless a key says otherwise
    wide_from: int = 0  # with this many blocks, attention is scaled as if the heads were as wide as the model together
    square: bool = False  # the heads must be just that wide
    tied: bool | None = None  # whether the head must be the table, or must not

    @property
    def is_hybrid(self) -> bool:
        return "ssm.state_size" in self.keys


def kind_of(key: str) -> type:
    return float if key.endswith(("epsilon", "softcapping", "scale")) else bool if key.endswith("_norm") else int


_SIZES = {
    "context_length": "max_position_embeddings",
    "embedding_length": "hidden_size",
    "block_count": "num_hidden_layers",
    "attention.head_count": "num_attention_heads",
}
_GPT2 = _SIZES | {"feed_forward_length": "n_inner", "attention.layer_norm_epsilon": "layer_norm_epsilon"}
_RMS = _SIZES | {"attention.layer_norm_rms_epsilon": "rms_norm_eps"}
_HEADS = _RMS | {"attention.head_count_kv": "num_key_value_heads", "attention.key_length": "head_dim"}
_LLAMA = _HEADS | {"feed_forward_length": "intermediate_size"}
_WINDOW = {"attention.sliding_window": "sliding_window"}
_ROUTED = {"expert_count": "num_local_experts", "expert_used_count": "num_experts_per_tok"}
_EXPERTS = _ROUTED | {"expert_count": "num_experts", "expert_feed_forward_length": "moe_intermediate_size"}
_SHARED = _EXPERTS | {"expert_shared_feed_forward_length": "shared_expert_intermediate_size"}
_LINEAR = {
    "ssm.conv_kernel": "linear_conv_kernel_dim",
    "ssm.state_size": "linear_key_head_dim",
    "ssm.group_count": "linear_num_key_heads",
    "ssm.time_step_rank": "linear_num_value_heads",
}
_CAPS = {"attn_logit_softcapping": "attn_logit_softcapping", "final_logit_softcapping": "final_logit_softcapping"}
_MAY_CAP: dict[str, tuple[str, Any]] = {"final_logit_softcapping": ("final_logit_softcapping", None)}
_GRANITE = {
    "attention.scale": "attention_multiplier",
    "embedding_scale": "embedding_multiplier",
    "residual_scale": "residual_multiplier",
    "logit_scale": "logits_scaling",
}
_GEMMA4 = _MAY_CAP | {
    "attention.shared_kv_layers": ("num_kv_shared_layers", 0),
    "embedding_length_per_layer_input": ("hidden_size_per_layer_input", 0),
    "expert_count": ("num_experts", None),
    "expert_used_count": ("top_k_experts", None),
    "expert_feed_forward_length": ("moe_intermediate_size", None),
}
_GLM_EXPERTS = _EXPERTS | {"expert_count": "n_routed_experts", "expert_shared_count": "n_shared_experts"}
_GLM_ROUTER: dict[str, tuple[str, Any]] = {
    "leading_dense_block_count": ("first_k_dense_replace", 0),
    "expert_weights_scale": ("routed_scaling_factor", 1.0),
    "expert_weights_norm": ("norm_topk_prob", False),
    "expert_group_count": ("n_group", 1),
    "expert_group_used_count": ("topk_group", 1),
}

_SILU: _Assumed = {"hidden_act": ("silu", "swish")}
_UNBIASED: _Assumed = {"attention_bias": (False,)}
_QWEN3 = _SILU | _UNBIASED
_ALL_ROUTED: _Assumed = {"norm_topk_prob": (True,), "decoder_sparse_step": (1,), "mlp_only_layers": ([],)}
_GELU: _Assumed = _UNBIASED | {"hidden_activation": ("gelu_pytorch_tanh", "gelu_new")}
_GEMMA: _Assumed = _GELU | {"use_bidirectional_attention": (False, None)}
_CAUSAL_TEXT: _Assumed = _GELU | {"use_bidirectional_attention": (None, "vision")}
_PLAIN_GPT2: _Assumed = {
    "activation_function": ("gelu_new", "gelu_pytorch_tanh"),
    "scale_attn_weights": (True,),
    "scale_attn_by_inverse_layer_idx": (False,),
    "add_cross_attention": (False,),
}

_AFTER = {"post_attention_layernorm": "post_attention_norm"}
_DELTA = ("norms", "decays", "halves")

# fmt: off
FAMILIES = {
    "llama": Family(
        ("llama", "mistral", "mixtral"), _LLAMA, _SILU, ("pairs", "halves"), variants={"mixtral": _ROUTED},
        takes_frequencies=True,
    ),
    "mistral3": Family(("ministral3",), _LLAMA, _SILU, ("pairs",), takes_frequencies=True),
    "smollm3": Family(("smollm3",), _LLAMA, _SILU | {"mlp_bias": (False,), **_UNBIASED}, ("pairs",)),
    "granite": Family(("granite",), _LLAMA | _GRANITE, _SILU, ("pairs",), takes_frequencies=True),
    "qwen2": Family(("qwen2",), _LLAMA, _SILU, square=True),
    "qwen3": Family(("qwen3",), _LLAMA, _QWEN3),
    "qwen3moe": Family(("qwen3_moe",), _LLAMA | _EXPERTS, _QWEN3 | _ALL_ROUTED, ("halves",)),
    "qwen3next": Family(
        ("qwen3_next",), _LLAMA | _LINEAR | _SHARED, _QWEN3 | _ALL_ROUTED, (*_DELTA, "groups"), _AFTER,
        partly_rotary=True,
    ),
    "qwen35": Family(("qwen3_5_text",), _LLAMA | _LINEAR, _QWEN3, (*_DELTA, "tiles"), _AFTER, partly_rotary=True),
    "qwen35moe": Family(
        ("qwen3_5_moe_text",), _HEADS | _LINEAR | _SHARED, _QWEN3, (*_DELTA, "tiles"), _AFTER, partly_rotary=True
    ),
    "gemma2": Family(
        ("gemma2",), _LLAMA | _WINDOW | _CAPS, _GEMMA, ("norms",), _AFTER, period=2, wide_from=46, tied=True
    ),
    "gemma3": Family(
        ("gemma3_text",), _LLAMA, _GEMMA | {"attn_logit_softcapping": (None,)}, ("norms",), _AFTER, _MAY_CAP,
        period=6, wide_from=62,
    ),
    "gemma4": Family(
        ("gemma4_text", "gemma4_unified_text"), _RMS | _WINDOW, _CAUSAL_TEXT, (), _AFTER, _GEMMA4,
        takes_frequencies=True, period=6,
    ),
    "phi3": Family(("phi3",), _LLAMA, _SILU, partly_rotary=True, square=True),
    "olmo2": Family(
        ("olmo2", "olmo3"), _LLAMA, _QWEN3, (), _AFTER, variants={"olmo3": _WINDOW}, period=4, square=True, tied=False
    ),
    "glm4": Family(("glm4",), _LLAMA, _SILU, partly_rotary=True),
    "glm4moe": Family(
        ("glm4_moe",), _LLAMA | _GLM_EXPERTS, _SILU, ("halves",), _AFTER, _GLM_ROUTER, partly_rotary=True
    ),
    "gpt2": Family(("gpt2",), _GPT2, _PLAIN_GPT2, rotary=False),
}
# fmt: on
