"""`--rotate hadamard` in a GGUF: which matrices are rotated and in what blocks, and the keys that tell llama.cpp.

`reading/rotation.py` describes what llama.cpp does with them.
"""

import math
from typing import Any

import gguf

from tightgrid.formats.gguf.container import Entry
from tightgrid.formats.gguf.conversion import Conversion
from tightgrid.formats.gguf.metadata import Metadata
from tightgrid.formats.gguf.reading.rotation import (
    ARCHITECTURES,
    FIXED_KEYS,
    HEAD,
    PREFIX,
    TABLE,
    WITH_TILED_HEADS,
    can_be_rotated,
)
from tightgrid.formats.limits import refuse
from tightgrid.formats.outline import Outline
from tightgrid.model.float_model import FloatModel
from tightgrid.model.structure import Layer
from tightgrid.model.vocabulary import Table
from tightgrid.recipe import BlockRotation
from tightgrid.solver.rotation import shared_signs

NEEDS_ROTATION = (
    "A file made with --rotate hadamard needs a llama.cpp with run-time rotation, such as commit f5e6915c2, which "
    "llama-cpp-python 0.3.38 has. Build 9222 and older ones, and programs that are built on them, open it without an "
    "error and write garbage."
)
_BLOCK_SIZES = [2**power for power in range(5, 14)]  # llama.cpp's GPU kernels stop at 8,192


def check_rotation(kind: str, architecture: str) -> None:
    """Refuse a --rotate that llama.cpp cannot apply to this architecture."""
    if kind in ("diagonal", "whiten"):
        raise refuse("gguf", f"--rotate {kind}, which llama.cpp lacks", "Give --rotate hadamard, fused or none")
    if kind == "hadamard" and architecture not in ARCHITECTURES:
        what = f"--rotate hadamard for {architecture}: llama.cpp has it only for {', '.join(ARCHITECTURES)}"
        raise refuse("gguf", what, "Give --rotate fused or none")


def block_size(weights_by_width: dict[int, int]) -> int:
    """A file has one block size, and a matrix whose width it does not divide is not rotated.

    A block of n columns spreads an outlier to 1/√n of its size, so the gain soon levels off. The largest size that
    divides every width therefore wins, unless a few weights of an odd width would hold back all the others.
    """

    def gain(size: int) -> float:
        return (1 - 1 / math.sqrt(size)) * sum(count for width, count in weights_by_width.items() if width % size == 0)

    return max(_BLOCK_SIZES, key=gain)


def rotation_for(model: FloatModel, conversion: Conversion, metadata: Metadata) -> BlockRotation:
    matrices: list[Layer | Table] = [*model.layers, *model.tables]
    names = conversion.tensor_names(matrices)
    # Only Qwen3.5's dense models turn a row back where their draft head looks it up.
    keeps_table = bool(metadata.settings.get("nextn_predict_layers")) and metadata.architecture != "qwen35"

    def is_taken(tensors: list[str]) -> bool:
        return bool(tensors) and all(map(can_be_rotated, tensors)) and not (keeps_table and TABLE in tensors)

    taken, weights = [matrix for matrix in matrices if is_taken(names[matrix.name])], dict[int, int]()
    for matrix in taken:
        weights[matrix.columns] = weights.get(matrix.columns, 0) + matrix.rows * matrix.columns
    size = block_size(weights)
    rotated = {matrix.name for matrix in taken if matrix.columns % size == 0}
    if rotated.isdisjoint(layer.name for layer in model.layers):
        raise refuse("gguf", "--rotate hadamard where llama.cpp can rotate none of the layers", "Give --rotate none")
    return BlockRotation(size, frozenset(names.keys() - rotated))


def rotated_block(outline: Outline) -> int:
    """The block size of a model's rotation, or 0 if it has none at run time."""
    rotated = (scheme for scheme in outline.contents.schemes.values() if scheme.rotation != "none")
    return next((scheme.rotation_block or scheme.columns for scheme in rotated), 0)


def _integers(values: list[int]) -> gguf.GGUFValue:
    return gguf.GGUFValue(values, gguf.GGUFValueType.ARRAY, gguf.GGUFValueType.INT32)


def rotation_keys(outline: Outline, entries: list[Entry], architecture: str) -> dict[str, Any]:
    if not (rotated := {entry.name: entry.shape[-1] for entry in entries if entry.is_rotated}):
        return {}
    is_tied = TABLE in rotated and all(entry.name != HEAD for entry in entries)
    widths, seed = sorted({*rotated.values()}), outline.contents.recipe["rotation_seed"]
    keys = {
        "version": 2 if is_tied else 1,
        "block_size": rotated_block(outline),
        **FIXED_KEYS,
        "weight_names": [name for name in rotated if name != TABLE],
        "sign_mode": "explicit",
        "sign_widths": _integers(widths),
        "sign_values": _integers([sign for width in widths for sign in shared_signs(width, seed).tolist()]),
    }
    if TABLE in rotated:
        keys["inverse_weight_names"] = [TABLE]
    if is_tied:
        keys["tied_output"] = True
    if architecture in WITH_TILED_HEADS:
        keys["gdn_v_grouped"] = True
    return {PREFIX + key: value for key, value in keys.items()}
