"""Every option that decides the result, and the presets that fill them. Importing this does not import torch."""

import math
import re
from collections.abc import Iterable
from dataclasses import asdict, dataclass, fields, replace
from decimal import Decimal
from typing import Any

from tightgrid.errors import TightgridError, unknown
from tightgrid.grids import ALL_TYPES, FLOAT_TYPES, FOR_INPUTS, GRIDS, Grid, grid_named

# Named, not imported, so that --help stays quick. An option may also be such a "module:function" of the user's.
RULES = {
    "minmax": "tightgrid.solver.gptq:minmax",
    "shrink": "tightgrid.solver.rules:shrink",
    "wmse": "tightgrid.solver.rules:wmse",
    "proxy-static": "tightgrid.solver.gptq:proxy_static",
    "rtnh": "tightgrid.solver.rules:rtnh",
    "rtnh-cross": "tightgrid.solver.rules:rtnh_cross",
    "analytic": "tightgrid.solver.rules:analytic",
    "true-loss": "tightgrid.solver.rules:true_loss",
}
ENGINES = {
    "rtn": "tightgrid.solver.engines.rtn:rtn",
    "gptq": "tightgrid.solver.gptq:gptq",
    "gptaq": "tightgrid.solver.engines.paired:gptaq",
    "rescomp": "tightgrid.solver.engines.paired:rescomp",
    "qronos": "tightgrid.solver.engines.qronos:qronos",
}
FORMATS = {
    "native": "tightgrid.formats.base:Format",
    "dense": "tightgrid.formats.folders.dense:Dense",
    "compressed-tensors": "tightgrid.formats.folders.compressed_tensors:CompressedTensors",
    "gptq": "tightgrid.formats.folders.gptq:Gptq",
    "mlx": "tightgrid.formats.folders.mlx:Mlx",
    "gguf": "tightgrid.formats.gguf.writer:Gguf",
}
GROUPS = ("static", "ordered")
ROTATIONS = ("auto", "none", "hadamard", "diagonal", "whiten", "fused")
GROUP_SIZES = (128, 64, 32)
# Far above any use. Beyond them a run would only exhaust the memory, or never end.
_LIMITS = {"candidates": 10**4, "refine": 1000, "distill": 1000, "samples": 10**6, "teacher_samples": 10**6}


@dataclass(frozen=True)
class Recipe:
    """The defaults are the paper's set-up, and never change. docs/reference.md describes each option."""

    preset: str = "paper"
    bits: float = 4  # with a size or a type, the whole number that is about what it leaves for a weight
    size: int = 0  # bytes of the whole output
    type: str = ""  # one of llama-quantize's names, or with `pure` a tensor type
    pure: bool = False  # a float type always is
    activations: bool = False  # each layer's inputs are rounded to its type too
    embedding_bits: int = 0  # 0 leaves the tables to the size or the type, and otherwise float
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
        """Whether each layer's grid is chosen by its damage."""
        return self.bits != int(self.bits) or bool(self.size or (self.type and not self.pure))

    @property
    def quantizes_tables(self) -> bool:
        return bool(self.size or (self.type and self.type not in FLOAT_TYPES) or self.embedding_bits)

    @property
    def needs_sensitivity(self) -> bool:
        return self.fisher or self.is_budget or self.quantizes_tables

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
        """As options that `resolve` takes."""
        unset = {name: None for name in ("size", "type", "embedding_bits") if not getattr(self, name)}
        return asdict(self) | unset | {"search_window": list(self.search_window)}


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
    if given.get("embedding_bits") == 0:
        raise _bad("embedding_bits", 0, "from 2 to 8")
    if given.get("group_size") == 0:
        raise _bad("group_size", 0, "a positive number of columns, or -1 for one scale a row")
    recipe = replace(PRESETS[preset], **given | _amount(given))
    _check_choices(recipe)
    _check_numbers(recipe)
    _check_activations(recipe)
    recipe = with_bits(recipe, recipe.bits, given)
    if recipe.grid == "affine":
        if given.get("groups") == "ordered" and recipe.group_size >= 0:
            raise TightgridError("The groups of --grid affine are adjacent columns: leave out --groups ordered.")
        recipe = replace(recipe, groups="static")
    if recipe.rotate == "auto":  # a fused one changes the source's basis, and few runtimes have the others
        recipe = replace(recipe, rotate="none")
    if "samples" in given:
        recipe = replace(recipe, tokens_per_column=0.0)
    low, high = recipe.search_window
    return replace(recipe, search_window=(float(low), float(high)))


def with_bits(recipe: Recipe, bits: float, explicit: Iterable[str]) -> Recipe:
    """And with what the preset does at that width, but for the `explicit` options."""
    recipe = replace(recipe, bits=bits if bits % 1 else int(bits))
    if recipe.preset != "best":
        return recipe
    preset = _FINE_BEST if bits >= _FINE_BITS else PRESETS["best"]
    return replace(recipe, **{name: getattr(preset, name) for name in {"distill", "teacher_samples"} - {*explicit}})


def byte_count(size: object, option: str) -> int:
    """Of a number of bytes, or of a text such as 7.5GB or 900MiB."""
    found = re.fullmatch(r"(\d{1,18}(?:\.\d+)?(?:E\+?\d\d?)?) ?(?:([KMGT])(I?))?B?", str(size).strip().upper())
    unit = (1024 if found[3] else 1000) ** (1 + "KMGT".index(found[2])) if found and found[2] else 1
    if not found or not 1 <= (count := int(Decimal(found[1]) * unit)) < 2**63:
        raise _bad(option, size, "a size such as 16GB or 1500MB")
    return count


def each_amount(options: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """`size` or `type` may be a list. Each one, as an option, under its own words; or nothing under none."""
    for name in ("size", "type"):
        given = options.get(name)
        if values := list(given) if isinstance(given, list | tuple) else [given] * (given is not None):
            labels = [str(value).upper().replace(" ", "") for value in values]
            for label in (label for label in labels if labels.count(label) > 1):
                raise TightgridError(f"--{name} {label} is given twice. Each names one file.")
            return {label: {name: value} for label, value in zip(labels, values, strict=True)}
    return {"": {}}


def _amount(given: dict[str, Any]) -> dict[str, Any]:
    """What follows from a size or a type."""
    if len(named := [f"--{name}" for name in ("size", "type", "bits") if name in given]) > 1:
        raise TightgridError(f"{' and '.join(named)} exclude each other: give one of them.")
    if given.get("pure") and "type" not in given:
        raise TightgridError("--pure needs a --type, such as Q4_K.")
    if "size" in given:
        return {"size": byte_count(given["size"], "size")}
    if "type" not in given:
        return {}
    name, own = str(given["type"]).upper(), {"group_size", "grid"}
    if name == "FP8" and given.get("group_size") == 128:
        name = "FP8_BLOCK"
    if name in FLOAT_TYPES and given.get("group_size") == FLOAT_TYPES[name].group:
        own.remove("group_size")
    for option in sorted(given.keys() & own):
        raise TightgridError(f"A --type has its own groups and levels: leave out --{option.replace('_', '-')}.")
    if grid := FLOAT_TYPES.get(name):
        return {"type": name, "pure": True, "bits": grid.bits, "group_size": grid.group, "groups": "static"}
    if given.get("pure") and name not in ALL_TYPES:
        raise unknown("--type for --pure", given["type"], ALL_TYPES)
    width = max(2, min(int(digit[0]), 8)) if (digit := re.search(r"\d", name)) else 4
    return {"type": name or "?", "bits": width, "group_size": 32, "groups": "static"}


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
    for name, most in _LIMITS.items():
        if getattr(recipe, name) > most:
            raise _bad(name, getattr(recipe, name), f"at most {most:,}")
    for name, low, high in (("bits", 2, 8), ("damping", 0, 1000), ("drift", 0, 1), ("tokens_per_column", 0, 1000)):
        value = getattr(recipe, name)
        if not isinstance(value, int | float) or not low <= value <= high:
            raise _bad(name, value, f"a number from {low} to {high}")
    if recipe.embedding_bits not in (0, *range(2, 9)):
        raise _bad("embedding_bits", recipe.embedding_bits, "from 2 to 8")
    window = recipe.search_window
    if not isinstance(window, tuple | list) or len(window) != 2 or not -10 <= window[0] <= window[1] <= 10:
        raise _bad("search_window", window, "two numbers between -10 and 10, the lower first")


def _check_activations(recipe: Recipe) -> None:
    if not isinstance(recipe.activations, bool):
        raise _bad("activations", recipe.activations, "on or off")
    if recipe.activations and recipe.type not in FOR_INPUTS:
        raise TightgridError(f"--activations needs one of these as --type: {', '.join(FOR_INPUTS)}.")
    if recipe.activations and recipe.rotate not in ("auto", "none", "fused"):
        raise TightgridError(
            f"No server has both --activations and --rotate {recipe.rotate}. Use --rotate fused or none."
        )
