"""Qwen3.5's vision part, which llama.cpp runs as Qwen3-VL's."""

import math
from typing import Any

from torch import Tensor

from tightgrid.formats.gguf.projector.family import (
    GELU,
    HALF_RANGE,
    ProjectorFamily,
    Values,
    encoder_keys,
    in_blocks,
    refusal,
    require,
)


def _check_sections(text: Any) -> None:
    """The language model's file deals the rotary frequencies in turn to an image's three axes, up to the last."""
    sections = text.rope_parameters.get("mrope_section") or (11, 11, 10)  # transformers' default
    count = int(text.head_dim * text.rope_parameters.get("partial_rotary_factor", 1)) // 2
    if any(sections[axis] < len(range(axis, count, 3)) for axis in (1, 2)):
        raise refusal(f"the vision part of a model with mrope_section = {list(sections)}")


def _keys(config: Any) -> Values:
    tower = config.vision_config
    require(tower, hidden_act=GELU, spatial_merge_size=(2,), temporal_patch_size=(2,), rope_theta=(10000,))
    _check_sections(config.text_config)
    sizes = {"width": tower.hidden_size, "inner": tower.intermediate_size, "blocks": tower.depth}
    return encoder_keys(config, "vision", **sizes, heads=tower.num_heads, epsilon=1e-6) | {
        "projector_type": "qwen3vl_merger",
        "use_gelu": True,
        "vision.image_size": math.isqrt(tower.num_position_embeddings) * tower.patch_size,
        "vision.patch_size": tower.patch_size,
        "vision.spatial_merge_size": 2,
        "vision.is_deepstack_layers": [False] * tower.depth,
    }


def _stored(config: Any, name: str, tensor: Tensor) -> dict[str, Tensor]:
    """A patch spans two frames of a video, and the file has a convolution for each."""
    if name == "v.patch_embd.weight":
        return {name: tensor[:, :, 0], f"{name}.1": tensor[:, :, 1]}
    return {name: tensor}


_BLOCK = {"norm1": "ln1", "attn.qkv": "attn_qkv", "attn.proj": "attn_out"}
_BLOCK |= {"norm2": "ln2", "mlp.linear_fc1": "ffn_up", "mlp.linear_fc2": "ffn_down"}
QWEN35 = ProjectorFamily(
    _keys,
    {
        "visual.patch_embed.proj": "v.patch_embd",
        "visual.pos_embed": "v.position_embd",
        **in_blocks("visual.blocks", "v", _BLOCK),
        "visual.merger.norm": "v.post_ln",
        "visual.merger.linear_fc1": "mm.0",
        "visual.merger.linear_fc2": "mm.2",
    },
    HALF_RANGE,
    _stored,
)
