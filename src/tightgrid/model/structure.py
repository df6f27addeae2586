"""A model's blocks, their linear layers, and the order in which those are solved."""

import fnmatch
import re
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves
from transformers.pytorch_utils import Conv1D

from tightgrid.errors import TightgridError
from tightgrid.model.mixture import Mixture

_EXPERT = re.compile(r"experts?[._]([\w.]+\.)?(expert_)?\d+(\.|$)")


def is_expert(name: str) -> bool:
    """Whether the layer of this name belongs to a routed expert."""
    return bool(_EXPERT.search(name))


@dataclass(eq=False)
class Layer:
    name: str
    module: Any  # nn.Linear, or GPT-2's Conv1D, which stores its weight transposed
    writes_residual: bool = False  # the block's output is its input plus a multiple of these layers' outputs
    order: Tensor | None = None  # the order of its columns in a GGUF, if llama.cpp moves them

    def __post_init__(self) -> None:
        self.transposed = isinstance(self.module, Conv1D)
        self.is_expert = is_expert(self.name)
        self.rows, self.columns = self.weight.shape

    @property
    def weight(self) -> Tensor:
        """[out, in], wherever the module's weight now is."""
        return self.module.weight.T if self.transposed else self.module.weight


@dataclass(frozen=True)
class Experts:
    """A block's routed experts. A stack has one layer of each, such as its down layer, and is solved as a batch."""

    stacks: list[list[Layer]]
    mixture: Mixture | None  # without one, only the model's own code can run them


Part = list[Layer] | Experts


def stacks_of(experts: list[Layer]) -> list[list[Layer]]:
    """Sort the experts' layers into those whose names differ only in their numbers."""
    stacks: dict[tuple[str, int, int], list[Layer]] = {}
    for layer in experts:
        stacks.setdefault((re.sub(r"(?<=[._])\d+", "", layer.name), layer.rows, layer.columns), []).append(layer)
    return list(stacks.values())


@dataclass(eq=False)
class Block:
    name: str
    module: nn.Module
    parts: list[Part] = field(default_factory=list)  # in the order that they run
    activations: int = 0  # numbers that go into and out of its linear layers for one token
    residual_gain: float = 1.0  # the factor on what its layers add to the residual stream

    @property
    def stages(self) -> list[list[Layer]]:
        """The dense layers. Those of a stage share an input."""
        return [part for part in self.parts if isinstance(part, list)]

    @property
    def stacks(self) -> list[list[Layer]]:
        return [stack for part in self.parts if isinstance(part, Experts) for stack in part.stacks]

    @property
    def mixture(self) -> Mixture | None:
        return next((part.mixture for part in self.parts if isinstance(part, Experts)), None)

    @property
    def experts(self) -> list[Layer]:
        return [layer for stack in self.stacks for layer in stack]

    @property
    def layers(self) -> list[Layer]:
        """Those that are quantized."""
        return [layer for stage in self.stages for layer in stage] + self.experts


@dataclass
class Structure:
    blocks: list[Block]
    float_layers: list[str]  # linear layers in the blocks that are left as they are
    width: int  # numbers that one token carries from block to block
    plain_head: bool  # the logits are the head's output, with no cap or scaling

    @property
    def layers(self) -> list[Layer]:
        return [layer for block in self.blocks for layer in block.layers]

    @property
    def stages(self) -> list[list[Layer]]:
        """The stages of all blocks, and one expert's layer for each stack: the least that is solved at once."""
        return [stage for block in self.blocks for stage in (*block.stages, *(stack[:1] for stack in block.stacks))]


def first_tensor(*values: Any) -> Tensor:
    """The hidden states among a block's arguments or results."""
    return next(leaf for leaf in tree_leaves(values) if isinstance(leaf, Tensor) and leaf.is_floating_point())


def matches(name: str, pattern: str, option: str = "--ignore") -> bool:
    """Whether a layer's name fits a shell pattern for whole dotted parts, or a regular expression after `re:`."""
    if not pattern.startswith("re:"):
        return fnmatch.fnmatchcase(f".{name}.", f"*.{pattern}.*")
    try:
        return bool(re.search(pattern[3:], name))
    except re.error as error:
        raise TightgridError(f"{option} {pattern} is not a regular expression: {error}.") from error


def probe_ids(vocabulary: int) -> Tensor:
    """Two short windows that differ in their last token alone, which must not change what comes before it."""
    ids = ((torch.arange(8) * 37 + 11) % max(vocabulary // 2, 1) + vocabulary // 4).repeat(2, 1)
    ids[1, -1] = ids[1, 0]
    return ids
