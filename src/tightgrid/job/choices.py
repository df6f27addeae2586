"""The grids that each layer and table may get, and what each would take."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from tightgrid.amounts import Budget
from tightgrid.errors import TightgridError
from tightgrid.formats.base import MIN_TYPED_TABLE_BITS, Format, Target
from tightgrid.formats.gguf.conversion import TABLE
from tightgrid.formats.gguf.writer import stored_in_gguf
from tightgrid.formats.limits import refuse
from tightgrid.grids import (
    ALL_TYPES,
    FLOAT_TYPES,
    GGUF_TYPES,
    UNQUANTIZED,
    Grid,
    fitting,
    type_for_bits,
    types_worth_trying,
)
from tightgrid.grids.names import INTEGER_TYPES, SOURCE_FLOATS, type_of_rule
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
    if recipe.among and not format.holds_only_gguf_types and not {*recipe.among} & ({*GGUF_TYPES} - {*FLOAT_TYPES}):
        return False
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


def _size(grid: Grid) -> int:
    return grid.stored_bits(256, 256)


@dataclass(frozen=True)
class Menu:
    """Offers the grids for one output."""

    model: FloatModel
    recipe: Recipe
    target: Target
    gguf_types: bool  # see `uses_gguf_types`
    last_resort: bool = False  # whether narrow layers may get Q2_0

    def choices(self, tables: list[Table]) -> list[Choice]:
        """With --among, a choice has no grids if none of those types fits it."""
        widths = self._widths()
        layers = [
            self._choice(some, self._listed(some) if self.recipe.among else self._layer_grids(some[0].columns, widths))
            for some in self._sharing_a_grid()
        ]
        return layers + [self._choice([table], self._table_grids(table, widths)) for table in tables]

    def check_named_types(self) -> None:
        """Refuse a type of --among or --tensor-type that this output cannot hold anywhere."""
        named = [("--among", name) for name in self.recipe.among]
        for option, name in named + [("--tensor-type", type_of_rule(rule)) for rule in self.recipe.tensor_type]:
            if name not in self._held_types:
                raise TightgridError(
                    f"{option} names {name}, which --format {self.target.format.name} cannot hold in this recipe. "
                    f"Choose from {', '.join(self._held_types)}."
                )

    def fixed(self, choice: Choice, name: str, option: str) -> Choice:
        """The choice with only the type of this name. If that does not fit, the error names the `option`."""
        matrices = [self.matrices[each] for each in choice.names]
        if cause := self._objection(matrices, name):
            raise self.refusal(choice, f"{option} does not fit {choice.names[0]}: {cause}")
        return self._choice(matrices, [self._grid_named(name, choice.is_table)])

    def with_grid(self, choice: Choice, grid: Grid) -> Choice:
        """The choice with this grid on offer too."""
        grids = sorted(dict.fromkeys([*choice.grids, grid]), key=_size)
        return self._choice([self.matrices[name] for name in choice.names], grids)

    def refusal(self, choice: Choice, fault: str) -> TightgridError:
        """An error that lists the types which would fit."""
        matrices = [self.matrices[each] for each in choice.names]
        fit = [name for name in self._held_types if not self._objection(matrices, name)]
        return TightgridError(f"{fault}. These fit it: {', '.join(fit)}.")

    @cached_property
    def matrices(self) -> dict[str, Layer | Table]:
        matrices: list[Layer | Table] = [*self.model.layers, *tables_of(self.model, self.recipe)]
        return {matrix.name: matrix for matrix in matrices}

    @cached_property
    def _held_types(self) -> list[str]:
        """llama.cpp's types go only with each other, so that any result with one of them can become a GGUF."""
        format = self.target.format
        if self.gguf_types or format.holds_only_gguf_types:
            return [*GGUF_TYPES, *SOURCE_FLOATS]
        integers = [name for name, bits in INTEGER_TYPES.items() if bits in format.widths_for(self.model)]
        return [*(name for name in FLOAT_TYPES if name in format.types), *integers, *SOURCE_FLOATS]

    def _grid_named(self, name: str, for_table: bool) -> Grid:
        if name in SOURCE_FLOATS:
            return UNQUANTIZED
        grid = ALL_TYPES.get(name) or self.recipe.grid_at(INTEGER_TYPES[name])
        return self.target.format.table_grids([grid])[0] if for_table else grid

    def _objection(self, matrices: Sequence[Layer | Table], name: str) -> str | None:
        """Why these matrices, which share a grid, cannot have the type of this name."""
        layers, format = [matrix for matrix in matrices if isinstance(matrix, Layer)], self.target.format
        if name in SOURCE_FLOATS:
            return "only --ignore leaves experts float" if any(layer.is_expert for layer in layers) else None
        grid = self._grid_named(name, for_table=False)
        span = grid.group if self.recipe.activations and grid.rows > 1 else grid.span if name in ALL_TYPES else 1
        for matrix in matrices:
            if matrix.columns % span:
                return f"its rows of {matrix.columns} weights are no multiple of {span}"
        if layers:
            return format.grid_objection(layers, grid, self.recipe)
        return None if name not in FLOAT_TYPES and format.table_grids([grid]) else f"a table cannot be {name}"

    def _listed(self, matrices: Sequence[Layer | Table]) -> list[Grid]:
        """The grids of --among that fit, smallest first."""
        names = [name for name in self.recipe.among if not self._objection(matrices, name)]
        grids = dict.fromkeys(self._grid_named(name, isinstance(matrices[0], Table)) for name in names)
        return sorted(grids, key=_size)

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
        if recipe.among and not recipe.embedding_bits:
            return self._listed([table]) or [UNQUANTIZED]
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
        format = self.target.format
        # A GGUF under a budget of bits gets the widths that any other format would.
        is_for_llama_cpp = self.gguf_types or (format.holds_only_gguf_types and not self.recipe.chooses_grids)
        fuses = not is_for_llama_cpp and format.fuses_layers(self.model.source)
        for block in self.model.blocks:
            if fuses:
                yield from block.stages
            else:
                yield from ([layer] for stage in block.stages for layer in stage)
            stacks: dict[tuple[int, int] | None, list[Layer]] = {}
            for layer in block.experts:
                stacks.setdefault(None if fuses else (layer.rows, layer.columns), []).append(layer)
            yield from stacks.values()

    def _choice(self, matrices: Sequence[Layer | Table], grids: list[Grid]) -> Choice:
        format, source = self.target.format, self.model.source
        grids = [grid if grid == UNQUANTIZED else format.served_grid(grid, source) for grid in grids]
        sizes = [sum(self._counted_bits(matrix, grid) for matrix in matrices) for grid in grids]
        if grids == [UNQUANTIZED]:  # the outline counts it among the float tensors, which no budget covers
            sizes = [0]
        names, first = tuple(matrix.name for matrix in matrices), matrices[0]
        priced = tuple(name for name in names if name not in self._later_experts)
        return Choice(names, grids, sizes, first.columns, isinstance(first, Table), priced)

    @cached_property
    def _later_experts(self) -> set[str]:
        return {layer.name for block in self.model.blocks for stack in block.stacks for layer in stack[1:]}

    def _counted_bits(self, matrix: Layer | Table, grid: Grid) -> int:
        """What the matrix takes from the budget on this grid."""
        if grid == UNQUANTIZED:
            return 8 * matrix.rows * matrix.columns * self._float_bytes(matrix)
        scheme = scheme_of(matrix, self.recipe, grid)
        if isinstance(self.recipe.amount, Budget):  # --bits counts only the blocks
            return scheme.stored_bits if isinstance(matrix, Layer) else 0
        if self.recipe.size:
            return 8 * self.target.writer.packed(self.model.source, scheme).bytes
        return 8 * stored_in_gguf(scheme).bytes if self.gguf_types else 0  # a --type is the size of a GGUF

    def _float_bytes(self, matrix: Layer | Table) -> int:
        """The most that one weight takes if it stays float. A template in fp32 widens it."""
        template = self.target.format.template
        if template and template.tensors[TABLE].type.name == "F32":
            return 4
        return self.model.residency.stored[f"{matrix.name}.weight"].element_size()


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
