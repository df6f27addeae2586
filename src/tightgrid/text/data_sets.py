"""What the datasets library knows: a data set's configurations, splits and files, and the rows of one on the hub.

No code of a data set's runs: the library no longer runs loading scripts, and reads no pickle.
"""

import glob
import json
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from tightgrid.errors import TightgridError, first_line, unknown
from tightgrid.text.arrow import batch_rows
from tightgrid.text.files import has_data_suffix, suffix_of
from tightgrid.text.rows import Rows

Splits = dict[str, list[Path]]
# With only these settings in a card, we read the files ourselves. Others, such as `field`, need the library's reader.
_PLAIN_SETTINGS = {"data_files", "data_dir", "default", "description", "version", "features", "sep", "delimiter"}


def pick_split(splits: Sequence[str], asked: str | None, name: str, advice: str) -> str:
    """The split asked for. By default `train`, the only split, or the first one for training, such as `train_sft`."""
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


@contextmanager
def _explained(problem: str) -> Iterator[None]:
    """A context in which the library's errors become ours, with `problem` before their message."""
    try:
        yield
    except (TightgridError, MemoryError):
        raise
    except Exception as error:  # the library's failures share no base class
        raise TightgridError(f"{problem}: {first_line(error)}.") from error


def is_saved(folder: Path) -> bool:
    """Whether the folder was written by `save_to_disk`."""
    has_rows = (folder / "dataset_info.json").is_file() or any(folder.glob("*.arrow"))
    return (folder / "dataset_dict.json").is_file() or ((folder / "state.json").is_file() and has_rows)


def saved_files(folder: Path, split: str, advice: str) -> list[Path]:
    """The Arrow files of one split of a saved data set."""
    with _explained(f"Cannot read the data set saved in {folder}"):
        if (folder / "dataset_dict.json").is_file():
            names = json.loads((folder / "dataset_dict.json").read_bytes())["splits"]
            folder /= pick_split(names, split, str(folder), advice)
        elif split not in ("", "train", folder.name):
            raise TightgridError(f"{folder} is one Dataset, and has no split {split!r}. Give the folder alone.")
        state = json.loads((folder / "state.json").read_bytes())
        shards = [folder / entry["filename"] for entry in state["_data_files"]]
    if missing := [shard for shard in shards if not shard.is_file()]:
        raise TightgridError(f"{missing[0]} is missing. Copy or save the data set again.")
    return shards


def shown_columns(shard: Path) -> list[str] | None:
    """The columns that a saved data set's format shows. None if it hides none."""
    if not is_saved(shard.parent) or not (shard.parent / "state.json").is_file():
        return None
    with _explained(f"Cannot read the data set saved in {shard.parent}"):
        state = json.loads((shard.parent / "state.json").read_bytes())
        return None if state.get("_output_all_columns") else state.get("_format_columns")


def _resolved(folder: Path, listed: Any = None) -> Splits:
    """The existing files of each split, by a card's `listed` patterns or else by the library's default ones."""
    from datasets.data_files import get_data_patterns, resolve_pattern, sanitize_patterns

    base, splits = glob.escape(folder.resolve().as_posix()), Splits()
    patterns = {}
    with suppress(FileNotFoundError):
        patterns = sanitize_patterns(listed) if listed else get_data_patterns(base)
    for split, some in patterns.items():
        found: list[str] = []
        for pattern in some:
            if "://" in pattern or "::" in pattern:  # an address, which the library would open
                raise TightgridError(f"The card of {folder} lists {pattern}, which is no file of that folder.")
            with suppress(FileNotFoundError):
                found += resolve_pattern(pattern, base)
        splits[str(split)] = [folder / os.path.relpath(file, folder.resolve()) for file in dict.fromkeys(found)]
    return splits


def _of_main_kind(files: list[Path]) -> list[Path]:
    """The files of the commonest kind. Like the library, this leaves out statistics in JSON beside Parquet shards."""
    from datasets.load import infer_module_for_data_files_list

    readable = [file for file in files if has_data_suffix(file)]
    data = [file for file in readable if suffix_of(file) != ".md"] or readable
    kind = infer_module_for_data_files_list([file.name for file in data])[0]
    return [file for file in data if infer_module_for_data_files_list([file.name])[0] == kind]


def splits_among(folder: Path, rows: list[Path]) -> Splits:
    """Divide the files `rows` into splits, for a data set whose card lists no files."""
    allowed = set(rows)
    with _explained(f"Cannot read the data set in {folder}"):
        splits = {split: [file for file in files if file in allowed] for split, files in _resolved(folder).items()}
        return {split: _of_main_kind(files) for split, files in splits.items() if files}


def card_configs(folder: Path) -> dict[str, dict[str, Any]]:
    """The configurations that the folder's README.md declares, by name."""
    from huggingface_hub import DatasetCard

    try:
        card = DatasetCard((folder / "README.md").read_text("utf-8-sig", "replace")).data
    except Exception:  # no card, or a README that is not one
        return {}
    if not card.get("configs"):
        return {}
    from datasets.utils.metadata import MetadataConfigs

    with _explained(f"Cannot read the configurations in {folder / 'README.md'}"):
        return {str(name): config for name, config in MetadataConfigs.from_dataset_card_data(card).items()}


def splits_by_card(folder: Path, configs: dict[str, dict[str, Any]], asked: str) -> Splits | None:
    """The splits of the configuration `asked` for, or of the default one. None if only the library can read them."""
    if asked and asked not in configs:
        raise unknown("configuration", asked, configs)
    with _explained(f"Cannot read the data set in {folder}"):
        found = {
            name: _resolved(folder / (config.get("data_dir") or ""), config.get("data_files"))
            for name, config in configs.items()
            if asked in ("", name)
        }
        here = [name for name, splits in found.items() if any(splits.values())]  # a clone may hold only some
        chosen = [name for name in here if configs[name].get("default") or name == "default"] or here
        if len(chosen) > 1:
            raise TightgridError(f"{folder} holds {', '.join(chosen[:20])}. Name one, as in {folder}:{chosen[0]}.")
        if not chosen:
            return {}
        splits = {split: _of_main_kind(files) for split, files in found[chosen[0]].items()}
    if configs[chosen[0]].keys() - _PLAIN_SETTINGS or not any(splits.values()):
        return None
    return splits if "train" in splits else {split: files for split, files in splits.items() if files}


def stream_rows(stream: Any, column: str | None, name: str) -> Iterator[Any]:
    """The rows of an IterableDataset. They are taken as Arrow, so that recordings and images are not decoded."""
    return batch_rows(stream.with_format("arrow").iter(batch_size=1), column, name)


def streamed_rows(repository: str, config: str, split: str, column: str | None = None) -> Rows:
    """The rows of a data set on the hub or in a folder, as the library streams them."""
    import datasets

    is_local = os.path.isdir(repository)
    problem = f"No such file: {repository} is neither a file nor a data set that can be read"
    with _explained(f"Cannot read the data set in {repository}" if is_local else problem):
        try:  # a folder's bare name, such as `json`, could be taken for one of the library's readers
            path = os.path.abspath(repository) if is_local else repository
            splits = datasets.load_dataset(path, config or None, streaming=True)
        except ValueError as error:
            if configs := re.search(r"available configs: \[(.{1,300})", str(error)):
                raise TightgridError(
                    f"Name one of its configurations, as {repository}:CONFIG: {configs[1].rstrip(']')}."
                ) from error
            raise
    stream = splits[pick_split(list(splits), split, repository, f"Name one, as in {repository}:{config}:SPLIT")]
    with _explained(f"Cannot read the data set {repository}"):
        for number, row in enumerate(stream_rows(stream, column, repository), 1):
            yield f"{repository}, row {number}", row
