"""What each output is to be: the grids that its layers may get, and the bits that they may take."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

from tightgrid.amounts import Budget
from tightgrid.errors import TightgridError
from tightgrid.formats.base import Target
from tightgrid.formats.gguf.format import gguf_writer
from tightgrid.formats.gguf.writer import GgufWriter
from tightgrid.formats.outline import Outline
from tightgrid.formats.writer import Writer
from tightgrid.grids import LAST_RESORT, UNQUANTIZED, Grid, type_for_bits
from tightgrid.job.choices import Menu, joined, quantized_tables, uses_gguf_types
from tightgrid.job.fixing import can_share, rules_by_matrix, spellings_of, with_fixed_types
from tightgrid.job.outline import outline_of
from tightgrid.job.settling import settled
from tightgrid.job.speed import counts_speed, gates_and_ups, mix_to_match, pace_of, with_fast_types
from tightgrid.model.float_model import FloatModel
from tightgrid.model.vocabulary import Table
from tightgrid.passes.allocation import Choice
from tightgrid.passes.pacing import Pace
from tightgrid.progress import size_text
from tightgrid.recipe import Recipe


class _OutOfReach(TightgridError):
    """Even with the smallest grids on offer, the output is too large."""


@dataclass(frozen=True, eq=False)
class Goal:
    label: str
    recipe: Recipe
    choices: list[Choice]
    tables: list[Table]  # the tables that may be quantized
    outline: Outline  # with a grid of about the recipe's bits wherever there is a choice
    budget: int | None = None  # bits, for all the choices
    limit: int | None = None  # bytes of the whole output, never exceeded
    bytes: int = 0  # about what its tensors will take
    pace: Pace | None = None  # the time that llama.cpp may take to run it

    @property
    def mean_bits(self) -> float:
        """The bits that the budget leaves for a weight."""
        return (self.budget or 0) / (self.outline.weights + sum(table.rows * table.columns for table in self.tables))


def goals_of(target: Target, recipes: Mapping[str, Recipe], model: FloatModel, explicit: Collection[str]) -> list[Goal]:
    """A goal for each labelled recipe. `explicit` are the options that the user gave, which no default replaces.

    This refuses what the format cannot hold, and an amount that cannot be reached.
    """
    return [_goal(label, recipe, model, target, explicit) for label, recipe in recipes.items()]


def _goal(label: str, recipe: Recipe, model: FloatModel, target: Target, explicit: Collection[str]) -> Goal:
    recipe = settled(recipe, model, target, explicit)
    if gguf_types := uses_gguf_types(recipe, target.format, explicit):
        recipe = replace(recipe, group_size=32, groups="static")
    menu, tables = Menu(model, recipe, target, gguf_types), quantized_tables(model, recipe, target)
    menu.check_named_types()
    try:
        return _goal_among(label, menu, tables)
    except _OutOfReach:
        if not gguf_types or recipe.among:
            raise
    return _goal_among(label, replace(menu, last_resort=True), tables)


def _choices(menu: Menu, tables: list[Table], namer: Writer, best_alike: list[set[str]]) -> list[Choice]:
    """Each set of layers in `best_alike` gets one type, unless --tensor-type gives them several.

    That option's patterns also match the names that `namer` stores tensors under.
    """
    recipe, model, rules = menu.recipe, menu.model, dict[str, str]()
    if recipe.tensor_type:
        # A tensor's name in the file is the same on any grid, and without --among every layer has one.
        usual = replace(menu, recipe=replace(recipe, among=())).choices(tables)
        outline = outline_of(model, recipe, _likely_grids(usual, recipe))
        menu.target.writer.check(outline)
        rules = rules_by_matrix(recipe.tensor_type, spellings_of(namer, outline))
    groups = menu.target.writer.joined_layers() + [group for group in best_alike if can_share(group, rules)]
    choices = with_fixed_types(joined(menu.choices(tables), groups), menu, rules)
    for choice in choices:
        if not choice.grids:
            raise menu.refusal(choice, f"No type of --among fits {choice.names[0]}")
    if all(choice.is_table or choice.grids == [UNQUANTIZED] for choice in choices):
        raise TightgridError(f"{_restrictions(recipe)}, no layer is left to quantize.")
    return choices


def _restrictions(recipe: Recipe) -> str:
    """The start of a sentence that names the user's own limits on types. It is empty if there are none."""
    options = [f"--among {','.join(recipe.among)}"] if recipe.among else []
    options += [f"--tensor-type {rule}" for rule in recipe.tensor_type]
    return f"With {' and '.join(options)}" if options else ""


def _goal_among(label: str, menu: Menu, tables: list[Table]) -> Goal:
    recipe, model, target = menu.recipe, menu.model, menu.target
    gguf = gguf_writer(target, model) if recipe.type and recipe.chooses_grids else None
    paced = (gguf or gguf_writer(target, model)) if counts_speed(menu) else None
    choices = _choices(menu, tables, gguf or target.writer, gates_and_ups(menu, paced) if paced else [])
    floats = {choice.names[0] for choice in choices if choice.grids == [UNQUANTIZED]}
    tables = [table for table in tables if table.name not in floats]
    outline = _with_activations(outline_of(model, recipe, _likely_grids(choices, recipe)), recipe)
    target.check(outline)
    goal = Goal(label, recipe, choices, tables, outline, bytes=target.writer.tensor_bytes(outline))
    if not recipe.chooses_grids:
        return goal
    if isinstance(recipe.amount, Budget):
        return _within_bits(goal, target)
    if gguf:
        goal = _within_type(goal, model, target, gguf)
    else:
        goal = _within_bytes(goal, recipe.size, target.most_bytes(outline))
    # A size that needs the last resort is below all of llama-quantize's files, so none sets its pace.
    return _at_pace(goal, menu, paced) if paced and not menu.last_resort else goal


def _at_pace(goal: Goal, menu: Menu, writer: GgufWriter) -> Goal:
    mix = mix_to_match(menu, writer, goal.outline)
    choices = with_fast_types(goal.choices, menu, mix)
    return replace(goal, choices=choices, pace=pace_of(choices, menu, writer, mix, goal.budget or 0))


def _likely(choice: Choice, recipe: Recipe) -> int:
    """The index of the grid that stands in for a choice until it is made: the widest within the recipe's bits."""
    if choice.grids[0] == LAST_RESORT:  # it is offered only if it will be used, and the plan should say so
        return 0
    return max((index for index, grid in enumerate(choice.grids) if grid.bits <= recipe.bits), default=0)


def _likely_grids(choices: list[Choice], recipe: Recipe) -> dict[str, Grid]:
    return {name: choice.grids[_likely(choice, recipe)] for choice in choices for name in choice.names}


def _with_activations(outline: Outline, recipe: Recipe) -> Outline:
    schemes = {name: replace(each, activations=recipe.activations) for name, each in outline.contents.schemes.items()}
    return replace(outline, contents=replace(outline.contents, schemes=schemes))


def _within_bits(goal: Goal, target: Target) -> Goal:
    recipe, weights = goal.recipe, goal.outline.weights
    if (least := sum(min(choice.sizes) for choice in goal.choices) / weights) > recipe.bits:
        if recipe.tensor_type:
            raise TightgridError(f"{_restrictions(recipe)}, --bits must be at least {least:.4f}, not {recipe.bits}.")
        raise TightgridError(
            f"--bits {recipe.bits} is less than {goal.choices[0].grids[0].bits}-bit codes and their scales take, "
            f"{least:.4f} bits a weight. Raise it, or --group-size."
        )
    budget = int(recipe.bits * weights)
    growth = (budget - goal.outline.stored_bits) // 8 if target.format.stores_codes else 0
    return replace(goal, budget=budget, bytes=goal.bytes + growth)


def _within_bytes(goal: Goal, limit: int, outline_bytes: int) -> Goal:
    """The choices get what is left of `limit`. With their likely grids, the whole output takes `outline_bytes`."""
    recipe, choices = goal.recipe, goal.choices
    likely = sum(choice.sizes[_likely(choice, recipe)] for choice in choices) // 8
    fixed = outline_bytes - likely
    if limit < (least := fixed + sum(min(choice.sizes) for choice in choices) // 8):
        asked = f"--size {recipe.size:,}" if recipe.size else f"--type {recipe.type}"
        if restrictions := _restrictions(recipe):
            asked = f"{restrictions}, {asked}"
        is_new = any(LAST_RESORT in choice.grids for choice in choices)
        remark = " The smallest sizes take Q2_0, which older builds of llama.cpp cannot read." if is_new else ""
        raise _OutOfReach(
            f"{asked} is out of reach: the smallest that this model can be in this format is {least} bytes, about "
            f"{size_text(least)}. Give --size {least} or more.{remark}"
        )
    spent = min(limit - fixed, sum(max(choice.sizes) for choice in choices) // 8)
    return replace(goal, budget=8 * (limit - fixed), limit=limit, bytes=goal.bytes + spent - likely)


def _within_type(goal: Goal, model: FloatModel, target: Target, writer: GgufWriter) -> Goal:
    """A --type stands for the size of the file that llama-quantize makes under that name, with no rotation."""
    recipe = goal.recipe
    unrotated = outline_of(model, replace(recipe, rotate="none"), _likely_grids(goal.choices, recipe))
    table_type = type_for_bits(recipe.embedding_bits).name if recipe.embedding_bits else None
    size = writer.mix_bytes(unrotated, recipe.type, table_type)
    as_gguf = _within_bytes(goal, size, writer.most_bytes(goal.outline))
    # Another format gets the same types as the GGUF would, and its own size is not promised.
    return as_gguf if writer is target.writer else replace(goal, budget=as_gguf.budget)
