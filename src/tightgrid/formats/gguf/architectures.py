"""The families of models, a row each, by llama.cpp's name. Writing and reading both follow it. It needs no torch."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Family:
    model_types: tuple[str, ...]  # transformers' names. A file is read as the first
    keys: dict[str, str]  # each key under the architecture's name, and the configuration's name for it
    assumed: dict[str, tuple[Any, ...]] = field(default_factory=dict)  # settings with no key, and what they must be
    rotary: bool = True
    pairs_neighbours: bool = False  # its rotary embedding does, where transformers pairs a head's two halves
    takes_frequencies: bool = False  # a tensor may slow each rotary frequency by its own factor


_SIZES = {
    "context_length": "max_position_embeddings",
    "embedding_length": "hidden_size",
    "block_count": "num_hidden_layers",
    "attention.head_count": "num_attention_heads",
}
_GPT2 = _SIZES | {"feed_forward_length": "n_inner", "attention.layer_norm_epsilon": "layer_norm_epsilon"}
_LLAMA = _SIZES | {
    "feed_forward_length": "intermediate_size",
    "attention.head_count_kv": "num_key_value_heads",
    "attention.layer_norm_rms_epsilon": "rms_norm_eps",
    "attention.key_length": "head_dim",
}
_SILU: dict[str, tuple[Any, ...]] = {"hidden_act": ("silu", "swish")}
_PLAIN_GPT2: dict[str, tuple[Any, ...]] = {
    "activation_function": ("gelu_new", "gelu_pytorch_tanh"),
    "scale_attn_weights": (True,),
    "scale_attn_by_inverse_layer_idx": (False,),
    "add_cross_attention": (False,),
}

FAMILIES = {
    "llama": Family(("llama", "mistral"), _LLAMA, _SILU, pairs_neighbours=True, takes_frequencies=True),
    "qwen2": Family(("qwen2",), _LLAMA, _SILU),
    "qwen3": Family(("qwen3",), _LLAMA, _SILU | {"attention_bias": (False,)}),
    "gpt2": Family(("gpt2",), _GPT2, _PLAIN_GPT2, rotary=False),
}
