"""The files that one output consists of. A GGUF may be split into shards, which then stand in its place."""

import glob
import re
from pathlib import Path


def _stem(path: Path) -> str:
    return re.sub(r"(?i)\.gguf\Z", "", path.name)


def shard_path(path: Path, index: int, count: int) -> Path:
    """The name under which llama.cpp looks for a shard."""
    return path.with_name(f"{_stem(path)}-{index + 1:05}-of-{count:05}.gguf")


def shards_of(path: Path) -> list[Path]:
    """The shards that exist in place of `path`, in order."""
    return sorted(path.parent.glob(f"{glob.escape(_stem(path))}-{'[0-9]' * 5}-of-{'[0-9]' * 5}.gguf"))


def parts_of(path: Path) -> list[Path]:
    """The file `path`, or else its shards. Readers are given the first."""
    return [path] if path.exists() else shards_of(path)


def disk_bytes(path: Path) -> int:
    """The size of a file, of its shards, or of everything in a folder."""
    return sum(each.stat().st_size for each in (*parts_of(path), *path.rglob("*")) if each.is_file())
