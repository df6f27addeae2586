"""Refusals that several formats share. Each names the nearest recipe that the format can hold."""

from collections.abc import Callable

from torch import nn

from tightgrid.errors import TightgridError
from tightgrid.formats.outline import Outline
from tightgrid.model.vocabulary import Table


def refuse(format: str, what: str, remedy: str) -> TightgridError:
    return TightgridError(f"--format {format} cannot hold {what}. {remedy}.")


def tables_of(outline: Outline) -> list[Table]:
    """The embedding table and the head, as far as they are quantized."""
    contents, found = outline.contents, []
    for name, scheme in contents.tables.items():
        is_input = isinstance(outline.source.skeleton().get_submodule(name), nn.Embedding)
        tied = next((head for head, table in contents.tied_heads.items() if table == name), None)
        found.append(Table(name, scheme.rows, scheme.columns, is_input, tied if is_input else name))
    return found


def ordered_groups_refusal(format: str) -> TightgridError:
    return refuse(format, "groups formed after activation ordering", "Quantize with --groups static")


def check_unrotated(format: str, outline: Outline, ordered_groups: bool = False) -> None:
    """Refuse a rotation at run time, and groups of scattered columns unless `ordered_groups` allows them."""
    for scheme in outline.contents.schemes.values():
        if scheme.rotation != "none":
            what = f"--rotate {scheme.rotation}, which is applied at run time"
            raise refuse(format, what, "Quantize with --rotate none or --rotate fused")
        if scheme.ordered_groups and not ordered_groups:
            raise ordered_groups_refusal(format)


def check_groups(format: str, outline: Outline, allowed: Callable[[int], bool]) -> None:
    """Groups must be of an allowed size that divides every width, or be whole rows."""
    schemes = {name: scheme for name, scheme in outline.contents.packed.items() if not scheme.type}
    asked = outline.contents.recipe["group_size"]
    for name, scheme in schemes.items():
        if asked > 0 and (scheme.columns % asked or not allowed(asked)):
            sizes = (256, 128, 64, 32, 16)
            fits = [size for size in sizes if allowed(size) and not any(s.columns % size for s in schemes.values())]
            what = f"groups of {asked} in {name}, which is {scheme.columns} wide"
            raise refuse(format, what, f"Quantize with --group-size {' or '.join(map(str, [*fits, -1]))}")
