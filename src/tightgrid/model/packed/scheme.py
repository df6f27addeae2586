"""The tensors that a quantized layer is stored as."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from tightgrid.grids import Grid, grid_named
from tightgrid.grids.matrix import QuantizedMatrix
from tightgrid.kernels.packing import pack, packed_words, unpack
from tightgrid.solver.rotation import Rotation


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

    @classmethod
    def of(cls, matrix: QuantizedMatrix, transposed: bool = False) -> "Scheme":
        basis = {} if matrix.basis is None else matrix.basis.tensors()
        rotation = ("diagonal", "whiten")[basis["whitener"].ndim - 1] if "whitener" in basis else "hadamard"
        rows, columns = matrix.codes.shape
        ordered = matrix.group_index is not None
        return cls(rows, columns, matrix.bits, matrix.group_size, ordered, rotation if basis else "none", transposed)

    @property
    def grid(self) -> Grid:
        """The widest that the codes can be on: a narrow grid's are stored as a full one's."""
        return grid_named("full", self.bits, self.group_size)

    @property
    def stored_bits(self) -> int:
        return self.grid.stored_bits(self.rows, self.columns)

    def layout(self) -> dict[str, tuple[tuple[int, ...], torch.dtype]]:
        """The name, shape and dtype of each tensor."""
        layout: dict[str, tuple[tuple[int, ...], torch.dtype]] = {
            "codes": ((self.rows, packed_words(self.columns, self.bits)), torch.int32),
            "scales": ((self.rows, -(-self.columns // self.group_size)), torch.float16),
        }
        if self.ordered_groups:
            layout["group_index"] = ((self.columns,), torch.int32)
        if self.rotation != "none":
            layout["signs"] = ((self.columns,), torch.int8)
        if self.rotation in ("diagonal", "whiten"):
            layout["whitener"] = ((self.columns,) * (1 + (self.rotation == "whiten")), torch.float32)
        return layout

    def matrix(self, tensors: Mapping[str, Any]) -> QuantizedMatrix:
        basis = Rotation(tensors["signs"], tensors.get("whitener")) if "signs" in tensors else None
        codes = unpack(tensors["codes"], self.bits, self.columns)
        return QuantizedMatrix(codes, tensors["scales"], self.grid, tensors.get("group_index"), basis)


def packed_tensors(matrix: QuantizedMatrix) -> dict[str, Tensor]:
    tensors = {"codes": pack(matrix.codes, matrix.bits), "scales": matrix.scales}
    if matrix.group_index is not None:
        tensors["group_index"] = matrix.group_index
    return tensors | ({} if matrix.basis is None else matrix.basis.tensors())
