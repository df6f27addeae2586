"""What the user asks of a study. Importing this does not import torch."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields

from tightgrid.errors import TightgridError
from tightgrid.recipe import resolve
from tightgrid.studies import STUDIES

_RANGES = (
    ("windows", 1, math.inf),  # a number above what the text holds means all of it
    ("limit", 1, math.inf),
    ("row", 0, math.inf),
    ("repeats", 1, 1000),
    ("samples", 1, 2**16),
)
_SINGULARS = {
    "models": "model",
    "rules": "rule",
    "engines": "engine",
    "rotations": "rotate",
    "group_sizes": "group_size",
    "texts": "text",
}


def flag_of(option: str) -> str:
    return "--" + _SINGULARS.get(option, option).replace("_", "-")


@dataclass(frozen=True)
class Settings:
    """What the user asked for. Whatever is None, each study fills with the paper's choice."""

    models: list[str] | None = None  # each may end in @REVISION
    revision: str | None = None  # for the models that have no @REVISION
    bits: list[int] | None = None
    rules: list[str] | None = None
    engines: list[str] | None = None
    rotations: list[str] | None = None
    group_sizes: list[int] | None = None
    calibration: list[str] | None = None
    samples: int | None = None
    seq_len: int | None = None
    texts: list[str] | None = None
    windows: int | None = None
    tasks: list[str] | None = None
    limit: int | None = None
    repeats: int | None = None
    candidates: int | None = None
    layer: str | None = None
    row: int | None = None
    device: str | None = None
    trust_remote_code: bool = False
    mixed_precision: bool | None = None

    def check(self, name: str) -> None:
        """Refuse what the study `name` cannot use."""
        study = STUDIES[name]
        given = [field.name for field in fields(self) if getattr(self, field.name) is not field.default]
        if unused := [flag_of(option) for option in given if option not in study.options]:
            takes = ", ".join(map(flag_of, study.options))
            raise TightgridError(f"The study {name} has no use for {', '.join(unused)}. It takes {takes}.")
        recipe_options: dict[str, Sequence[object] | None] = {
            "bits": self.bits,
            "rule": self.rules,
            "engine": self.engines,
            "rotate": self.rotations,
            "group_size": self.group_sizes,
        }
        for option, values in recipe_options.items():
            for value in values or ():
                resolve("paper", **{option: value})
        resolve("paper", samples=self.samples, seq_len=self.seq_len, candidates=self.candidates)
        for rotation in self.rotations or ():
            if rotation == "auto" or (rotation == "fused" and not study.whole_model):
                takes = "none, hadamard, diagonal" + (", whiten or fused" if study.whole_model else " or whiten")
                raise TightgridError(f"The study {name} cannot apply --rotate {rotation}. It takes {takes}.")
        for option, least, most in _RANGES:
            if (value := getattr(self, option)) is not None and not least <= value <= most:
                wanted = f"at least {least}" if value < least else f"at most {most:,}"
                raise TightgridError(f"{flag_of(option)} must be {wanted}, not {value}.")
