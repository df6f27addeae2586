"""A block's sensitivities as the tensors of one file, which serves any number of ranks.

Each field of a `Sensitivity` is a tensor, a list of tensors or None. One whose name ends in `tokens` has a value for
each token of this rank's windows.
"""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor

from tightgrid.model.float_model import FloatModel
from tightgrid.passes.sensitivity import WIDEST_BLOCK, Sensitivities, Sensitivity
from tightgrid.recipe import Recipe
from tightgrid.runtime.journal import Entry
from tightgrid.runtime.ranks import Ranks

_FIELDS = [field.name for field in fields(Sensitivity)]


def fisher_bytes(model: FloatModel, recipe: Recipe) -> int:
    """The most that the Fisher blocks take. Beside them, all other measurements are small."""
    rows = [sum(layer.rows for layer in stage) for block in model.blocks for stage in block.stages]
    return sum(4 * count * min(count, WIDEST_BLOCK) for count in rows) if recipe.fisher else 0


def as_entry(found: Sensitivities, ranks: Ranks) -> Entry:
    """All ranks call this together. The facts name each field's tensor or tensors."""
    entry = Entry({}, {})
    for stage, sensitivity in found.items():
        names = entry.facts[stage] = dict[str, str | list[str]]()
        for field in _FIELDS:
            name, value = f"{stage}.{field}", getattr(sensitivity, field)
            if isinstance(value, Tensor):
                names[field] = name
                entry.tensors[name] = torch.cat(ranks.gather(value.cpu())) if field.endswith("tokens") else value
            elif value is not None:
                names[field] = [f"{name}.{index}" for index in range(len(value))]
                entry.tensors.update(zip(names[field], value, strict=True))
    return entry


def _sent_symmetric(block: Tensor, device: torch.device) -> Tensor:
    """Only one triangle travels, since a narrow model's Fisher blocks outweigh its weights."""
    if block.device == device:
        return block
    size = block.shape[-1]
    triangle = block[(..., *torch.tril_indices(size, size))].to(device)
    (rows, columns), whole = torch.tril_indices(size, size, device=device), triangle.new_empty(block.shape)
    whole[..., rows, columns] = whole[..., columns, rows] = triangle
    return whole


def from_entry(
    entry: Entry, windows: Sequence[Tensor], ranks: Ranks, device: torch.device, with_fisher: bool
) -> Sensitivities:
    """On a CPU the tensors stay mapped from their file."""
    ours, lengths = ranks.part(range(len(windows))), [len(window) for window in windows]
    start = sum(lengths[: ours[0]]) if ours else 0
    stop, total = start + sum(lengths[number] for number in ours), sum(lengths)

    def value(field: str, stored: str | list[str]) -> Any:
        if isinstance(stored, list):
            send = _sent_symmetric if field == "fisher" else Tensor.to
            return [send(entry.tensors[name], device) for name in stored]
        tensor = entry.tensors[stored]
        if field.endswith("tokens"):
            tensor = tensor[len(tensor) * start // total : len(tensor) * stop // total]
        return tensor.to(device)

    wanted = [field for field in _FIELDS if with_fisher or "fisher" not in field]
    return {
        stage: Sensitivity(**{field: value(field, names[field]) for field in wanted if field in names})
        for stage, names in entry.facts.items()
    }
