"""`tightgrid study data`: saving the paper's texts and tasks from the hub as plain files, for use with no network."""

import itertools
import json
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from tightgrid.errors import TightgridError, first_line, optional
from tightgrid.evaluation.task_definitions import PAPER_TASKS
from tightgrid.progress import log, track
from tightgrid.studies import paper

# The largest study takes 256 windows of 2,048 tokens, and calibration draws them from 16 times as much text.
_C4_TRAIN_DOCUMENTS, _C4_VALIDATION_DOCUMENTS = 30_000, 3_000


class Download(NamedTuple):
    data_set: str  # as OWNER/NAME:CONFIG:SPLIT
    line_of: Callable[[dict[str, Any]], str]  # turns a row into its line of the file
    rows: int | None = None  # None takes them all


def _json_line(row: dict[str, Any]) -> str:
    return json.dumps(row) + "\n"


def _c4_line(row: dict[str, Any]) -> str:
    return _json_line({"text": row["text"]})


def _wikitext_line(row: dict[str, Any]) -> str:
    """The hub has an empty row where WikiText's own file has a line with one space."""
    return row["text"] or " \n"


def downloads() -> dict[str, Download]:
    """What goes into each file. A task's file holds the rows that lm-eval would score."""
    found = {
        "c4/train.jsonl": Download(paper.C4_TRAIN, _c4_line, _C4_TRAIN_DOCUMENTS),
        "c4/validation.jsonl": Download(paper.C4_VALIDATION, _c4_line, _C4_VALIDATION_DOCUMENTS),
        "wikitext2/test.txt": Download(paper.WIKITEXT_TEST, _wikitext_line),
        "wikitext2/valid.txt": Download(paper.WIKITEXT_VALIDATION, _wikitext_line),
    }
    tasks = optional("lm_eval.tasks", "tightgrid study data")
    for name, (_, definition) in PAPER_TASKS.items():
        task = tasks.manager.load_yaml(Path(tasks.__path__[0], definition), resolve_func=False)
        split = task.get("test_split") or task["validation_split"]
        data_set = f"{task['dataset_path']}:{task['dataset_name'] or ''}:{split}"
        found[f"tasks/{name}.jsonl"] = Download(data_set, _json_line)
    return found


def _fetch(download: Download) -> str:
    import datasets

    repository, config, split = download.data_set.split(":")
    try:
        rows = datasets.load_dataset(repository, config or None, split=split, streaming=True)
        return "".join(map(download.line_of, itertools.islice(rows, download.rows)))
    except Exception as error:  # the library's failures share no base class
        raise TightgridError(f"{download.data_set} ({first_line(error)})") from error


def prepare_data(folder: Path) -> list[Path]:
    """Write the files that `folder` lacks, and return them. A file appears only when it is whole."""
    wanted, written, failures = downloads(), [], []
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        for name in track(wanted, "Downloading"):
            if os.path.lexists(path := folder / name):
                log.info("%s is there already, and is kept.", path)
                continue
            try:
                (draft := Path(scratch, "draft")).write_bytes(_fetch(wanted[name]).encode())
            except TightgridError as error:  # the other files are of use without this one
                failures.append(str(error))
                continue
            path.parent.mkdir(exist_ok=True)
            written.append(draft.rename(path))
    if failures:
        raise TightgridError(
            f"Cannot download {', '.join(failures)}. The same command will fetch only the files that are missing."
        )
    return written
