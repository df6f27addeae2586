"""A model ready to be scored in fp32, whole if it fits in memory and one block at a time if not."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from tightgrid.errors import TightgridError
from tightgrid.formats.folders.compressed_tensors import MISREAD_EXPERTS
from tightgrid.formats.folders.readers import compressed_model
from tightgrid.formats.gguf.reading.source import GgufSource
from tightgrid.formats.native import is_native
from tightgrid.model.experts import loop_over_experts, stacked_experts
from tightgrid.model.residency import Residency
from tightgrid.model.source import Source


def _in_other_layers(source: Source) -> Any:
    if "nvfp4" not in (described := str(source.raw_config["quantization_config"])) and "mxfp4-" not in described:
        return source.load(dtype=torch.float32)
    skeleton = source.skeleton()
    if stacked_experts(skeleton) and any(
        re.search(r"\.experts\..*global_scale", name) for name in source.raw_tensors()
    ):
        cause = MISREAD_EXPERTS["NVFP4"]
        raise TightgridError(f"transformers cannot score {source.name}: {cause}. Score its native checkpoint.")
    return compressed_model(source.files[0].parent, skeleton, source.trust_remote_code)


@contextmanager
def runnable(source: Source, device: torch.device, memory: int) -> Iterator[Any]:
    if isinstance(source, GgufSource):
        yield source.runnable(device, memory // 2)
        return
    if "quantization_config" in source.raw_config and not is_native(source.raw_config):
        yield _in_other_layers(source).to(device)  # which we cannot move about
        return
    model = source.load_deferred()
    source.restore_dtypes(model)
    loop_over_experts(model)
    residency = Residency(model, device)
    with residency.runnable(whole=residency.float_bytes() < memory / 2):
        yield model
