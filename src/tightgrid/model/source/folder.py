"""A model's files: reading them, and checking that they are whole."""

import json
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from tightgrid.errors import TightgridError, first_line

WEIGHTS = ("model.safetensors", "model.safetensors.index.json", "pytorch_model.bin", "pytorch_model.bin.index.json")


def stamp(path: Path) -> tuple[int, ...] | None:
    """A value that changes whenever the file is written, even by a copy that keeps its time. None if it is gone."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def changed_during_the_run(path: Path) -> TightgridError:
    return TightgridError(
        f"{path} changed during the run, so the result would mix two versions of the source. Give the same command "
        "again once nothing is writing there."
    )


def check_stamps(stamps: dict[Path, Any]) -> None:
    for path, before in stamps.items():
        if stamp(path) != before:
            raise changed_during_the_run(path)


def check_not_a_pointer(path: Path) -> None:
    if path.is_file() and path.stat().st_size < 1024 and path.read_bytes().startswith(b"version https://git-lfs"):
        raise TightgridError(f"{path} is only a Git LFS pointer. Install git-lfs, and run `git lfs pull` there.")


def read_json(path: Path) -> dict[str, Any]:
    try:
        check_not_a_pointer(path)
        # transformers refuses a config.json that has a byte order mark, and does not say why. Our error does.
        value = json.loads(path.read_text("utf-8") if path.name == "config.json" else path.read_bytes())
    except TightgridError:
        raise
    except (OSError, ValueError, RecursionError) as error:
        raise TightgridError(f"Cannot read {path}: {first_line(error)}.") from error
    if not isinstance(value, dict):
        raise TightgridError(f"Cannot read {path}: it should hold a JSON object.")
    return value


def _bare(folder: Path, name: object, listed_in: str) -> str:
    """Refuse a name with a path in it, so that an index cannot point outside its folder."""
    if not isinstance(name, str) or name in ("", "..") or Path(name).name != name or "\\" in name:
        raise TightgridError(f"{folder / listed_in} names {name!r}, which is outside its folder.")
    return name


def inside(folder: Path, name: object, listed_in: str) -> Path:
    """The path of a file that the index `listed_in` names. It must exist, and be in `folder`."""
    if not (path := folder / _bare(folder, name, listed_in)).is_file():
        raise TightgridError(f"{path} is missing, though {listed_in} lists it. Copy or download it again.")
    return path


def shard_names(index: Path) -> list[str]:
    shards = read_json(index).get("weight_map")
    if not isinstance(shards, dict) or not shards:
        raise TightgridError(f"{index} lists no tensors.")
    return [_bare(index.parent, shard, index.name) for shard in sorted({str(shard) for shard in shards.values()})]


def weight_files(folder: Path, names: tuple[str, ...] = WEIGHTS) -> list[Path]:
    """The first of `names` that is in the folder, or its shards if that is an index."""
    for name in names:
        if (path := folder / name).is_file():
            return [inside(folder, shard, name) for shard in shard_names(path)] if path.suffix == ".json" else [path]
    raise TightgridError(f"{folder} holds no weights: none of {', '.join(names)}.")


def open_tensors(path: Path) -> Any:
    try:
        return safe_open(path, "pt")
    except SafetensorError as error:
        raise TightgridError(
            f"{path} is truncated or damaged ({first_line(error)}). Copy or download it again."
        ) from error


def read_tensors(paths: list[Path]) -> dict[str, Tensor]:
    """The tensors of these files, memory-mapped. A pickle is read as weights only."""
    tensors: dict[str, Tensor] = {}
    for path in paths:
        check_not_a_pointer(path)
        if path.suffix == ".safetensors":
            with open_tensors(path) as file:
                tensors |= {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
            continue
        try:
            with path.open("rb") as file:
                zipped = file.read(2) == b"PK"
            loaded = torch.load(path, "cpu", weights_only=True, mmap=zipped)
            tensors |= {name: value.detach() for name, value in loaded.items() if isinstance(value, Tensor)}
        except Exception as error:  # unpickling may raise anything
            raise TightgridError(f"{path} is damaged, or holds more than weights, which is not run.") from error
    return tensors
