"""What a run reports."""

import re
from collections import Counter
from dataclasses import asdict, dataclass, field
from typing import Any

from tightgrid.formats.writer import Stored


@dataclass(frozen=True)
class Summary:
    bits_per_weight: float  # codes and scales of the quantized layers, as the format stores them
    bytes: int  # of all tensors written
    seconds: float
    recipe: dict[str, Any]  # every option, resolved
    source_bytes: int
    format: str
    calibration: str
    layers: dict[str, int]  # how many have each width
    float_layers: list[str]
    worst_layers: dict[str, float]  # ‖ΔX‖² / ‖WX‖², as the sweep left it
    check: dict[str, float]  # the written model against the source, on one unseen window: kl, top1, tokens; fitted_kl
    notes: list[str]
    warnings: list[str]
    commands: dict[str, str]
    phases: dict[str, float]  # seconds
    checked_by: str = "tightgrid"  # the reader that `check` opened the result with
    types: dict[str, str] = field(default_factory=dict)  # each tensor's
    spending: dict[str, dict[str, Any]] = field(default_factory=dict)  # for each kind of tensor: bytes, types
    kinds: dict[str, dict[str, float]] = field(default_factory=dict)  # for a card: kl and tokens, by kind of text
    file_bytes: int = 0  # of the whole output
    output: str = ""  # of shards, the first
    shards: list[str] = field(default_factory=list)

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)

    def __getitem__(self, key: str) -> Any:
        return self.as_dict()[key]


def spending(tensors: dict[str, Stored]) -> dict[str, dict[str, Any]]:
    """Where the bytes went, the most first. Tensors whose names differ only in their numbers are of one kind."""
    kinds: dict[str, list[Stored]] = {}
    for name, stored in tensors.items():
        parts = [part for part in re.split(r"\.\d+\.", name)[-1].split(".") if part != "weight"]
        parts = parts or re.sub(r"\.\d+(?=\.)", "", name).split(".")[:-1]  # one of a stack of experts
        is_small = "bias" in parts or any("norm" in part or part.startswith("ln_") for part in parts)
        kinds.setdefault("norms and biases" if is_small else ".".join(parts[-2:]), []).append(stored)
    found: dict[str, dict[str, Any]] = {
        kind: {
            "bytes": sum(each.bytes for each in some),
            "types": dict(Counter(each.type for each in some).most_common()),
        }
        for kind, some in kinds.items()
    }
    return dict(sorted(found.items(), key=lambda item: -item[1]["bytes"]))
