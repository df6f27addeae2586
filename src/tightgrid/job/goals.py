"""What each output is to be: the grids that its layers may get, and the bits that they may take."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from tightgrid.errors import TightgridError
from tightgrid.formats.base import Format, Outline
from tightgrid.formats.folders import mlx_families
from tightgrid.formats.folders.packed import PackedFolder
from tightgrid.formats.gguf.writer import Gguf
from tightgrid.formats.limits import refuse, table_refusal
from tightgrid.grids import FLOAT_TYPES, TYPES, Grid, fitting, type_for_bits, types_worth_trying
from tightgrid.job.outline import outline_of, scheme_of, tables_of
from tightgrid.job.request import Request
from tightgrid.job.settling import PURE_TABLE_BITS, settled
from tightgrid.model.float_model import FloatModel
from tightgrid.model.structure import Layer
from tightgrid.model.vocabulary import Table
from tightgrid.passes.allocation import Choice
from tightgrid.progress import size_text
from tightgrid.recipe import Recipe


@dataclass(frozen=True, eq=False)
class Goal:
    label: str
    recipe: Recipe
    choices: list[Choice]
    tables: list[Table]  # those that are quantized
    outline: Outline  # with a grid of about the recipe's bits wherever there is a choice
    budget: int | None = None  # bits, for all the choices
    limit: int | None = None  # bytes of the whole output, never exceeded
    bytes: int = 0  # of its tensors, about

    @property
    def mean_bits(self) -> float:
        """What its budget leaves for a weight."""
        return (self.budget or 0) / (self.outline.weights + sum(table.rows * table.columns for table in self.tables))


def _is_typed(recipe: Recipe, request: Request) -> bool:
    """Whether its layers get llama.cpp's types."""
    if recipe.type in FLOAT_TYPES:
        return False
    by_size = recipe.size and request.target.holds_types and not request.explicit & {"group_size", "grid"}
    return bool(recipe.type or by_size)


def _layer_grids(recipe: Recipe, target: Format, typed: bool, columns: int) -> list[Grid]:
    if recipe.type in FLOAT_TYPES:
        return [FLOAT_TYPES[recipe.type]]
    if typed and columns % 32 == 0:
        return [fitting(TYPES[recipe.type], columns)] if recipe.pure else types_worth_trying(columns)
    if recipe.pure or not recipe.chooses_grids:
        return [recipe.grid_at(recipe.bits)]
    widths = target.widths
    if recipe.bits % 1:
        top = min((bits for bits in widths if bits >= recipe.bits + 2), default=max(widths))
        bottom = max((bits for bits in widths if bits <= recipe.bits - 2), default=min(widths))
        widths = tuple(bits for bits in widths if bottom <= bits <= top)
    return [recipe.grid_at(bits) for bits in widths]


def _table_grids(recipe: Recipe, request: Request, typed: bool, table: Table) -> list[Grid]:
    """None if it stays float."""
    bits = recipe.embedding_bits or recipe.pure * max(int(recipe.bits), PURE_TABLE_BITS)
    if not bits:
        return request.target.table_grids(_layer_grids(recipe, request.target, typed, table.columns))
    if (typed or request.format == "gguf") and table.columns % 32 == 0:
        return [fitting(type_for_bits(bits), table.columns)]
    if not (grids := request.target.table_grids([recipe.grid_at(bits)])):
        raise table_refusal(request.target, request.format, table.name, bits)
    return grids


def _quantized_tables(model: FloatModel, recipe: Recipe, request: Request) -> list[Table]:
    tables = tables_of(model, recipe) if recipe.quantizes_tables else []
    causes = {table: request.target.table_objection(model.source, table) for table in tables}
    if recipe.embedding_bits:
        if not tables:
            raise TightgridError(
                "--embedding-bits finds no table to quantize: it is ignored, or other modules share it."
            )
        for table, cause in causes.items():
            if cause:
                raise refuse(request.format, f"a quantized {table.name}: {cause}", "Leave out --embedding-bits")
        return tables
    return [t for t in tables if not causes[t] and (request.target.shrinks_input_table or not t.is_input)]


def _sharing_a_grid(model: FloatModel, apart: bool) -> Iterator[list[Layer]]:
    """Servers fuse the layers that share an input, and a block's experts. llama.cpp and MLX keep them `apart`, and
    only stack experts of one kind.
    """
    for block in model.blocks:
        yield from ([layer] for stage in block.stages for layer in stage) if apart else block.stages
        kinds: dict[object, list[Layer]] = {}
        for layer in block.experts:
            kinds.setdefault(apart and (layer.rows, layer.columns), []).append(layer)
        yield from kinds.values()


def _choices(model: FloatModel, recipe: Recipe, request: Request, tables: list[Table]) -> list[Choice]:
    typed, target = _is_typed(recipe, request), request.target

    def bits(matrix: Layer | Table, grid: Grid) -> int:
        scheme = scheme_of(matrix, recipe, grid)
        if recipe.bits % 1:
            return scheme.stored_bits if isinstance(matrix, Layer) else 0
        return 8 * (Gguf() if recipe.type else target).packed(model.source, scheme).bytes if typed or recipe.size else 0

    def choice(matrices: list[Layer] | list[Table], grids: list[Grid]) -> Choice:
        grids = (
            [target.served_grid(grid, model.source) for grid in grids] if isinstance(target, PackedFolder) else grids
        )
        sizes = [sum(bits(matrix, grid) for matrix in matrices) for grid in grids]
        return Choice(tuple(matrix.name for matrix in matrices), grids, sizes)

    apart = typed or (request.format == "mlx" and model.source.config.model_type in mlx_families.FAMILIES)
    layers = [
        choice(some, _layer_grids(recipe, target, typed, some[0].columns)) for some in _sharing_a_grid(model, apart)
    ]
    return layers + [choice([table], _table_grids(recipe, request, typed, table)) for table in tables]


def _usual(choice: Choice, recipe: Recipe) -> int:
    return max((index for index, grid in enumerate(choice.grids) if grid.bits <= recipe.bits), default=0)


def _type_bytes(model: FloatModel, recipe: Recipe, request: Request, grids: dict[str, Grid]) -> tuple[Format, int]:
    """The file that llama-quantize makes of the source under the type's name. It knows of no rotation."""
    if not isinstance(target := request.target, Gguf):
        (target := Gguf()).check_source(model.source)
    table = type_for_bits(recipe.embedding_bits).name if recipe.embedding_bits else None
    return target, target.mix_bytes(outline_of(model, replace(recipe, rotate="none"), grids), recipe.type, table)


def _too_small(recipe: Recipe, least: int) -> TightgridError:
    asked = f"--size {recipe.size:,}" if recipe.size else f"--type {recipe.type}"
    return TightgridError(
        f"{asked} is out of reach: the smallest that this model can be in this format is {least} bytes, about "
        f"{size_text(least)}. Give --size {least} or more."
    )


def _bits_budget(goal: Goal) -> Goal:
    recipe, weights = goal.recipe, goal.outline.weights
    if (least := sum(min(choice.sizes) for choice in goal.choices) / weights) > recipe.bits:
        raise TightgridError(
            f"--bits {recipe.bits} is less than {goal.choices[0].grids[0].bits}-bit codes and their scales take, "
            f"{least:.4f} bits a weight. Raise it, or --group-size."
        )
    return replace(goal, budget=int(recipe.bits * weights))


def _with_activations(outline: Outline, recipe: Recipe) -> Outline:
    schemes = {name: replace(s, activations=recipe.activations) for name, s in outline.contents.schemes.items()}
    return replace(outline, contents=replace(outline.contents, schemes=schemes))


def goal_of(label: str, recipe: Recipe, model: FloatModel, request: Request) -> Goal:
    """Refuses what the format cannot hold, and an amount that cannot be reached."""
    recipe = settled(recipe, model, request)
    if _is_typed(recipe, request):
        recipe = replace(recipe, group_size=32, groups="static")
    tables, target = _quantized_tables(model, recipe, request), request.target
    choices = _choices(model, recipe, request, tables)
    grids = {name: choice.grids[_usual(choice, recipe)] for choice in choices for name in choice.names}
    target.check(outline := _with_activations(outline_of(model, recipe, grids), recipe))
    goal = Goal(label, recipe, choices, tables, outline, bytes=target.expected_bytes(outline))
    if not recipe.chooses_grids:
        return goal
    if recipe.bits % 1:
        more = int(recipe.bits * outline.weights) - outline.stored_bits if request.format != "dense" else 0
        return replace(_bits_budget(goal), bytes=goal.bytes + more // 8)
    measure, size = (target, recipe.size) if recipe.size else _type_bytes(model, recipe, request, grids)
    usual = sum(choice.sizes[_usual(choice, recipe)] for choice in choices) // 8
    others = measure.most_bytes(outline) - usual
    if size < (least := others + sum(min(choice.sizes) for choice in choices) // 8):
        raise _too_small(recipe, least)
    spent = min(size - others, sum(max(choice.sizes) for choice in choices) // 8)
    limit = size if measure is target else None
    return replace(goal, budget=8 * (size - others), limit=limit, bytes=goal.bytes + (spent - usual) * bool(limit))
