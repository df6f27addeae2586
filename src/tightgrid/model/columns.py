"""The one kind of layer whose columns llama.cpp keeps in another order: the output of Qwen3.5's linear attention."""

from typing import Any

import torch
from torch import Tensor

_TILED = ("qwen3_5_text", "qwen3_5_moe_text")


def tiled_heads(config: Any, width: int) -> Tensor:
    """transformers keeps together the value heads that share a key head, and llama.cpp deals them out in turn.

    These are the places of the values, `width` to a head, in llama.cpp's order.
    """
    places = torch.arange(config.linear_num_value_heads * width)
    return places.view(config.linear_num_key_heads, -1, width).transpose(0, 1).flatten()


def column_order(config: Any, layer: str) -> Tensor | None:
    """The layer's columns as llama.cpp orders them, if it moves them."""
    if not layer.endswith(".linear_attn.out_proj"):
        return None
    config = config.get_text_config(decoder=True)
    return tiled_heads(config, config.linear_value_head_dim) if config.model_type in _TILED else None


def keeps_blocks(order: Tensor, size: int) -> bool:
    """Whether each run of `size` columns stays together."""
    blocks = order // size
    return torch.equal(blocks, blocks[::size].repeat_interleave(size)[: len(order)])
