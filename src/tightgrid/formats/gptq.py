"""The GPTQ format, version 1, which GPTQModel and vLLM read."""

import re
import shlex
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from tightgrid.formats.files import copy_companions, write_json, write_shards
from tightgrid.formats.limits import check_groups, check_plain_layers, refuse
from tightgrid.formats.native import Checkpoint
from tightgrid.formats.table import Format, Outline, Written
from tightgrid.grid import stored_bits
from tightgrid.kernels.packing import pack
from tightgrid.model.packed import Scheme
from tightgrid.model.source import Source

NAME = "gptq"


def _stored_width(scheme: Scheme) -> int:
    return scheme.bits if scheme.bits <= 4 else 8


def _stored_bits(outline: Outline) -> int:
    schemes = outline.contents.schemes.values()
    return sum(stored_bits(s.rows, s.columns, _stored_width(s), s.group_size) for s in schemes)


def _tensors(checkpoint: Checkpoint) -> Iterator[tuple[str, Tensor]]:
    yield from checkpoint.float_tensors()
    for layer, scheme in checkpoint.schemes.items():
        matrix, bits = checkpoint.matrix(layer), _stored_width(scheme)
        # Version 1 stores each zero point less one, which in our signed codes is -1.
        zeros = torch.full(matrix.scales.T.shape, -1, dtype=torch.int8)
        yield f"{layer}.qweight", pack(matrix.codes, bits).T
        yield f"{layer}.qzeros", pack(zeros, bits)
        yield f"{layer}.scales", matrix.scales.T
        yield f"{layer}.g_idx", matrix.column_groups().int()


def _description(checkpoint: Checkpoint) -> dict[str, Any]:
    widths = {name: _stored_width(scheme) for name, scheme in checkpoint.schemes.items()}
    usual = Counter(widths.values()).most_common(1)[0][0]
    dynamic: dict[str, Any] = {f"-:^{re.escape(name)}$": {} for name in checkpoint.contents.float_layers}
    dynamic |= {f"+:^{re.escape(name)}$": {"bits": bits} for name, bits in widths.items() if bits != usual}
    return {
        "quant_method": NAME,
        "checkpoint_format": NAME,
        "bits": usual,
        "group_size": checkpoint.contents.recipe["group_size"],
        "sym": True,
        "desc_act": any(scheme.ordered_groups for scheme in checkpoint.schemes.values()),
        "lm_head": False,
    } | ({"dynamic": dynamic} if dynamic else {})


class Gptq(Format):
    widths = (2, 3, 4, 8)

    def check(self, outline: Outline) -> None:
        check_plain_layers(NAME, outline, ordered_groups=True)
        mixed = outline.contents.recipe["bits"] % 1
        for name, scheme in outline.contents.schemes.items():
            multiple = 32 if mixed or scheme.bits == 3 else 32 // _stored_width(scheme)
            if scheme.rows % multiple or scheme.columns % multiple:
                what = f"{name} at this width: {scheme.rows} × {scheme.columns} are not multiples of {multiple}"
                raise refuse(NAME, what, "Leave it float with --ignore, or use --format compressed-tensors")
        check_groups(NAME, outline, lambda size: 16 <= size <= 1024 and size.bit_count() == 1)

    def expected_bytes(self, outline: Outline) -> int:
        return outline.float_bytes + _stored_bits(outline) // 7  # with zero points and group numbers

    def write(self, checkpoint: Checkpoint, source: Source, path: Path) -> Written:
        outline, description = Outline.of(checkpoint, source), _description(checkpoint)
        size = write_shards(path, _tensors(checkpoint), self.expected_bytes(outline))
        copy_companions(checkpoint.folder, path)
        write_json(path / "quantize_config.json", description)
        write_json(path / "config.json", checkpoint.float_config() | {"quantization_config": description})
        return Written(size, _stored_bits(outline))

    def commands(self, outline: Outline, path: str) -> dict[str, str]:
        served = all(
            s.bits >= 4 and not s.ordered_groups and not s.transposed for s in outline.contents.schemes.values()
        )
        vllm = {"vLLM": f"vllm serve {shlex.quote(path)}"} if served else {}
        return vllm | {"GPTQModel": f"GPTQModel.load({path!r})"}
