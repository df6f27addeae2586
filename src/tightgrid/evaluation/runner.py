"""A model ready to be scored in fp32, whole if it fits in memory and one block at a time if not."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from tightgrid.evaluation.served import in_mlx_lm, in_other_layers, is_mlx, round_fp8_inputs
from tightgrid.formats.gguf.reading.source import GgufSource
from tightgrid.formats.native import is_native
from tightgrid.model.experts import loop_over_experts
from tightgrid.model.residency import Residency
from tightgrid.model.source import Source


@contextmanager
def runnable(source: Source, device: torch.device, memory: int, served: bool = False) -> Iterator[Any]:
    """An FP8 folder stands for its floats as a source or a reference. Only when `served` does it round its inputs."""
    if isinstance(source, GgufSource):
        yield source.runnable(device, memory // 2)
        return
    if is_mlx(source):
        yield in_mlx_lm(source, device)
        return
    if "quantization_config" in source.raw_config and not is_native(source.raw_config):
        yield in_other_layers(source).to(device)  # which we cannot move about
        return
    model = source.load_deferred()
    source.restore_dtypes(model)
    loop_over_experts(model)
    if served:
        round_fp8_inputs(model, source)
    residency = Residency(model, device)
    with residency.runnable(whole=residency.float_bytes() < memory / 2):
        yield model
