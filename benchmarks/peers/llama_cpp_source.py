"""The fp16 GGUF that llama.cpp's quantizer starts from, and that every file is scored against."""

from contextlib import closing
from pathlib import Path

import gguf
import numpy as np
import torch

from tightgrid.formats.gguf import families
from tightgrid.formats.gguf.keys import architecture_keys
from tightgrid.formats.gguf.layouts import layout_of
from tightgrid.formats.gguf.rope import convert_rope
from tightgrid.formats.gguf.tokenizer import convert_tokenizer
from tightgrid.model.pages import release_pages
from tightgrid.model.source import Source

KEY_TYPES = {bool: "bool", int: "uint32", float: "float32", str: "string", list: "array"}


def _tensors(source: Source) -> dict[str, tuple[torch.Tensor, torch.Tensor]]:
    """Views of the source's files, [rows, columns], under GGUF's names, each with its rows in the file's order.

    A tied table is there once.
    """
    tensors = {}
    for name, tensor in source.load().named_parameters():
        is_transposed = families.family_of(source.config).transposed and ".h." in name
        view = tensor.detach().t() if is_transposed else tensor.detach()
        layout = layout_of(source.config, name, len(view))
        tensors[layout.name] = view, layout.rows
    return tensors | {
        name: (each, torch.arange(len(each))) for name, each in convert_rope(source.config).tensors.items()
    }


def write_float(model: str, path: Path) -> None:
    """With the metadata of our own files, and one tensor in memory at a time."""
    source = Source(model)
    architecture, tensors = families.ARCHITECTURES[source.config.model_type], _tensors(source)
    keys = {
        "general.name": Path(model).name,
        "general.file_type": int(gguf.LlamaFileType.MOSTLY_F16),
        **{f"{architecture}.{key}": value for key, value in architecture_keys(source.config).items()},
        **convert_tokenizer(source).keys,
    }
    halved = {name for name, (tensor, _) in tensors.items() if tensor.ndim == 2 and not name.startswith("position")}
    with closing(gguf.GGUFWriter(path, architecture)) as writer:
        for key, value in keys.items():
            getattr(writer, f"add_{KEY_TYPES[type(value)]}")(key, value)
        for name, (tensor, _) in tensors.items():
            dtype = np.dtype(np.float16 if name in halved else np.float32)
            writer.add_tensor_info(name, tuple(tensor.shape), dtype, tensor.numel() * dtype.itemsize)
        writer.write_header_to_file()
        writer.write_kv_data_to_file()
        writer.write_ti_data_to_file()
        for name, (tensor, rows) in tensors.items():
            values = (tensor.half() if name in halved else tensor.float())[rows]
            writer.write_tensor_data(values.contiguous().numpy())
            release_pages([tensor])
