"""Which matrices a packed export holds, and which rows of the native layers each is made of."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.formats.base import Outline
from tightgrid.formats.folders.names import Names, by_block
from tightgrid.formats.limits import refuse
from tightgrid.formats.native import Checkpoint, source_shapes
from tightgrid.model.packed import Scheme
from tightgrid.model.packed.scheme import OF_ALL_ROWS

# Their files hold experts as one tensor, [gate; up] by rows, and vLLM's loader also takes them one by one.
_STACKED_FAMILIES = ("gemma4", "granitemoe", "llama4", "qwen3_vl_moe", "qwen3_5_moe")
_EXPERT_PARTS = {"gate_up_proj": ("gate_proj", "up_proj"), "down_proj": ("down_proj",)}
_MARKS = 3  # columns of a stand-in


class Rows(NamedTuple):
    layer: str
    start: int
    stop: int


@dataclass(frozen=True)
class Matrix:
    scheme: Scheme
    rows: list[Rows]

    def tensors(self, checkpoint: Checkpoint) -> dict[str, Tensor]:
        """As a native layer has them. A row's codes and scales stand alone, so nothing is rounded again."""
        return {part: self._joined(checkpoint, part) for part in self.scheme.layout()}

    def _joined(self, checkpoint: Checkpoint, part: str) -> Tensor:
        whole = [checkpoint.tensor(f"{run.layer}.{part}") for run in self.rows]
        if part in OF_ALL_ROWS:
            if not all(torch.equal(other, whole[0]) for other in whole[1:]):
                raise TightgridError(
                    f"The source stores {self.rows[0].layer} in one tensor with layers that have another {part}. "
                    "Use --format native or dense."
                )
            return whole[0]
        step = self.scheme.grid.rows if part == "scales" else 1
        pieces = [each[run.start // step : -(-run.stop // step)] for each, run in zip(whole, self.rows, strict=True)]
        return torch.cat(pieces) if pieces[1:] else pieces[0]


class Layout:
    """Found by passing stand-ins, whose rows hold their own numbers, through transformers' conversion."""

    def __init__(self, format: str, outline: Outline, names: Names) -> None:
        self.format, self.outline, self.names = format, outline, names
        self.schemes, self.stacks = outline.contents.packed, outline.contents.expert_stacks
        self._layers = {f"{name}.weight": [name] for name in self.schemes if name.rpartition(".")[0] not in self.stacks}
        for stack in self.stacks:
            self._layers[stack] = [f"{stack}.{index}" for index in range(len(self.names.loaded[stack]))]
            if left := [layer for layer in self._layers[stack] if layer not in self.schemes]:
                raise refuse(format, f"one expert left float among others, as {left[0]} is", "Change --ignore")
        self.matrices: dict[str, Matrix] = {}  # by the module's name on disk
        for block in by_block(self._layers):
            self.matrices |= self._trace(block)
        for name in self.stored_floats & {f"{module}.weight" for module in self.matrices}:
            raise self._inseparable(name)

    @property
    def model_type(self) -> str:
        return self.outline.source.config.model_type

    @cached_property
    def stored_floats(self) -> set[str]:
        """The names on disk of the loaded model's float tensors that have rows and columns."""
        floats = {name: self.names.loaded[name] for name in self.loaded_floats}
        return set(self.names.stored(floats))

    @cached_property
    def loaded_floats(self) -> list[str]:
        return [name for name, tensor in self.names.loaded.items() if tensor.ndim > 1 and name not in self._layers]

    def loaded_modules(self, matrix: Matrix) -> set[str]:
        """The layers or stacks of experts that transformers puts it in."""
        return {stack if (stack := layer.rpartition(".")[0]) in self.stacks else layer for layer, _, _ in matrix.rows}

    def float_tensors(self, checkpoint: Checkpoint) -> Iterator[tuple[str, Tensor]]:
        floats = dict(checkpoint.float_tensors())
        yield from ((name, tensor) for name, tensor in floats.items() if not self.names.loaded_name(name))
        for block in by_block(floats.keys() & self.names.loaded.keys()):
            yield from self.names.stored({name: floats[name] for name in block}).items()

    def _inseparable(self, name: str) -> TightgridError:
        what = f"{name} as the source stores it, since it is not whole rows of layers that were quantized alike"
        return refuse(self.format, what, "Leave all of it float with --ignore, or use --format native or dense")

    def _trace(self, block: list[str]) -> dict[str, Matrix]:
        layers = [layer for name in block for layer in self._layers[name]]
        starts = torch.tensor([0, *itertools.accumulate(self.schemes[layer].rows for layer in layers)])
        numbered = torch.arange(int(starts[-1]) * _MARKS).view(-1, _MARKS).tensor_split(starts[1:-1])
        marked = dict(zip(layers, numbered, strict=True))
        stand_ins = {name: torch.stack([marked[layer] for layer in self._layers[name]]) for name in block}
        stand_ins = {name: each if name in self.stacks else each[0] for name, each in stand_ins.items()}
        try:
            stored = self.names.stored(stand_ins)
        except (RuntimeError, ValueError, IndexError, KeyError) as error:
            raise self._inseparable(block[0]) from error
        if whole := [name for name, tensor in stored.items() if tensor.ndim == 3]:
            stored = {name: tensor for name, tensor in stored.items() if name not in whole}
            for stack in self.stacks.keys() & block:
                stored |= self._one_by_one(stack, stand_ins[stack], whole[0])
        return {
            name.removesuffix(".weight"): self._matrix(name, stored[name], layers, starts) for name in sorted(stored)
        }

    def _one_by_one(self, stack: str, stand_in: Tensor, stored: str) -> dict[str, Tensor]:
        """Experts that the source keeps in one tensor. Servers read packed ones only under a name for each."""
        parent, _, leaf = stack.rpartition(".")
        on_disk = re.match(r"(.*?\.\d+\.\w+)\.", stored)
        apart = self.names.taken_apart(stack, stand_in)
        if any(tensor.ndim == 3 for tensor in apart.values()):
            if leaf not in _EXPERT_PARTS or not self.model_type.startswith(_STACKED_FAMILIES):
                what = f"experts stored as one tensor, as {stored} is: no server reads them packed"
                raise refuse(self.format, what, "Use --format native or dense")
            parts = _EXPERT_PARTS[leaf]
            apart = {
                f"{parent}.{index}.{part}.weight": rows
                for index, expert in enumerate(stand_in)
                for part, rows in zip(parts, expert.chunk(len(parts)), strict=True)
            }
        home = f"{on_disk[1].removesuffix('.experts')}.experts" if on_disk else parent
        return {home + name.removeprefix(parent): rows for name, rows in apart.items()}

    def _matrix(self, name: str, stand_in: Tensor, layers: list[str], starts: Tensor) -> Matrix:
        numbers = stand_in[:, :1] // _MARKS
        if not name.endswith(".weight") or not torch.equal(stand_in, numbers * _MARKS + torch.arange(_MARKS)):
            raise self._inseparable(name)
        owners = torch.searchsorted(starts, numbers[:, 0].contiguous(), right=True) - 1
        rows = numbers[:, 0] - starts[owners]
        breaks = ((owners.diff() != 0) | (rows.diff() != 1)).nonzero()[:, 0].add(1).tolist()
        runs = [
            Rows(layers[int(owners[first])], int(rows[first]), int(rows[end - 1]) + 1)
            for first, end in itertools.pairwise([0, *breaks, len(rows)])
        ]
        schemes = {replace(self.schemes[run.layer], rows=len(rows)) for run in runs}
        if len(schemes) > 1:
            raise self._inseparable(name)
        scheme = schemes.pop()
        if any(edge % scheme.grid.rows for edge in (*breaks, *(run.start for run in runs))):
            what = f"{name} in {scheme.type}: the source cuts or joins it inside a block of {scheme.grid.rows} rows"
            raise refuse(self.format, what, "Quantize with --type FP8")
        return Matrix(scheme, runs)

    @cached_property
    def spare(self) -> dict[str, tuple[int, ...]]:
        """The shapes of the source's tensors that the loaded model has no place for, such as a draft head's."""
        source = self.outline.source
        shapes = source_shapes(source) or {name: tuple(tensor.shape) for name, tensor in source.raw_tensors().items()}
        return {
            name: shape
            for name, shape in shapes.items()
            if name.rpartition(".")[0] not in self.schemes and not self.names.loaded_name(name)
        }

    @cached_property
    def passed_through(self) -> list[str]:
        """The matrices among those."""
        others = ("_scale", "_scale_inv", "_scales", "_blocks", "bias")
        return [name for name, shape in self.spare.items() if len(shape) > 1 and not name.endswith(others)]
