"""A float GGUF as the model to quantize.

Its keys become the small files of a model's folder, and its tensors are mapped as the weights, so the passes take it
for any other source. A GGUF that is made from it gets its keys and its draft head back.
"""

import os

from tightgrid.formats.gguf.source.format import format_for
from tightgrid.formats.gguf.source.release import FloatGguf
from tightgrid.model.source import Source, is_gguf

__all__ = ["format_for", "open_float"]


def open_float(location: str | os.PathLike[str], revision: str | None, trust_remote_code: bool) -> Source:
    """Opens a float GGUF, a folder or a hub name."""
    return (FloatGguf if is_gguf(location) else Source)(location, revision, trust_remote_code)
