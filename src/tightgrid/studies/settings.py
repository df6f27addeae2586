"""What the user asks of a study. Importing this does not import torch."""

from dataclasses import dataclass

from tightgrid.errors import TightgridError
from tightgrid.recipe import resolve


@dataclass(frozen=True)
class Settings:
    """What the user asked for. Whatever is None, each study fills with the paper's choice."""

    models: list[str] | None = None  # each may end in @REVISION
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

    def check(self) -> None:
        lists = {"bits": self.bits, "rule": self.rules, "engine": self.engines, "rotate": self.rotations}
        for name, values in (lists | {"group_size": self.group_sizes}).items():
            for value in values or ():
                resolve("paper", **{name: value})
        resolve("paper", samples=self.samples, seq_len=self.seq_len, candidates=self.candidates)
        for name in ("windows", "limit", "repeats"):
            if (value := getattr(self, name)) is not None and value < 1:
                raise TightgridError(f"--{name} must be at least 1, not {value}.")
