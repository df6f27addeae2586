"""What the consumers share that are Python libraries, which the check runs on the host."""

import io
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, redirect_stderr, redirect_stdout, suppress
from importlib import metadata
from typing import Any
from unittest.mock import patch

import torch
from packaging.version import Version
from torch import Tensor

from tightgrid.errors import TightgridError, first_line, is_out_of_memory
from tightgrid.formats.consumers.base import Consumer, Draft, Reading, Unusable, has_room
from tightgrid.formats.folders import tokens
from tightgrid.formats.folders.packed import PackedWriter
from tightgrid.local_paths import without_paths
from tightgrid.machine import free_memory
from tightgrid.model.source import Source

# The relative logit error that is allowed a library that has our very weights, by the type that it computes in.
FP32_TOLERANCE = 0.02  # some models amplify even this rounding
HALF_TOLERANCE = 0.15
_LIBRARY_BYTES = 10**8
_LOGIT_BYTES = 4000  # for each token of the vocabulary: three copies of a window's logits, in fp32


class Library(Consumer):
    """A library that loads a packed folder whole."""

    order = 1
    writer: PackedWriter
    program_bytes = 0  # of the process in which it runs, if that is not ours
    tested: dict[str, str]  # for each of its packages, the oldest version that is known to read all that we write

    @abstractmethod
    def is_installed(self) -> bool: ...

    def check_tokens(self, draft: Draft) -> None:
        """Compare its tokenizer and stop tokens with the source's. Most, like vLLM, take both from transformers."""
        tokens.check_in_transformers(draft.path, draft.native)

    def check(self, draft: Draft, ids: Tensor, device: torch.device) -> Reading | None:
        """The tokens are checked even where the model cannot be run. Only an old library may fail."""
        skeleton = self.writer.laid_out(draft.outline)[0].names.skeleton
        fits = fits_whole(skeleton, self.writer.format.max_memory, self.program_bytes)
        could_run = fits and not self.objection(draft.outline)
        try:
            with silenced(), _as_one_process():
                if draft.native.tokenizer is not None:
                    self.check_tokens(draft)
                if not could_run:
                    return None
                if self.is_installed():
                    return self.run(draft, ids.cpu(), device)
        except (tokens.OtherTokens, Unusable):
            raise
        except Exception as error:  # another library may raise anything
            if is_out_of_memory(error):
                raise
            if not outdated(self.tested):
                raise TightgridError(
                    f"{self.name} cannot run the result, so it was not kept: {cause_of(error)}. "
                    "Use another --format, such as native, and report this model."
                ) from error
        if old := outdated(self.tested):
            raise Unusable(f"{old} is too old for this folder, so our own decoder checked it. Upgrade it.")
        return None


def cause_of(error: BaseException) -> str:
    """A library's message, without the paths in it. mlx-lm lists the tensors at fault on the lines that follow."""
    error = error.__cause__ or error
    said, *rest = str(error).strip().splitlines() or [""]
    return without_paths(
        f"{said.strip()} {rest[0].strip(' ,.')}" if said.strip().endswith(":") and rest else first_line(error)
    )


def tolerance(dtype: torch.dtype) -> float:
    return FP32_TOLERANCE if dtype.itemsize > 2 else HALF_TOLERANCE


def needs_trust(source: Source) -> bool:
    """Whether the model or its tokenizer runs code of its own."""
    own_tokenizer = type(source.tokenizer).__module__.startswith("transformers_modules")
    return source.trust_remote_code and (own_tokenizer or source.skeleton().is_custom_code())


def outdated(oldest: Mapping[str, str]) -> str | None:
    """The first of these packages that is installed in an older version than the one given, with that version."""
    for package, version in oldest.items():
        with suppress(metadata.PackageNotFoundError):
            if Version(installed := metadata.version(package)).release < Version(version).release:
                return f"{package} {installed}"
    return None


def fits_whole(skeleton: Any, max_memory: int | None, program_bytes: int = 0) -> bool:
    """Whether the model fits the host in fp32, beside the packed weights and all else that a run holds."""
    weights = 5 * skeleton.num_parameters()
    logits = _LOGIT_BYTES * skeleton.config.get_text_config(decoder=True).vocab_size
    size = _LIBRARY_BYTES + program_bytes + weights * 3 // 2 + logits  # unpacking leaves the heap with holes
    return weights < free_memory(torch.device("cpu"), max_memory) / 3 and has_room(size, max_memory)


@torch.no_grad()
def predictions(model: Any, ids: Tensor) -> Tensor:
    return model(input_ids=ids[None], use_cache=False).logits[0, :-1].float().cpu()


def _as_one_process() -> AbstractContextManager[object]:
    """Hide the other ranks. Only the first checks a result, and compressed-tensors would wait for them all forever."""
    return patch.object(torch.distributed, "is_initialized", lambda: False, create=True)


@contextmanager
def silenced() -> Iterator[None]:
    """Keep other libraries' progress bars and banners out of our output."""
    with redirect_stderr(io.StringIO()), redirect_stdout(io.StringIO()):
        yield
