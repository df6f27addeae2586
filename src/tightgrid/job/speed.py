"""Keeping a GGUF as fast as llama-quantize's: the layers that share a type, and the file that sets the pace."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from tightgrid.formats.gguf.container import tensor_bytes
from tightgrid.formats.gguf.mixes import MIXES, mixed_types
from tightgrid.formats.gguf.rates import Times, times_of
from tightgrid.formats.gguf.writer import GgufWriter
from tightgrid.formats.outline import Outline
from tightgrid.formats.writer import dtype_name
from tightgrid.grids import TYPES, UNQUANTIZED
from tightgrid.job.choices import Menu
from tightgrid.model.structure import Layer
from tightgrid.model.vocabulary import Table
from tightgrid.passes.allocation import Choice
from tightgrid.passes.pacing import Pace

_GATE_OR_UP = re.compile(r"(blk\.\d+)\.ffn_(?:gate|up)(_exps|_shexp|)\.weight")


def counts_speed(menu: Menu) -> bool:
    """A --type gives the same types in any format, so that it can be exported as that GGUF."""
    recipe, is_gguf = menu.recipe, menu.target.format.holds_only_gguf_types
    return menu.gguf_types and recipe.chooses_grids and not recipe.allow_slower and bool(recipe.type or is_gguf)


def gates_and_ups(menu: Menu, writer: GgufWriter) -> list[set[str]]:
    """The gate and up layers of each MLP. CUDA multiplies by both in one kernel if they have one type."""
    groups: dict[tuple[str, ...], set[str]] = {}
    for layer, tensors in writer.conversion.tensor_names(menu.model.layers).items():
        for found in filter(None, map(_GATE_OR_UP.fullmatch, tensors)):
            groups.setdefault(found.groups(), set()).add(layer)
    return list(groups.values())


@dataclass(frozen=True)
class Mix:
    """A file of llama-quantize's."""

    types: Mapping[str, str]  # by our names for the layers and tables
    bytes: int


def mix_to_match(menu: Menu, writer: GgufWriter, outline: Outline) -> Mix:
    """The one that --type names, or the one that is nearest to --size."""
    recipe, metadata, stored = menu.recipe, writer.metadata, writer.tensors(outline)
    places, whole = writer.conversion.placement(outline), writer.most_bytes(outline)
    shapes = {name: place.shape for name, place in places.items()}

    def size_of(kinds: Mapping[str, str]) -> int:
        return whole + sum(tensor_bytes(kind, shapes[name]) - stored[name].bytes for name, kind in kinds.items())

    names = [recipe.type] if recipe.type else MIXES
    mixes = (mixed_types(name, shapes, metadata.architecture, metadata.settings) for name in names)
    kinds = min(mixes, key=lambda kinds: abs(size_of(kinds) - recipe.size))
    return Mix({layer: kinds.get(name, "F32") for name in places for layer in places[name].layers}, size_of(kinds))


def with_fast_types(choices: list[Choice], menu: Menu, mix: Mix) -> list[Choice]:
    """Where the mix has Q4_0 or IQ4_NL, offer IQ4_NL too: no type in longer blocks is as fast at everything."""

    def offered(choice: Choice) -> Choice:
        is_open = len(choice.grids) > 1 and not menu.recipe.among
        is_wanted = is_open and mix.types.get(choice.names[0]) in ("Q4_0", "IQ4_NL")
        return menu.with_grid(choice, TYPES["IQ4_NL"]) if is_wanted else choice

    return list(map(offered, choices))


def pace_of(choices: list[Choice], menu: Menu, writer: GgufWriter, mix: Mix, budget: int) -> Pace:
    """A type that the user has fixed may be as slow as it is, and the other tensors need not make up for it."""
    settings, float_type = writer.metadata.settings, dtype_name(menu.model.source.dtype)
    share_of_experts = settings.get("expert_used_count", 1) / (settings.get("expert_count") or 1)

    def times(matrix: Layer | Table, kind: str) -> Times:
        weights = matrix.rows * matrix.columns
        if isinstance(matrix, Table):  # A lookup takes no time, and the head runs only for a prompt's last token.
            return times_of(kind, 0, weights if matrix.head else 0)
        used = weights * share_of_experts if matrix.is_expert else weights
        return times_of(kind, used, used)

    ours, theirs = [], np.zeros(len(Times._fields))
    for choice in choices:
        matrices = [menu.matrices[name] for name in choice.names]
        kinds = [float_type if grid == UNQUANTIZED else grid.name for grid in choice.grids]
        ours.append(np.array([np.sum([times(matrix, kind) for matrix in matrices], 0) for kind in kinds]))
        usual = np.sum([times(matrix, mix.types.get(matrix.name, float_type)) for matrix in matrices], 0)
        theirs += np.maximum(usual, ours[-1][0]) if len(kinds) == 1 else usual
    beyond = 8 * (menu.recipe.size - mix.bytes) if menu.recipe.size else 0
    return Pace([each / theirs for each in ours], budget - beyond)
