"""The paper's experiments, and what they share. docs/paper.md says which gives which figure."""

from typing import NamedTuple


class Study(NamedTuple):
    summary: str
    options: tuple[str, ...]  # the fields of `Settings` that it uses; it refuses the others
    outputs: str  # the files that it may write, each as what follows the study's name
    whole_model: bool = False  # it quantizes and scores whole models; the others look at single rows


_MODEL = ("models", "revision", "device", "trust_remote_code", "candidates")
_CALIBRATED = (*_MODEL, "bits", "calibration", "samples", "seq_len", "mixed_precision")
_SCORED = (*_CALIBRATED, "rotations", "texts", "windows")

DATA = "data"  # in the place of a study's name, it downloads what the studies read
STUDIES = {
    "gaussian": Study(
        "curvature against bits; finite-width landscapes and their uniform error",
        ("bits", "repeats"),
        ".csv .md -kappa.csv -kappa.png -landscapes.csv -landscapes.png -uniform-error.png",
    ),
    "random-mlp": Study("effective rank against width in a random MLP", ("repeats",), ".csv .png"),
    "spread": Study(
        "how far apart the rules' NLLs lie, and the analytic rule's regret",
        (*_SCORED, "rules", "engines", "group_sizes", "repeats"),
        ".csv .md .png -without-minmax.png -analytic-regret.png",
        whole_model=True,
    ),
    "perturbation": Study(
        "the response to 5% more or less on every scale", (*_SCORED, "repeats"), ".csv .md .png", whole_model=True
    ),
    "calibration-size": Study(
        "NLL against calibration windows, by rule", (*_SCORED, "rules"), ".csv .png", whole_model=True
    ),
    "local-sensitivity": Study(
        "how sharply single rows' losses rise about their best scales",
        (*_CALIBRATED, "rotations", "repeats"),
        ".csv .md .png -scale-gap.md -hip.png -ratio.md -ratio.png",
    ),
    "landscape": Study(
        "one row's RTN and GPTQ loss against its scale", (*_CALIBRATED, "rotations", "layer", "row"), ".csv .png"
    ),
    "preprocessing": Study(
        "no rotation, HIP, diagonal scaling and whitening on the hardest rows",
        (*_CALIBRATED, "repeats"),
        ".csv .md -scale-gap.png -loss.png",
    ),
    "zero-shot": Study(
        "perplexity on two corpora and task accuracy, by rule and engine",
        (*_SCORED, "rules", "engines", "tasks", "limit"),
        ".csv .md",
        whole_model=True,
    ),
    "stored-scales": Study(
        "what a coarsely stored scale costs, predicted from κ and measured", _MODEL, ".csv .md .png"
    ),
}
