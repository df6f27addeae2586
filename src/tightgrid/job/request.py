"""What the user asked for, checked as far as it can be without a model."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch

from tightgrid.errors import TightgridError, unknown
from tightgrid.formats.base import Format
from tightgrid.formats.gguf.mixes import MIXES
from tightgrid.grids import TYPES
from tightgrid.model.source import Source
from tightgrid.model.source.folder import check_stamps
from tightgrid.recipe import Recipe, each_amount, resolve
from tightgrid.runtime.destination import Destination
from tightgrid.text.documents import Text

DEFAULT_TYPE = "Q4_K_M"
_OWN_GRID = ("bits", "group_size", "grid")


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
    recipes: dict[str, Recipe]  # one for each output, by the size or type as it was given. `auto` choices are open
    explicit: frozenset[str]  # the recipe's options that did not come from the preset
    device: torch.device
    max_memory: int | None
    dry_run: bool
    stamps: dict[Path, Any] = field(default_factory=dict)  # of the template's files

    @property
    def is_several(self) -> bool:
        """Whether the destination is a folder of outputs."""
        return len(self.recipes) > 1

    def check_unchanged(self, source: Source) -> None:
        """Stop if the source or the template has changed since the request was made."""
        source.check_unchanged()
        check_stamps(self.stamps)

    @contextmanager
    def watching(self, source: Source) -> Iterator[None]:
        """Such a change may make anything fail, and is then the cause to name."""
        try:
            yield
        except Exception:
            self.check_unchanged(source)
            raise


def format_for(output: str | os.PathLike[str], format: str | None, options: dict[str, Any]) -> str:
    is_several, is_gguf = len(each_amount(options)) > 1, os.fspath(output).lower().endswith(".gguf")
    if is_several and is_gguf:
        raise TightgridError(f"Several sizes or types make several files: give -o a folder, not {os.fspath(output)}.")
    return format or ("gguf" if is_several or is_gguf else "native")


def recipes_for(format: str, target: Format, options: dict[str, Any]) -> dict[str, Recipe]:
    """`options` are those that were given. A GGUF for which nothing names a grid or an amount gets the usual type."""
    amounts, own_grid = each_amount(options), options.keys() & _OWN_GRID
    if format == "gguf" and "" in amounts:
        if not (
            own_grid or options.get("preset") == "paper" or options.get("groups") == "ordered" or options.get("pure")
        ):
            amounts = {"": {"type": DEFAULT_TYPE}}
        elif options.get("embedding_bits") == 8:
            target.round_tables(8)
            amounts = {"": {"embedding_bits": None}}
    recipes = {label: resolve(**options | amount) for label, amount in amounts.items()}
    for recipe in recipes.values():
        _check_amount(recipe, format, target, sorted(own_grid))
    return recipes


def _check_amount(recipe: Recipe, format: str, target: Format, own_grid: Sequence[str]) -> None:
    if recipe.type and not recipe.pure and recipe.type not in MIXES:
        raise unknown("--type", recipe.type, MIXES)
    if recipe.type in (*MIXES, *TYPES) and not target.holds_types:
        raise TightgridError(f"--format {format} cannot hold llama.cpp's {recipe.type}. Give it --size or --bits.")
    if recipe.size and format == "gguf" and own_grid:
        option = own_grid[0].replace("_", "-")
        raise TightgridError(f"With --size, a GGUF's types have their own groups and levels: leave out --{option}.")


def check_own_class(source: Source, format: str, target: Format) -> None:
    if format in ("gguf", "mlx") and not target.template and (kind := source.own_class):
        raise TightgridError(
            f"{source.name} is a {kind}, which runs its own code, and readers of {format} would compute the plain "
            "family's model instead. Use --format native or compressed-tensors."
        )
