"""What the exports share in being opened by another library."""

import io
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any

import torch
import transformers
from torch import Tensor

from tightgrid.machine import free_memory

EXACT = 0.02  # the drift allowed a reader that has our very weights: some models amplify fp32's rounding
SIXTEEN_BITS = 0.15


def from_pretrained_line(skeleton: Any, path: str) -> str:
    whole = transformers.MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING.get(type(skeleton.config), None) is type(skeleton)
    trust = ", trust_remote_code=True" * skeleton.is_custom_code()
    return f"AutoModelFor{'ImageTextToText' if whole else 'CausalLM'}.from_pretrained({path!r}{trust})"


def fits_whole(skeleton: Any, max_memory: int | None) -> bool:
    """In fp32 on the host, beside the packed weights and all else that a run holds."""
    return 5 * skeleton.num_parameters() < free_memory(torch.device("cpu"), max_memory) / 3


@torch.no_grad()
def predictions(model: Any, ids: Tensor) -> Tensor:
    return model(input_ids=ids[None], use_cache=False).logits[0, :-1].float().cpu()


@contextmanager
def silenced() -> Iterator[None]:
    """Other libraries' bars and banners stay out of our output."""
    with redirect_stderr(io.StringIO()), redirect_stdout(io.StringIO()):
        yield
