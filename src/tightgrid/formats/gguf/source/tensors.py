"""A float GGUF's tensors as transformers' weights. They stay in the file, and rows are put back in order on use."""

import math
import mmap
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from tightgrid.formats.gguf.reading.header import Stored
from tightgrid.formats.gguf.reading.rows import DTYPES
from tightgrid.formats.gguf.source.file import FloatFile
from tightgrid.model.experts import stacked_experts
from tightgrid.model.source.deferred import computed, deferred, stacked

_MOST_NARROWED = 2**22  # weights; a larger tensor is not a norm, a bias or a router, and is not read here


class MappedFiles:
    """Gives views of stored tensors. The mapping is read-only: Linux refuses a writable one larger than memory."""

    def __init__(self, paths: list[Path]) -> None:
        self._bytes: dict[Path, Tensor] = {}
        for path in paths:
            with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
                mapping = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
                self._bytes[path] = torch.frombuffer(mapping, dtype=torch.uint8)

    def view(self, tensor: Stored) -> Tensor:
        data = self._bytes[tensor.path][tensor.start : tensor.start + tensor.size]
        return data.view(DTYPES[tensor.type.name]).view(tensor.shape)


def _assembled(layer: Any, transposed: bool, *parts: Tensor) -> Tensor:
    pieces = [part.T if rows.transposed else part for part, rows in zip(parts, layer.tensors, strict=True)]
    pieces = [each if rows.scale == 1 else each * rows.scale for each, rows in zip(pieces, layer.tensors, strict=True)]
    weight = torch.cat(pieces)
    if layer.order is not None:
        weight = weight[layer.order]
    if layer.columns is not None:
        weight = weight[:, layer.columns.argsort()]
    return weight.T if transposed else weight


def _weight(layer: Any, files: MappedFiles, transposed: bool) -> Tensor:
    """The weight of one of the `Decoder`'s linear layers: a view, if the file holds it as the model does."""
    parts, first = [files.view(rows.tensor) for rows in layer.tensors], layer.tensors[0]
    is_moved = transposed or first.transposed or layer.order is not None or layer.columns is not None
    if len(parts) == 1 and first.scale == 1 and not is_moved:
        return parts[0]
    shape = layer.rows, parts[0].shape[0 if first.transposed else 1]
    assemble = partial(_assembled, layer, transposed)
    return deferred(assemble, *parts, shape=shape[::-1] if transposed else shape, dtype=parts[0].dtype)


def _narrowed(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """Converters widen small tensors to fp32. Those that were in `dtype` get it back, as the original has them.

    The tolerance is fp32's rounding of what the converter computed, such as a gain of 1 + w.
    """
    if tensor.dtype != torch.float32 or dtype == torch.float32 or math.prod(tensor.shape) > _MOST_NARROWED:
        return tensor
    values = computed(tensor)
    return values.to(dtype) if torch.allclose(values.to(dtype).float(), values, rtol=1e-6, atol=2e-7) else tensor


def weights_of(file: FloatFile, files: MappedFiles, filled: Any, skeleton: Any) -> dict[str, Tensor]:
    """The tensors of the model `skeleton`, from the same model as the `Decoder` has `filled` it."""
    found: dict[str, Tensor] = {name: each.detach() for name, each in filled.named_parameters()}
    for path, module in skeleton.named_modules():
        if isinstance(module, nn.Embedding):
            found[f"{path}.weight"] = files.view(filled.get_submodule(path).tensor)
        elif isinstance(module, nn.Linear | Conv1D):
            layer = filled.get_submodule(path)
            found[f"{path}.weight"] = _weight(layer, files, isinstance(module, Conv1D))
            if layer.bias is not None:
                found[f"{path}.bias"] = layer.bias
    found = {name: _narrowed(tensor, file.dtype) for name, tensor in found.items()}
    for name, transposed in stacked_experts(skeleton).items():
        found[name] = stacked([_weight(layer, files, transposed) for layer in filled.get_submodule(name).children()])
    if odd := found.keys() ^ skeleton.state_dict().keys():
        raise file.unsupported(f"it and transformers' {type(skeleton).__name__} do not both have {min(odd)}")
    return {name: tensor for name, tensor in found.items() if name not in skeleton.all_tied_weights_keys}
