"""What the exports share in being opened by another library."""

import io
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import torch
import transformers
from packaging.version import Version
from torch import Tensor

from tightgrid.formats.native import Checkpoint
from tightgrid.machine import free_memory
from tightgrid.model.source import Source

EXACT = 0.02  # the drift allowed a reader that has our very weights: some models amplify fp32's rounding
SIXTEEN_BITS = 0.15


def _auto_class(skeleton: Any) -> str:
    whole = transformers.MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING.get(type(skeleton.config), None) is type(skeleton)
    return f"AutoModelFor{'ImageTextToText' if whole else 'CausalLM'}"


def tolerance(dtype: torch.dtype) -> float:
    return EXACT if dtype.itemsize > 2 else SIXTEEN_BITS


def needs_trust(source: Source) -> bool:
    """Whether the model or its tokenizer runs code of its own."""
    own_tokenizer = type(source.tokenizer).__module__.startswith("transformers_modules")
    return source.trust_remote_code and (own_tokenizer or source.skeleton().is_custom_code())


def has_model_file(source: Source) -> bool:
    return source.trust_remote_code and bool(source.raw_config.get("model_file"))


def float_config(checkpoint: Checkpoint, source: Source) -> dict[str, Any]:
    """mlx-lm runs the file that `model_file` names, in a folder of any format, and before 0.32 it does not ask."""
    return {
        key: value for key, value in checkpoint.float_config().items() if key != "model_file" or has_model_file(source)
    }


def outdated(oldest: Mapping[str, str]) -> str | None:
    """The first of these packages that is installed in an older version than the one given, with that version."""
    for package, version in oldest.items():
        with suppress(metadata.PackageNotFoundError):
            if Version(installed := metadata.version(package)).release < Version(version).release:
                return f"{package} {installed}"
    return None


def from_pretrained_line(source: Source, path: str, options: str = "") -> str:
    trust = ", trust_remote_code=True" * needs_trust(source)
    return f"{_auto_class(source.skeleton())}.from_pretrained({path!r}{options}{trust})"


def fits_whole(skeleton: Any, max_memory: int | None) -> bool:
    """In fp32 on the host, beside the packed weights and all else that a run holds."""
    return 5 * skeleton.num_parameters() < free_memory(torch.device("cpu"), max_memory) / 3


def compressed_model(path: Path, skeleton: Any, trust_remote_code: bool, dtype: torch.dtype = torch.float32) -> Any:
    """A compressed-tensors folder as transformers reads it. `Source` would decode FP8 by itself."""
    model, report = getattr(transformers, _auto_class(skeleton)).from_pretrained(
        path, dtype=dtype, trust_remote_code=trust_remote_code, output_loading_info=True
    )
    if report["missing_keys"]:
        raise ValueError(f"it finds no {min(report['missing_keys'])}")
    return kept_in_fp32(model.eval()) if dtype == torch.float32 else model.eval()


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
