"""The formats by name, and what each must be able to say and do."""

import pkgutil
import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from tightgrid.errors import TightgridError, unknown
from tightgrid.formats.files import copy_companions, write_json
from tightgrid.formats.native import Checkpoint, Contents
from tightgrid.model.source import Source
from tightgrid.recipe import FORMATS


@dataclass(frozen=True)
class Outline:
    """A quantized model without its numbers, which is known before the work."""

    source: Source
    contents: Contents
    float_bytes: int  # of the tensors that are not quantized

    @classmethod
    def of(cls, checkpoint: Checkpoint, source: Source) -> "Outline":
        return cls(source, checkpoint.contents, sum(tensor.nbytes for _, tensor in checkpoint.float_tensors()))

    @property
    def weights(self) -> int:
        return sum(scheme.rows * scheme.columns for scheme in self.contents.schemes.values())

    @property
    def stored_bits(self) -> int:
        return sum(scheme.stored_bits for scheme in self.contents.schemes.values())


class Written(NamedTuple):
    bytes: int  # of all tensors
    stored_bits: int  # of the quantized layers' codes and scales, as this format holds them


class Remarks(NamedTuple):
    """For the summary."""

    notes: list[str]
    warnings: list[str]


class Reading(NamedTuple):
    """What a reader computed from a written result."""

    reader: str  # its name, for the summary
    ids: Tensor  # [tokens], the window that it read
    # [n, vocabulary], on the CPU: its predictions of that window's last n tokens, n < tokens. None from a reader that
    # ran nothing, but found every tensor to be the native model's.
    logits: Tensor | None
    tolerance: float = 0.25  # the `drift` that its rounding may cause; this much suits 8-bit activations
    failures: tuple[tuple[str, str], ...] = ()  # readers that failed on the file, by their key in `commands`, and why


class Format:
    """The native format, which holds every recipe. The others override what differs."""

    is_file = False
    widths: tuple[int, ...] = (2, 3, 4, 5, 6, 7, 8)  # those that it stores without widening
    has_eight_bit_tables = False
    max_memory: int | None = None  # that a reader may take

    def __init__(self, embedding_bits: int | None = None) -> None:
        if embedding_bits is not None and (embedding_bits != 8 or not self.has_eight_bit_tables):
            raise TightgridError("--embedding-bits can only be 8, and only with --format gguf.")
        self.embedding_bits = embedding_bits

    def check_source(self, source: Source) -> None:
        """Refuse what can be refused from config.json and the tokenizer, before any weights are fetched."""

    def check(self, outline: Outline) -> None:
        """Refuse what the format cannot hold, naming the nearest recipe that it can."""

    def expected_bytes(self, outline: Outline) -> int:
        return outline.float_bytes + outline.stored_bits // 8

    def write(self, checkpoint: Checkpoint, source: Source, path: Path) -> Written:
        """Fill the folder `path`, or write that file."""
        size = checkpoint.copy_weights(path)
        copy_companions(checkpoint.folder, path)
        write_json(path / "config.json", checkpoint.config)
        return Written(size, Outline.of(checkpoint, source).stored_bits)

    def read_back(self, path: Path, native: Source, ids: Tensor, device: torch.device) -> Reading | None:
        """Open what `write` made from `native`, and run it on the window `ids`. None if there is nothing to open."""
        return None

    def remarks(self, outline: Outline) -> Remarks:
        """Where the format's consumer will differ from the source."""
        return Remarks([], [])

    def commands(self, outline: Outline, path: str) -> dict[str, str]:
        """What will load the result, and how."""
        return {
            "try it": f'tightgrid generate {shlex.quote(path)} "Once upon a time"',
            "transformers": f"import tightgrid; model = tightgrid.load({path!r})",
        }


def format_named(name: str, embedding_bits: int | None = None, max_memory: int | None = None) -> Format:
    if name not in FORMATS:
        raise unknown("--format", name, FORMATS)
    target = pkgutil.resolve_name(FORMATS[name])(embedding_bits)
    target.max_memory = max_memory
    return target
