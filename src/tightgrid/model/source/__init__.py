"""A model as it is published, opened as the float model that it stands for."""

import os
from contextlib import suppress
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tightgrid.model.source.loading import Source

__all__ = ["Source", "is_gguf"]


def is_gguf(location: str | os.PathLike[str]) -> bool:
    """Told by the name or else by the first bytes, since Ollama names its GGUFs by a digest."""
    path = os.path.expanduser(location)
    if path.lower().endswith(".gguf"):
        return not os.path.isdir(path)
    if os.path.isfile(path):
        with suppress(OSError), open(path, "rb") as file:
            return file.read(4) == b"GGUF"
    return False


def __getattr__(name: str) -> Any:
    """Import `Source` on use, because our plug-in imports `source.folder` while transformers is half imported."""
    if name != "Source":
        raise AttributeError(name)
    from tightgrid.model.source.loading import Source

    return Source
