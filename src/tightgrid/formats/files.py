"""Writing a model folder: its shards, its JSON, and the source's other files."""

import glob
import hashlib
import json
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from safetensors import SafetensorError
from safetensors.torch import save_file
from torch import Tensor

from tightgrid.model.pages import release_pages
from tightgrid.model.source.companions import companions, copy_all
from tightgrid.model.source.deferred import computed

MANIFEST = "tightgrid.json"


def _stem(path: Path) -> str:
    return re.sub(r"(?i)\.gguf\Z", "", path.name)


def shard_path(path: Path, index: int, count: int) -> Path:
    """llama.cpp finds a GGUF's other shards by these names."""
    return path.with_name(f"{_stem(path)}-{index + 1:05}-of-{count:05}.gguf")


def shards_of(path: Path) -> list[Path]:
    """Those that exist, in order."""
    return sorted(path.parent.glob(f"{glob.escape(_stem(path))}-{'[0-9]' * 5}-of-{'[0-9]' * 5}.gguf"))


def parts_of(path: Path) -> list[Path]:
    """What was written for `path`: itself, or shards in its place. Readers are given the first."""
    return [path] if path.exists() else shards_of(path)


def disk_bytes(path: Path) -> int:
    """Of a file or its shards, or of all in a folder."""
    return sum(each.stat().st_size for each in (*parts_of(path), *path.rglob("*")) if each.is_file())


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def write_json(path: Path, value: Any) -> None:
    path.write_text(json.dumps(value, indent=2) + "\n", "utf-8")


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


def copy_companions(source: Path, folder: Path) -> None:
    """What consumers need beside the weights and the configuration: tokenizer, templates, code, card and licence."""
    copy_all(companions(source), folder)
