"""Puts a GGUF's tensors into transformers' model, so that the file can run without llama.cpp."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
import transformers
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from tightgrid.errors import TightgridError, first_line
from tightgrid.formats.consumers.base import Reading
from tightgrid.formats.gguf import families
from tightgrid.formats.gguf.families.common import split_experts
from tightgrid.formats.gguf.layouts import TensorLayout, layout_of
from tightgrid.formats.gguf.reading.file import TABLE, GgufFile
from tightgrid.formats.gguf.reading.header import Stored, damaged
from tightgrid.formats.gguf.reading.rows import all_values, row_values
from tightgrid.formats.gguf.reading.types import decoder_of
from tightgrid.model.experts import stacked_experts, unstack
from tightgrid.model.source import Source
from tightgrid.model.source.architecture import attention_options

_WEIGHTS_AT_ONCE = 2**22


def _member(stack: Stored, index: int) -> Stored:
    size = stack.size // stack.shape[0]
    return stack._replace(start=stack.start + index * size, size=size, shape=stack.shape[1:])


class _Rows(NamedTuple):
    """Some of a layer's rows: a stored matrix times a scale."""

    tensor: Stored
    scale: float = 1.0
    transposed: bool = False  # The file holds them as its columns. Only one head's small matrix is stored so.


class _Table(nn.Module):
    """An embedding table that stays in the file. Each call decodes the rows that it needs."""

    def __init__(self, tensor: Stored, gain: float) -> None:
        super().__init__()
        self.tensor, self.gain = tensor, gain

    def forward(self, ids: Tensor) -> Tensor:
        wanted, places = ids.cpu().unique(return_inverse=True)
        if not 0 <= wanted[0] <= wanted[-1] < self.tensor.shape[0]:
            raise IndexError(f"The table has {self.tensor.shape[0]} rows.")
        return row_values(self.tensor, wanted.tolist())[places].to(ids.device) * self.gain


class _Linear(nn.Module):
    """A linear layer whose rows are those of `tensors`, one below another.

    `order` puts the outputs in the model's order, and `columns` puts the inputs in the file's. The layer `keeps` its
    decoded weights, or else decodes a few rows at a time on every call.
    """

    def __init__(
        self,
        tensors: list[_Rows],
        bias: Tensor | None,
        order: Tensor | None,
        columns: Tensor | None,
        keeps: bool,
    ) -> None:
        super().__init__()
        self.tensors, self.bias, self.order, self.columns, self.keeps = tensors, bias, order, columns, keeps
        self.rows = sum(tensor.shape[1 if transposed else 0] for tensor, _, transposed in tensors)
        self._kept: Tensor | None = None

    def _parts(self, device: torch.device) -> Iterator[tuple[slice, Tensor]]:
        done = 0
        for tensor, scale, transposed in self.tensors:
            rows = tensor.shape[0]
            step = rows if transposed else max(1, _WEIGHTS_AT_ONCE // tensor.shape[1])
            for start in range(0, rows, step):
                part = row_values(tensor, range(start, min(start + step, rows))).to(device)
                part = part.T if transposed else part
                yield slice(done, done + len(part)), part if scale == 1 else part * scale
                done += len(part)

    def forward(self, inputs: Tensor) -> Tensor:
        inputs = inputs if self.columns is None else inputs.index_select(-1, self.columns)
        if self.keeps and self._kept is None:
            self._kept = inputs.new_empty(self.rows, inputs.shape[-1])
            for span, part in self._parts(inputs.device):
                self._kept[span] = part
        if self._kept is not None:
            outputs = inputs @ self._kept.T
        else:
            outputs = inputs.new_empty(*inputs.shape[:-1], self.rows)
            for span, part in self._parts(inputs.device):
                outputs[..., span] = inputs @ part.T
        outputs = outputs if self.order is None else outputs.index_select(-1, self.order)
        return outputs if self.bias is None else outputs + self.bias


class Decoder:
    """Fills a model from a file. Tables stay in the file, and so do the matrices for which `memory` has no room."""

    def __init__(self, file: GgufFile, device: torch.device, memory: int) -> None:
        self.file, self.device, self._room = file, device, memory
        self.taken: set[str] = set()  # The file's tensors that have been given a place.
        self.bytes_not_kept = 0
        # llama.cpp takes an expert's gate and values in one tensor or in two.
        self._changes = [change for change in file.family.changes if change is not split_experts]
        if not any("gate_up_exps" in name for name in file.tensors):
            self._changes.append(split_experts)

    def _take(self, name: str, shape: Sequence[int]) -> Stored:
        """The tensor, if it has this shape. As in llama.cpp, leading dimensions of size 1 do not count."""
        tensor = self.file.tensor(name)
        stored, wanted = ([size for size in each[:-1] if size != 1] + [each[-1]] for each in (tensor.shape, shape))
        if stored != wanted:
            raise damaged(self.file.name, f"{name} has the shape {tensor.shape}, and its settings say {tuple(shape)}")
        self.taken.add(name)
        return tensor._replace(shape=tuple(shape))

    def whole(self, name: str, shape: Sequence[int]) -> Tensor:
        return all_values(self._take(name, shape)).view(*shape).to(self.device)

    def _layout(self, config: Any, name: str, rows: int) -> TensorLayout:
        # A layout lists its rows, which takes memory, and a damaged file may claim any number.
        if rows > self.file.most_rows:
            raise damaged(self.file.name, f"its settings give {name} {rows:,} rows, more than its tensors have")
        if (layout := layout_of(config, name, rows, self._changes)) is None:
            raise self.file.unsupported(f"llama.cpp has no tensor for transformers' {name}")
        return layout

    def _floats(self, layout: TensorLayout, shape: Sequence[int]) -> Tensor:
        values = self.whole(layout.name, shape)[layout.rows.argsort().to(self.device)]
        return values if layout.restored is None else layout.restored(values)

    def _expert_biases(self, layout: TensorLayout, count: int) -> Tensor:
        parts = [self.whole(name, (count, len(rows))) for name, rows in layout.parts.items()]
        return torch.cat(parts, 1)[:, layout.rows.argsort().to(self.device)]

    def _scales(self, weight: str, count: int) -> list[float]:
        """A matrix's scale, or each expert's. The converter keeps those of FP8 and NVFP4 in a tensor of their own."""
        name = weight.removesuffix(".weight") + ".scale"
        # A scale that the family names is a parameter of the model, which applies it itself.
        if name not in self.file.tensors or name.endswith(tuple(self.file.family.names.values())):
            return [1.0] * count
        return self.whole(name, (count,)).tolist()

    def _stored_rows(self, layout: TensorLayout, name: str, columns: int, count: int) -> list[list[_Rows]]:
        """What the tensor `name` holds of each of `count` layers."""
        rows = len(layout.parts[name])
        if not (heads := layout.heads):
            stack = self._take(name, (count, rows, columns))
            return [[_Rows(_member(stack, index), scale)] for index, scale in enumerate(self._scales(name, count))]
        transposed = name == layout.transposed
        stack = self._take(name, (heads, columns, rows // heads) if transposed else (heads, rows // heads, columns))
        return [[_Rows(_member(stack, head), transposed=transposed) for head in range(heads)]]

    def _linears(self, layout: TensorLayout, columns: int, bias: Tensor | None = None, count: int = 1) -> list[_Linear]:
        """A layer for each of `count` experts, or the one layer of a plain matrix."""
        stored = [self._stored_rows(layout, name, columns, count) for name in layout.parts]
        rows, linears = layout.rows, []
        order = None if torch.equal(rows, torch.arange(len(rows))) else rows.argsort().to(self.device)
        moved = (
            None if layout.columns is None or self.file.keeps_columns(layout.name) else layout.columns.to(self.device)
        )
        size = 4 * len(rows) * columns
        for index in range(count):
            if keeps := size <= self._room:
                self._room -= size
            else:
                self.bytes_not_kept += size
            parts = [rows for each in stored for rows in each[index]]
            linears.append(_Linear(parts, bias, order, moved, keeps))
        return linears

    def _linear(self, config: Any, path: str, module: Any) -> _Linear:
        is_conv = isinstance(module, Conv1D)
        rows, columns = reversed(module.weight.shape) if is_conv else module.weight.shape
        layout, bias = (self._layout(config, f"{path}.{part}", rows) for part in ("weight", "bias"))
        if layout.name == "output.weight" and layout.name not in self.file.tensors:
            layout = TensorLayout({TABLE: layout.rows})
        # llama.cpp insists on GPT-2's biases, and takes those of the others if they are there.
        is_biased = is_conv or bias.name.endswith("bias") and bias.name in self.file.tensors
        return self._linears(layout, columns, self._floats(bias, (rows,)) if is_biased else None)[0]

    def fill(self, model: Any) -> Any:
        """Replaces the layers and parameters of `model`, which has no weights yet."""
        config, stacks, saved = model.config, stacked_experts(model), model.state_dict()
        for path, module in list(model.named_modules()):
            if isinstance(module, nn.Embedding):
                table = self._take(self._layout(config, f"{path}.weight", 1).name, module.weight.shape)
                model.set_submodule(path, _Table(table, getattr(module, "scalar_embed_scale", 1.0)))
            elif isinstance(module, nn.Linear | Conv1D):
                model.set_submodule(path, self._linear(config, path, module))
            elif type(module).__name__.endswith("RotaryEmbedding"):
                model.set_submodule(path, type(module)(config).to(self.device))
            else:
                for part in [*module._parameters, *module._buffers]:
                    if (name := f"{path}.{part}") in stacks:
                        self._fill_stack(model, name, saved[name].shape, stacks[name])
                    elif name in saved:
                        values = self._parameter(config, name, saved[name].shape)
                        setattr(module, part, nn.Parameter(values, requires_grad=False))
        return model.eval()

    def _parameter(self, config: Any, name: str, shape: Sequence[int]) -> Tensor:
        if len(shape) == 2 and name.endswith("_bias"):
            return self._expert_biases(self._layout(config, name, shape[1]), shape[0])
        return self._floats(self._layout(config, name, shape[0]), shape)

    def _fill_stack(self, model: Any, name: str, shape: Sequence[int], transposed: bool) -> None:
        count, rows, columns = (shape[0], shape[2], shape[1]) if transposed else shape
        linears = self._linears(self._layout(model.config, name, rows), columns, count=count)
        unstack(model, name, transposed)
        stack = model.get_submodule(name)
        for index, linear in enumerate(linears):
            stack.add_module(str(index), linear)


def bare_model(config: Any) -> Any:
    with torch.device("meta"):
        return transformers.AutoModelForCausalLM.from_config(config, dtype=torch.float32, **attention_options(config))


@torch.no_grad()
def read_with_package(path: Path, native: Source, ids: Tensor, device: torch.device) -> Reading:
    """The logits of a file that we wrote, for the check. The settings are the source's, so only tensors are tested."""
    ids = ids.cpu().repeat(2) if len(ids) < 2 else ids.cpu()
    try:
        model = Decoder(file := GgufFile(path), device, 0).fill(bare_model(families.language(native.skeleton().config)))
        logits = model(input_ids=ids[None].to(device), use_cache=False).logits[0, :-1]
    except (ValueError, LookupError) as error:
        cause = first_line(error).removesuffix(". Copy or download it again")
        advice = "Check the disk, and give the same command again"
        raise TightgridError(f"The gguf package cannot read the GGUF that was written ({cause}). {advice}.") from error
    return Reading(decoder_of(tensor.type.name for tensor in file.tensors.values()), ids, logits.float().cpu())
