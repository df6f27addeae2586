"""Operations on matrices that may have a leading batch axis. Shapes write that axis as "...".

The matrices of a batch are its members, such as the experts of a block. An index is [n] if all members share it, and
[members, n] if each has its own.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor


def as_batch(tensor: Tensor, dims: int = 2) -> Tensor:
    """A view with a batch axis, of length 1 if there was none. One member has `dims` dimensions."""
    return tensor[None] if tensor.ndim == dims else tensor


def take_rows(matrix: Tensor, index: Tensor) -> Tensor:
    if index.ndim == 1:
        return matrix.index_select(-2, index)
    return matrix[torch.arange(len(index), device=index.device)[:, None], index]


def take_columns(matrix: Tensor, index: Tensor, out: Tensor | None = None) -> Tensor:
    return torch.gather(matrix, -1, for_each_row(index, matrix), out=out)


def for_each_row(index: Tensor, matrix: Tensor) -> Tensor:
    """An index of columns in the form that `gather` and `scatter` take."""
    return index[..., None, :].expand(*matrix.shape[:-1], -1)


def add_product(total: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """Add left·right to `total`, in place."""
    return total.addmm_(left, right) if total.ndim == 2 else total.baddbmm_(left, right)


def diagonal_of(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


@contextmanager
def written_by_kernel(*matrices: Tensor) -> Iterator[list[Tensor]]:
    """The matrices as contiguous batches. Where that takes a copy, it is written back at the end."""
    copies = [each.contiguous() for each in matrices]
    yield [as_batch(each) for each in copies]
    for own, copy in zip(matrices, copies, strict=True):
        if own is not copy:
            own.copy_(copy)
