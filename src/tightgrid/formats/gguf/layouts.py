"""How a family's description splits and reorders one of the model's tensors.

`conversion.py` turns these layouts into the placement that the writer follows, and the reader undoes them.
"""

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
class TensorLayout:
    """The layout of one tensor, or of each expert in a stack. A family's changes each take one and return one."""

    parts: dict[str, Tensor]  # the file's tensors, and the rows that each holds, in its order
    columns: Tensor | None = None  # in the file's order, if that is another
    stored: _Function | None = None  # the file's values from the model's
    restored: _Function | None = None  # the model's values from the file's
    heads: int = 0  # if each part is a stack with a matrix for each head, their number
    transposed: str = ""  # the part whose heads are each stored transposed

    @property
    def name(self) -> str:
        return next(iter(self.parts))

    @property
    def rows(self) -> Tensor:
        """The model's rows in all parts, one part after another."""
        return torch.cat(list(self.parts.values()))

    def holds(self, pattern: str) -> bool:
        """Whether the name of its first part matches the regular expression."""
        return bool(re.search(pattern, self.name))

    def split(self, **parts: Tensor) -> "TensorLayout":
        """Store the given rows in these tensors of the same block."""
        block, suffix = ".".join(self.name.split(".")[:2]), self.name.rpartition(".")[2]
        return replace(self, parts={f"{block}.{name}.{suffix}": rows.flatten() for name, rows in parts.items()})


def layout_of(config: Any, name: str, rows: int, changes: Sequence[Change] | None = None) -> TensorLayout | None:
    """The layout of the loaded model's tensor `name`, if the file holds it. `changes` replace its family's."""
    family, config = families.family_of(config), families.language(config)
    if (stored := family.tensor_name(name)) is None:
        return None
    layout = TensorLayout({stored: torch.arange(rows)})
    for change in family.changes if changes is None else changes:
        layout = change(config, layout)
    return layout
