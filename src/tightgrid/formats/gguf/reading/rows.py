"""Reads rows of a stored tensor. Reading, unlike mapping, leaves none of the file's pages in this process."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from tightgrid.formats.gguf.reading.header import Stored, damaged
from tightgrid.formats.gguf.reading.types import dequantize
from tightgrid.solver.rotation import Rotation

DTYPES = {"F32": torch.float32, "F16": torch.float16, "BF16": torch.bfloat16}


def row_count(tensor: Stored) -> int:
    """The rows of a matrix, or of all matrices in a stack. A vector is one row."""
    return math.prod(tensor.shape[:-1])


def row_bytes(tensor: Stored, rows: Sequence[int]) -> Tensor:
    """uint8 [rows, bytes]. A `range` of adjacent rows is read in one go."""
    width = tensor.size // row_count(tensor)
    data = np.empty((len(rows), width), np.uint8)
    is_adjacent = isinstance(rows, range) and rows.step == 1
    with tensor.path.open("rb") as file:
        for row, buffer in zip(rows, [data] if is_adjacent else data, strict=False):
            file.seek(tensor.start + row * width)
            if file.readinto(buffer.data) < buffer.size:
                raise damaged(tensor.path, "it has become shorter since it was opened")
    return torch.from_numpy(data)


def row_values(tensor: Stored, rows: Sequence[int]) -> Tensor:
    """float32 [rows, columns]. A tensor that has its signs is turned back from its rotation."""
    data = row_bytes(tensor, rows)
    if dtype := DTYPES.get(tensor.type.name):
        values = data.view(dtype).float()
    else:
        values = torch.from_numpy(dequantize(data.numpy(), tensor.type))
    return values if tensor.signs is None else Rotation(torch.from_numpy(tensor.signs)).restore(values)


def all_values(tensor: Stored) -> Tensor:
    """float32, flattened."""
    return row_values(tensor, range(row_count(tensor))).flatten()
