"""The grids that each layer and table may get, and what each would take."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from tightgrid.amounts import Budget
from tightgrid.errors import TightgridError
from tightgrid.formats.base import MIN_TYPED_TABLE_BITS, Format, Target
from tightgrid.formats.gguf.writer import stored_in_gguf
from tightgrid.formats.limits import refuse
from tightgrid.grids import ALL_TYPES, FLOAT_TYPES, Grid, fitting, type_for_bits, types_worth_trying
from tightgrid.job.outline import scheme_of, tables_of
from tightgrid.model.float_model import FloatModel
from tightgrid.model.structure import Layer
from tightgrid.model.vocabulary import Table
from tightgrid.passes.allocation import Choice
from tightgrid.recipe import Recipe


def uses_gguf_types(recipe: Recipe, format: Format, explicit: Collection[str]) -> bool:
    """Whether the layers get llama.cpp's block types, and not integers or a float type."""
    if recipe.type:
        return recipe.type not in FLOAT_TYPES
    return bool(recipe.size) and format.holds_gguf_types and "group_size" not in explicit and "grid" not in explicit


def quantized_tables(model: FloatModel, recipe: Recipe, target: Target) -> list[Table]:
    """Under --embedding-bits that is every table, and under a size or a type those that the format can hold."""
    tables = tables_of(model, recipe) if recipe.quantizes_tables else []
    causes = {table: target.table_objection(model.source, table) for table in tables}
    if not recipe.embedding_bits:
        held = [table for table in tables if not causes[table]]
        return [table for table in held if target.format.shrinks_input_table or not table.is_input]
    if not tables:
        raise TightgridError("--embedding-bits finds no table to quantize: it is ignored, or other modules share it.")
    for table, cause in causes.items():
        if cause:
            raise refuse(target.format.name, f"a quantized {table.name}: {cause}", "Leave out --embedding-bits")
    return tables


@dataclass(frozen=True)
class Menu:
    """Offers the grids for one output."""

    model: FloatModel
    recipe: Recipe
    target: Target
    gguf_types: bool  # see `uses_gguf_types`
    last_resort: bool = False  # whether narrow layers may get Q2_0

    def choices(self, tables: list[Table]) -> list[Choice]:
        widths = self._widths()
        layers = [self._choice(some, self._layer_grids(some[0].columns, widths)) for some in self._sharing_a_grid()]
        return layers + [self._choice([table], self._table_grids(table, widths)) for table in tables]

    def _widths(self) -> tuple[int, ...]:
        """The integer widths on offer. A budget of bits gets those within about two bits of it."""
        widths, mean = self.target.format.widths_for(self.model), self.recipe.bits
        if not isinstance(self.recipe.amount, Budget):
            return widths
        top = min((bits for bits in widths if bits >= mean + 2), default=max(widths))
        bottom = max((bits for bits in widths if bits <= mean - 2), default=min(widths))
        return tuple(bits for bits in widths if bottom <= bits <= top)

    def _layer_grids(self, columns: int, widths: tuple[int, ...]) -> list[Grid]:
        recipe = self.recipe
        if recipe.type in FLOAT_TYPES:
            return [FLOAT_TYPES[recipe.type]]
        if self.gguf_types and columns % 32 == 0:
            if recipe.pure:
                return [fitting(ALL_TYPES[recipe.type], columns)]
            return types_worth_trying(columns, self.last_resort)
        if not recipe.chooses_grids:
            return [recipe.grid_at(recipe.bits)]
        return [recipe.grid_at(bits) for bits in widths]

    def _table_grids(self, table: Table, widths: tuple[int, ...]) -> list[Grid]:
        recipe, format = self.recipe, self.target.format
        if not recipe.embedding_bits and not recipe.pure:  # the table competes with the layers for bytes
            return format.table_grids(self._layer_grids(table.columns, widths))
        bits = recipe.embedding_bits or max(int(recipe.bits), MIN_TYPED_TABLE_BITS)
        if (self.gguf_types or format.holds_only_gguf_types) and table.columns % 32 == 0:
            return [fitting(type_for_bits(bits), table.columns)]
        if not (grids := format.table_grids([recipe.grid_at(bits)])):
            raise format.table_refusal(table.name, bits)
        return grids

    def _sharing_a_grid(self) -> Iterator[list[Layer]]:
        """vLLM fuses the layers that share an input, and all of a block's experts.

        llama.cpp and MLX keep layers apart, and stack only the experts of one shape.
        """
        fuses = not self.gguf_types and self.target.format.fuses_layers(self.model.source)
        for block in self.model.blocks:
            if fuses:
                yield from block.stages
            else:
                yield from ([layer] for stage in block.stages for layer in stage)
            stacks: dict[tuple[int, int] | None, list[Layer]] = {}
            for layer in block.experts:
                stacks.setdefault(None if fuses else (layer.rows, layer.columns), []).append(layer)
            yield from stacks.values()

    def _choice(self, matrices: list[Layer] | list[Table], grids: list[Grid]) -> Choice:
        grids = [self.target.format.served_grid(grid, self.model.source) for grid in grids]
        sizes = [sum(self._counted_bits(matrix, grid) for matrix in matrices) for grid in grids]
        names, first = tuple(matrix.name for matrix in matrices), matrices[0]
        priced = tuple(name for name in names if name not in self._later_experts)
        return Choice(names, grids, sizes, first.columns, isinstance(first, Table), priced)

    @cached_property
    def _later_experts(self) -> set[str]:
        return {layer.name for block in self.model.blocks for stack in block.stacks for layer in stack[1:]}

    def _counted_bits(self, matrix: Layer | Table, grid: Grid) -> int:
        """What the matrix takes from the budget on this grid."""
        scheme = scheme_of(matrix, self.recipe, grid)
        if isinstance(self.recipe.amount, Budget):  # --bits counts only the blocks
            return scheme.stored_bits if isinstance(matrix, Layer) else 0
        if self.recipe.size:
            return 8 * self.target.writer.packed(self.model.source, scheme).bytes
        return 8 * stored_in_gguf(scheme).bytes if self.gguf_types else 0  # a --type is the size of a GGUF


def joined(choices: list[Choice], groups: list[set[str]]) -> list[Choice]:
    """Merge the choices of each group of layers into one. A group's layers are equally wide, so their grids agree."""
    by_layer = {name: choice for choice in choices for name in choice.names}
    for group in groups:
        members = list({by_layer[name].names: by_layer[name] for name in sorted(group & by_layer.keys())}.values())
        if len(members) > 1:
            names = tuple(name for member in members for name in member.names)
            sizes = [sum(each) for each in zip(*(member.sizes for member in members), strict=True)]
            priced = tuple(name for member in members for name in member.priced)
            by_layer |= dict.fromkeys(names, replace(members[0], names=names, sizes=sizes, priced=priced))
    return list({choice.names[0]: choice for choice in by_layer.values()}.values())
