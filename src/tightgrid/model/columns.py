"""The one kind of layer whose columns llama.cpp keeps in another order: the output of Qwen3.5's linear attention."""

from typing import Any

import torch
from torch import Tensor

_TILED = ("qwen3_5_text", "qwen3_5_moe_text")


def tiled_heads(config: Any, width: int) -> Tensor:
    """The indices of the value heads' columns, `width` to a head, in llama.cpp's order.

    transformers keeps together the value heads that share a key head. llama.cpp takes one from each key head in turn.
    """
    places = torch.arange(config.linear_num_value_heads * width)
    return places.view(config.linear_num_key_heads, -1, width).transpose(0, 1).flatten()


def column_order(config: Any, layer: str) -> Tensor | None:
    """The indices of the layer's columns in llama.cpp's order. None if that is the order that they have."""
    if not layer.endswith(".linear_attn.out_proj"):
        return None
    config = config.get_text_config(decoder=True)
    return tiled_heads(config, config.linear_value_head_dim) if config.model_type in _TILED else None


def keeps_blocks(order: Tensor, size: int) -> bool:
    """Whether each run of `size` columns stays together."""
    blocks = order // size
    return torch.equal(blocks, blocks[::size].repeat_interleave(size)[: len(order)])
