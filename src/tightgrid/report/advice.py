"""From the findings to a command worth trying."""

from dataclasses import dataclass
from typing import Any

from tightgrid.report.survey import Finding

_HURTS = 0.1  # nats a token
_ROTATION_PAYS = 0.67  # of the damage without it
_CONCENTRATED = 0.4  # of the damage, in a tenth of the weights


@dataclass(frozen=True)
class Advice:
    options: list[str]
    reasons: list[str]


def advise_file(amount: dict[str, Any]) -> Advice:
    """`amount` is the size or the type."""
    options = [word for name, value in amount.items() for word in (f"--{name}", str(value))]
    return Advice(options, ["It chooses each tensor's type as above, from more text."])


def advise(findings: list[Finding], bits: int) -> Advice:
    total, rotated = (sum(finding.damage(rotate) for finding in findings) for rotate in ("none", "hadamard"))
    if total < _HURTS:
        return Advice(["--bits", str(bits)], [f"{bits} bits cost this model little, so the default preset will do."])
    room, in_few = sum(finding.rows * finding.columns for finding in findings) / 10, 0.0
    for finding in sorted(findings, key=lambda f: f.damage() / (f.rows * f.columns), reverse=True):
        if (room := room - finding.rows * finding.columns) >= 0:
            in_few += finding.damage() / total
    uneven = in_few > _CONCENTRATED and bits < 8
    options = ["--bits", str(bits + 0.25 if uneven else bits), "--preset", "best"]
    reasons = [f"{bits} bits hurt this model enough for the best preset to be worth its time."]
    if uneven:
        options += ["--group-size", "128"]
        reasons.append(f"A tenth of the weights cause {in_few:.0%} of the damage. A budget gives them more bits.")
    if rotated < _ROTATION_PAYS * total:
        options += ["--rotate", "hadamard"]
        reasons.append(
            f"A rotation removes {1 - rotated / total:.0%} of the damage. Only the native and dense formats hold it: "
            "leave it out for vLLM or llama.cpp."
        )
    return Advice(options, reasons)
