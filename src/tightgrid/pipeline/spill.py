"""Activations that wait on disk when they do not fit in memory."""

import tempfile
from pathlib import Path

import torch
from torch import Tensor

from tightgrid.model.residency import release_pages


class Spill:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def put_away(self, tensor: Tensor) -> None:
        """Move a tensor's data to a nameless file, in place, so that the model's own references to it follow.

        The file goes when the tensor does, even if the process is killed.
        """
        with tempfile.NamedTemporaryFile(dir=self.folder) as file:
            # Written, not just mapped, so that a full disk is an error here and no bus error later.
            file.write(tensor.cpu().contiguous().view(torch.uint8).numpy().data)
            file.flush()
            tensor.data = torch.from_file(file.name, shared=True, size=tensor.numel(), dtype=tensor.dtype).view_as(
                tensor
            )

    def release(self, tensor: Tensor) -> None:
        release_pages([tensor])
