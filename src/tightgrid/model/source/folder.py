"""A model's files: finding them, and checking that they are whole."""

import json
import os
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open

from tightgrid.errors import TightgridError, first_line
from tightgrid.model.source.hub import download

_SMALL_FILES = ["*.json", "*.txt", "*.model", "*.jinja", "*.tiktoken", "*.py", "LICENSE*", "NOTICE*"]
_WEIGHTS = ("model.safetensors", "pytorch_model.bin")


def locate(model: str | os.PathLike[str], revision: str | None = None, weights: bool = True) -> Path:
    """The folder of a model given by path or by hub name. Without `weights`, only its small files are fetched."""
    name = os.fspath(model)
    folder = Path(name).expanduser()
    if folder.is_file():
        raise TightgridError(f"{name} is a file; give the model's folder, the one that holds config.json.")
    if not folder.is_dir():
        folder = download(name, revision, _SMALL_FILES)
        for pattern in ("model*.safetensors", "pytorch_model*.bin") if weights else ():
            if any(download(name, revision, [pattern]).glob(pattern)):
                break
    if not (folder / "config.json").is_file():
        raise TightgridError(f"{name} holds no config.json, so it is not a model, or not a finished one.")
    return folder


def read_json(path: Path) -> dict[str, Any]:
    try:
        value = json.loads(path.read_text("utf-8"))
    except (OSError, ValueError, RecursionError) as error:
        raise TightgridError(f"Cannot read {path}: {first_line(error)}.") from error
    if not isinstance(value, dict):
        raise TightgridError(f"Cannot read {path}: it should hold a JSON object.")
    return value


def inside(folder: Path, name: object, listed_in: str) -> Path:
    """A file that an index names. Only a bare name will do, so that an index cannot point outside its folder."""
    if not isinstance(name, str) or name in ("", "..") or Path(name).name != name or "\\" in name:
        raise TightgridError(f"{folder / listed_in} names {name!r}, which is outside its folder.")
    if not (folder / name).is_file():
        raise TightgridError(f"{folder / name} is missing, though {listed_in} lists it. Copy or download it again.")
    return folder / name


def weight_files(folder: Path) -> list[Path]:
    for name in _WEIGHTS:
        if (folder / name).is_file():
            return [folder / name]
        if (index := folder / f"{name}.index.json").is_file():
            shards = read_json(index).get("weight_map")
            if not isinstance(shards, dict) or not shards:
                raise TightgridError(f"{index} lists no tensors.")
            return [inside(folder, shard, index.name) for shard in sorted({str(shard) for shard in shards.values()})]
    raise TightgridError(f"{folder} holds no weights: neither {' nor '.join(_WEIGHTS)}, nor an index of shards.")


def open_tensors(path: Path) -> Any:
    try:
        return safe_open(path, "pt")
    except SafetensorError as error:
        raise TightgridError(
            f"{path} is truncated or damaged ({first_line(error)}). Copy or download it again."
        ) from error
