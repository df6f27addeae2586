"""A model ready to be scored in fp32, whole if it fits in memory and one block at a time if not."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from tightgrid.formats.gguf.reading.source import GgufSource
from tightgrid.formats.native import is_native
from tightgrid.model.experts import loop_over_experts
from tightgrid.model.residency import Residency
from tightgrid.model.source import Source


@contextmanager
def runnable(source: Source, device: torch.device, memory: int) -> Iterator[Any]:
    if isinstance(source, GgufSource):
        yield source.runnable(device, memory // 2)
        return
    if "quantization_config" in source.raw_config and not is_native(source.raw_config):
        yield source.load(dtype=torch.float32).to(device)  # another library's layers, which we cannot move about
        return
    model = source.load_deferred()
    source.restore_dtypes(model)
    loop_over_experts(model)
    residency = Residency(model, device)
    with residency.runnable(whole=residency.float_bytes() < memory / 2):
        yield model
