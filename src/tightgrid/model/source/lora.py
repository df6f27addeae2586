"""What a LoRA adapter does to one tensor (Hu et al. 2021), as peft writes it down."""

import math
import re
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.model.source.deferred import deferred, stacked

MERGE_IT_YOURSELF = "Merge it with peft's merge_and_unload(), and give the folder that you save the result to."
# Kinds of adapter that are not a change of weights.
_NOT_WEIGHTS = (
    *("PROMPT_TUNING", "MULTITASK_PROMPT_TUNING", "PREFIX_TUNING", "P_TUNING", "ADAPTION_PROMPT"),
    *("CPT", "CARTRIDGE", "XLORA", "POLY"),
)
_DEPEND_ON_THE_INPUT = ("alora_invocation_tokens", "arrow_config")
# peft turns a variant on with a setting named `use_...` or `..._config`. We merge these, or they only affect training.
_KNOWN_VARIANTS = re.compile(r"use_(dora|rslora)|(runtime|loftq|eva|corda|astra|lora_ga|velora|monteclora)_config")
# Values of `init_lora_weights` that leave the base's weights as they are.
_LEAVE_THE_BASE = ("true", "false", "none", "gaussian", "eva", "orthogonal", "nora", "mica")


def _is_unknown_variant(setting: str) -> bool:
    is_variant = re.fullmatch(r"use_\w+|\w+_config|layer_replication", setting)
    return bool(is_variant) and not _KNOWN_VARIANTS.fullmatch(setting)


def check_mergeable(settings: dict[str, Any], name: str) -> None:
    kind, task = str(settings.get("peft_type")).upper(), settings.get("task_type")
    if feature := next(filter(settings.get, _DEPEND_ON_THE_INPUT), kind if kind in _NOT_WEIGHTS else None):
        raise TightgridError(
            f"{name} is an adapter that cannot be merged into weights ({feature}). "
            "Quantize its base model, and apply the adapter to the result."
        )
    if task not in (None, "CAUSAL_LM"):
        raise TightgridError(f"{name} is an adapter for {task}, not for a causal language model.")
    start = str(settings.get("init_lora_weights", True)).lower()
    other = [] if kind in ("LORA", "TRAINABLE_TOKENS") else [f"peft_type {kind}"]
    other += [setting for setting, value in settings.items() if value and _is_unknown_variant(setting)]
    if start not in (*_LEAVE_THE_BASE, "pissa", "olora"):
        other.append(f"init_lora_weights {start}")
    if other:
        raise TightgridError(
            f"{name} is an adapter with {other[0]}, which tightgrid does not merge. {MERGE_IT_YOURSELF}"
        )


def scale_of(settings: dict[str, Any], layer: str, rank: int) -> float:
    patterns = settings.get("alpha_pattern") or {}
    special = (alpha for pattern, alpha in patterns.items() if re.fullmatch(rf"(.*\.)?({pattern})", layer))
    return next(special, settings.get("lora_alpha", 8)) / (math.sqrt(rank) if settings.get("use_rslora") else rank)


@dataclass
class LowRank:
    """Adds `scale * up @ down` to a weight."""

    down: Tensor  # [rank, in]; for a stack of experts [experts * rank, in]
    up: Tensor  # [out, rank]; for a stack [out, rank * experts]
    scale: float
    transposed: bool  # the weight is [in, out]
    magnitude: Tensor | None = None  # [out], the norms that DoRA gives the rows (Liu et al. 2024)
    start: str = ""  # init_lora_weights. PiSSA and OLoRA subtract their initial factors from the base

    def fits(self, shape: torch.Size) -> bool:
        rows, *columns = shape[::-1] if self.transposed else shape
        rest = (self.up.shape[1], rows, *columns) == (len(self.down), len(self.up), *self.down.shape[1:])
        return rest and (self.magnitude is None or self.magnitude.numel() == rows)

    def applied(self, weight: Tensor) -> Tensor:
        matrix, rank = (weight.T if self.transposed else weight).flatten(1).float(), len(self.down)
        if self.start == "pissa":
            left, values, right = torch.linalg.svd(matrix, full_matrices=False)
            matrix = matrix - left[:, :rank] * values[:rank] @ right[:rank]
        elif self.start == "olora":
            basis, coordinates = torch.linalg.qr(matrix)
            matrix = matrix - self.scale * basis[:, :rank] @ coordinates[:rank]
        matrix = torch.addmm(matrix, self.up.flatten(1).float(), self.down.flatten(1).float(), alpha=self.scale)
        if self.magnitude is not None:
            matrix *= self.magnitude.float().reshape(-1, 1) / matrix.norm(dim=1, keepdim=True)
        return matrix.T if self.transposed else matrix.view(weight.shape)

    def difference(self, shape: torch.Size) -> Tensor:
        """What it adds to a weight or to a stack of weights, as a deferred tensor."""

        def product(up: Tensor, down: Tensor) -> Tensor:
            return self.scale * up.float() @ down.float()

        experts = shape[0] if len(shape) == 3 else 1
        pairs = zip(self.up.unflatten(1, (-1, experts)).unbind(2), self.down.chunk(experts), strict=True)
        factors = [(down.T, up.T) if self.transposed else (up, down) for up, down in pairs]
        each = [deferred(product, a, b, shape=(len(a), b.shape[1]), dtype=torch.float32) for a, b in factors]
        return stacked(each) if len(shape) == 3 else each[0]


@dataclass
class Change:
    """All that an adapter does to one tensor. The fields apply in the order in which they are listed."""

    replacement: Tensor | None = None
    low_rank: LowRank | None = None
    addition: Tensor | None = None
    rows: tuple[Tensor, Tensor] | None = None  # the tokens that were trained, and their vectors

    def applied(self, weight: Tensor) -> Tensor:
        """The changed weight, deferred and in its own dtype. Raises ValueError if the shapes do not fit."""
        start = weight if self.replacement is None else self.replacement
        if (
            (self.low_rank and not self.low_rank.fits(start.shape))
            or (self.addition is not None and self.addition.shape != start.shape)
            or (self.rows and (self.rows[1].shape[1:] != start.shape[1:] or int(self.rows[0].max()) >= len(start)))
        ):
            raise ValueError
        if self.addition is not None and start.ndim == 3:
            each = zip(start.unbind(), self.addition.unbind(), strict=True)
            return stacked([deferred(torch.add, *pair, shape=start.shape[1:], dtype=weight.dtype) for pair in each])
        inputs = (start,) if self.addition is None else (start, self.addition)
        return deferred(self._computed, *inputs, shape=start.shape, dtype=weight.dtype)

    def _computed(self, weight: Tensor, addition: Tensor | None = None) -> Tensor:
        weight = weight if self.low_rank is None else self.low_rank.applied(weight)
        weight = weight if addition is None else weight + addition
        return weight if self.rows is None else weight.index_copy(0, self.rows[0], self.rows[1].to(weight.dtype))

    def same_as(self, other: "Change") -> bool:
        """Whether two tied weights stay equal if one gets this change and the other gets `other`."""

        def parts(change: Change) -> list[Tensor | None]:
            factors: list[Tensor | None] = [None] * 3
            if low := change.low_rank:
                left, right = (low.down.T, low.up.T) if low.transposed else (low.up, low.down)
                factors = [left, right * low.scale, low.magnitude]
            return [change.replacement, *factors, *(change.rows or (None, None))]

        pairs = zip(parts(self), parts(other), strict=True)
        return all(a is b if a is None or b is None else torch.equal(a, b.to(a.dtype)) for a, b in pairs)
