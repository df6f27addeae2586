"""Activations that wait on disk when they do not fit in memory."""

import os
import tempfile
import weakref
from collections.abc import Collection, Hashable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from tightgrid.model.pages import release_pages


class NoSpill:
    """For activations that fit in memory."""

    def put_away(self, key: Hashable, tensor: Tensor, changes: bool = True) -> None: ...

    def bring_back(self, key: Hashable, only: Collection[Any] | None = None) -> None: ...

    def release(self, key: Hashable) -> None: ...


class Spill(NoSpill):
    """Tensors are changed in place, so that the model's own references to them follow.

    On the CPU a tensor becomes a view of its file. On another device it holds nothing until it is brought back.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._copies: dict[Hashable, list[tuple[weakref.ref[Tensor], Tensor]]] = {}
        self._undeleted: list[str] = []
        self._constants: WeakTensorKeyDictionary = WeakTensorKeyDictionary()  # their copies, which keys may share

    def _on_disk(self, tensor: Tensor) -> Tensor:
        handle, name = tempfile.mkstemp(".spill", dir=self.folder)
        self._undeleted.append(name)
        try:
            with open(handle, "wb") as file:  # written, so that a full disk is an error here and no bus error later
                file.write(tensor.cpu().contiguous().view(torch.uint8).numpy().data)
            return torch.from_file(name, shared=True, size=tensor.numel(), dtype=tensor.dtype).view(tensor.shape)
        finally:
            for name in list(self._undeleted):
                with suppress(PermissionError):  # Windows keeps a file for as long as it is mapped
                    os.unlink(name)
                    self._undeleted.remove(name)

    def _alive(self, key: Hashable) -> Iterator[tuple[Tensor, Tensor]]:
        return ((tensor, copy) for ref, copy in self._copies.get(key, ()) if (tensor := ref()) is not None)

    def put_away(self, key: Hashable, tensor: Tensor, changes: bool = True) -> None:
        """Add `tensor` to those of `key`. Any of the others that the model `changes` is stored again."""
        kept = [(other, copy) for other, copy in self._alive(key) if other is not tensor]
        for other, copy in kept:
            if not other.is_cpu and other not in self._constants:
                copy.copy_(other.cpu())
        if not changes and tensor not in self._constants:
            self._constants[tensor] = self._on_disk(tensor)
        kept.append((tensor, self._on_disk(tensor) if changes else self._constants[tensor]))
        self._copies[key] = [(weakref.ref(other), copy) for other, copy in kept]
        self.release(key)

    def bring_back(self, key: Hashable, only: Collection[Any] | None = None) -> None:
        """All tensors of `key`, or those among `only`. All must be back before `put_away` is called again."""
        for tensor, copy in self._alive(key):
            if only is None or any(tensor is other for other in only):
                tensor.data = copy.to(tensor.device)

    def release(self, key: Hashable) -> None:
        """Give up the memory of tensors that have not changed since they were brought back."""
        for tensor, copy in self._alive(key):
            tensor.data = copy if tensor.is_cpu else tensor.new_zeros(()).expand(tensor.shape)
        release_pages(copy for _, copy in self._alive(key))
