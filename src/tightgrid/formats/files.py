"""The small files beside a model's weights: its manifest, its JSON settings and the source's companions."""

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tightgrid.model.source.companions import companions, copy_all
from tightgrid.threads import in_threads

MANIFEST = "tightgrid.json"


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def file_digests(paths: Sequence[Path]) -> dict[Path, str]:
    """One core hashes about a gigabyte a second, so a large model's shards are hashed side by side."""
    return dict(zip(paths, in_threads(file_digest, paths), strict=True))


def write_json(path: Path, value: Any) -> None:
    path.write_text(json.dumps(value, indent=2) + "\n", "utf-8")


def copy_companions(source: Path, folder: Path) -> None:
    """Copy what goes with the weights and config.json: the tokenizer, templates, code, card and licence."""
    copy_all(companions(source), folder)
