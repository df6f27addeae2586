"""What llama.cpp's converter does to a matrix besides moving its rows."""

from typing import Any

import torch
from torch import Tensor

from tightgrid.formats.placement import Change
from tightgrid.model.columns import column_order


def _falcon_h1_factors(config: Any, role: str, rows: int) -> Tensor | None:
    """The model multiplies its activations by these as it runs, and llama.cpp expects them in the weights."""
    if role == "ssm_in":
        inner = config.mamba_d_ssm or int(config.mamba_expand * config.hidden_size)
        states = config.mamba_n_groups * config.mamba_d_state
        counts = torch.tensor([inner, inner, states, states, config.mamba_n_heads])
        factors = config.ssm_in_multiplier * torch.tensor(config.ssm_multipliers).float().repeat_interleave(counts)
        return factors if len(factors) == rows else None
    factor = {
        "token_embd": config.embedding_multiplier,
        "output": config.lm_head_multiplier,
        "attn_q": config.attention_in_multiplier,
        "attn_k": config.attention_in_multiplier * config.key_multiplier,
        "attn_v": config.attention_in_multiplier,
        "attn_output": config.attention_out_multiplier,
        "ssm_out": config.ssm_out_multiplier,
        "ffn_gate": config.mlp_multipliers[0],
        "ffn_down": config.mlp_multipliers[1],
    }.get(role, 1)
    return None if factor == 1 else torch.full((rows,), float(factor))


def tied_head_factor(config: Any) -> float:
    """What the last norm must be multiplied by where llama.cpp takes the scaled table for the head too."""
    return config.lm_head_multiplier / config.embedding_multiplier if config.model_type == "falcon_h1" else 1.0


def known_change(config: Any, name: str, shape: tuple[int, ...]) -> Change:
    """What the converter did to the template's tensor `name`.

    This comes from the source's settings. Fitted to the values, it could take a fine-tune for a scaled copy.
    """
    role = name.removesuffix(".weight").rpartition(".")[2]
    if config.model_type == "falcon_h1" and len(shape) == 2:
        return Change(factors=_falcon_h1_factors(config, role, shape[0]))
    columns = column_order(config, ".linear_attn.out_proj") if role == "ssm_out" else None
    return Change(columns=columns if columns is not None and len(columns) == shape[-1] else None)
