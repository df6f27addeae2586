"""Writing the file, one tensor in memory at a time."""

import math
import os
import re
import shlex
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tightgrid.errors import optional
from tightgrid.formats.base import Format, Outline, Reading, Remarks, Written
from tightgrid.formats.gguf import families
from tightgrid.formats.gguf.blocks import Q8_0, BlockType, block_type
from tightgrid.formats.gguf.decoding import read_with_package
from tightgrid.formats.gguf.programs import read_with_llama_cpp
from tightgrid.formats.gguf.tokenizer import convert_tokenizer
from tightgrid.formats.limits import check_groups, check_plain_layers, refuse
from tightgrid.formats.native import Checkpoint
from tightgrid.grids import grid_named
from tightgrid.grids.matrix import QuantizedMatrix
from tightgrid.grids.scales import FP16
from tightgrid.model.source import Source
from tightgrid.progress import log, track

NAME = "gguf"
_FLOATS = {torch.float32: "F32", torch.float16: "F16", torch.bfloat16: "BF16"}
_FILE_TYPES = {"Q3_K": "Q3_K_S"}
_KEY_TYPES = {bool: "bool", int: "uint32", float: "float32", str: "string", list: "array"}


@dataclass(frozen=True)
class _Entry:
    name: str
    kind: str
    shape: tuple[int, ...]  # in bytes along the last dimension
    data: Callable[[], Tensor]


def _block_types(outline: Outline) -> dict[str, BlockType]:
    narrow = outline.contents.recipe["grid"] == "narrow"
    return {layer: block_type(scheme, narrow) for layer, scheme in outline.contents.schemes.items()}


def _stored_bits(outline: Outline) -> int:
    schemes = outline.contents.schemes
    return sum(
        8 * t.size * schemes[name].rows * schemes[name].columns // t.length for name, t in _block_types(outline).items()
    )


def _eight_bit_table(table: Tensor) -> Tensor:
    def rounded(rows: Tensor) -> QuantizedMatrix:
        blocks = rows.float().unflatten(1, (-1, Q8_0.length))
        scales = FP16.nearest(blocks.abs().amax(2) / 127)
        codes = (blocks / scales[:, :, None]).round_().clamp_(-127, 127).flatten(1).to(torch.int8)
        return QuantizedMatrix(codes, scales.half(), grid_named("narrow", 8, Q8_0.length))

    return torch.cat([Q8_0.encode(rounded(rows)) for rows in table.split(4096)])


def _model_name(location: str) -> str:
    """The last part of a hub name or a path. In the hub's cache that is a commit, and the name is further up."""
    path = Path(os.path.abspath(os.path.expanduser(location)))
    name = path.parent.parent.name.rpartition("--")[2] if path.parent.name == "snapshots" else path.name
    # On finding these in the name llama.cpp changes how it reads special tokens, or fails.
    return re.sub(r"(?i)(phi)-?(?=3)|(modern)-(?=bert)", r"\1\2_", name).encode(errors="replace").decode() or "model"


def _write_file(path: Path, architecture: str, keys: dict[str, Any], entries: list[_Entry]) -> None:
    gguf = optional("gguf", "--format gguf")
    writer = gguf.GGUFWriter(path, architecture)
    for key, value in keys.items():
        getattr(writer, f"add_{_KEY_TYPES[type(value)]}")(key, value)
    for entry in entries:
        kind = gguf.GGMLQuantizationType[entry.kind]
        writer.add_tensor_info(entry.name, entry.shape, np.dtype(np.uint8), math.prod(entry.shape), kind)
    with closing(writer):
        writer.write_header_to_file()
        writer.write_kv_data_to_file()
        writer.write_ti_data_to_file()
    # The writer's own way goes through numpy, whose error on a full disk does not say so.
    with path.open("ab") as file:
        writer.write_padding(file, file.tell())
        for entry in track(entries, "Writing GGUF"):
            writer.write_padding(file, file.write(entry.data().contiguous().numpy().data))
        file.flush()
        os.fsync(file.fileno())


class Gguf(Format):
    is_file = True
    has_eight_bit_tables = True
    widths = (4, 5, 8)
    model_name: str | None = None  # a hub name or a path; by default that of the source that was checked first

    def check_source(self, source: Source) -> None:
        optional("gguf", "--format gguf")
        families.settings(source.config)
        convert_tokenizer(source)
        self.model_name = self.model_name or source.name  # later sources are copies in the work folder

    def check(self, outline: Outline) -> None:
        check_plain_layers(NAME, outline)
        for name, scheme in outline.contents.schemes.items():
            if scheme.columns % 32:
                what = f"{name}, whose width of {scheme.columns} is no multiple of 32"
                raise refuse(NAME, what, "Leave it float with --ignore, or use --format compressed-tensors")
        check_groups(NAME, outline, lambda size: size % 32 == 0)
        if self.embedding_bits and outline.source.config.hidden_size % 32:
            raise refuse(NAME, "an 8-bit table whose width is no multiple of 32", "Leave out --embedding-bits")
        if (stored := _stored_bits(outline)) > outline.stored_bits and outline.contents.recipe["bits"] % 1:
            what = f"this budget: its blocks take {stored / outline.weights:.2f} bits a weight"
            raise refuse(NAME, what, "Quantize with --group-size 32 and --bits above 4.5, or with whole --bits")
        if stored > 1.02 * outline.stored_bits:
            log.warning(
                "GGUF stores this recipe in %.2f bits a weight, not %.2f. Its blocks fit 4, 5 or 8 bits in groups of "
                "32, and the other widths in groups of 256.",
                stored / outline.weights,
                outline.stored_bits / outline.weights,
            )

    def expected_bytes(self, outline: Outline) -> int:
        config, table = outline.source.config, 0.0
        if self.embedding_bits:  # what the tables shrink by
            weights = config.vocab_size * config.hidden_size * (1 if config.tie_word_embeddings else 2)
            table = weights * (outline.source.dtype.itemsize - Q8_0.size / Q8_0.length)
        return outline.float_bytes - int(table) + _stored_bits(outline) // 8

    def _entries(self, checkpoint: Checkpoint, outline: Outline) -> Iterator[_Entry]:
        config = outline.source.config

        def encoded(layer: str, name: str, kind: BlockType) -> Tensor:
            matrix, reorder = checkpoint.matrix(layer), partial(families.reorder_rows, config, name)
            return kind.encode(replace(matrix, codes=reorder(matrix.codes), scales=reorder(matrix.scales)))

        def plain(name: str, tensor: Tensor, dtype: torch.dtype) -> Tensor:
            return families.reorder_rows(config, name, tensor).to(dtype).contiguous().view(torch.uint8)

        for source_name, tensor in (*checkpoint.float_tensors(), *families.rope(config).tensors.items()):
            name = source_name if source_name.startswith("rope_") else families.tensor_name(source_name)
            if name is None:
                log.warning("GGUF has no place for %s, which is left out.", source_name)
            elif self.embedding_bits and name in ("token_embd.weight", "output.weight"):
                shape: tuple[int, ...] = (len(tensor), tensor.shape[1] // Q8_0.length * Q8_0.size)
                yield _Entry(name, Q8_0.name, shape, partial(_eight_bit_table, tensor))
            else:
                tensor = (
                    tensor.T if config.model_type == "gpt2" and name.startswith("blk") and tensor.ndim == 2 else tensor
                )
                keeps = tensor.ndim == 2 and tensor.dtype in _FLOATS and not name.startswith("position")
                dtype = tensor.dtype if keeps else torch.float32
                shape = (*tensor.shape[:-1], tensor.shape[-1] * dtype.itemsize)
                yield _Entry(name, _FLOATS[dtype], shape, partial(plain, name, tensor, dtype))
        for layer, kind in _block_types(outline).items():
            name, scheme = str(families.tensor_name(f"{layer}.weight")), checkpoint.schemes[layer]
            shape = (scheme.rows, scheme.columns // kind.length * kind.size)
            yield _Entry(name, kind.name, shape, partial(encoded, layer, name, kind))

    def write(self, checkpoint: Checkpoint, source: Source, path: Path) -> Written:
        gguf, outline = optional("gguf", "--format gguf"), Outline.of(checkpoint, source)
        architecture = families.ARCHITECTURES[source.config.model_type]
        usual = Counter(kind.name for kind in _block_types(outline).values()).most_common(1)[0][0]
        keys: dict[str, Any] = {
            "general.name": _model_name(self.model_name or source.name),
            "general.quantization_version": 2,
            "general.file_type": int(gguf.LlamaFileType[f"MOSTLY_{_FILE_TYPES.get(usual, usual)}"]),
            **{f"{architecture}.{key}": value for key, value in families.settings(source.config).items()},
            **convert_tokenizer(source).keys,
        }
        entries = list(self._entries(checkpoint, outline))
        _write_file(path, architecture, keys, entries)
        return Written(sum(math.prod(entry.shape) for entry in entries), _stored_bits(outline))

    def read_back(self, path: Path, native: Source, ids: Tensor, device: torch.device) -> Reading:
        return read_with_llama_cpp(path, native, ids) or read_with_package(path, native, ids, device)

    def remarks(self, outline: Outline) -> Remarks:
        config, (notes, warnings) = outline.source.config, convert_tokenizer(outline.source).remarks
        if window := families.window(config):
            notes.append(
                f"The source attends to a sliding window of {window} tokens, and llama.cpp to all. They agree up to "
                f"that length; -c {window} keeps llama.cpp within it."
            )
        return Remarks(notes, warnings + families.rope(config).warnings)

    def commands(self, outline: Outline, path: str) -> dict[str, str]:
        return {"llama.cpp": shlex.join(["llama-server", "-m", path, *families.rope(outline.source.config).arguments])}
