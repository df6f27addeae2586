"""Mistral 3's vision part: Pixtral's tower, and a projector that merges patches."""

from typing import Any

from torch import Tensor

from tightgrid.formats.gguf.projector.family import GELU, ProjectorFamily, Values, in_blocks, require, tower_keys


def _keys(config: Any) -> Values:
    tower = config.vision_config
    require(config, projector_hidden_act=GELU, vision_feature_layer=(-1,))
    require(tower, model_type=("pixtral",), hidden_act=("silu", *GELU), rope_theta=(10000,))
    return tower_keys(config, tower.image_size, epsilon=1e-5) | {
        "projector_type": "pixtral",
        "use_silu" if tower.hidden_act == "silu" else "use_gelu": True,
        "vision.spatial_merge_size": config.spatial_merge_size,
    }


def _stored(config: Any, name: str, tensor: Tensor) -> dict[str, Tensor]:
    """llama.cpp rotates adjacent rows of a head together, where transformers pairs the head's two halves."""
    if name.endswith((".attn_q.weight", ".attn_k.weight")):
        tensor = tensor.unflatten(0, (config.vision_config.num_attention_heads, 2, -1)).transpose(1, 2).flatten(0, 2)
    return {name: tensor}


_BLOCK = {"attention_norm": "ln1", "attention.o_proj": "attn_out", "ffn_norm": "ln2"}
_BLOCK |= {f"attention.{role}_proj": f"attn_{role}" for role in "qkv"}
_BLOCK |= {f"feed_forward.{role}_proj": f"ffn_{role}" for role in ("gate", "up", "down")}
MISTRAL3 = ProjectorFamily(
    _keys,
    {
        "vision_tower.patch_conv": "v.patch_embd",
        "vision_tower.ln_pre": "v.pre_ln",
        **in_blocks("vision_tower.transformer.layers", "v", _BLOCK),
        "multi_modal_projector.norm": "mm.input_norm",
        "multi_modal_projector.patch_merger.merging_layer": "mm.patch_merger",
        "multi_modal_projector.linear_1": "mm.1",
        "multi_modal_projector.linear_2": "mm.2",
    },
    ([0.48145466, 0.4578275, 0.40821073], [0.26862954, 0.26130258, 0.27577711]),
    _stored,
    tokens=(("v.token_embd.img_break", "[IMG_BREAK]"),),  # It ends each row of patches.
)
