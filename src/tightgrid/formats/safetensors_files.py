"""Writing tensors to safetensors files. This is the container of every format that is a folder."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from safetensors import SafetensorError
from safetensors.torch import save_file
from torch import Tensor

from tightgrid.formats.files import write_json
from tightgrid.model.pages import release_pages
from tightgrid.model.source.deferred import computed


def save_tensors(path: Path, tensors: dict[str, Tensor], metadata: dict[str, str] | None = None) -> None:
    """The file appears whole or not at all. Give at most one metadata key: their order in the file is random."""
    draft, storages, ready = path.with_suffix(".draft"), set(), {}
    for name, tensor in tensors.items():
        tensor = computed(tensor).detach().cpu().contiguous()
        ready[name] = tensor.clone() if tensor.data_ptr() in storages else tensor
        storages.add(tensor.data_ptr())
    try:
        save_file(ready, draft, metadata or {"format": "pt"})
    except SafetensorError as error:
        draft.unlink(missing_ok=True)
        if code := re.search(r"os error (\d+)", str(error)):
            raise OSError(int(code[1]), os.strerror(int(code[1])), str(path)) from error
        raise
    draft.chmod(path.parent.stat().st_mode & 0o666)  # safetensors makes files that only their owner can read
    with draft.open("rb+") as file:
        os.fsync(file.fileno())
    draft.replace(path)


def write_shards(folder: Path, tensors: Iterable[tuple[str, Tensor]], expected_bytes: int) -> int:
    """Write the tensors as they come, holding one shard at a time; return their bytes."""
    limit = max(2**28, expected_bytes // 64)
    shards: list[list[str]] = []
    pending: dict[str, Tensor] = {}
    held = total = 0

    def flush() -> None:
        save_tensors(folder / f"{len(shards)}.shard", pending)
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
