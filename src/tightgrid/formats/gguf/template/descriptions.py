"""Removes from the template's keys the paths of the machine on which it was made."""

import re
from typing import Any

from tightgrid.local_paths import is_local_path, last_part, without_paths

# The converter takes a path in the card or the configuration for a hub name, and spreads it over these keys:
# /home/me/base gives the name Home/me/base and the address https://huggingface.co//home/me/base.
_PART_OF_A_NAME = re.compile(r"general\.(.+\.)?(name|basename|finetune|version|size_label|organization)")
_SEPARATOR = re.compile(r"[\\/]|^~|^\w:$")
_PATH_ON_THE_HUB = re.compile(r"https?://huggingface\.co/(datasets/)?([/~.]|\w:|.*\\)")


def _cleaned(text: str) -> str:
    return last_part(text) if is_local_path(text) and "\n" not in text else without_paths(text)


def without_local_paths(keys: dict[str, Any]) -> dict[str, Any]:
    """A name that is a path keeps its last part, and such an address is dropped. Lists of strings come as bytes."""
    texts = {key: value for key, value in keys.items() if isinstance(value, str)}
    split = [key for key, text in texts.items() if _PART_OF_A_NAME.fullmatch(key) and _SEPARATOR.search(text)]
    made_of_paths = {key.rpartition(".")[0] for key in split}
    found = {}
    for key, value in keys.items():
        group, _, field = key.rpartition(".")
        if key.startswith("tokenizer."):
            found[key] = value
        elif isinstance(value, list) and value and isinstance(value[0], bytes):
            found[key] = [_cleaned(each.decode(errors="replace")) for each in value]
        elif key not in texts:
            found[key] = value
        elif group in made_of_paths and (_PART_OF_A_NAME.fullmatch(key) or field == "repo_url" and group != "general"):
            if field == "name":
                found[key] = last_part(value)
        elif not (field.endswith("url") and (is_local_path(value) or _PATH_ON_THE_HUB.match(value))):
            found[key] = _cleaned(value)
    return found
