"""Reading a GGUF back with the gguf package: its names and its decoder, in transformers' model."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from tightgrid.errors import TightgridError, first_line, optional
from tightgrid.formats.base import Reading
from tightgrid.formats.gguf import families
from tightgrid.model.source import Source

_WEIGHTS_AT_ONCE = 2**24


class _File:
    def __init__(self, path: Path, config: Any, device: torch.device) -> None:
        self.gguf, self.config, self.device = optional("gguf", "--format gguf"), config, device
        reader = self.gguf.GGUFReader(path)
        self.tensors = {tensor.name: tensor for tensor in reader.tensors}
        self.tensors.setdefault("output.weight", self.tensors["token_embd.weight"])
        architectures = {name: key for key, name in self.gguf.MODEL_ARCH_NAMES.items()}
        architecture = architectures[reader.fields["general.architecture"].contents()]
        self.names = self.gguf.get_tensor_name_map(architecture, config.num_hidden_layers)

    def rows(self, name: str, chosen: Tensor | None = None) -> Tensor:
        """float32. `chosen` counts rows in the source's order."""
        tensor = self.tensors[name]
        places = families.reorder_rows(self.config, name, torch.arange(len(tensor.data))).argsort()
        data = tensor.data[(places if chosen is None else places[chosen]).numpy()]
        return torch.from_numpy(np.array(self.gguf.dequantize(data, tensor.tensor_type))).to(self.device)


class _Table(nn.Module):
    def __init__(self, file: _File, name: str) -> None:
        super().__init__()
        self.file, self.name = file, name

    def forward(self, ids: Tensor) -> Tensor:
        return self.file.rows(f"{self.name}.weight", ids.flatten().cpu()).unflatten(0, ids.shape)


class _Product(nn.Module):
    def __init__(self, file: _File, name: str, has_bias: bool) -> None:
        super().__init__()
        self.file, self.weight_name = file, f"{name}.weight"
        self.bias = file.rows(f"{name}.bias") if has_bias else 0

    def forward(self, inputs: Tensor) -> Tensor:
        parts = torch.arange(len(self.file.tensors[self.weight_name].data)).split(_WEIGHTS_AT_ONCE // inputs.shape[-1])
        return torch.cat([inputs @ self.file.rows(self.weight_name, part).T for part in parts], -1) + self.bias


def _model_on(file: _File, native: Source) -> nn.Module:
    """Matrices stay in the file, and are decoded a few rows at a time."""
    model = native.skeleton()
    for path, module in list(model.named_modules()):
        name = file.names.get_name(path)
        if isinstance(module, nn.Embedding):
            model.set_submodule(path, _Table(file, name))
        elif isinstance(module, nn.Linear | Conv1D):
            model.set_submodule(path, _Product(file, name, module.bias is not None))
        elif hasattr(module, "inv_freq"):
            model.set_submodule(path, type(module)(model.config).to(file.device))
        else:
            for part, _ in list(module.named_parameters(recurse=False)):
                setattr(module, part, nn.Parameter(file.rows(f"{name}.{part}"), requires_grad=False))
    return model.eval()


@torch.no_grad()
def read_with_package(path: Path, native: Source, ids: Tensor, device: torch.device) -> Reading:
    ids = ids.cpu().repeat(2) if len(ids) < 2 else ids.cpu()
    try:
        model = _model_on(_File(path, native.config, device), native)
        logits = model(input_ids=ids[None].to(device), use_cache=False).logits[0, :-1]
    except (ValueError, LookupError, NotImplementedError) as error:
        cause = f"{type(error).__name__}: {first_line(error)}"
        advice = "Check the disk, and give the same command again"
        raise TightgridError(f"The gguf package cannot read the GGUF that was written ({cause}). {advice}.") from error
    return Reading("the gguf package", ids, logits.float().cpu())
