"""What decides each part of the measurements, beside the model. A part is stored under its key's fingerprint.

Later releases must find the parts that users have kept, so a key holds options and data, and never a digest of our
code. Add to a key only where the parts that exist would give a wrong result.
"""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from tightgrid.model.float_model import FloatModel
from tightgrid.recipe import Recipe
from tightgrid.runtime.journal import digest_of_windows, fingerprint

Key = dict[str, Any]

_OF_STATISTICS = ("mixed_precision", "clip_tokens", "shrinkage", "fisher")
_OF_A_SWEEP = ("grid", "group_size", "groups", "rotate", "act_order", "damping", "search_window", "candidates")


def part_name(kind: str, key: Key, piece: str = "") -> str:
    return f"{kind}-{fingerprint(key)}" + (f"-{piece}" if piece else "")


def _options(recipe: Recipe, *names: str) -> Key:
    basis = f"fused with seed {recipe.rotation_seed}" if recipe.rotate == "fused" else "the source's"
    return {name: getattr(recipe, name) for name in names} | {"basis": basis}


def text_key(recipe: Recipe, count: int, seed: int, like: Sequence[Tensor]) -> Key:
    """Of `count` windows that the model writes, going on from the windows `like`."""
    options = _options(recipe, "seq_len", "varied", "mixed_precision")
    if recipe.long_len:  # text without long windows has been kept under a key without this
        options["long_len"] = recipe.long_len
    return options | {"count": count, "seed": seed, "like": digest_of_windows(like)}


def backward_key(model: FloatModel, recipe: Recipe, windows: Sequence[Tensor], stride: int) -> Key:
    """Of the sensitivities and the tables' Hessians."""
    stages = [[layer.name for layer in stage] for block in model.blocks for stage in block.stages]
    experts = [layer.name for block in model.blocks for layer in block.experts]
    return _options(recipe, "fisher", "shrinkage", "seed", "mixed_precision") | {
        "layers": fingerprint({"stages": stages, "experts": experts}),
        "windows": digest_of_windows(windows),
        "stride": stride,
    }


def damage_key(backward: Key, recipe: Recipe, stride: int, tested_on: Sequence[Tensor]) -> Key:
    """Of the damages. Nothing of the size or the type is in it, and of the format only its kind of rotation."""
    options = _options(recipe, *_OF_STATISTICS, *_OF_A_SWEEP, "rotation_seed")
    if blocks := recipe.block_rotation:
        options |= {"rotation_block": blocks.size, "unrotated": fingerprint({"names": sorted(blocks.unrotated)})}
    return options | {"backward": backward, "stride": stride, "tested_on": digest_of_windows(tested_on)}
