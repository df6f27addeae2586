"""Which of the model's rows each stored tensor is made of.

Three things make a `Placement`: transformers' own conversion (`folders/layout.py`), a GGUF family
(`gguf/conversion.py`) and a template (`gguf/template/matching.py`). Every writer takes its rows through one.
A row's codes and scales stand alone, so moving it rounds nothing again.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.formats.native import Checkpoint
from tightgrid.grids.matrix import QuantizedMatrix
from tightgrid.grids.scales import FP16, Nested
from tightgrid.model.packed.scheme import OF_ALL_ROWS, PIECE
from tightgrid.model.source.deferred import computed


class Origin(NamedTuple):
    """One of the model's tensors, seen as a matrix. A layer's weight is [out, in]."""

    tensor: str  # its name in a checkpoint. A quantized layer goes by the name of its weight
    member: int | None = None  # the index of one matrix in a stack of floats
    transposed: bool = False
    flat: bool = False  # each element is a row, as for a norm or a bias

    @property
    def layer(self) -> str:
        return self.tensor.removesuffix(".weight")

    def matrix(self, tensor: Tensor) -> Tensor:
        tensor = computed(tensor if self.member is None else tensor.unbind()[self.member])
        return tensor.T if self.transposed else tensor.reshape(-1, 1 if self.flat else tensor.shape[-1])


class Run(NamedTuple):
    """Some rows of one matrix, in the order in which they are stored."""

    origin: Origin
    rows: range | Tensor


@dataclass(frozen=True)
class Change:
    """What is done to the rows on their way into the stored tensor."""

    factors: Tensor | None = None  # [stored rows], by which each is multiplied
    columns: Tensor | None = None  # the model's columns, in the order in which they are stored
    transposed: bool = False  # each run is stored transposed
    function: Callable[[Tensor], Tensor] | None = None  # of each element; only a float tensor has one

    def applied(self, rows: Tensor, start: int) -> Tensor:
        """The model's rows as they are stored from row `start` on, in fp32."""
        rows = rows.float() if self.columns is None else rows[:, self.columns].float()
        if self.factors is not None:
            rows = rows * self.factors[start : start + len(rows), None]
        if self.function is not None:
            rows = self.function(rows)
        return rows.T if self.transposed else rows

    def undone(self, stored: Tensor, start: int) -> Tensor:
        """The inverse of `applied`, for a change without a `function`."""
        rows = stored.T if self.transposed else stored
        if self.factors is not None:
            rows = rows / self.factors[start : start + len(rows), None]
        return rows if self.columns is None else rows[:, self.columns.argsort()]

    def applied_to_codes(self, matrix: QuantizedMatrix, start: int) -> QuantizedMatrix:
        """The codes keep their values. Groups move whole, or were formed in the stored order to begin with.

        A rotated matrix keeps its columns, since llama.cpp reorders its input instead.
        """
        if self.columns is not None and matrix.basis is None:
            groups = matrix.column_groups()[self.columns][:: matrix.group_size]
            codes, *by_group = matrix.by_row
            moved = (each[:, groups] for each in by_group)
            matrix = replace(matrix, group_index=None).with_rows(codes[:, self.columns], *moved)
        if self.factors is None:
            return matrix
        grid, factors = matrix.grid, self.factors[start : start + len(matrix.codes), None]
        groups_in_a_block = grid.span // grid.group if grid.name else 1
        stored = zip(matrix.by_row[1:], (grid.scale, grid.offset), strict=False)
        scaled = (_scaled(each, form, groups_in_a_block, factors) for each, form in stored)
        return matrix.with_rows(matrix.codes, *scaled)


def _scaled(values: Tensor, form: Any, groups: int, factors: Tensor) -> Tensor:
    """Multiply scales or offsets [rows, n]. Where `groups` of them are multiples of one unit, only the unit changes."""
    if not isinstance(form, Nested):
        return FP16.nearest(values.float() * factors)
    units, multiples = form.split(values.reshape(-1, groups))
    units = form.under.nearest(units.view(len(values), -1) * factors)
    return (units.reshape(-1, 1) * multiples).view(values.shape)


@dataclass(frozen=True)
class Place:
    """One stored tensor: its runs, one after another. They are all float, or all quantized in one way."""

    shape: tuple[int, ...]  # in weights
    runs: Sequence[Run]
    change: Change = Change()

    @property
    def first(self) -> Origin:
        return self.runs[0].origin

    @property
    def layers(self) -> list[str]:
        return list(dict.fromkeys(run.origin.layer for run in self.runs))

    def float_rows(self, floats: Mapping[str, Tensor]) -> Iterator[Tensor]:
        """Its rows as they are stored, in fp32 and a few at a time."""
        start = 0
        for origin, rows in self.runs:
            matrix = origin.matrix(floats[origin.tensor])
            for some in _pieces(rows, matrix.shape[1]):
                piece = self.change.applied(matrix[some], start)
                start += len(piece)
                yield piece

    def quantized_rows(self, checkpoint: Checkpoint) -> Iterator[QuantizedMatrix]:
        """Its rows as they are stored, unpacked to codes a few at a time."""
        start = 0
        for origin, rows in self.runs:
            for some in _pieces(rows, checkpoint.schemes[origin.layer].columns):
                piece = self.change.applied_to_codes(checkpoint.matrix(origin.layer, some), start)
                start += len(piece.codes)
                yield piece

    def packed_tensors(self, checkpoint: Checkpoint) -> dict[str, Tensor]:
        """Its rows, still packed, as the tensors of a native layer. The runs must be ranges, with no change."""
        scheme, tensors = checkpoint.schemes[self.first.layer], {}
        for part in scheme.layout():
            whole = [checkpoint.tensor(f"{origin.layer}.{part}") for origin, _ in self.runs]
            if part in OF_ALL_ROWS:
                if not all(torch.equal(other, whole[0]) for other in whole[1:]):
                    raise TightgridError(
                        f"The source stores {self.first.layer} in one tensor with layers that have another {part}. "
                        "Use --format native or dense."
                    )
                tensors[part] = whole[0]
                continue
            step = scheme.grid.rows if part == "scales" else 1  # rows of weights to a row of this part
            runs = zip(whole, self.runs, strict=True)
            pieces = [each[rows[0] // step : rows[-1] // step + 1] for each, (_, rows) in runs]
            tensors[part] = torch.cat(pieces) if len(pieces) > 1 else pieces[0]
        return tensors


Placement = Mapping[str, Place]  # by the name that each is stored under


def _pieces(rows: range | Tensor, columns: int) -> Iterator[slice | Tensor]:
    """Indices of few enough rows to unpack at once."""
    step = max(1, PIECE // columns)
    for start in range(0, len(rows), step):
        some = rows[start : start + step]
        yield slice(some.start, some.stop) if isinstance(some, range) else some
