"""A GGUF's tensors in transformers' model, by the gguf package's names and its decoder."""

import math
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from tightgrid.errors import TightgridError, first_line, optional
from tightgrid.formats.base import Reading
from tightgrid.formats.gguf import families
from tightgrid.formats.gguf.reading.file import TABLE, GgufFile
from tightgrid.formats.gguf.reading.header import Stored, damaged
from tightgrid.model.source import Source

_WEIGHTS_AT_ONCE = 2**22


def _rows(tensor: Stored, starts: Sequence[int], count: int) -> Tensor:
    """float32 [rows, columns]: `count` from each start. Reading, unlike mapping, leaves no page in this process."""
    width = tensor.size // math.prod(tensor.shape[:-1])
    data = np.empty((len(starts), count * width), np.uint8)
    with tensor.path.open("rb") as file:
        for start, part in zip(starts, data, strict=True):
            file.seek(tensor.start + start * width)
            if file.readinto(part.data) < len(part):
                raise damaged(tensor.path, "it has become shorter since it was opened")
    with np.errstate(all="ignore"):  # a scale that is no number shows in the logits
        return torch.from_numpy(optional("gguf", "Reading a GGUF").dequantize(data.reshape(-1, width), tensor.type))


class _Table(nn.Module):
    def __init__(self, tensor: Stored) -> None:
        super().__init__()
        self.tensor = tensor

    def forward(self, ids: Tensor) -> Tensor:
        wanted, places = ids.cpu().unique(return_inverse=True)
        if not 0 <= wanted[0] <= wanted[-1] < self.tensor.shape[0]:
            raise IndexError(f"The table has {self.tensor.shape[0]} rows.")
        return _rows(self.tensor, wanted.tolist(), 1)[places].to(ids.device)


class _Product(nn.Module):
    """Unless it `keeps` its matrix, that is decoded a few rows at a time for each call."""

    def __init__(self, tensor: Stored, bias: Tensor | None, order: Tensor | None, keeps: bool) -> None:
        super().__init__()
        self.tensor, self.bias, self.order, self.keeps = tensor, bias, order, keeps
        self._kept: Tensor | None = None

    @cached_property
    def _spans(self) -> list[slice]:
        rows, step = self.tensor.shape[0], max(1, _WEIGHTS_AT_ONCE // self.tensor.shape[1])
        return [slice(start, min(start + step, rows)) for start in range(0, rows, step)]

    def _part(self, span: slice, device: torch.device) -> Tensor:
        return _rows(self.tensor, [span.start], span.stop - span.start).to(device)

    def forward(self, inputs: Tensor) -> Tensor:
        if self.keeps and self._kept is None:
            self._kept = inputs.new_empty(self.tensor.shape)
            for span in self._spans:
                self._kept[span] = self._part(span, inputs.device)
        if self._kept is not None:
            outputs = inputs @ self._kept.T
        else:
            outputs = inputs.new_empty(*inputs.shape[:-1], self.tensor.shape[0])
            for span in self._spans:
                outputs[..., span] = inputs @ self._part(span, inputs.device).T
        if self.bias is not None:
            outputs += self.bias
        return outputs if self.order is None else outputs.index_select(-1, self.order)


class Decoder:
    """Tables stay in the file, and so do the matrices that `memory` has no room for."""

    def __init__(self, file: GgufFile, device: torch.device, memory: int) -> None:
        self.file, self.device, self._room = file, device, memory
        self.taken: set[str] = set()
        self.resting_bytes = 0

    def _take(self, name: str, shape: Sequence[int]) -> Stored:
        tensor = self.file.tensor(name)
        if tensor.shape != tuple(shape):
            raise damaged(self.file.name, f"{name} has the shape {tensor.shape}, and its settings say {tuple(shape)}")
        self.taken.add(name)
        return tensor

    def whole(self, name: str, shape: Sequence[int]) -> Tensor:
        return _rows(self._take(name, shape), [0], math.prod(shape[:-1])).view(*shape).to(self.device)

    def _product(self, name: str, module: Any, config: Any) -> _Product:
        is_conv = isinstance(module, Conv1D)
        rows, columns = reversed(module.weight.shape) if is_conv else module.weight.shape
        is_tied = name == "output" and "output.weight" not in self.file.tensors
        tensor = self._take(TABLE if is_tied else f"{name}.weight", (rows, columns))
        # llama.cpp insists on GPT-2's biases, and takes those of the others if they are there.
        bias = self.whole(f"{name}.bias", (rows,)) if is_conv or f"{name}.bias" in self.file.tensors else None
        places = torch.arange(rows)
        moved = families.reorder_rows(config, f"{name}.weight", places)
        size = 4 * rows * columns
        keeps = size <= self._room
        self._room, self.resting_bytes = self._room - size * keeps, self.resting_bytes + size * (not keeps)
        return _Product(tensor, bias, None if moved is places else moved.argsort().to(self.device), keeps)

    def fill(self, model: Any) -> Any:
        """`model` is a skeleton."""
        gguf = optional("gguf", "Reading a GGUF")
        architecture = next(key for key, name in gguf.MODEL_ARCH_NAMES.items() if name == self.file.architecture)
        names = gguf.get_tensor_name_map(architecture, model.config.num_hidden_layers)
        for path, module in list(model.named_modules()):
            name = names.get_name(path)
            if isinstance(module, nn.Embedding):
                model.set_submodule(path, _Table(self._take(f"{name}.weight", module.weight.shape)))
            elif isinstance(module, nn.Linear | Conv1D):
                model.set_submodule(path, self._product(name, module, model.config))
            elif hasattr(module, "inv_freq"):
                model.set_submodule(path, type(module)(model.config).to(self.device))
            else:
                for part, empty in list(module.named_parameters(recurse=False)):
                    setattr(module, part, nn.Parameter(self.whole(f"{name}.{part}", empty.shape), requires_grad=False))
        return model.eval()


@torch.no_grad()
def read_with_package(path: Path, native: Source, ids: Tensor, device: torch.device) -> Reading:
    ids = ids.cpu().repeat(2) if len(ids) < 2 else ids.cpu()
    try:
        model = Decoder(GgufFile(path), device, 0).fill(native.skeleton())
        logits = model(input_ids=ids[None].to(device), use_cache=False).logits[0, :-1]
    except (ValueError, LookupError) as error:
        cause = first_line(error).removesuffix(". Copy or download it again")
        advice = "Check the disk, and give the same command again"
        raise TightgridError(f"The gguf package cannot read the GGUF that was written ({cause}). {advice}.") from error
    return Reading("the gguf package", ids, logits.float().cpu())
