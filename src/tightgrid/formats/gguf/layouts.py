"""Where each of a model's tensors lies in the file. Writing follows a `Place`, and reading undoes it."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from tightgrid.formats.gguf import families
from tightgrid.model.columns import tiled_heads

_Function = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Place:
    """Of a tensor, or of each expert in a stack."""

    parts: dict[str, Tensor]  # the file's tensors, and the rows that each holds, in its order
    columns: Tensor | None = None  # in the file's order, if that is another
    stored: _Function | None = None  # the file's values from the model's
    restored: _Function | None = None

    @property
    def name(self) -> str:
        return next(iter(self.parts))

    @property
    def rows(self) -> Tensor:
        """Of all parts, one after another."""
        return torch.cat(list(self.parts.values()))

    def holds(self, pattern: str) -> bool:
        return bool(re.search(pattern, self.name))

    def split(self, **parts: Tensor) -> "Place":
        """Into these tensors of the same block."""
        block = ".".join(self.name.split(".")[:2])
        return replace(self, parts={f"{block}.{name}.weight": rows.flatten() for name, rows in parts.items()})


def _pairs(config: Any, place: Place) -> Place:
    return replace(place, parts={name: families.reorder_rows(config, name, rows) for name, rows in place.parts.items()})


def _norms(config: Any, place: Place) -> Place:
    """The model adds 1 to a gain as it runs, and llama.cpp does not."""
    shifted = place.holds(r"(?<!ssm)_norm\.weight$")
    return replace(place, stored=lambda gain: gain + 1, restored=lambda gain: gain - 1) if shifted else place


def _decays(config: Any, place: Place) -> Place:
    """llama.cpp takes the rate at which a state fades, and the model its logarithm."""
    is_rate = place.holds(r"\.ssm_a$")
    return replace(place, stored=lambda log: -log.exp(), restored=lambda rate: (-rate).log()) if is_rate else place


def _halves(config: Any, place: Place) -> Place:
    """The model has each expert's gate and its values in one matrix."""
    if not place.holds("ffn_gate_up_exps"):
        return place
    gate, up = place.rows.chunk(2)
    return place.split(ffn_gate_exps=gate, ffn_up_exps=up)


def _groups(config: Any, place: Place) -> Place:
    """The model has the queries, keys, values and gates of one key head together, and llama.cpp those of one kind."""
    if not place.holds(r"\.ssm_in\."):
        return place
    heads, width = place.rows.view(config.linear_num_key_heads, -1), config.linear_key_head_dim
    values = heads.shape[1] // 2 - width
    *mixed, gates = (part.flatten() for part in heads.split([width, width, values, values], 1))
    return place.split(attn_qkv=torch.cat(mixed), attn_gate=gates)


def _tiles(config: Any, place: Place) -> Place:
    """See `tiled_heads`. The values are the last rows of whatever has them."""
    if place.holds(r"\.ssm_out\."):
        return replace(place, columns=tiled_heads(config, config.linear_value_head_dim))
    is_wide = place.holds(r"\.(attn_qkv|attn_gate|ssm_conv1d)\.")
    if not is_wide and not place.holds(r"\.ssm_(a|alpha|beta|dt)\b"):
        return place
    order = tiled_heads(config, config.linear_value_head_dim if is_wide else 1)
    others, values = place.rows.tensor_split([-len(order)])
    return replace(place, parts={place.name: torch.cat([others, values[order]])})


_CHANGES = {"pairs": _pairs, "norms": _norms, "decays": _decays, "halves": _halves, "groups": _groups, "tiles": _tiles}


def place_of(config: Any, name: str, rows: int, changes: Collection[str] | None = None) -> Place | None:
    """Of the loaded model's tensor `name`, by its family's changes unless others are given. None if it has none."""
    family, config = families.family_of(config), families.language(config)
    if (stored := families.tensor_name(name, family.names)) is None:
        return None
    place = Place({stored: torch.arange(rows)})
    for change in family.changes if changes is None else changes:
        place = _CHANGES[change](config, place)
    return place
