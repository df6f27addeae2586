"""An ordinary float checkpoint with the quantized values, and with any rotation multiplied back in."""

from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor

from tightgrid.formats.base import Format, Target
from tightgrid.formats.files import write_json
from tightgrid.formats.folders import tokens
from tightgrid.formats.folders.folder import FolderWriter
from tightgrid.formats.folders.names import Names, by_block
from tightgrid.formats.limits import refuse
from tightgrid.formats.native import Checkpoint
from tightgrid.formats.outline import Outline
from tightgrid.formats.reader import Reader
from tightgrid.formats.safetensors_files import write_shards
from tightgrid.formats.writer import Remarks, Stored, Written, dtype_name
from tightgrid.model.float_model import FloatModel
from tightgrid.model.packed import Scheme
from tightgrid.model.source import Source
from tightgrid.progress import track


class Dense(Format):
    name = "dense"
    stores_codes = False
    holds_gguf_types = holds_rotations = True

    def check(self, outline: Outline) -> None:
        if any(scheme.activations for scheme in outline.contents.schemes.values()):
            raise refuse(self.name, "--activations", "Use --format native or compressed-tensors")

    def target(self, source: Source, weights: FloatModel | Checkpoint) -> Target:
        return Target(self, writer := DenseWriter(self), Reader(writer))


class DenseWriter(FolderWriter):
    def packed(self, source: Source, scheme: Scheme) -> Stored:
        return Stored(dtype_name(source.dtype), scheme.rows * scheme.columns * source.dtype.itemsize)

    def write(self, checkpoint: Checkpoint, source: Source, path: Path) -> Written:
        outline = Outline.of(checkpoint, source)
        size = write_shards(path, _tensors(checkpoint, source), self.tensor_bytes(outline))
        tokens.copy_for_readers(source, path)
        write_json(path / "config.json", checkpoint.float_config())
        return Written(size, 8 * source.dtype.itemsize * outline.weights)

    def remarks(self, outline: Outline) -> Remarks:
        return Remarks(tokens.notes(outline.source), [])


def _tensors(checkpoint: Checkpoint, source: Source) -> Iterator[tuple[str, Tensor]]:
    names, stacks, floats = Names(source), checkpoint.contents.expert_stacks, dict(checkpoint.float_tensors())
    read = checkpoint.releasing()

    def weight(layer: str, transposed: bool) -> Tensor:
        if (scheme := checkpoint.schemes.get(layer)) is None:  # one expert that was left float
            dense = floats.pop(f"{layer}.weight")
        else:
            dense = torch.empty(scheme.rows, scheme.columns, dtype=source.dtype)
            for rows in scheme.pieces():
                dense[rows] = checkpoint.matrix(layer, rows).dequantize(source.dtype)
                read(dense[rows].numel())  # a weight's code takes at most a byte
        return dense.T if transposed else dense

    for block in track(by_block(names.loaded), "Writing dense weights"):
        state = {}
        for name in block:
            if name in stacks:
                experts = range(len(names.loaded[name]))
                state[name] = torch.stack([weight(f"{name}.{index}", stacks[name]) for index in experts])
            elif name.endswith(".weight") and (layer := name.removesuffix(".weight")) in checkpoint.schemes:
                state[name] = weight(layer, checkpoint.schemes[layer].transposed)
            elif name in floats:
                state[name] = floats.pop(name)
        yield from names.stored(state).items()
    yield from ((name, tensor) for name, tensor in floats.items() if not names.loaded_name(name))
