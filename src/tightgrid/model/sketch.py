"""A model as its config.json describes it, to be judged before its weights are downloaded."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from tightgrid.model.float_model import FloatModel
from tightgrid.model.probing import guess_structure
from tightgrid.model.residency import Residency
from tightgrid.model.source import Source
from tightgrid.model.structure import Structure


class _Weightless(Source):
    """A copy of a source that never touches its weight files."""

    def __init__(self, source: Source) -> None:
        vars(self).update(vars(source))

    @property
    def notes(self) -> list[str]:
        return ["The weights are not downloaded yet, so these figures come from config.json alone."]

    @cached_property
    def dtype(self) -> torch.dtype:
        return self.config.dtype if isinstance(self.config.dtype, torch.dtype) else torch.float32

    def raw_tensors(self) -> dict[str, Tensor]:
        return {}

    def load_deferred(self) -> Any:
        return self.skeleton().to(self.dtype)

    def unknown_tensors(self, model: Any) -> dict[str, Tensor]:
        return {}


class Sketch(FloatModel):
    """A `FloatModel` without weights, for planning a run. It cannot be called."""

    def __init__(self, source: Source, device: torch.device, ignore: Sequence[str] = ()) -> None:
        super().__init__(_Weightless(source), device, ignore)

    def _examine(self, ignore: Sequence[str]) -> tuple[Residency, Structure]:
        return Residency(self.module, torch.device("meta")), guess_structure(self.module, ignore)
