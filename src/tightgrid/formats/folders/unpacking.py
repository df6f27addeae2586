"""A gptq, compressed-tensors or MLX folder, read by our own decoders as the float model that it stands for."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from transformers.pytorch_utils import Conv1D

from tightgrid.errors import TightgridError, first_line
from tightgrid.formats.folders import compressed_types, gptq, mlx, mlx_families
from tightgrid.formats.folders.compressed_tensors import group_for
from tightgrid.formats.folders.declaring import experts_of
from tightgrid.formats.folders.mlx_names import MlxNames
from tightgrid.formats.folders.names import Names, by_block
from tightgrid.model.attention import KV_SCALES
from tightgrid.model.experts import stacked_experts
from tightgrid.model.source import Source
from tightgrid.model.source.deferred import deferred, stacked
from tightgrid.model.source.folder import read_tensors

Parts = dict[str, Tensor]  # a module's tensors, by the last part of their names
_GPTQ_PARTS = ("qweight", "qzeros", "scales", "g_idx")


class Unpacked(Source):
    """A packed folder as a source. Each matrix is decoded to fp32 when it is first needed."""

    def __init__(self, packed: Source, tensors: dict[str, Tensor]) -> None:
        vars(self).update(vars(packed))
        self.raw_config = {key: value for key, value in packed.raw_config.items() if key != "quantization_config"}
        self.dtype, self._tensors, self._own_dtype = torch.float32, tensors, packed.dtype

    def check_quantizable(self) -> None:
        """Loading calls this on every float model, and it must not refuse this one for being packed."""

    def raw_tensors(self) -> dict[str, Tensor]:
        return dict(self._tensors)

    def load_to_write(self, device: torch.device) -> Any:
        return self.load(dtype=torch.float32 if device.type == "cpu" else self._own_dtype).to(device)

    def _tensors_to_hand_over(self, deferred: bool) -> dict[str, Tensor]:
        return self.raw_tensors()


def is_mlx_folder(source: Source) -> bool:
    return isinstance(said := source.raw_config.get("quantization"), dict) and "bits" in said


def unpacked(source: Source) -> Source | None:
    """The folder as a float source. None if it is packed in a way that our decoders do not know."""
    described = source.raw_config.get("quantization_config") or {}
    method = "mlx" if is_mlx_folder(source) else described.get("quant_method")
    if method not in _READERS:
        return None
    stored = read_tensors(source.files)
    try:
        return Unpacked(source, _READERS[method](source, described, stored))
    except NotImplementedError:
        return None
    except (LookupError, TypeError, ValueError, ZeroDivisionError) as error:
        raise _damaged(source, error) from error


def _damaged(source: Source, error: Exception) -> TightgridError:
    return TightgridError(f"{source.name} is damaged: its packed tensors do not fit together ({first_line(error)}).")


def _lazily(source: Source, decode: Callable[[Parts], Tensor], parts: Parts, rows: int, columns: int) -> Tensor:
    def matrix(*tensors: Tensor) -> Tensor:
        try:
            return decode(dict(zip(parts, tensors, strict=True))).reshape(rows, columns)
        except (LookupError, RuntimeError, ValueError) as error:
            raise _damaged(source, error) from error

    return deferred(matrix, *parts.values(), shape=(rows, columns), dtype=torch.float32)


def _transposed(matrix: Tensor) -> Tensor:
    return deferred(torch.t, matrix, shape=matrix.shape[::-1], dtype=matrix.dtype)


class LoadedModules:
    """Where the loaded model has the modules of a folder's files."""

    def __init__(self, source: Source) -> None:
        self.names = Names(source, as_saved=True)
        self.stacks = stacked_experts(self.names.skeleton)
        self._by_block = {(_block(stack), stack.rpartition(".")[2]): stack for stack in self.stacks}

    def expert(self, module: str) -> tuple[str, int] | None:
        """The stack that an expert's matrix belongs to, and the expert's number."""
        if not experts_of(module):
            return None
        index, leaf = module.split(".")[-2:]
        kinds = ("down_proj",) if leaf in ("down_proj", "w2") else ("gate_up_proj", leaf)
        stack = next(filter(None, (self._by_block.get((_block(module), kind)) for kind in kinds)), None)
        return (stack, int(index)) if stack else None

    def layer(self, module: str) -> str | None:
        name = self.names.loaded_name(f"{module}.weight")
        return name.removesuffix(".weight") if name and name.endswith(".weight") else None

    def loadable(self, matrices: dict[str, Tensor]) -> dict[str, Tensor]:
        """Name and shape the matrices [out, in] for transformers. Experts are stacked here, since it may not."""
        found, experts = {}, dict[str, dict[int, list[Tensor]]]()
        for module, matrix in sorted(matrices.items()):  # gate_proj comes before up_proj, and w1 before w3
            if place := self.expert(module):
                experts.setdefault(place[0], {}).setdefault(place[1], []).append(matrix)
            else:
                layer = self.layer(module)
                is_conv = layer is not None and isinstance(self.names.skeleton.get_submodule(layer), Conv1D)
                found[f"{module}.weight"] = _transposed(matrix) if is_conv else matrix
        for stack, parts in experts.items():
            shape = self.names.loaded[stack].shape
            join = partial(_joined, self.stacks[stack])
            found[stack] = stacked(
                [deferred(join, *parts[i], shape=shape[1:], dtype=torch.float32) for i in range(shape[0])]
            )
        return found


def _block(name: str) -> tuple[str, ...]:
    return tuple(re.findall(r"\.(\d+)\.", name)[:1])


def _joined(transposed: bool, *matrices: Tensor) -> Tensor:
    return torch.cat(matrices).T if transposed else torch.cat(matrices)


def _from_gptq(source: Source, described: dict[str, Any], stored: dict[str, Tensor]) -> dict[str, Tensor]:
    version, matrices = described.get("checkpoint_format") or described.get("format") or "gptq", {}
    if version not in ("gptq", "gptq_v2") or described.get("rotation") or described.get("adapter"):
        raise NotImplementedError
    for module in [name.removesuffix(".qweight") for name in stored if name.endswith(".qweight")]:
        if stored[f"{module}.qweight"].dtype != torch.int32 or f"{module}.g_idx" not in stored:
            raise NotImplementedError
        parts = {part: stored.pop(f"{module}.{part}") for part in _GPTQ_PARTS}
        (words, rows), columns = parts["qweight"].shape, len(parts["g_idx"])
        if (bits := 32 * words // columns) not in gptq.Gptq.widths:
            raise NotImplementedError
        decode = partial(gptq.decoded, bits=bits, checkpoint_format=version)
        matrices[module] = _lazily(source, decode, parts, rows, columns)
    return stored | LoadedModules(source).loadable(matrices)


def _from_compressed_tensors(source: Source, described: dict[str, Any], stored: dict[str, Tensor]) -> dict[str, Tensor]:
    if not compressed_types.is_known(described):
        raise NotImplementedError
    modules, matrices = LoadedModules(source), {}
    for module in [name.removesuffix(".weight_scale") for name in stored if name.endswith(".weight_scale")]:
        names = (f"{module}.{part}" for part in (*compressed_types.PARTS, "weight_g_idx"))
        parts = {name.rpartition(".")[2]: stored.pop(name) for name in names if name in stored}
        group = group_for(described, module, modules.layer(module))
        if group is None or not (shape := compressed_types.shape_of(group, parts)):
            raise NotImplementedError
        matrices[module] = _lazily(source, partial(compressed_types.decode, group), parts, *shape)
    floats = {name: tensor for name, tensor in stored.items() if name.rpartition(".")[2] not in KV_SCALES}
    return floats | modules.loadable(matrices)


def _from_mlx(source: Source, described: dict[str, Any], stored: dict[str, Tensor]) -> dict[str, Tensor]:
    if source.config.model_type not in mlx_families.FAMILIES:  # mlx-lm may have changed its tensors in any way
        raise NotImplementedError
    names, said = MlxNames(source), source.raw_config["quantization"]

    def piece(home: str, index: int | None) -> Tensor:
        module = home.removesuffix(".weight")
        keys = {"weight": home} | {part: f"{module}.{part}" for part in ("scales", "biases")}
        parts = {
            part: stored[key] if index is None else stored[key][index] for part, key in keys.items() if key in stored
        }
        if "weight" not in parts or ("scales" in parts) != ("biases" in parts):  # another layout, or another mode
            raise NotImplementedError
        if "scales" not in parts:
            return parts["weight"]
        size = (own if isinstance(own := said.get(module), dict) else said)["group_size"]
        (rows, words), columns = parts["weight"].shape, parts["scales"].shape[1] * size
        return _lazily(source, partial(mlx.decoded, bits=32 * words // columns, group_size=size), parts, rows, columns)

    def restored(name: str, homes: list[str], shape: torch.Size, index: int | None = None) -> Tensor:
        pieces = [piece(home, index) for home in homes]
        if sum(map(Tensor.numel, pieces)) != shape.numel():
            raise NotImplementedError
        return deferred(
            lambda *own: names.restored(name, *own).reshape(shape), *pieces, shape=shape, dtype=torch.float32
        )

    found = {}
    for block in by_block(names.loaded.keys() - names.skeleton.all_tied_weights_keys.keys()):
        for name, like, homes in names.homes({name: names.loaded[name] for name in block}):
            if name in names.stacks:
                found[name] = stacked([restored(name, homes, like.shape[1:], index) for index in range(len(like))])
            else:
                found[name] = restored(name, homes, like.shape)
    return found


# Each raises NotImplementedError for a layout that it does not know.
_READERS = {"gptq": _from_gptq, "compressed-tensors": _from_compressed_tensors, "mlx": _from_mlx}
