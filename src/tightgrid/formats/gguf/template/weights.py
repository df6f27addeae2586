"""The model's side of the match: its tensors' values, from the float model or from a checkpoint."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from tightgrid.formats.gguf.template.file import spans
from tightgrid.formats.gguf.template.rows import Candidate
from tightgrid.formats.native import Checkpoint
from tightgrid.formats.placement import Origin
from tightgrid.model.float_model import FloatModel
from tightgrid.model.pages import release_pages
from tightgrid.model.source import Source

OUTSIDE = -1  # The block number of tensors outside the blocks, such as a table or the last norm.
DRAFT = -2  # The block number of all of a draft head's tensors.
_NUMBERED = re.compile(r"(.*?(?:^|\.))(\d{1,9})\.")


def block_of(name: str) -> int:
    return int(found[2]) if (found := _NUMBERED.match(name)) else OUTSIDE


def _by_number(candidate: Candidate) -> list[str | int]:
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", candidate.origin.tensor)]


def rounding(dtype: torch.dtype) -> float:
    """The relative error to allow for a dtype: twice its rounding, and no less than the search can tell apart."""
    return max(torch.finfo(dtype).eps, 1e-3)


def _float_pieces(tensor: Tensor, origin: Origin) -> Iterator[Tensor]:
    matrix = origin.matrix(tensor)
    for rows in spans(range(len(matrix)), matrix.shape[1]):
        yield matrix[rows.start : rows.stop]
    release_pages([matrix])


def _of_floats(name: str, tensor: Tensor, transposed: bool) -> Iterator[Candidate]:
    is_stack = tensor.ndim == 3 and tensor.shape[1] > 1
    if tensor.ndim == 2 or is_stack or not transposed:
        rows, columns = tensor.shape[1] if is_stack else tensor.shape[:-1].numel(), tensor.shape[-1]
        for member in range(len(tensor)) if is_stack else [None]:
            origin, shape = Origin(name, member, transposed), (columns, rows) if transposed else (rows, columns)
            yield Candidate(origin, shape, partial(_float_pieces, tensor, origin), rounding(tensor.dtype))


@dataclass
class Weights:
    """The language model's tensors, under their names in a checkpoint."""

    source: Source
    blocks: int  # How many blocks the template has, without a draft head's.
    packed: dict[str, Candidate]  # The layers that are quantized, or are sure to be.
    floats: dict[str, Tensor]
    layers: dict[str, Tensor] = field(default_factory=dict)  # The exact values of `packed`, if they are at hand.
    distilled: bool = False
    foreign: list[str] = field(init=False)  # Tensors in other numbered modules, such as a vision tower's.

    def __post_init__(self) -> None:
        stacks = {found[1] for name in self.packed if (found := _NUMBERED.match(name))}
        numbered = {name: found[1] for name in self.floats if (found := _NUMBERED.match(name))}
        self.foreign = [name for name, stack in numbered.items() if stack not in stacks and "mtp" not in stack]
        self.foreign = [name for name in self.foreign if self.floats[name].is_floating_point()]
        own = self.floats.keys() - self.foreign
        self.floats = {name: t for name, t in self.floats.items() if name in own and t.is_floating_point()}

    def block(self, name: str) -> int:
        """The block number of a tensor, which may be the model's or the template's."""
        return DRAFT if "mtp" in name or block_of(name) >= self.blocks else block_of(name)

    def is_tuned(self, name: str) -> bool:
        is_tunable = self.floats[name].ndim == 1 and name.endswith((".weight", ".bias"))
        return self.distilled and is_tunable and self.block(name) != DRAFT

    def needed(self, names: list[str]) -> Iterator[str]:
        """Those of `names` with which the model predicts text. In a multimodal model, only a block's are sure to be."""
        config, loaded = self.source.config, self.source.skeleton().state_dict()
        is_text_only = config.get_text_config(decoder=True) is config
        for name in names:
            is_of_text = is_text_only or name in self.floats and block_of(name) != OUTSIDE
            if is_of_text and name in loaded and "mtp" not in name and self.floats.get(name, torch.ones(1)).any():
                yield name

    @classmethod
    def of_model(cls, model: FloatModel, blocks: int) -> "Weights":
        layers = {f"{layer.name}.weight": layer.weight.detach() for layer in model.layers}
        packed = {name: next(_of_floats(name, weight, False)) for name, weight in layers.items()}
        return cls(model.source, blocks, packed, model.float_tensors(), layers)

    @classmethod
    def of_checkpoint(cls, checkpoint: Checkpoint, source: Source, blocks: int) -> "Weights":
        def pieces(layer: str) -> Iterator[Tensor]:
            yield from (checkpoint.matrix(layer, rows).dequantize() for rows in checkpoint.schemes[layer].pieces())
            release_pages([checkpoint.tensor(f"{layer}.codes")])

        # A layer makes up for other layers' errors, so the coarsest one sets the tolerance. It must stay below
        # √2, the relative distance of unrelated rows.
        tolerance = min(0.95, 0.05 + 6 * 2.0 ** -min(scheme.bits for scheme in checkpoint.schemes.values()))
        packed = (
            Candidate(Origin(f"{layer}.weight"), (scheme.rows, scheme.columns), partial(pieces, layer), tolerance, True)
            for layer, scheme in checkpoint.schemes.items()
        )
        floats, distilled = dict(checkpoint.float_tensors()), bool(checkpoint.contents.recipe.get("distill"))
        return cls(source, blocks, {each.origin.tensor: each for each in packed}, floats, distilled=distilled)

    def matrices(self, block: int) -> list[Candidate]:
        """A block's matrices. Float ones are offered transposed too, since some families store theirs as [in, out]."""
        floats = [(name, t) for name, t in self.floats.items() if t.ndim > 1 and self.block(name) == block]
        ways = (False,) if block == OUTSIDE else (False, True)
        found = [each for name, each in self.packed.items() if block_of(name) == block]
        found += [each for way in ways for name, tensor in floats for each in _of_floats(name, tensor, way)]
        return sorted(found, key=lambda each: (each.origin.transposed, _by_number(each)))
