"""compressed-tensors' `pack-quantized`, which vLLM and transformers read."""

import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from tightgrid.formats.files import copy_companions, write_json, write_shards
from tightgrid.formats.limits import check_groups, check_plain_layers, refuse
from tightgrid.formats.native import Checkpoint
from tightgrid.formats.table import Format, Outline, Written
from tightgrid.model.source import Source

NAME = "compressed-tensors"
_PACKED = "pack-quantized"


def _tensors(checkpoint: Checkpoint) -> Iterator[tuple[str, Tensor]]:
    yield from checkpoint.float_tensors()
    for layer, scheme in checkpoint.schemes.items():
        yield f"{layer}.weight_packed", checkpoint.tensor(f"{layer}.codes")  # the same string of bits as ours
        yield f"{layer}.weight_scale", checkpoint.tensor(f"{layer}.scales")
        yield f"{layer}.weight_shape", torch.tensor([scheme.rows, scheme.columns])


def _description(checkpoint: Checkpoint, source: Source) -> dict[str, Any]:
    size, layers = checkpoint.contents.recipe["group_size"], dict[int, list[str]]()
    for name, scheme in checkpoint.schemes.items():
        layers.setdefault(scheme.bits, []).append(name)
    strategy = {"strategy": "channel", "group_size": None} if size < 0 else {"strategy": "group", "group_size": size}
    groups = {
        f"group_{index}": {
            "targets": names if len(layers) > 1 else ["Linear"],
            "format": _PACKED,
            "weights": {"num_bits": bits, "type": "int", "symmetric": True, **strategy},
        }
        for index, (bits, names) in enumerate(sorted(layers.items()))
    }
    linear = (name for name, module in source.skeleton().named_modules() if isinstance(module, torch.nn.Linear))
    return {
        "quant_method": NAME,
        "format": _PACKED,
        "quantization_status": "compressed",
        "ignore": [name for name in linear if name not in checkpoint.schemes],
        "config_groups": groups,
    }


class CompressedTensors(Format):
    def check(self, outline: Outline) -> None:
        if any(scheme.transposed for scheme in outline.contents.schemes.values()):
            raise refuse(NAME, "GPT-2's Conv1D layers", "Use --format gptq or gguf")
        check_plain_layers(NAME, outline)
        check_groups(NAME, outline, lambda size: True)

    def write(self, checkpoint: Checkpoint, source: Source, path: Path) -> Written:
        outline = Outline.of(checkpoint, source)
        size = write_shards(path, _tensors(checkpoint), self.expected_bytes(outline))
        copy_companions(checkpoint.folder, path)
        described = {"quantization_config": _description(checkpoint, source)}
        write_json(path / "config.json", checkpoint.float_config() | described)
        return Written(size, outline.stored_bits)

    def commands(self, outline: Outline, path: str) -> dict[str, str]:
        only_four = all(scheme.bits == 4 for scheme in outline.contents.schemes.values())
        return {
            "vLLM" if only_four else "vLLM, on a GPU": f"vllm serve {shlex.quote(path)}",
            "transformers": f"AutoModelForCausalLM.from_pretrained({path!r})  # with compressed-tensors>=0.18",
        }
