"""What a consumer must answer: its objections, its command and its run."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import psutil
import torch
from torch import Tensor

from tightgrid.formats.native import Checkpoint
from tightgrid.formats.outline import Outline
from tightgrid.formats.writer import Writer
from tightgrid.model.source import Source

if TYPE_CHECKING:
    from tightgrid.formats.base import Format


@dataclass(frozen=True)
class Draft:
    """A result that is written but not yet published, with the native checkpoint that it was made from."""

    path: Path  # a folder, a file, or the first of its shards
    checkpoint: Checkpoint
    native: Source  # the checkpoint, opened as a model
    projector: Path | None = None  # a GGUF's mmproj file

    @cached_property
    def outline(self) -> Outline:
        return Outline.of(self.checkpoint, self.native)


class Reading(NamedTuple):
    """What a program computed from a draft."""

    reader: str  # the program's name, for the summary
    ids: Tensor  # [tokens], the window that it read
    # [n, vocabulary] on the CPU: its predictions of the window's last n tokens, where n < tokens. None if nothing
    # was run, and every tensor was found to be the native model's instead.
    logits: Tensor | None
    tolerance: float = 0.25  # the relative logit error that its rounding may cause; this suits 8-bit activations
    chat: "Reading | None" = None  # of a chat that the program laid out itself. Logits that it does not give are -inf
    warning: str | None = None  # for the summary


class Unusable(Exception):
    """A consumer is installed but cannot check the draft, for example by its age. The message becomes a warning."""


def has_room(size: int, max_memory: int | None) -> bool:
    """Whether a consumer that takes `size` bytes stays under the cap, beside what this process holds."""
    return max_memory is None or psutil.Process().memory_info().rss + size <= max_memory


class Consumer(ABC):
    """A program that runs results. `writer` knows how the model at hand is laid out."""

    name: str
    formats: tuple[str, ...] = ()
    order = 2  # the summary lists lower numbers first, and the first consumer that runs gives the check's scores

    def __init__(self, writer: Writer) -> None:
        self.writer = writer

    @classmethod  # noqa: B027
    def check_source(cls, format: "Format", source: Source) -> None:
        """Refuse a model that it would misread. No weights have been fetched yet."""

    def objection(self, outline: Outline) -> str | None:
        """Why it would not run this result, if it would not."""
        return None

    def notes(self, outline: Outline) -> list[str]:
        """Where it computes something else than the source does, in ways that no file can prevent."""
        return []

    @abstractmethod
    def commands(self, outline: Outline, path: str) -> dict[str, str]:
        """What the user types to run the result, each under its label."""

    def run(self, draft: Draft, ids: Tensor, device: torch.device) -> Reading | None:
        """Its logits for the window `ids`, or None if it is not installed. It may raise `Unusable`."""
        return None

    def check(self, draft: Draft, ids: Tensor, device: torch.device) -> Reading | None:
        """Run the draft, unless it has an objection."""
        return None if self.objection(draft.outline) else self.run(draft, ids, device)
