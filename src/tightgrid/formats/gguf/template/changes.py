"""What the converter does to a matrix besides moving its rows, and the same done to ours."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from tightgrid.grids.matrix import QuantizedMatrix
from tightgrid.grids.scales import FP16, Nested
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


def _scaled(values: Tensor, form: Any, groups: int, factors: Tensor) -> Tensor:
    """Scales or offsets [rows, n]. Those that are multiples of a unit, `groups` to each, keep their integers."""
    if not isinstance(form, Nested):
        return FP16.nearest(values.float() * factors)
    units, multiples = form.split(values.reshape(-1, groups))
    units = form.under.nearest(units.view(len(values), -1) * factors)
    return (units.reshape(-1, 1) * multiples).view(values.shape)


@dataclass(frozen=True)
class Change:
    factors: Tensor | None = None  # one for each of the template's rows
    columns: Tensor | None = None  # the model's, in the template's order
    transposed: bool = False  # each member of a stack is

    @classmethod
    def known(cls, config: Any, name: str, shape: tuple[int, ...]) -> "Change":
        """Of the template's tensor `name`. The source's settings give it: the values could pass a fine-tune for one."""
        role = name.removesuffix(".weight").rpartition(".")[2]
        if config.model_type == "falcon_h1" and len(shape) == 2:
            return cls(factors=_falcon_h1_factors(config, role, shape[0]))
        columns = column_order(config, ".linear_attn.out_proj") if role == "ssm_out" else None
        return cls(columns=columns if columns is not None and len(columns) == shape[-1] else None)

    def applied(self, ours: Tensor, start: int) -> Tensor:
        """Our rows as the template holds them from its row `start` on. If they are transposed, they are one member."""
        ours = ours.float() if self.columns is None else ours[:, self.columns].float()
        ours = ours if self.factors is None else ours * self.factors[start : start + len(ours), None]
        return ours.T if self.transposed else ours

    def undone(self, theirs: Tensor, start: int) -> Tensor:
        theirs = theirs.T if self.transposed else theirs
        theirs = theirs if self.factors is None else theirs / self.factors[start : start + len(theirs), None]
        return theirs if self.columns is None else theirs[:, self.columns.argsort()]

    def applied_to_codes(self, matrix: QuantizedMatrix, start: int) -> QuantizedMatrix:
        """The codes keep their values. Groups move whole, or were formed in the template's order."""
        if self.columns is not None:
            groups = matrix.column_groups()[self.columns][:: matrix.group_size]
            codes, *by_group = matrix.by_row
            moved = (each[:, groups] for each in by_group)
            matrix = replace(matrix, group_index=None).with_rows(codes[:, self.columns], *moved)
        if self.factors is None:
            return matrix
        grid, factors = matrix.grid, self.factors[start : start + len(matrix.codes), None]
        groups_in_a_block = grid.span // grid.group if grid.name else 1
        stored = zip(matrix.by_row[1:], (grid.scale, grid.offset), strict=False)
        return matrix.with_rows(
            matrix.codes, *(_scaled(each, form, groups_in_a_block, factors) for each, form in stored)
        )
