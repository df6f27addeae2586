"""Whether more calibration text closes the gaps between rules."""

from typing import Any

from tightgrid.studies.end_to_end import scored
from tightgrid.studies.figures import line_panels
from tightgrid.studies.lab import Lab
from tightgrid.studies.rows import combinations


def study(lab: Lab) -> None:
    """Figure 9."""
    usual = lab.option("samples", 128)
    choices: dict[str, list[Any]] = {
        "bits": lab.option("bits", [2, 3]),
        "rotate": lab.option("rotations", ["none", "hadamard"]),
        "rule": lab.option("rules", ["minmax", "analytic", "proxy-static"]),
        "samples": sorted({max(1, usual * eighths // 8) for eighths in (1, 2, 4, 8, 16)}),
    }
    recipes = combinations(choices)
    rows = scored(lab, [(model, recipe) for model in lab.models("Llama-1B", "OPT-125M") for recipe in recipes])
    lab.save_rows(rows)
    labels, columns = (
        (("samples", "calibration windows"), ("nll", "NLL")),
        len(choices["bits"]) * len(choices["rotate"]),
    )
    panels = ["text", "model", "bits", "rotate"]
    line_panels(lab.path(".png"), rows, *labels, ["rule"], panels, log="x", columns=columns)
