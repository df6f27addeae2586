"""Where each of a model's tensors lies in the file. Writing follows a `Place`, and reading undoes it."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from tightgrid.formats.gguf import families
from tightgrid.formats.gguf.families.family import Change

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


def place_of(config: Any, name: str, rows: int, changes: Sequence[Change] | None = None) -> Place | None:
    """Where the loaded model's tensor `name` goes, if anywhere: by its family's changes, unless others are given."""
    family, config = families.family_of(config), families.language(config)
    if (stored := family.tensor_name(name)) is None:
        return None
    place = Place({stored: torch.arange(rows)})
    for change in family.changes if changes is None else changes:
        place = change(config, place)
    return place
