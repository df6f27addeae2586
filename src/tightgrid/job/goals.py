"""What each output is to be: the grids that its layers may get, and the bits that they may take."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

from tightgrid.amounts import Budget
from tightgrid.errors import TightgridError
from tightgrid.formats.base import Target
from tightgrid.formats.gguf.format import gguf_writer
from tightgrid.formats.outline import Outline
from tightgrid.grids import LAST_RESORT, UNQUANTIZED, Grid, type_for_bits
from tightgrid.job.choices import Menu, joined, quantized_tables, uses_gguf_types
from tightgrid.job.fixing import spellings_of, with_fixed_types
from tightgrid.job.outline import outline_of
from tightgrid.job.settling import settled
from tightgrid.model.float_model import FloatModel
from tightgrid.model.vocabulary import Table
from tightgrid.passes.allocation import Choice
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


def _choices(menu: Menu, tables: list[Table]) -> list[Choice]:
    recipe, model, writer = menu.recipe, menu.model, menu.target.writer
    choices = joined(menu.choices(tables), writer.joined_layers())
    if recipe.tensor_type:
        # A tensor's name in the file is the same on any grid, and without --among every layer has one.
        usual = replace(menu, recipe=replace(recipe, among=())).choices(tables)
        outline = outline_of(model, recipe, _likely_grids(usual, recipe))
        writer.check(outline)
        choices = with_fixed_types(choices, menu, spellings_of(writer, outline))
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
    recipe, model, target, choices = menu.recipe, menu.model, menu.target, _choices(menu, tables)
    floats = {choice.names[0] for choice in choices if choice.grids == [UNQUANTIZED]}
    tables = [table for table in tables if table.name not in floats]
    outline = _with_activations(outline_of(model, recipe, _likely_grids(choices, recipe)), recipe)
    target.check(outline)
    goal = Goal(label, recipe, choices, tables, outline, bytes=target.writer.tensor_bytes(outline))
    if not recipe.chooses_grids:
        return goal
    if isinstance(recipe.amount, Budget):
        return _within_bits(goal, target)
    if recipe.size:
        return _within_bytes(goal, recipe.size, target.most_bytes(outline))
    return _within_type(goal, model, target)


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


def _within_type(goal: Goal, model: FloatModel, target: Target) -> Goal:
    """A --type stands for the size of the file that llama-quantize makes under that name, with no rotation."""
    recipe, writer = goal.recipe, gguf_writer(target, model)
    unrotated = outline_of(model, replace(recipe, rotate="none"), _likely_grids(goal.choices, recipe))
    table_type = type_for_bits(recipe.embedding_bits).name if recipe.embedding_bits else None
    size = writer.mix_bytes(unrotated, recipe.type, table_type)
    as_gguf = _within_bytes(goal, size, writer.most_bytes(goal.outline))
    # Another format gets the same types as the GGUF would, and its own size is not promised.
    return as_gguf if writer is target.writer else replace(goal, budget=as_gguf.budget)
