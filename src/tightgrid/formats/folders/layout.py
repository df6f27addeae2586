"""The placement of a packed folder, whose tensors have the names and shapes that they have in the source's files."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.formats.folders.names import Names, by_block
from tightgrid.formats.limits import refuse
from tightgrid.formats.native import Checkpoint, source_shapes
from tightgrid.formats.outline import Outline
from tightgrid.formats.placement import Origin, Place, Run
from tightgrid.model.packed import Scheme

# Their files hold experts as one tensor, [gate; up] by rows, and vLLM's loader also takes them one by one.
_STACKED_FAMILIES = ("gemma4", "granitemoe", "llama4", "qwen3_vl_moe", "qwen3_5_moe")
_EXPERT_PARTS = {"gate_up_proj": ("gate_proj", "up_proj"), "down_proj": ("down_proj",)}
_MARKS = 3  # columns of a stand-in


class Layout:
    """Which matrices a folder holds, and which rows of the native layers each is made of.

    That is found by passing narrow stand-ins through transformers' own conversion. Each row holds its own number.
    """

    def __init__(self, format: str, outline: Outline, names: Names) -> None:
        self.format, self.outline, self.names = format, outline, names
        self.schemes, self.stacks = outline.contents.packed, outline.contents.expert_stacks
        self._layers = {f"{name}.weight": [name] for name in self.schemes if name.rpartition(".")[0] not in self.stacks}
        for stack in self.stacks:
            self._layers[stack] = [f"{stack}.{index}" for index in range(len(self.names.loaded[stack]))]
            if left := [layer for layer in self._layers[stack] if layer not in self.schemes]:
                raise refuse(format, f"one expert left float among others, as {left[0]} is", "Change --ignore")
        self.placement: dict[str, Place] = {}  # by the module's name on disk
        for block in by_block(self._layers):
            self.placement |= self._trace(block)
        self.matrices = {module: self._scheme(module, place) for module, place in self.placement.items()}
        if mixed := self.stored_floats & {f"{module}.weight" for module in self.matrices}:
            raise self._inseparable(min(mixed))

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

    def loaded_modules(self, module: str) -> set[str]:
        """The layers or stacks of experts that transformers loads a stored module into."""
        layers = self.placement[module].layers
        return {stack if (stack := layer.rpartition(".")[0]) in self.stacks else layer for layer in layers}

    def float_tensors(self, checkpoint: Checkpoint) -> Iterator[tuple[str, Tensor]]:
        floats = dict(checkpoint.float_tensors())
        yield from ((name, tensor) for name, tensor in floats.items() if not self.names.loaded_name(name))
        for block in by_block(floats.keys() & self.names.loaded.keys()):
            yield from self.names.stored({name: floats[name] for name in block}).items()

    def _inseparable(self, name: str) -> TightgridError:
        what = f"{name} as the source stores it, since it is not whole rows of layers that were quantized alike"
        return refuse(self.format, what, "Leave all of it float with --ignore, or use --format native or dense")

    def _trace(self, block: list[str]) -> dict[str, Place]:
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
            name.removesuffix(".weight"): self._place(name, stored[name], layers, starts) for name in sorted(stored)
        }

    def _one_by_one(self, stack: str, stand_in: Tensor, stored: str) -> dict[str, Tensor]:
        """Name each expert of a stack that the source keeps in one tensor. Servers read packed experts only so."""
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

    def _place(self, name: str, stand_in: Tensor, layers: list[str], starts: Tensor) -> Place:
        """Read the runs off a converted stand-in. `starts` has the number of each layer's first row."""
        numbers = stand_in[:, :1] // _MARKS
        if not name.endswith(".weight") or not torch.equal(stand_in, numbers * _MARKS + torch.arange(_MARKS)):
            raise self._inseparable(name)
        owners = torch.searchsorted(starts, numbers[:, 0].contiguous(), right=True) - 1
        rows = numbers[:, 0] - starts[owners]
        breaks = ((owners.diff() != 0) | (rows.diff() != 1)).nonzero()[:, 0].add(1).tolist()
        runs = [
            Run(Origin(f"{layers[int(owners[first])]}.weight"), range(int(rows[first]), int(rows[end - 1]) + 1))
            for first, end in itertools.pairwise([0, *breaks, len(rows)])
        ]
        return Place((len(rows), self.schemes[runs[0].origin.layer].columns), runs)

    def _scheme(self, module: str, place: Place) -> Scheme:
        schemes = {replace(self.schemes[layer], rows=place.shape[0]) for layer in place.layers}
        if len(schemes) > 1:
            raise self._inseparable(f"{module}.weight")
        scheme = schemes.pop()
        edges = [run.rows[0] for run in place.runs] + [len(run.rows) for run in place.runs[:-1]]
        if any(edge % (tile := scheme.grid.rows) for edge in edges):
            what = f"{module}.weight in {scheme.type}: the source cuts or joins it inside a block of {tile} rows"
            raise refuse(self.format, what, "Quantize with --type FP8")
        return scheme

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
        """The matrices among the `spare` tensors."""
        others = ("_scale", "_scale_inv", "_scales", "_blocks", "bias")
        return [name for name, shape in self.spare.items() if len(shape) > 1 and not name.endswith(others)]
