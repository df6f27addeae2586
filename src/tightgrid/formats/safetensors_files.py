"""Writing tensors to safetensors files. This is the container of every format that is a folder."""

import json
import os
from collections.abc import Iterable
from pathlib import Path

import torch
from safetensors.torch import save
from torch import Tensor

from tightgrid.formats.files import write_json
from tightgrid.model.pages import mapped_ranges, release_pages, release_ranges
from tightgrid.model.source.deferred import Deferred, computed

_PIECE = 2**25  # bytes
RELEASED_AFTER = 2**25  # bytes that are read


class Releasing:
    """Call it with the bytes just read of these tensors, so that their files' pages do not pile up."""

    def __init__(self, mapped: Iterable[Tensor]) -> None:
        self._tensors, self._held = list(mapped), 0  # they are kept so that their addresses stay theirs
        self._ranges = mapped_ranges(self._tensors)

    def __call__(self, size: int) -> None:
        self._held += size
        if self._held >= RELEASED_AFTER:
            release_ranges(self._ranges)
            self._held = 0


def shard_limit(total: int) -> int:
    return max(2**28, total // 64)


def _header(tensors: dict[str, Tensor], metadata: dict[str, str]) -> tuple[bytes, list[str]]:
    """The start of the file, and the order of the tensors. The library gives both for empty ones of the same types."""
    empty = {name: torch.empty(0, dtype=tensor.dtype) for name, tensor in tensors.items()}
    entries, end = json.loads(save(empty, metadata)[8:]), 0
    names = [name for name in entries if name in tensors]
    for name in names:
        entries[name] |= {"shape": tensors[name].shape, "data_offsets": (end, end := end + tensors[name].nbytes)}
    text = json.dumps(entries, separators=(",", ":"), ensure_ascii=False).encode()
    text += b" " * (-len(text) % 8)
    return len(text).to_bytes(8, "little") + text, names


def save_tensors(
    path: Path, tensors: dict[str, Tensor], metadata: dict[str, str] | None = None, *, unchanged: bool = False
) -> None:
    """Write what `safetensors` would, but hold only one tensor at a time. The file appears whole or not at all.

    Give at most one metadata key: their order in the file is random. If no mapped tensor was changed in place, say
    `unchanged`, and their pages are given back as they are written.
    """
    draft, (header, names) = path.with_suffix(".draft"), _header(tensors, metadata or {"format": "pt"})
    read = Releasing(tensor for tensor in tensors.values() if unchanged or isinstance(tensor, Deferred))
    try:
        with draft.open("wb") as file:
            file.write(header)
            for name in names:
                for piece in _as_bytes(tensors[name]).split(_PIECE):
                    file.write(piece.cpu().numpy().data)
                    read(len(piece))
                del piece
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        draft.unlink(missing_ok=True)
        raise OSError(error.errno, error.strerror, str(path)) from error
    draft.replace(path)


def _as_bytes(tensor: Tensor) -> Tensor:
    values = computed(tensor).detach().contiguous()
    return values.as_strided((values.numel(),), (1,)).view(torch.uint8)  # a lone value may have any stride


def write_shards(folder: Path, tensors: Iterable[tuple[str, Tensor]], expected_bytes: int) -> int:
    """Write the tensors as they come, holding at most one shard of those that are not mapped; return their bytes."""
    limit = shard_limit(expected_bytes)
    shards: list[list[str]] = []
    pending: dict[str, Tensor] = {}
    held = total = 0

    def flush() -> None:
        save_tensors(folder / f"{len(shards)}.shard", pending, unchanged=True)
        release_pages(pending.values())
        shards.append(list(pending))
        pending.clear()

    for name, tensor in tensors:
        if pending and held + tensor.nbytes > limit:
            flush()
            held = 0
        pending[name], held, total = tensor, held + tensor.nbytes, total + tensor.nbytes
    flush()
    files = [f"model-{index + 1:05}-of-{len(shards):05}.safetensors" for index in range(len(shards))]
    for index, file in enumerate(files):
        (folder / f"{index}.shard").rename(folder / (file if len(files) > 1 else "model.safetensors"))
    if len(files) > 1:
        places = {name: file for file, names in zip(files, shards, strict=True) for name in names}
        write_json(folder / "model.safetensors.index.json", {"metadata": {"total_size": total}, "weight_map": places})
    return total
