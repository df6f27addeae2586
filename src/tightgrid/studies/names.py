"""How models and texts are named in results, which are often published and so must hold no local path."""

import os
import re
from collections import Counter
from collections.abc import Sequence

from tightgrid.local_paths import is_local_path, last_part
from tightgrid.studies import paper
from tightgrid.studies.rows import Row

_OPTIONS_WITH_PATHS = ("model", "models", "calibration", "texts", "tasks")


def public_name(name: str) -> str:
    """A hub name stays as it is. A file or folder loses the folders above it."""
    path = os.path.expanduser(name)
    if os.path.exists(path):
        return os.path.basename(os.path.abspath(path))
    return last_part(name) if is_local_path(name) or os.path.exists(path.partition(":")[0]) else name


def public_options(options: Row) -> Row:
    shown = dict(options)
    for key in _OPTIONS_WITH_PATHS:
        if value := options.get(key):
            shown[key] = public_name(value) if isinstance(value, str) else list(map(public_name, value))
    return shown


def labels_of(names: Sequence[str]) -> dict[str, str]:
    """A short label for each model or text. Rows are grouped by label, so no two labels are alike."""
    papers = {full: short for short, full in paper.MODELS.items()}
    labels, seen = {}, Counter[str]()
    for name in dict.fromkeys(names):
        short = papers.get(name) or re.sub("^[^@/]*/", "", public_name(name))
        seen[short] += 1
        labels[name] = short if seen[short] == 1 else f"{short} ({seen[short]})"
    return labels
