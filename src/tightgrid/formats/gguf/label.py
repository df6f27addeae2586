"""The one type by which llama.cpp and the hub describe a file of many types."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import gguf

from tightgrid.formats.gguf.container import Entry
from tightgrid.formats.gguf.reading.rows import DTYPES

_LABELS = {name.removeprefix("MOSTLY_"): int(number) for name, number in gguf.LlamaFileType.__members__.items()}
_LABELS |= {"Q2_0": 41}  # The gguf package's releases lack it.


def file_type(recipe: Mapping[str, Any], entries: list[Entry]) -> int:
    """The name that was asked for, or else that of the type which holds most of the blocks' bytes."""
    sizes = Counter[str]()
    for entry in entries:
        if entry.name.startswith("blk") and entry.kind not in DTYPES:
            sizes[entry.kind] += entry.bytes
    usual, names = sizes.most_common(1)[0][0], [recipe.get("type")]
    if not recipe.get("pure"):
        names.append(f"{recipe.get('type')}_M")
    return next(_LABELS[name] for name in (*names, usual, f"{usual}_S", f"{usual}_MOE") if name in _LABELS)
