"""The fp16 GGUF that llama.cpp's quantizer starts from, and that every file is scored against."""

from contextlib import closing
from pathlib import Path

import gguf
import numpy as np
import torch

from tightgrid.formats.gguf import families
from tightgrid.formats.gguf.tokenizer import convert_tokenizer
from tightgrid.model.pages import release_pages
from tightgrid.model.source import Source

KEY_TYPES = {bool: "bool", int: "uint32", float: "float32", str: "string", list: "array"}


def _tensors(source: Source) -> dict[str, torch.Tensor]:
    """Views of the source's files, [rows, columns], under GGUF's names. A tied table is there once."""
    tensors = {families.tensor_name(name): tensor.detach() for name, tensor in source.load().named_parameters()}
    if source.config.model_type == "gpt2":
        tensors = {name: tensor.t() if name.startswith("blk") else tensor for name, tensor in tensors.items()}
    return tensors | families.rope(source.config).tensors


def write_float(model: str, path: Path) -> None:
    """With the metadata of our own files, and one tensor in memory at a time."""
    source = Source(model)
    architecture, tensors = families.ARCHITECTURES[source.config.model_type], _tensors(source)
    keys = {
        "general.name": Path(model).name,
        "general.file_type": int(gguf.LlamaFileType.MOSTLY_F16),
        **{f"{architecture}.{key}": value for key, value in families.settings(source.config).items()},
        **convert_tokenizer(source).keys,
    }
    halved = {name for name, tensor in tensors.items() if tensor.ndim == 2 and not name.startswith("position")}
    with closing(gguf.GGUFWriter(path, architecture)) as writer:
        for key, value in keys.items():
            getattr(writer, f"add_{KEY_TYPES[type(value)]}")(key, value)
        for name, tensor in tensors.items():
            dtype = np.dtype(np.float16 if name in halved else np.float32)
            writer.add_tensor_info(name, tuple(tensor.shape), dtype, tensor.numel() * dtype.itemsize)
        writer.write_header_to_file()
        writer.write_kv_data_to_file()
        writer.write_ti_data_to_file()
        for name, tensor in tensors.items():
            values = families.reorder_rows(source.config, name, tensor.half() if name in halved else tensor.float())
            writer.write_tensor_data(values.contiguous().numpy())
            release_pages([tensor])
