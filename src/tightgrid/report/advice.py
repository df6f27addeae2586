"""From the findings to a command worth trying."""

import os
from dataclasses import dataclass
from typing import Any

from tightgrid.report.survey import Finding
from tightgrid.shell import command_line

_HARMFUL_KL = 0.1  # in nats a token
_ROTATION_PAYS = 0.67  # a rotation is advised if it leaves less than this share of the damage
_CONCENTRATED = 0.4  # a budget is advised if a tenth of the weights cause more than this share of the damage


@dataclass(frozen=True)
class Advice:
    options: list[str]
    reasons: list[str]


def advise_file(amount: dict[str, Any]) -> Advice:
    """`amount` is the size or the type."""
    options = [word for name, value in amount.items() for word in (f"--{name}", str(value))]
    return Advice(options, ["It chooses each tensor's type as above, from more text."])


def _damage_of_worst_tenth(findings: list[Finding]) -> float:
    """The damage of the layers that lose most for each weight, up to a tenth of all weights."""
    room, damage = sum(finding.rows * finding.columns for finding in findings) / 10, 0.0
    for finding in sorted(findings, key=lambda f: f.damage() / (f.rows * f.columns), reverse=True):
        room -= finding.rows * finding.columns
        if room >= 0:
            damage += finding.damage()
    return damage


def advise(findings: list[Finding], bits: int) -> Advice:
    total, rotated = (sum(finding.damage(rotate) for finding in findings) for rotate in ("none", "hadamard"))
    if total < _HARMFUL_KL:
        return Advice(["--bits", str(bits)], [f"{bits} bits cost this model little, so the default preset will do."])
    in_few = _damage_of_worst_tenth(findings) / total
    uneven = in_few > _CONCENTRATED and bits < 8
    options = ["--bits", str(bits + 0.25 if uneven else bits), "--preset", "best"]
    reasons = [f"{bits} bits hurt this model enough for the best preset to be worth its time."]
    if uneven:
        options += ["--group-size", "128"]
        reasons.append(f"A tenth of the weights cause {in_few:.0%} of the damage. A budget gives them more bits.")
    if rotated < _ROTATION_PAYS * total:
        options += ["--rotate", "hadamard"]
        reasons.append(
            f"A rotation removes {1 - rotated / total:.0%} of the damage. The native and dense formats hold it, and "
            "so does a GGUF of some families, for a recent llama.cpp. Leave it out for vLLM."
        )
    return Advice(options, reasons)


def quantize_command(model: str, target: str, calibration: list[str], options: list[str]) -> str:
    def path(name: str) -> str:
        """A name that starts with a dash would be read as an option."""
        return os.path.join(".", name) if name.startswith("-") else name

    texts = [word for name in calibration for word in ("--calibration", path(name))]
    return command_line(["tightgrid", "quantize", path(model), "-o", path(target), *options, *texts])
