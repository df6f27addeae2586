"""Which files of a data set's folder hold the rows."""

import json
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tightgrid.errors import TightgridError, first_line, unknown
from tightgrid.text.files import SUFFIXES, suffix_of

Splits = dict[str, list[Path]]
_NOT_DATA = re.compile(
    r"(readme|licen[cs]e|notice|changelog)(\.md|\.txt)|requirements\.txt|cache-\w+\.arrow"
    r"|(config|dataset_infos?|dataset_dict|state)\.json",
    re.I,
)
_SHARD = re.compile(r"(\w+)-\d{5}-of-\d{5}")
_SPLIT_WORDS = {
    "train": ("train", "training"),
    "validation": ("validation", "valid", "val", "dev"),
    "test": ("test", "testing", "eval", "evaluation"),
}


def pick_split(splits: Sequence[str], asked: str | None, name: str, advice: str) -> str:
    """The one asked for; else `train`, the only one, or the first that is for training, such as `train_sft`."""
    if asked:
        if asked not in splits:
            raise TightgridError(f"{name} has no split {asked!r}, only {', '.join(splits)}.")
        return asked
    for split in ["train", "train_sft", *splits]:
        if split in splits and (split.startswith("train") or len(splits) == 1):
            return split
    if not splits:
        raise TightgridError(f"{name} holds no text.")
    raise TightgridError(f"{name} has no train split, only {', '.join(splits)}. {advice.replace('SPLIT', splits[0])}.")


def _listed_in(path: Path, key: str) -> list[Any]:
    try:
        return list(json.loads(path.read_text("utf-8"))[key])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise TightgridError(f"Cannot read {path}: {first_line(error)}. Save the data set again.") from error


def _is_saved(folder: Path) -> bool:
    """By `save_to_disk`."""
    return (folder / "state.json").is_file() and (
        (folder / "dataset_info.json").is_file() or any(folder.glob("*.arrow"))
    )


def _saved_shards(folder: Path) -> list[Path]:
    shards = [folder / entry["filename"] for entry in _listed_in(folder / "state.json", "_data_files")]
    if missing := [shard for shard in shards if not shard.is_file()]:
        raise TightgridError(f"{missing[0]} is missing. Copy or save the data set again.")
    return shards


def _data_files(folder: Path, pattern: str = "**/*") -> list[Path]:
    pattern = re.sub(r"\*\*(?=[^/])", "**/*", pattern.removeprefix("./") + "/*" * pattern.endswith("**"))
    return sorted(
        path
        for path in folder.glob(pattern)
        if suffix_of(path) in set(SUFFIXES) - {""}
        and not _NOT_DATA.fullmatch(path.name)
        and not any(part.startswith((".", "__")) for part in path.relative_to(folder).parts)
        and path.is_file()
    )


def _split_of(path: Path) -> str | None:
    for part in path.parts:
        words = re.split(r"[-._ 0-9]+", part.lower())
        if (shard := _SHARD.match(part)) and shard[1] != "data" and path.parts[0] == "data":
            return shard[1]
        for split, names in _SPLIT_WORDS.items():
            if any(name in words for name in names):
                return shard[1] if shard and shard[1].startswith(f"{split}_") else split
    return None


def _by_name(folder: Path) -> Splits:
    """Files whose path names no split are the training split, if no others are."""
    splits: dict[str | None, list[Path]] = defaultdict(list)
    for path in _data_files(folder):
        splits[_split_of(path.relative_to(folder))].append(path)
    if unnamed := splits.pop(None, None):
        splits.setdefault("train", unnamed)
    return {str(split): files for split, files in splits.items()}


def _card_configs(folder: Path) -> dict[str, dict[str, Any]]:
    from huggingface_hub import metadata_load

    try:
        configs = (metadata_load(folder / "README.md") or {}).get("configs") or []
    except Exception:  # no card, or a README that is not one
        return {}
    return {str(config.get("config_name", "default")): config for config in configs if isinstance(config, dict)}


def _by_card(folder: Path, config: dict[str, Any]) -> Splits:
    folder, entries = folder / config.get("data_dir", ""), config.get("data_files")
    if not entries:
        return _by_name(folder)
    if isinstance(entries, dict):
        entries = [{"split": split, "path": path} for split, path in entries.items()]
    elif isinstance(entries, str) or isinstance(entries[0], str):
        entries = [{"split": "train", "path": entries}]
    patterns = {str(e["split"]): [e["path"]] if isinstance(e["path"], str) else e["path"] for e in entries}
    splits = {split: [path for one in some for path in _data_files(folder, one)] for split, some in patterns.items()}
    return splits if "train" in splits else {split: files for split, files in splits.items() if files}


def _splits(folder: Path, config: str) -> Splits:
    if configs := _card_configs(folder):
        if config and config not in configs:
            raise unknown("configuration", config, configs)
        found = {name: _by_card(folder, entry) for name, entry in configs.items() if config in ("", name)}
        here = [name for name, splits in found.items() if any(splits.values())]  # a clone may hold only some
        chosen = [name for name in here if configs[name].get("default") or name == "default"] or here
        if len(chosen) > 1:
            raise TightgridError(f"{folder} holds {', '.join(chosen[:20])}. Name one, as in {folder}:{chosen[0]}.")
        return found[chosen[0]] if chosen else {}
    if (folder / config).is_dir():
        return _by_name(folder / config)
    if config != "default":
        raise TightgridError(f"{folder} has no configuration {config!r}. Name a split as {folder}::{config}.")
    return _by_name(folder)


def holds_only_archives(folder: Path) -> bool:
    return any(path.suffix in (".zip", ".tar") for path in folder.glob("**/*")) and not _data_files(folder)


def files_of(folder: Path, config: str, split: str) -> list[Path]:
    """Of a `save_to_disk` folder, a data set's repository, or any folder of data files."""
    advice = f"Name one, as in {folder}:{config}:SPLIT"
    if _is_saved(folder):
        if (asked := split or config) not in ("", "train", folder.name):
            raise TightgridError(f"{folder} is one Dataset, and has no split {asked!r}. Give the folder alone.")
        return _saved_shards(folder)
    if (folder / "dataset_dict.json").is_file():
        names = _listed_in(folder / "dataset_dict.json", "splits")
        return _saved_shards(folder / pick_split(names, split or config, str(folder), advice))
    splits = _splits(folder, config)
    if not splits or not (files := splits[pick_split(list(splits), split, str(folder), advice)]):
        raise TightgridError(f"{folder} holds no data files to read, such as {', '.join(SUFFIXES[:7])}.")
    return files
