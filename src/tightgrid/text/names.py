"""Whether a string names a source of text, or is text itself."""

import os
import re
from collections.abc import Sequence

MOST_NAMES = 8  # a longer list of bare words is text, and not a list of mistyped names
_DATA_FILE = re.compile(r"\S\.(te?xt|md|jsonl?|ndjson|[ct]sv|parquet|arrow|feather)(\.(gz|zstd?|xz|bz2))?$", re.I)


class Name(str):
    """The name of a file, a folder or a hub data set, whatever it looks like. The command line gives these."""


def looks_like(string: str) -> str:
    """`name` or `text` if that is clear. Otherwise `word` for a single word, and `words` for a few."""
    lines = string.splitlines()
    if lines and all(_DATA_FILE.search(line) and len(line.split()) <= 5 and len(line) < 256 for line in lines):
        return "name"
    if not string.strip() or "\n" in string or len(string) > 4096:
        return "text"
    if os.path.exists(os.path.expanduser(string.partition(":")[0] if "::" in string else string)):
        return "name"
    words = len(string.split())
    if re.search(r"[.!?。！？।؟]['\"”’)]*\s*$|[，、。]", string) or words > 12:
        return "text"
    if re.search(r"\.[A-Za-z]\w{0,9}$|^(~|\.{0,2}/|[A-Za-z]:[\\/])|\S::", string):
        return "name"
    if words > 5 or (words == 1 and len(string.encode(errors="replace")) > 255):
        return "text"
    if re.search(r"\w[/\\]\w", string):
        return "name"
    return "word" if words == 1 else "words"


def are_names(strings: Sequence[str]) -> bool:
    """Whether a list holds names and not text. In doubt it holds names, so that a typing error is reported."""
    kinds = [looks_like(string) for string in strings]
    names, texts = kinds.count("name"), kinds.count("text")
    if len(strings) > MOST_NAMES:
        return names >= len(strings) / 2
    if names or texts:
        return names >= texts
    return len(strings) == 1 or "words" not in kinds
