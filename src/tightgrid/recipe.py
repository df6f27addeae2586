"""Every option that decides the result, and the presets that fill them. Importing this does not import torch."""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

from tightgrid.errors import TightgridError, unknown
from tightgrid.grids import GRIDS, Grid, grid_named

# Named, not imported, so that --help stays quick. An option may also be such a "module:function" of the user's.
RULES = {
    "minmax": "tightgrid.solver.rules:minmax",
    "shrink": "tightgrid.solver.rules:shrink",
    "wmse": "tightgrid.solver.rules:wmse",
    "proxy-static": "tightgrid.solver.rules:proxy_static",
    "rtnh": "tightgrid.solver.rules:rtnh",
    "rtnh-cross": "tightgrid.solver.rules:rtnh_cross",
    "analytic": "tightgrid.solver.rules:analytic",
    "true-loss": "tightgrid.solver.rules:true_loss",
}
ENGINES = {
    "rtn": "tightgrid.solver.engines.rtn:rtn",
    "gptq": "tightgrid.solver.engines.gptq:gptq",
    "gptaq": "tightgrid.solver.engines.paired:gptaq",
    "rescomp": "tightgrid.solver.engines.paired:rescomp",
    "qronos": "tightgrid.solver.engines.qronos:qronos",
}
FORMATS = {
    "native": "tightgrid.formats.base:Format",
    "dense": "tightgrid.formats.folders.dense:Dense",
    "compressed-tensors": "tightgrid.formats.folders.compressed_tensors:CompressedTensors",
    "gptq": "tightgrid.formats.folders.gptq:Gptq",
    "gguf": "tightgrid.formats.gguf.writer:Gguf",
}
GROUPS = ("static", "ordered")
ROTATIONS = ("auto", "none", "hadamard", "diagonal", "whiten", "fused")
GROUP_SIZES = (128, 64, 32)


@dataclass(frozen=True)
class Recipe:
    """The defaults are the paper's set-up, and never change. docs/reference.md describes each option."""

    preset: str = "paper"
    bits: float = 4
    group_size: int = -1  # 0 until `with_group_size` has seen the widths
    groups: str = "ordered"
    grid: str = "narrow"
    rule: str = "proxy-static"
    engine: str = "gptq"
    rotate: str = "none"
    act_order: bool = True
    damping: float = 0.01
    search_window: tuple[float, float] = (-1.0, 1.0)
    candidates: int = 128
    rotation_seed: int = 0
    samples: int = 128
    seq_len: int = 2048
    tokens_per_column: float = 0.0
    seed: int = 0
    varied: bool = False
    mixed_precision: bool = False
    clip_tokens: bool = False
    shrinkage: bool = False
    fisher: bool = False
    drift: float = 0.0
    refine: int = 0
    distill: int = 0
    teacher_samples: int = 0

    @property
    def is_budget(self) -> bool:
        return self.bits != int(self.bits)

    @property
    def needs_sensitivity(self) -> bool:
        return self.fisher or self.is_budget

    @property
    def runs_backwards(self) -> bool:
        return self.needs_sensitivity or bool(self.distill)

    def grid_at(self, bits: float) -> Grid:
        return grid_named(self.grid, int(bits), self.group_size)

    def with_group_size(self, widths: Iterable[int]) -> "Recipe":
        """Settle a group size that was left open: the largest that divides every width."""
        if self.group_size:
            return self
        common = math.gcd(*widths)
        return replace(self, group_size=next((size for size in GROUP_SIZES if common % size == 0), GROUP_SIZES[-1]))

    def as_dict(self) -> dict[str, Any]:
        return asdict(self) | {"search_window": list(self.search_window)}


_FAST = Recipe(
    preset="fast",
    group_size=0,
    groups="static",
    grid="full",
    rotate="auto",
    search_window=(-1.6, 0.2),
    candidates=48,
    samples=32,
    seq_len=512,
    tokens_per_column=4.0,
    varied=True,
    mixed_precision=True,
    clip_tokens=True,
    shrinkage=True,
)
_BALANCED = replace(_FAST, preset="balanced", fisher=True, drift=0.5)
PRESETS = {
    "paper": Recipe(),
    "fast": _FAST,
    "balanced": _BALANCED,
    "best": replace(_BALANCED, preset="best", distill=1, teacher_samples=64),
}
# On a fine grid distillation finds nothing that the sweep has missed, so its time goes to more text.
_FINE_BITS, _FINE_BEST = 4, replace(PRESETS["best"], distill=0, teacher_samples=128)


def resolve(preset: str | None = None, **options: Any) -> Recipe:
    """The preset, with the options that are not None laid over it, checked."""
    preset = "balanced" if preset is None else preset
    if preset not in PRESETS:
        raise unknown("preset", preset, PRESETS)
    given = {name: value for name, value in options.items() if value is not None}
    for name in given.keys() - (known := {field.name for field in fields(Recipe)}):
        raise unknown("option", name, sorted(known))
    if given.get("group_size") == 0:
        raise _bad("group_size", 0, "a positive number of columns, or -1 for one scale a row")
    recipe = replace(PRESETS[preset], **given)
    _check_choices(recipe)
    _check_numbers(recipe)
    if preset == "best" and recipe.bits >= _FINE_BITS:
        recipe = replace(_FINE_BEST, **given)
    if "samples" in given:
        recipe = replace(recipe, tokens_per_column=0.0)
    low, high = recipe.search_window
    return replace(
        recipe, bits=recipe.bits if recipe.is_budget else int(recipe.bits), search_window=(float(low), float(high))
    )


def _bad(name: str, value: object, wanted: str) -> TightgridError:
    return TightgridError(f"--{name.replace('_', '-')} must be {wanted}, not {value!r}.")


def _check_choices(recipe: Recipe) -> None:
    for name, choices in (("grid", GRIDS), ("groups", GROUPS), ("rotate", ROTATIONS)):
        if getattr(recipe, name) not in choices:
            raise unknown(f"--{name}", getattr(recipe, name), choices)
    for name, table in (("rule", RULES), ("engine", ENGINES)):
        value = getattr(recipe, name)
        if not isinstance(value, str) or (value not in table and ":" not in value):
            raise unknown(f"--{name}", value, table)


def _check_numbers(recipe: Recipe) -> None:
    least = {"group_size": -1, "candidates": 1, "samples": 1, "seq_len": 2}
    for field in fields(Recipe):
        value, floor = getattr(recipe, field.name), least.get(field.name, 0)
        if field.type is int and (not isinstance(value, int) or not floor <= value < 2**63):
            raise _bad(field.name, value, f"a whole number, at least {floor}")
    for name, low, high in (("bits", 2, 8), ("damping", 0, 1000), ("drift", 0, 1), ("tokens_per_column", 0, 1000)):
        value = getattr(recipe, name)
        if not isinstance(value, int | float) or not low <= value <= high:
            raise _bad(name, value, f"a number from {low} to {high}")
    window = recipe.search_window
    if not isinstance(window, tuple | list) or len(window) != 2 or not -10 <= window[0] <= window[1] <= 10:
        raise _bad("search_window", window, "two numbers between -10 and 10, the lower first")
