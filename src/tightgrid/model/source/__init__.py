"""A model as it is published, opened as the float model that it stands for."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tightgrid.model.source.loading import Source

__all__ = ["Source"]


def __getattr__(name: str) -> Any:
    """On use, because `folder` is needed while transformers is still importing itself."""
    if name != "Source":
        raise AttributeError(name)
    from tightgrid.model.source.loading import Source

    return Source
