"""Any folder or GGUF as a model: to be scored in fp32, one block at a time if it must be, or to write text."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from tightgrid.errors import TightgridError
from tightgrid.evaluation.served import decoded, in_mlx_lm, needs_mlx_lm, round_inputs, unpacked_by_transformers
from tightgrid.formats.folders.unpacking import is_mlx_folder
from tightgrid.formats.gguf.reading.source import GgufSource
from tightgrid.formats.native import is_native
from tightgrid.model.experts import loop_over_experts
from tightgrid.model.residency import Limits, Residency
from tightgrid.model.source import Source

STREAMING = Limits(unit=2**26)  # the rest of a larger block or head is read one product at a time


def _loadable(source: Source) -> Source | None:
    """The source as one that we can load. None if it takes another library to unpack it."""
    is_packed = "quantization_config" in source.raw_config and not is_native(source.raw_config)
    return decoded(source) if is_packed or is_mlx_folder(source) else source


@contextmanager
def runnable(source: Source, device: torch.device, memory: int, served: bool = False) -> Iterator[Any]:
    """The model in fp32, within `memory` bytes where it can be. A folder rounds its inputs only if it is `served`."""
    if isinstance(source, GgufSource):
        yield source.runnable(device, memory // 2)
        return
    if needs_mlx_lm(source):
        yield in_mlx_lm(source, device)
        return
    if (floats := _loadable(source)) is None:
        yield unpacked_by_transformers(source).to(device)  # whole, since we cannot stream another library's layers
        return
    model = floats.load_deferred()
    floats.restore_dtypes(model)
    loop_over_experts(model)
    if served:
        round_inputs(model, source)
    residency = Residency(model, device, STREAMING)
    whole = residency.float_bytes() < memory / 2
    with residency.runnable(whole, widened=whole):
        yield model


def writer(source: Source, device: torch.device) -> Any:
    """The whole model on the device, computing what its server would."""
    if isinstance(source, GgufSource):
        return source.load_to_write(device)
    if (floats := _loadable(source)) is not None:
        model = floats.load_to_write(device)
        round_inputs(model, source)
        return model
    if is_mlx_folder(source):
        raise TightgridError(f"{source.name} is an MLX folder that we cannot decode. Run it with mlx_lm.generate.")
    if "fp4-pack-quantized" in str(source.raw_config["quantization_config"]):
        return unpacked_by_transformers(source).to(device)
    return source.load_to_write(device)
