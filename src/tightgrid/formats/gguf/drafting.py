"""A draft head in a GGUF. It is one more block, which is rounded as the file is written, since nothing can run it."""

from collections.abc import Mapping
from typing import Any

from tightgrid.formats.gguf.families import ARCHITECTURES
from tightgrid.formats.gguf.metadata import Metadata
from tightgrid.grids import TYPES, fitting, type_for_bits
from tightgrid.model.draft_head import FAMILIES

ARGUMENTS = ("--spec-type", "draft-mtp")  # for llama-server
_ARCHITECTURES = {ARCHITECTURES[model_type] for model_type in FAMILIES}
_LEAST_BITS = 3  # Below that, rounding without a Hessian leaves little of a matrix.


def has_draft_head(metadata: Metadata) -> bool:
    """Whether the file has a head that llama.cpp can draft with. A template may have one of another family."""
    return metadata.architecture in _ARCHITECTURES and metadata.settings.get("nextn_predict_layers") == 1


def with_draft_head(metadata: Metadata) -> Metadata:
    settings, architecture = metadata.settings, metadata.architecture
    changed = {"block_count": settings["block_count"] + 1, "nextn_predict_layers": 1}
    if recurrent := settings.get("attention.recurrent_layers"):
        changed["attention.recurrent_layers"] = [*recurrent, False]
    keys = {f"{architecture}.{key}": value for key, value in changed.items()}
    return metadata._replace(settings=settings | changed, keys=metadata.keys | keys)


def draft_type(recipe: Mapping[str, Any], name: str, columns: int) -> str:
    """The type of one of the head's matrices: that of the recipe's width, or the nearest that the user allows.

    The projection is small, and all that the head knows passes through it, so it gets 8 bits.
    """
    bits = 8 if name.endswith(".eh_proj.weight") else max(int(recipe["bits"]), _LEAST_BITS)
    named = [recipe["type"]] if recipe.get("pure") else recipe.get("among") or []
    allowed = [fitting(TYPES[kind], columns) for kind in named if kind in TYPES and TYPES[kind].bits >= _LEAST_BITS]
    usual = fitting(type_for_bits(bits), columns)
    return min(allowed, key=lambda grid: abs(grid.bits - bits), default=usual).name
