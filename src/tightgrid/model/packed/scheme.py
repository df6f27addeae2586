"""The tensors that a quantized layer is stored as."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from tightgrid.grids import AFFINE, ALL_TYPES, FOR_INPUTS, Grid, grid_named
from tightgrid.grids.codebooks import VECTOR, Codebook
from tightgrid.grids.inputs import Rounding, rounded_inputs
from tightgrid.grids.matrix import QuantizedMatrix
from tightgrid.grids.scales import BFloat, Byte, Nested, ScaleFormat, ZeroPoint
from tightgrid.kernels.packing import (
    PackedRows,
    codes_of,
    pack,
    pack_within,
    packed_words,
    unpack,
    unpack_within,
    words_of,
)
from tightgrid.kernels.weights import unpacked_matrix
from tightgrid.solver.rotation import Rotation

PIECE = 2**23  # weights that are unpacked at once
# The tensors that all rows share. Every other tensor can be sliced by rows.
OF_ALL_ROWS = ("group_index", "signs", "whitener", "tensor_scale", "input_scale")


@dataclass(frozen=True)
class Scheme:
    """All that is needed to read a layer's tensors."""

    rows: int
    columns: int
    bits: int
    group_size: int
    ordered_groups: bool = False
    rotation: str = "none"
    transposed: bool = False  # the float layer stored its weight [in, out]
    type: str = ""  # such as Q4_K or NVFP4. Empty for integers with fp16 scales
    activations: bool = False  # its inputs are rounded to its type
    rotation_block: int = 0  # the adjacent columns that are rotated together, if those are not all

    @classmethod
    def of(cls, matrix: QuantizedMatrix, transposed: bool = False) -> "Scheme":
        basis = {} if matrix.basis is None else matrix.basis.tensors()
        rotation = "hadamard" if basis else "none"
        if "whitener" in basis:
            rotation = "diagonal" if basis["whitener"].ndim == basis["signs"].ndim else "whiten"
        rows, columns = matrix.codes.shape[-2:]
        ordered_groups = matrix.group_index is not None
        scheme = cls(
            rows, columns, matrix.bits, matrix.group_size, ordered_groups, rotation, transposed, matrix.grid.name
        )
        return scheme.rotated_in_blocks(basis["signs"].shape[-1]) if basis else scheme

    def rotated_in_blocks(self, size: int) -> "Scheme":
        return replace(self, rotation_block=size if size < self.columns else 0)

    def as_json(self) -> dict[str, Any]:
        later = ("type", "activations", "rotation_block")  # which the first format version lacks
        return {key: value for key, value in asdict(self).items() if key not in later or value}

    @property
    def grid(self) -> Grid:
        """The grid to read the codes on. Codes of a narrow grid are stored as those of a full one."""
        if self.type in AFFINE:
            return AFFINE[self.type](self.bits, self.group_size)
        return ALL_TYPES[self.type] if self.type else grid_named("full", self.bits, self.group_size)

    @property
    def codebook(self) -> Codebook | None:
        return levels if isinstance(levels := self.grid.levels, Codebook) else None

    @property
    def type_name(self) -> str:
        return f"UINT{self.bits}" if self.type in AFFINE else self.type or f"INT{self.bits}"

    @property
    def is_possible(self) -> bool:
        """Whether the fields agree with each other. Those read from a damaged checkpoint may not."""
        if not 2 <= self.bits <= 8 or min(self.group_size, self.rows) <= 0:
            return False
        grid, block = self.grid, self.rotation_block
        if block and not (self.rotation == "hadamard" and 0 < block < self.columns and self.columns % block == 0):
            return False
        if self.activations and (self.type not in FOR_INPUTS or self.columns % self.group_size):
            return False
        return self.type in ("", *AFFINE) or (
            (grid.bits, grid.group_size(self.columns)) == (self.bits, self.group_size) and not self.columns % grid.span
        )

    @property
    def stored_bits(self) -> int:
        return self.grid.stored_bits(self.rows, self.columns)

    def layout(self) -> dict[str, tuple[tuple[int, ...], torch.dtype]]:
        """The name, shape and dtype of each tensor."""
        groups, rows = -(-self.columns // self.group_size), -(-self.rows // self.grid.rows)
        fields = (self.columns // VECTOR, book.vector_bits) if (book := self.codebook) else (self.columns, self.bits)
        layout: dict[str, tuple[tuple[int, ...], torch.dtype]] = {
            "codes": ((self.rows, packed_words(*fields)), torch.int32)
        }
        for name, form in _per_group(self.grid).items():
            if isinstance(form, ZeroPoint):
                layout["zero_points"] = (rows, packed_words(groups, form.bits)), torch.int32
                continue
            dtype = (
                torch.uint8 if isinstance(form, Byte) else torch.bfloat16 if isinstance(form, BFloat) else torch.half
            )
            layout[f"{name}s"] = (rows, self.columns // form.span if isinstance(form, Nested) else groups), dtype
            if isinstance(form, Nested):
                layout[f"{name}_codes"] = (rows, packed_words(groups, form.bits)), torch.int32
        if self.grid.has_tensor_scale:
            layout["tensor_scale"] = ((1,), torch.float32)
        if self.grid.has_tensor_scale and self.activations:
            layout["input_scale"] = ((1,), torch.float32)
        if self.ordered_groups:
            layout["group_index"] = ((self.columns,), torch.int32)
        if self.rotation != "none":
            block = self.rotation_block
            layout["signs"] = ((self.columns // block, block) if block else (self.columns,), torch.int8)
        if self.rotation in ("diagonal", "whiten"):
            shape = (self.columns, self.columns) if self.rotation == "whiten" else (self.columns,)
            layout["whitener"] = (shape, torch.float32)
        return layout

    def codes(self, words: Tensor) -> Tensor:
        return codes_of(words, self.grid, self.columns)

    def words(self, codes: Tensor) -> Tensor:
        return words_of(codes, self.grid)

    def multiples(self, tensors: Mapping[str, Any], name: str) -> Tensor | None:
        """[rows, spans, groups in a span]: the integers of the "scale" or the "offset", if it is nested."""
        if not isinstance(form := _per_group(self.grid).get(name), Nested):
            return None
        integers = unpack_within(tensors[f"{name}_codes"], form.stored_range, self.columns // self.group_size)
        return integers.mul_(form.stride).add_(form.low % form.stride).unflatten(1, (self.columns // form.span, -1))

    def zero_points(self, tensors: Mapping[str, Any]) -> Tensor | None:
        """[rows, groups]: the code that stands for zero, where the offsets are stored as that."""
        if "zero_points" not in tensors:
            return None
        return unpack(tensors["zero_points"], self.bits, -(-self.columns // self.group_size))

    def per_group(self, tensors: Mapping[str, Any], name: str) -> Tensor | None:
        """[rows, groups]: the value of each group's "scale" or "offset"."""
        if isinstance(form := _per_group(self._grid_of(tensors)).get(name), Byte):
            return form.at(tensors[f"{name}s"].float())
        if name == "offset" and (points := self.zero_points(tensors)) is not None:
            return (points.float() + 2 ** (self.bits - 1)) * -tensors["scales"].float()
        if (multiples := self.multiples(tensors, name)) is None:
            return tensors.get(f"{name}s")
        return (tensors[f"{name}s"].float()[:, :, None] * multiples).flatten(1)

    def _grid_of(self, tensors: Mapping[str, Any]) -> Grid:
        if not isinstance(form := self.grid.scale, Byte):
            return self.grid
        return replace(self.grid, scale=replace(form, unit=tensors.get("tensor_scale")))

    def row_by_row(self, tensors: Mapping[str, Any]) -> Mapping[str, Any]:
        """The tensors with one row of scales for each row of weights, where a tile of several rows shares a scale."""
        if (shared := self.grid.rows) == 1:
            return tensors
        return {**tensors, "scales": tensors["scales"].repeat_interleave(shared, 0)[: self.rows]}

    def packed_rows(self, tensors: Mapping[str, Any], rows: slice | Tensor | None = None) -> PackedRows:
        tensors = self.row_by_row(tensors)
        if rows is not None:
            tensors = {part: tensors[part] if part in OF_ALL_ROWS else tensors[part][rows] for part in self.layout()}
        scales, offsets = self.per_group(tensors, "scale"), self.per_group(tensors, "offset")
        assert scales is not None
        index, grid = tensors.get("group_index"), self._grid_of(tensors)
        return PackedRows(tensors["codes"], scales, offsets, index, grid, self.group_size, self.columns)

    def matrix(self, tensors: Mapping[str, Any], rows: slice | Tensor | None = None) -> QuantizedMatrix:
        basis = Rotation(tensors["signs"], tensors.get("whitener")) if "signs" in tensors else None
        return replace(unpacked_matrix(self.packed_rows(tensors, rows)), basis=basis)

    def rounding(self, tensors: Mapping[str, Any]) -> Rounding | None:
        """The function that rounds the layer's inputs, if they are rounded."""
        return partial(rounded_inputs, self.grid, tensors.get("input_scale")) if self.activations else None

    def pieces(self) -> list[slice]:
        """Slices of rows that are each small enough to unpack at once."""
        step = max(1, PIECE // self.columns)
        return [slice(start, min(start + step, self.rows)) for start in range(0, self.rows, step)]


def _per_group(grid: Grid) -> dict[str, ScaleFormat]:
    """How each group's scale is stored, and its offset if the grid has one."""
    return {"scale": grid.scale} | ({} if grid.offset is None else {"offset": grid.offset})


def packed_tensors(matrix: QuantizedMatrix) -> dict[str, Tensor]:
    """The matrix as the tensors that `Scheme.layout` lists. Those of a batch have its leading axis."""
    rows = matrix.codes.shape[:-1]
    tensors = {"codes": words_of(matrix.codes.flatten(0, -2), matrix.grid).unflatten(0, rows)}
    for (name, form), values in zip(_per_group(matrix.grid).items(), matrix.by_row[1:], strict=True):
        if isinstance(form, ZeroPoint):
            points = form.points(values, matrix.scales.float()).sub_(2 ** (form.bits - 1))
            tensors["zero_points"] = pack(points.to(torch.int8).flatten(0, -2), form.bits).unflatten(0, rows)
            continue
        tensors[f"{name}s"] = values[..., :: matrix.grid.rows, :].contiguous()
        if isinstance(form, Byte):
            tensors[f"{name}s"] = form.places(values).round_().to(torch.uint8)
            if form.unit is not None:
                tensors["tensor_scale"] = form.unit.expand(rows[:-1].numel()).clone().view(*rows[:-1], 1)
        if isinstance(form, Nested):
            units, multiples = form.split(values.reshape(-1, form.span // matrix.group_size))
            tensors[f"{name}s"] = form.under.stored(units).view(*rows, -1)
            integers = (multiples.to(torch.int8) // form.stride).view(rows.numel(), -1)
            tensors[f"{name}_codes"] = pack_within(integers, form.stored_range).unflatten(0, rows)
    if matrix.group_index is not None:
        tensors["group_index"] = matrix.group_index
    return tensors | ({} if matrix.basis is None else matrix.basis.tensors())


def packed_members(batch: QuantizedMatrix) -> list[dict[str, Tensor]]:
    """The `packed_tensors` of each member, on the host. The batch is packed and moved whole, and split by views."""
    # A copy, since the layers of one stage would otherwise share their group index and their rotation.
    tensors = {part: tensor.to("cpu", copy=part in OF_ALL_ROWS) for part, tensor in packed_tensors(batch).items()}
    return [dict(zip(tensors, member, strict=True)) for member in zip(*tensors.values(), strict=True)]
