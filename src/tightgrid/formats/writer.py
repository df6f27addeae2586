"""What every format's writer does: it predicts the size of a result, and writes it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import torch

from tightgrid.formats.native import Checkpoint
from tightgrid.formats.outline import Outline
from tightgrid.model.float_model import FloatModel
from tightgrid.model.packed import Scheme
from tightgrid.model.source import Source
from tightgrid.recipe import Recipe

if TYPE_CHECKING:
    from tightgrid.formats.base import Format

_DTYPE_NAMES = {torch.float32: "F32", torch.float16: "F16", torch.bfloat16: "BF16"}


class Stored(NamedTuple):
    type: str
    bytes: int


class Written(NamedTuple):
    bytes: int  # of all tensors
    stored_bits: int  # of the quantized layers' codes and scales, as this format holds them


class Remarks(NamedTuple):
    """What the summary and the model card tell the user about a result."""

    notes: list[str]
    warnings: list[str]


def dtype_name(dtype: torch.dtype) -> str:
    return _DTYPE_NAMES.get(dtype, str(dtype).removeprefix("torch."))


class Writer(ABC):
    """Writes one model in one format. The source of an outline may be that model's copy in the work folder."""

    def __init__(self, format: "Format") -> None:
        self.format = format

    def joined_layers(self) -> list[set[str]]:
        """The sets of layers that are stored as one tensor of one type, other than the experts of one kind."""
        return []

    def table_objection(self, table: str) -> str | None:
        """Why the place that this table gets cannot take it quantized, if it cannot."""
        return None

    def with_rotation(self, recipe: Recipe, model: FloatModel) -> Recipe:
        """The recipe with its run-time rotation as the consumers apply it, if they have a kind of their own."""
        return recipe

    def check(self, outline: Outline) -> None:  # noqa: B027
        """Refuse layers and tensors that have no place in the result."""

    @abstractmethod
    def packed(self, source: Source, scheme: Scheme) -> Stored:
        """The type and size of one quantized matrix."""

    @abstractmethod
    def tensors(self, outline: Outline) -> dict[str, Stored]:
        """The type and size of each tensor. A quantized matrix counts as one, under its weight's name."""

    def tensor_bytes(self, outline: Outline) -> int:
        return sum(stored.bytes for stored in self.tensors(outline).values())

    @abstractmethod
    def most_bytes(self, outline: Outline, notes: Sequence[str]) -> int:
        """A bound on the size of the whole output. Other grids change it by as much as they change `packed`."""

    @abstractmethod
    def write(self, checkpoint: Checkpoint, source: Source, path: Path) -> Written:
        """Fill the folder `path`, or write that file. `source` is the checkpoint, opened as a model."""

    def remarks(self, outline: Outline) -> Remarks:
        """Where the result differs from the source, whichever consumer runs it."""
        return Remarks([], [])
