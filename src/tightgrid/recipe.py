"""Every option that decides the result, and the presets that fill them. Importing this does not import torch."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from typing import Any

from tightgrid.amounts import Amount, Budget, Size, Type, Width, byte_count
from tightgrid.errors import TightgridError, unknown
from tightgrid.grids import ALL_TYPES, FLOAT_TYPES, FOR_INPUTS, GRIDS, Grid, grid_named
from tightgrid.grids.names import SOURCE_FLOATS, listed_types, type_of_rule, type_rules

# These are named and not imported, so that --help stays quick. An option may also be a user's own "module:function".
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
    "native": "tightgrid.formats.folders.native:Native",
    "dense": "tightgrid.formats.folders.dense:Dense",
    "compressed-tensors": "tightgrid.formats.folders.compressed_tensors:CompressedTensors",
    "gptq": "tightgrid.formats.folders.gptq:Gptq",
    "mlx": "tightgrid.formats.folders.mlx:Mlx",
    "gguf": "tightgrid.formats.gguf.format:Gguf",
}
GROUPS = ("static", "ordered")
ROTATIONS = ("auto", "none", "hadamard", "diagonal", "whiten", "fused")
KV_CACHES = ("fp8",)
GROUP_SIZES = (128, 64, 32)
_FOUR_BITS = Width(4)
FINE_BITS = 4  # from which distillation leaves the codes alone
_MOST_SWEPT_TOKENS = 2**17  # twice the amount beyond which SmolLM2-135M's sweep gains nothing
# Far above any use. Beyond them a run would only exhaust the memory, or never end.
_LIMITS = {"candidates": 10**4, "refine": 1000, "distill": 1000, "samples": 10**6, "teacher_samples": 10**6}


@dataclass(frozen=True)
class BlockRotation:
    """`hadamard` as llama.cpp applies it: in blocks of columns, with the same signs for all matrices of a width."""

    size: int  # columns in a block
    unrotated: frozenset[str]  # the layers and tables that it leaves out


@dataclass(frozen=True)
class Recipe:
    """The defaults are the paper's set-up, and never change. docs/reference.md describes each option."""

    preset: str = "paper"
    amount: Amount = _FOUR_BITS
    among: tuple[str, ...] = ()  # the types that a size is spent on. Without any, the format offers its own
    tensor_type: tuple[str, ...] = ()  # each is PATTERN=TYPE
    allow_slower: bool = False  # a GGUF's types are chosen by loss alone, however fast llama.cpp runs them
    activations: bool = False  # each layer's inputs are rounded to its type too
    kv_cache: str | None = None  # the type of the server's keys and values, for which scales are calibrated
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
    long_len: int = 0  # of some of the windows that the model writes, if no text is given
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
    block_rotation: BlockRotation | None = None  # no option: the format works it out from the model

    # The amount, under the names of the options that gave it. A user's engine may read these.

    @property
    def bits(self) -> float:
        """With a size or a type, this is the whole number that is about what they leave for a weight."""
        return self.amount.bits

    @property
    def size(self) -> int:
        return self.amount.bytes if isinstance(self.amount, Size) else 0

    @property
    def type(self) -> str:
        return self.amount.name if isinstance(self.amount, Type) else ""

    @property
    def pure(self) -> bool:
        return isinstance(self.amount, Type) and self.amount.pure

    @property
    def chooses_grids(self) -> bool:
        """Whether each layer's grid is chosen by its damage."""
        return not (isinstance(self.amount, Width) or self.pure)

    @property
    def quantizes_tables(self) -> bool:
        return bool(self.size or (self.type and self.type not in FLOAT_TYPES) or self.embedding_bits)

    @property
    def needs_sensitivity(self) -> bool:
        return self.fisher or self.chooses_grids or self.quantizes_tables

    @property
    def runs_backwards(self) -> bool:
        return self.needs_sensitivity or bool(self.distill)

    @property
    def longest_window(self) -> int:
        return max(self.seq_len, self.long_len)

    @property
    def swept_teachers(self) -> int:
        """How many of the `teacher_samples` the sweep reads. Distillation reads them all."""
        room = max(0, _MOST_SWEPT_TOKENS // self.seq_len - self.samples)
        return min(self.teacher_samples, room) if self.distill else self.teacher_samples

    @property
    def tunes_codes(self) -> bool:
        """On a finer grid, the codes that distillation flips do more harm than good."""
        return bool(self.distill) and self.bits < FINE_BITS

    def rotation_of(self, name: str, is_table: bool = False) -> str:
        """The rotation that this layer or table gets at run time. The paper's leave the tables alone."""
        is_left_out = name in self.block_rotation.unrotated if self.block_rotation else is_table
        return "none" if is_left_out or self.rotate == "fused" else self.rotate

    def grid_at(self, bits: float) -> Grid:
        return grid_named(self.grid, int(bits), self.group_size)

    def for_grids(self, grids: Iterable[Grid]) -> "Recipe":
        """The recipe for layers that are solved together on these grids.

        Each float type has its own order of columns and rounding of inputs, whatever the rest of the model gets.
        """
        names = sorted({grid.name for grid in grids} & ALL_TYPES.keys(), key=lambda name: (name in FLOAT_TYPES, name))
        if not names or (names[0] not in FLOAT_TYPES and self.type not in FLOAT_TYPES):
            return self
        pure = Type(names[0], pure=True)
        return replace(self, amount=pure, **_groups_of(pure))

    def with_group_size(self, widths: Iterable[int]) -> "Recipe":
        """Settle a group size that was left open: the largest that divides every width."""
        if self.group_size:
            return self
        common = math.gcd(*widths)
        return replace(self, group_size=next((size for size in GROUP_SIZES if common % size == 0), GROUP_SIZES[-1]))

    def as_dict(self) -> dict[str, Any]:
        """The options from which `resolve` makes this recipe."""
        amount = {"bits": self.bits, "size": self.size or None, "type": self.type or None, "pure": self.pure}
        names = (field.name for field in fields(self) if field.name not in ("amount", "block_rotation"))
        others = {name: getattr(self, name) for name in names}
        others |= {"embedding_bits": self.embedding_bits or None, "search_window": list(self.search_window)}
        others |= {"among": list(self.among), "tensor_type": list(self.tensor_type)}
        return {"preset": self.preset} | amount | others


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
    long_len=2048,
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
    "best": replace(_BALANCED, preset="best", distill=1, teacher_samples=992),
}


def resolve(preset: str | None = None, **options: Any) -> Recipe:
    """The preset, with the options that are not None laid over it, checked."""
    preset = "balanced" if preset is None else preset
    if preset not in PRESETS:
        raise unknown("preset", preset, PRESETS)
    given = {name: value for name, value in options.items() if value is not None}
    if misspelt := given.keys() - (known := Recipe().as_dict().keys()):
        raise unknown("option", min(misspelt), sorted(known))
    if given.get("embedding_bits") == 0:
        raise _bad("embedding_bits", 0, "from 2 to 8")
    if given.get("group_size") == 0:
        raise _bad("group_size", 0, "a positive number of columns, or -1 for one scale a row")
    amount = _amount(given)
    others = {name: value for name, value in given.items() if name not in ("bits", "size", "type", "pure")}
    others |= {"among": listed_types(given.get("among", ())), "tensor_type": type_rules(given.get("tensor_type", ()))}
    if "kv_cache" in given:
        others["kv_cache"] = str(given["kv_cache"]).strip().lower()
    recipe = replace(PRESETS[preset], amount=amount, **others | _groups_of(amount))
    _check_choices(recipe)
    _check_numbers(recipe)
    _check_activations(recipe)
    if recipe.grid == "affine":
        if given.get("groups") == "ordered" and recipe.group_size >= 0:
            raise TightgridError("The groups of --grid affine are adjacent columns: leave out --groups ordered.")
        recipe = replace(recipe, groups="static")
    if recipe.rotate == "auto":  # a fused one changes the source's basis, and few runtimes have the others
        recipe = replace(recipe, rotate="none")
    if "samples" in given:
        recipe = replace(recipe, tokens_per_column=0.0)
    if "teacher_samples" not in given:  # fewer --samples ask for a quick run
        share = min(1, recipe.samples / PRESETS[preset].samples)
        recipe = replace(recipe, teacher_samples=int(share * recipe.teacher_samples))
    if not recipe.varied or ("seq_len" in given and "long_len" not in given):
        recipe = replace(recipe, long_len=0)
    low, high = recipe.search_window
    return replace(recipe, search_window=(float(low), float(high)))


def each_amount(options: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """The options to lay over `options` for each size and then each type, by label: {"3GB": {"size": "3gb", ...}}."""
    amounts: dict[str, dict[str, Any]] = {}
    for name in ("size", "type"):
        given = options.get(name)
        for value in [] if given is None else given if isinstance(given, list | tuple) else [given]:
            if (label := str(value).upper().replace(" ", "")) in amounts:
                raise TightgridError(f"--{name} {label} is given twice. Each names one file.")
            amounts[label] = {"size": None, "type": None, name: value}
            if name == "size" and options.get("type"):  # these say something of the types alone
                amounts[label] |= {"pure": None} | ({} if options.get("among") else {"activations": None})
            if name == "type" and options.get("size") and (options.get("pure") or label in FLOAT_TYPES):
                amounts[label] |= {"among": None}  # it is for the sizes
    return amounts or {"": {}}


def _amount(given: dict[str, Any]) -> Amount:
    if len(named := [f"--{name}" for name in ("size", "type", "bits") if name in given]) > 1:
        raise TightgridError(f"{' and '.join(named)} exclude each other: give one of them.")
    if given.get("pure") and "type" not in given:
        raise TightgridError("--pure needs a --type, such as Q4_K.")
    if "size" in given:
        return Size(byte_count(given["size"], "size"))
    if "type" in given:
        return _type(given)
    if not isinstance(bits := given.get("bits", 4), int | float) or not 2 <= bits <= 8:
        raise _bad("bits", bits, "a number from 2 to 8")
    return Budget(bits) if bits % 1 else Width(int(bits))


def _type(given: dict[str, Any]) -> Type:
    name, excluded = str(given["type"]).upper(), {"group_size", "grid"}
    if name == "FP8" and given.get("group_size") == 128:
        name = "FP8_BLOCK"
    if name in FLOAT_TYPES and given.get("group_size") == FLOAT_TYPES[name].group:
        excluded.remove("group_size")
    if clashing := given.keys() & excluded:
        raise TightgridError(f"A --type has its own groups and levels: leave out --{min(clashing).replace('_', '-')}.")
    if given.get("pure") and name not in ALL_TYPES:
        raise unknown("--type for --pure", given["type"], ALL_TYPES)
    return Type(name or "?", name in FLOAT_TYPES or bool(given.get("pure")))


def _groups_of(amount: Amount) -> dict[str, Any]:
    """A type brings its own groups."""
    if not isinstance(amount, Type):
        return {}
    return {"group_size": FLOAT_TYPES[amount.name].group if amount.name in FLOAT_TYPES else 32, "groups": "static"}


def _bad(name: str, value: object, wanted: str) -> TightgridError:
    return TightgridError(f"--{name.replace('_', '-')} must be {wanted}, not {value!r}.")


def _check_choices(recipe: Recipe) -> None:
    for name in ("activations", "allow_slower"):
        if not isinstance(getattr(recipe, name), bool):
            raise _bad(name, getattr(recipe, name), "on or off")
    for name, choices in (("grid", GRIDS), ("groups", GROUPS), ("rotate", ROTATIONS)):
        if getattr(recipe, name) not in choices:
            raise unknown(f"--{name}", getattr(recipe, name), choices)
    if recipe.kv_cache not in (None, *KV_CACHES):
        raise unknown("--kv-cache", recipe.kv_cache, KV_CACHES)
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
    for name, low, high in (("damping", 0, 1000), ("drift", 0, 1), ("tokens_per_column", 0, 1000)):
        value = getattr(recipe, name)
        if not isinstance(value, int | float) or not low <= value <= high:
            raise _bad(name, value, f"a number from {low} to {high}")
    if recipe.embedding_bits not in (0, *range(2, 9)):
        raise _bad("embedding_bits", recipe.embedding_bits, "from 2 to 8")
    window = recipe.search_window
    if not isinstance(window, tuple | list) or len(window) != 2 or not -10 <= window[0] <= window[1] <= 10:
        raise _bad("search_window", window, "two numbers between -10 and 10, the lower first")


def _check_activations(recipe: Recipe) -> None:
    types = {*(recipe.among or [recipe.type]), *map(type_of_rule, recipe.tensor_type)}
    if recipe.activations and not types <= {*FOR_INPUTS, *SOURCE_FLOATS}:
        raise TightgridError(
            f"--activations needs one of these as --type: {', '.join(FOR_INPUTS)}. No other may join it."
        )
    if recipe.activations and recipe.rotate not in ("auto", "none", "fused"):
        raise TightgridError(
            f"No server has both --activations and --rotate {recipe.rotate}. Use --rotate fused or none."
        )
