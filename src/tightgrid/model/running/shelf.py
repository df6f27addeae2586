"""Copies of tensors that wait for later: on their device while there is room, and then in a temporary file."""

import math
import os
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path
from typing import IO, Any

import torch
from torch import Tensor

from tightgrid.model.source.deferred import deferred


def _bytes_of(tensor: Tensor) -> Any:
    return tensor.view(-1).view(torch.uint8).numpy().data


class Shelf(ExitStack):
    """Holds `room` bytes in memory, and the rest in `folder`. As a context, it removes its file at the end.

    The file is read and written, never mapped, so it adds nothing to the process's size.
    """

    def __init__(self, folder: Path | None = None, room: float = math.inf) -> None:
        super().__init__()
        self.folder, self.room = folder, room
        self.gaps: dict[int, list[int]] = defaultdict(list)  # the offsets of tensors that were dropped, by their size

    @cached_property
    def file(self) -> IO[bytes]:
        return self.enter_context(tempfile.TemporaryFile(dir=self.folder))

    def put(self, tensor: Tensor) -> "Shelved":
        """The copy takes its space for as long as the result is referred to."""
        return Shelved(self, tensor.detach())


class Shelved:
    """One tensor on a shelf."""

    def __init__(self, shelf: Shelf, tensor: Tensor) -> None:
        self.shelf, self.size = shelf, tensor.nbytes
        self.shape, self.dtype, self.device = tensor.shape, tensor.dtype, tensor.device
        self._held: Tensor | None = None
        self._offset: int | None = None
        if self.size <= shelf.room:
            self._held = tensor.clone()
            shelf.room -= self.size
        else:
            gaps = shelf.gaps[self.size]
            self._offset = gaps.pop() if gaps else shelf.file.seek(0, os.SEEK_END)
            self._write(tensor)

    def __del__(self) -> None:
        if self._held is not None:
            self.shelf.room += self.size
        elif self._offset is not None:
            self.shelf.gaps[self.size].append(self._offset)

    def _write(self, tensor: Tensor) -> None:
        self.shelf.file.seek(self._offset or 0)
        self.shelf.file.write(_bytes_of(tensor.cpu().contiguous()))

    def _read(self) -> Tensor:
        tensor, file = torch.empty(self.shape, dtype=self.dtype), self.shelf.file
        file.seek(self._offset or 0)
        file.readinto(_bytes_of(tensor))  # type: ignore[attr-defined]
        return tensor

    def get(self) -> Tensor:
        """The tensor on its own device. Treat it as read-only."""
        return self._read().to(self.device) if self._held is None else self._held

    @contextmanager
    def editing(self) -> Iterator[Tensor]:
        """A context in which the tensor may be changed in place."""
        yield (tensor := self.get())
        if self._held is None:
            self._write(tensor)

    def lazily(self) -> Tensor:
        """A read-only tensor that takes no further memory until it is used."""
        return deferred(self._read, shape=self.shape, dtype=self.dtype) if self._held is None else self._held
