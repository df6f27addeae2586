"""What the user asked for, checked as far as it can be without a model."""

import os
from dataclasses import dataclass

import torch

from tightgrid.formats.base import Format
from tightgrid.formats.destination import Destination
from tightgrid.recipe import Recipe
from tightgrid.text.documents import Text


@dataclass(frozen=True)
class Request:
    model: str | os.PathLike[str]
    revision: str | None
    trust_remote_code: bool
    destination: Destination
    format: str
    target: Format
    texts: list[Text]
    ignore: list[str]
    recipe: Recipe  # its `auto` choices are still open
    explicit: frozenset[str]  # the recipe's options that did not come from the preset
    device: torch.device
    max_memory: int | None
    dry_run: bool
