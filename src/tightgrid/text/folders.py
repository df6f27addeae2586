"""Which files of a folder hold the text.

A data set's are found by the datasets library (see `data_sets`). A user's own folder is read here, since the library
takes only one kind of file from a folder, and knows a split's name only in lower case.
"""

import os
import re
from collections import defaultdict
from pathlib import Path

from tightgrid.errors import TightgridError
from tightgrid.text import data_sets
from tightgrid.text.files import PLAIN, SUFFIXES, has_data_suffix, suffix_of

_PAPERWORK = re.compile(
    r"(readme|licen[cs]e|notice|changelog|citation|datasheet|contributing|code_of_conduct)\.(md|txt)|requirements\.txt"
    r"|cache-\w+\.arrow|(config|dataset_infos?|dataset_dict|state)\.json",
    re.I,
)
_SIGN_OF_A_DATA_SET = re.compile(r"\.(md|parquet|arrow)$|\d-of-\d", re.I)


def _visible_files(folder: Path) -> list[Path]:
    """The files that are not hidden, at any depth, relative to the folder."""
    paths = (path.relative_to(folder) for path in folder.glob("**/*") if os.path.isfile(path))
    return sorted(path for path in paths if not any(part.startswith((".", "__")) for part in path.parts))


def _split_of(path: Path, any_case: bool = True) -> str | None:
    """The split that the first telling part of the path names, by the library's words, such as `val` and `dev`."""
    from datasets.data_files import NON_WORDS_CHARS, SPLIT_KEYWORDS

    for part in path.parts:
        words = set(re.split(f"[{NON_WORDS_CHARS}]+", part.lower() if any_case else part))
        for split, keywords in SPLIT_KEYWORDS.items():
            if words.intersection(keywords):
                return str(split)
    return None


def _is_data_set(folder: Path, files: list[Path], data: list[Path]) -> bool:
    """Whether the text is in files of rows, and any prose beside them only describes it."""
    prose = [path for path in data if suffix_of(path) in PLAIN]
    rows = [path for path in data if suffix_of(path) not in PLAIN]
    prose_bytes, row_bytes = (sum((folder / path).stat().st_size for path in some) for some in (prose, rows))
    if not rows or (len(prose) > len(rows) and prose_bytes > row_bytes):
        return False
    return all(map(_split_of, rows)) or any(_SIGN_OF_A_DATA_SET.search(path.name) for path in files)


def _splits(folder: Path) -> data_sets.Splits | None:
    """The files of each split. None if the folder holds only archives."""
    files = _visible_files(folder)
    data = [path for path in files if has_data_suffix(path) and not _PAPERWORK.fullmatch(path.name)]
    if not data and any(path.suffix in (".zip", ".tar") for path in files):
        return None
    if _is_data_set(folder, files, data):
        data = [path for path in data if suffix_of(path) not in PLAIN]
        # The library would take Test.jsonl for training text.
        is_lower_case = all(_split_of(path) == _split_of(path, any_case=False) for path in data)
        if is_lower_case and (splits := data_sets.splits_among(folder, [folder / path for path in data])):
            return splits
    named: dict[str | None, list[Path]] = defaultdict(list)
    for path in data:
        named[_split_of(path)].append(folder / path)
    if unnamed := named.pop(None, None):
        named.setdefault("train", unnamed)
    return {str(split): paths for split, paths in named.items()}


def files_of(folder: Path, config: str, split: str) -> list[Path] | None:
    """The files of one split. `config` and `split` are empty if none was named.

    None means that only the datasets library can read them: they are archives, or the card has settings for reading.
    """
    advice = f"Name one, as in {folder}:{config}:SPLIT"
    if data_sets.is_saved(folder):
        return data_sets.saved_files(folder, split or config, advice)
    if configs := data_sets.card_configs(folder):
        splits = data_sets.splits_by_card(folder, configs, config)
    elif (folder / config).is_dir():
        splits = _splits(folder / config)
    elif config == "default":
        splits = _splits(folder)
    else:
        raise TightgridError(f"{folder} has no configuration {config!r}. Name a split as {folder}::{config}.")
    if splits is None:
        return None
    if not splits or not (files := splits[data_sets.pick_split(list(splits), split, str(folder), advice)]):
        raise TightgridError(f"{folder} holds no data files to read, such as {', '.join(SUFFIXES[:7])}.")
    return files
