"""What the exports share in being opened by another library."""

import io
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import torch
import transformers
from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.machine import free_memory

EXACT = 0.02  # the drift allowed a reader that has our very weights: some models amplify fp32's rounding
SIXTEEN_BITS = 0.15


def _auto_class(skeleton: Any) -> str:
    whole = transformers.MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING.get(type(skeleton.config), None) is type(skeleton)
    return f"AutoModelFor{'ImageTextToText' if whole else 'CausalLM'}"


def from_pretrained_line(skeleton: Any, path: str, options: str = "") -> str:
    trust = ", trust_remote_code=True" * skeleton.is_custom_code()
    return f"{_auto_class(skeleton)}.from_pretrained({path!r}{options}{trust})"


def fits_whole(skeleton: Any, max_memory: int | None) -> bool:
    """In fp32 on the host, beside the packed weights and all else that a run holds."""
    return 5 * skeleton.num_parameters() < free_memory(torch.device("cpu"), max_memory) / 3


def compressed_model(path: Path, skeleton: Any, trust_remote_code: bool) -> Any:
    """A compressed-tensors folder as transformers reads it, in fp32. `Source` would decode FP8 by itself."""
    model, report = getattr(transformers, _auto_class(skeleton)).from_pretrained(
        path, dtype=torch.float32, trust_remote_code=trust_remote_code, output_loading_info=True
    )
    if report["missing_keys"]:
        raise TightgridError(f"transformers finds no {min(report['missing_keys'])} in {path}.")
    return kept_in_fp32(model.eval())


def kept_in_fp32(model: Any) -> Any:
    """compressed-tensors unpacks the weights in an earlier hook, FP4 always to bf16."""

    def widen(*_: Any) -> None:
        torch.nn.Module.float(model)

    model.register_forward_pre_hook(widen)
    return model


@torch.no_grad()
def predictions(model: Any, ids: Tensor) -> Tensor:
    return model(input_ids=ids[None], use_cache=False).logits[0, :-1].float().cpu()


@contextmanager
def silenced() -> Iterator[None]:
    """Other libraries' bars and banners stay out of our output."""
    with redirect_stderr(io.StringIO()), redirect_stdout(io.StringIO()):
        yield
