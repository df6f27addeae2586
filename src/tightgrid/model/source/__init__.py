"""A model as it is published, opened as the float model that it stands for."""

import os
from contextlib import suppress
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tightgrid.model.source.loading import Source

__all__ = ["Source", "is_gguf"]


def is_gguf(location: str | os.PathLike[str]) -> bool:
    """By its name or its first bytes: Ollama keeps them under a digest."""
    path = os.path.expanduser(location)
    if path.lower().endswith(".gguf"):
        return not os.path.isdir(path)
    if os.path.isfile(path):
        with suppress(OSError), open(path, "rb") as file:
            return file.read(4) == b"GGUF"
    return False


def __getattr__(name: str) -> Any:
    """On use, because `folder` is needed while transformers is still importing itself."""
    if name != "Source":
        raise AttributeError(name)
    from tightgrid.model.source.loading import Source

    return Source
