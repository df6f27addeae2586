"""What a run reports."""

import re
from collections import Counter
from dataclasses import asdict, dataclass, field
from typing import Any

from tightgrid.errors import TightgridError
from tightgrid.formats.base import Stored
from tightgrid.grids import FLOAT_TYPES
from tightgrid.recipe import Recipe

BADLY_DAMAGED = 1.0  # nats a token
BY_HEART = 10  # times the KL on the calibration text. With ample text it is about 6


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


def layer_notes(facts: dict[str, Any], recipe: Recipe) -> list[str]:
    notes = []
    if raised := {name: fact["damping"] for name, fact in facts.items() if fact["damping"] > recipe.damping}:
        most = max(raised, key=raised.__getitem__)
        notes.append(
            f"Damping was raised for {len(raised)} layers with singular Hessians, to {raised[most]:g} at {most}."
        )
    if unreached := [name for name, fact in facts.items() if not fact["tokens"]]:
        notes.append(
            f"No token reached {len(unreached)} expert layers, such as {unreached[0]}; they got a data-free rule."
        )
    return notes


def text_advice(check: dict[str, float], recipe: Recipe, tokens: int, widest: int) -> list[str]:
    """`tokens` were fitted to, and the widest layer has `widest` columns."""
    if check["kl"] <= BY_HEART * check["fitted_kl"] or check["kl"] < 1e-3:
        return []
    wanted = max(3 * tokens, 10 * widest)
    return [
        f"The KL is {check['kl']:.4f} on unseen text and only {check['fitted_kl']:.4f} on the calibration text, so "
        f"more text would lose less. Try {wanted:,} tokens in place of {tokens:,}: --samples "
        f"{-(-wanted // recipe.seq_len)}, from as many documents as you have."
    ]


def check_not_ruined(check: dict[str, float], recipe: Recipe, explicit: frozenset[str]) -> None:
    """A user who has named an amount gets it, whatever it loses. The default must give a model that works."""
    if check["kl"] <= BADLY_DAMAGED or explicit & {"bits", "size", "type"}:
        return
    enough, default = ("--type Q8_0", f"--type {recipe.type}") if recipe.type else ("--bits 8", f"--bits {recipe.bits}")
    raise TightgridError(
        f"The default size ruins this model: its KL from the source is {check['kl']:.2f} nats a token, so nothing was "
        f"written. Give {enough}, which loses least. The work is kept: to have this result all the same, add {default}."
    )


def damage_warnings(check: dict[str, float], recipe: Recipe, format: str) -> list[str]:
    """Each piece of advice is one that the format takes."""
    if check["kl"] <= BADLY_DAMAGED:
        return []
    is_plain = not (recipe.size or recipe.type)
    remedies = {
        "a larger --size": bool(recipe.size),
        "--type FP8": recipe.type in FLOAT_TYPES and recipe.bits < 8 and format != "gguf",
        "--type Q8_0": bool(recipe.type) and recipe.bits < 8 and (recipe.type not in FLOAT_TYPES or format == "gguf"),
        "more --bits": is_plain and recipe.bits < 8,
        "--group-size 32": is_plain and recipe.groups == "static" and recipe.group_size > 32 and not recipe.bits % 1,
        "--preset best": recipe.preset != "best",
        "--rotate hadamard": is_plain and recipe.rotate == "none" and format in ("native", "dense"),
        "more --calibration text": True,
    }
    advice = ", ".join(remedy for remedy, applies in remedies.items() if applies)
    return [f"The model is badly damaged: its KL from the source is {check['kl']:.2f} nats a token. Try {advice}."]
