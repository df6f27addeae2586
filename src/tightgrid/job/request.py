"""What the user asked for, checked as far as it can be without a model."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from tightgrid.errors import TightgridError, unknown
from tightgrid.formats.base import Format
from tightgrid.formats.gguf.mixes import MIXES
from tightgrid.formats.limits import refuse
from tightgrid.grids import FLOAT_TYPES
from tightgrid.model.source import Source
from tightgrid.model.source.folder import check_stamps
from tightgrid.recipe import Recipe, each_amount, resolve
from tightgrid.runtime.destination import Destination
from tightgrid.text.documents import Text

if TYPE_CHECKING:
    from tightgrid.job.collection import Collection

_GRID_OPTIONS = ("bits", "group_size", "grid")


@dataclass(frozen=True)
class Request:
    model: str | os.PathLike[str]
    revision: str | None
    trust_remote_code: bool
    destination: Destination
    format: Format
    texts: list[Text]
    ignore: list[str]
    recipes: dict[str, Recipe]  # one for each output, labelled by its size or type. They are not settled yet
    explicit: frozenset[str]  # the recipe's options that did not come from the preset
    device: torch.device
    max_memory: int | None
    dry_run: bool
    measurements: str | os.PathLike[str] | None = None  # the folder in which they are kept
    collection: "Collection | None" = None  # what the destination holds, if the run adds to it
    stamps: dict[Path, Any] = field(default_factory=dict)  # the state of the template's files at the start

    @property
    def is_several(self) -> bool:
        """Whether the destination is a folder of outputs."""
        return len(self.recipes) > 1 or self.destination.adds

    def check_unchanged(self, source: Source) -> None:
        """Stop if the source or the template has changed since the request was made."""
        source.check_unchanged()
        check_stamps(self.stamps)

    @contextmanager
    def watching(self, source: Source) -> Iterator[None]:
        """If the work fails because the source or the template changed under it, name that as the cause."""
        try:
            yield
        except Exception:
            self.check_unchanged(source)
            raise


def recipes_for(format: Format, options: dict[str, Any]) -> dict[str, Recipe]:
    """A recipe for each size or type among the `options`, which are only those that the user gave."""
    amounts = each_amount(options)
    if format.default_type and "" in amounts and not _names_a_grid(options):
        amounts = {"": {"type": format.default_type}}
    recipes = {label: resolve(**options | amount) for label, amount in amounts.items()}
    for recipe in recipes.values():
        _check_amount(recipe, format, sorted(options.keys() & _GRID_OPTIONS))
        if recipe.kv_cache and not format.holds_cache_scales:
            raise refuse(format.name, "the scales of --kv-cache", "Use --format compressed-tensors")
    return recipes


def _names_a_grid(options: dict[str, Any]) -> bool:
    is_the_papers = options.get("preset") == "paper" or options.get("groups") == "ordered"
    return bool(options.keys() & _GRID_OPTIONS or is_the_papers or options.get("pure"))


def _check_amount(recipe: Recipe, format: Format, grid_options: Sequence[str]) -> None:
    if recipe.type and not recipe.pure and recipe.type not in MIXES:
        raise unknown("--type", recipe.type, MIXES)
    if recipe.type and recipe.type not in FLOAT_TYPES and not format.holds_gguf_types:
        raise TightgridError(f"--format {format.name} cannot hold llama.cpp's {recipe.type}. Give it --size or --bits.")
    if recipe.among and not (recipe.size or (recipe.type and not recipe.pure)):
        raise TightgridError("--among needs a --size to spend, or a --type that stands for one, such as Q4_K_M.")
    if recipe.size and format.holds_only_gguf_types and grid_options:
        option = grid_options[0].replace("_", "-")
        raise TightgridError(f"With --size, a GGUF's types have their own groups and levels: leave out --{option}.")
