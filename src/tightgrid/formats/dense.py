"""An ordinary float checkpoint with the quantized values, rotations multiplied back in."""

from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor
from transformers.core_model_loading import revert_weight_conversion

from tightgrid.formats.files import copy_companions, write_json, write_shards
from tightgrid.formats.native import Checkpoint
from tightgrid.formats.table import Format, Outline, Written
from tightgrid.model.source import Source
from tightgrid.progress import track


def _tensors(checkpoint: Checkpoint, source: Source) -> Iterator[tuple[str, Tensor]]:
    """Under the names that transformers itself would save them by, which other tools know too."""
    skeleton, stacks = source.skeleton(), checkpoint.contents.expert_stacks

    def weight(layer: str, transposed: bool) -> Tensor:
        dense = checkpoint.matrix(layer).dequantize(source.dtype)
        return dense.T if transposed else dense

    known = set(skeleton.state_dict())
    floats = dict(checkpoint.float_tensors())
    yield from ((name, tensor) for name, tensor in floats.items() if name not in known)
    # Saving may fuse or split the tensors of one block, so those are converted together.
    blocks: dict[str, list[str]] = {}
    for name in sorted(known):
        parts = name.split(".")
        depth = next((index + 1 for index, part in enumerate(parts) if part.isdigit()), 0)
        blocks.setdefault(".".join(parts[:depth]), []).append(name)
    for names in track(blocks.values(), "Writing dense weights"):
        state = {}
        for name in names:
            if name in stacks:
                experts = range(len(skeleton.get_parameter(name)))
                state[name] = torch.stack([weight(f"{name}.{index}", stacks[name]) for index in experts])
            elif name.endswith(".weight") and (layer := name.removesuffix(".weight")) in checkpoint.schemes:
                state[name] = weight(layer, checkpoint.schemes[layer].transposed)
            elif name in floats:
                state[name] = floats[name]
        yield from revert_weight_conversion(skeleton, state).items()


class Dense(Format):
    def write(self, checkpoint: Checkpoint, source: Source, path: Path) -> Written:
        weights = sum(scheme.rows * scheme.columns for scheme in checkpoint.schemes.values())
        size = write_shards(path, _tensors(checkpoint, source), self.expected_bytes(Outline.of(checkpoint, source)))
        copy_companions(checkpoint.folder, path)
        write_json(path / "config.json", checkpoint.float_config())
        return Written(size, 8 * source.dtype.itemsize * weights)

    def expected_bytes(self, outline: Outline) -> int:
        return outline.float_bytes + outline.weights * outline.source.dtype.itemsize

    def commands(self, outline: Outline, path: str) -> dict[str, str]:
        return {"transformers": f"AutoModelForCausalLM.from_pretrained({path!r})"}
