"""What decides each part of the measurements, beside the model. A part is stored under its key's fingerprint.

Later releases must find the parts that users have kept, so a key holds options and data, and never a digest of our
code. Add to a key only where the parts that exist would give a wrong result.
"""

from collections.abc import Iterable, Sequence
from typing import Any

from torch import Tensor

from tightgrid.job.measurements.strides import Strides
from tightgrid.model.float_model import FloatModel
from tightgrid.model.structure import Block
from tightgrid.model.vocabulary import Table
from tightgrid.passes.prices import Prices
from tightgrid.recipe import Recipe
from tightgrid.runtime.journal import Store, digest_of_windows, fingerprint

Key = dict[str, Any]

_OF_STATISTICS = ("mixed_precision", "clip_tokens", "shrinkage", "fisher")
_OF_A_SWEEP = ("grid", "group_size", "groups", "rotate", "act_order", "damping", "search_window", "candidates")


def _options(recipe: Recipe, *names: str) -> Key:
    basis = f"fused with seed {recipe.rotation_seed}" if recipe.rotate == "fused" else "the source's"
    return {name: getattr(recipe, name) for name in names} | {"basis": basis}


def text_name(recipe: Recipe, count: int, seed: int, like: Sequence[Tensor]) -> str:
    """Of `count` windows that the model writes, going on from the windows `like`."""
    options = _options(recipe, "seq_len", "varied", "mixed_precision")
    if recipe.long_len:  # text without long windows has been kept under a key without this
        options["long_len"] = recipe.long_len
    return "text-" + fingerprint(options | {"count": count, "seed": seed, "like": digest_of_windows(like)})


class PartNames:
    """The names of what is measured of a model on some windows. Damage is judged on those `tested_on`, if any."""

    def __init__(
        self,
        model: FloatModel,
        recipe: Recipe,
        windows: Sequence[Tensor],
        strides: Strides,
        tested_on: Sequence[Tensor] = (),
    ) -> None:
        stages = [[layer.name for layer in stage] for block in model.blocks for stage in block.stages]
        experts = [layer.name for block in model.blocks for layer in block.experts]
        backward = _options(recipe, "fisher", "shrinkage", "seed", "mixed_precision") | {
            "layers": fingerprint({"stages": stages, "experts": experts}),
            "windows": digest_of_windows(windows),
            "stride": strides.backward,
        }
        self._blocks, self._backward = model.blocks, fingerprint(backward)
        self._pricing = {"backward": backward, "stride": strides.pricing, "tested_on": digest_of_windows(tested_on)}

    def sensitivity(self, block: Block) -> str:
        return f"sensitivity-{self._backward}-{block.name}"

    def hessian(self, table: Table) -> str:
        return f"hessian-{self._backward}-{table.name}"

    def of_backward_pass(self, tables: Iterable[Table]) -> list[str]:
        return [*map(self.sensitivity, self._blocks), *map(self.hessian, tables)]

    def pricing(self, recipe: Recipe) -> str:
        """What recipes share if their damages are the same: no size or type, and of the format only its rotation."""
        options = _options(recipe, *_OF_STATISTICS, *_OF_A_SWEEP, "rotation_seed")
        if blocks := recipe.block_rotation:
            options |= {"rotation_block": blocks.size, "unrotated": fingerprint({"names": sorted(blocks.unrotated)})}
        return fingerprint(options | self._pricing)

    def damage(self, recipe: Recipe, owner: Block | Table) -> str:
        return f"damage-{self.pricing(recipe)}-{owner.name}"

    def prices_in(self, store: Store, recipe: Recipe, tables: Iterable[Table]) -> Prices:
        """Those of the blocks and of `tables` that have been measured."""
        owners: list[Block | Table] = [*self._blocks, *tables]
        entries = filter(None, (store.find(self.damage(recipe, owner)) for owner in owners))
        return {name: prices for entry in entries for name, prices in entry.facts.items()}
