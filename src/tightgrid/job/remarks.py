"""What a run tells the user about its result: notes, advice, and the refusal of a ruined model."""

from statistics import fmean
from typing import Any

from tightgrid.errors import TightgridError
from tightgrid.formats.base import Format
from tightgrid.grids import FLOAT_TYPES
from tightgrid.model.structure import is_expert
from tightgrid.passes.experts.statistics import is_short_of_text
from tightgrid.recipe import Recipe

RUINOUS_KL = 1.0  # nats a token
OVERFIT_KL_RATIO = 10  # of the KL on unseen text to that on the calibration text. With ample text it is about 6


def block_error_line(block: str, facts: dict[str, Any]) -> str:
    """What the sweep left in one block, as ‖ΔX‖² / ‖WX‖². `facts` are by layer."""
    losses = {name.removeprefix(f"{block}."): fact["loss"] for name, fact in facts.items()}
    if not losses:
        return f"{block}: left float"
    worst = max(losses, key=losses.__getitem__)
    return f"{block}: mean error {fmean(losses.values()):.3%}, worst {losses[worst]:.3%} in {worst}"


def layer_notes(facts: dict[str, Any], recipe: Recipe) -> list[str]:
    notes = []
    if raised := {name: fact["damping"] for name, fact in facts.items() if fact["damping"] > recipe.damping}:
        most = max(raised, key=raised.__getitem__)
        notes.append(
            f"Damping was raised for {len(raised)} layers with singular Hessians, to {raised[most]:g} at {most}."
        )
    experts = {name: fact for name, fact in facts.items() if is_expert(name)}
    if short := [name for name, fact in experts.items() if is_short_of_text(fact["tokens"], fact["scheme"]["columns"])]:
        unreached = sum(not facts[name]["tokens"] for name in short)
        notes.append(
            f"{len(short):,} of the experts' {len(experts):,} layers were short of text, with fewer tokens than "
            f"inputs, and {unreached:,} met no token. They borrowed their block's tokens."
            " More --samples would lose less."
        )
    return notes


def text_advice(check: dict[str, float], recipe: Recipe, tokens: int, widest: int) -> list[str]:
    """Advise more text if the model has overfitted its `tokens`. Its widest layer has `widest` columns."""
    if check["kl"] <= OVERFIT_KL_RATIO * check["fitted_kl"] or check["kl"] < 1e-3:
        return []
    wanted = max(3 * tokens, 10 * widest)
    return [
        f"The KL is {check['kl']:.4f} on unseen text and only {check['fitted_kl']:.4f} on the calibration text, so "
        f"more text would lose less. Try {wanted:,} tokens in place of {tokens:,}: --samples "
        f"{-(-wanted // recipe.seq_len)}, from as many documents as you have."
    ]


def check_not_ruined(check: dict[str, float], recipe: Recipe, explicit: frozenset[str]) -> None:
    """A user who has named an amount gets it, whatever it loses. The default must give a model that works."""
    if check["kl"] <= RUINOUS_KL or explicit & {"bits", "size", "type"}:
        return
    enough, default = ("--type Q8_0", f"--type {recipe.type}") if recipe.type else ("--bits 8", f"--bits {recipe.bits}")
    raise TightgridError(
        f"The default size ruins this model: its KL from the source is {check['kl']:.2f} nats a token, so nothing was "
        f"written. Give {enough}, which loses least. The work is kept: to have this result all the same, add {default}."
    )


def damage_warnings(check: dict[str, float], recipe: Recipe, format: Format) -> list[str]:
    """Warn of a badly damaged model, with only those remedies that the format can hold."""
    if check["kl"] <= RUINOUS_KL:
        return []
    is_plain = not (recipe.size or recipe.type)
    could_be_fp8 = recipe.type in FLOAT_TYPES and not format.holds_only_gguf_types
    remedies = {
        "a larger --size": bool(recipe.size),
        "--type FP8": could_be_fp8 and recipe.bits < 8,
        "--type Q8_0": bool(recipe.type) and recipe.bits < 8 and not could_be_fp8,
        "more --bits": is_plain and recipe.bits < 8,
        "--group-size 32": is_plain and recipe.groups == "static" and recipe.group_size > 32 and not recipe.bits % 1,
        "--preset best": recipe.preset != "best",
        "--rotate hadamard": is_plain and recipe.rotate == "none" and format.holds_rotations,
        "more --calibration text": True,
    }
    advice = ", ".join(remedy for remedy, applies in remedies.items() if applies)
    return [f"The model is badly damaged: its KL from the source is {check['kl']:.2f} nats a token. Try {advice}."]
