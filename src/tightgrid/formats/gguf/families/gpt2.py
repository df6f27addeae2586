"""GPT-2, which has a table of positions in place of a rotary embedding."""

from tightgrid.formats.gguf.families.common import SIZE_KEYS
from tightgrid.formats.gguf.families.family import Family

GPT2 = Family(
    "gpt2",
    ("gpt2",),
    SIZE_KEYS | {"feed_forward_length": "n_inner", "attention.layer_norm_epsilon": "layer_norm_epsilon"},
    assumed={
        "activation_function": ("gelu_new", "gelu_pytorch_tanh"),
        "scale_attn_weights": (True,),
        "scale_attn_by_inverse_layer_idx": (False,),
        "add_cross_attention": (False,),
    },
    rotary=None,
    joined_qkv=True,
    transposed=True,
)
