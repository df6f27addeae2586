"""A study's folder: finished runs, raw rows, and a record of how they were made."""

import csv
import itertools
import json
import os
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

from tightgrid.errors import TightgridError
from tightgrid.evaluation.score import split_revision
from tightgrid.local_paths import is_local_path, last_part
from tightgrid.progress import log, quiet, task
from tightgrid.recipe import resolve
from tightgrid.runtime.journal import fingerprint
from tightgrid.studies import STUDIES
from tightgrid.studies.cluster import on_ray
from tightgrid.studies.inputs import Inputs, open_source, versions
from tightgrid.studies.outputs import RUNS, Outputs
from tightgrid.studies.settings import Settings

Row = dict[str, Any]
Value = TypeVar("Value")
Experiment = Callable[..., list[Row]]

PAPER_MODELS = {
    "OPT-125M": "facebook/opt-125m@27dcfa74d334",
    "Llama-1B": "meta-llama/Llama-3.2-1B-Instruct@9213176726f5",
    "Llama-3B": "meta-llama/Llama-3.2-3B-Instruct@0cb88a4f764b",
    "Llama-8B": "meta-llama/Llama-3.1-8B-Instruct@0e9e39f249a1",
    "Qwen3-8B": "Qwen/Qwen3-8B@b968826d9c46",
}
PAPER_BITS = (2, 3, 4, 6, 8)
HEURISTICS = ("minmax", "shrink", "wmse", "proxy-static", "rtnh")
_NAMING_FILES = ("model", "models", "calibration", "texts", "tasks")


def public_name(name: str) -> str:
    """A hub name as it is, and a file or folder without the folders above it."""
    path = os.path.expanduser(name)
    if os.path.exists(path):
        return os.path.basename(os.path.abspath(path))
    return last_part(name) if is_local_path(name) or os.path.exists(path.partition(":")[0]) else name


def _public(options: Row) -> Row:
    def shown(value: str | list[str]) -> str | list[str]:
        return public_name(value) if isinstance(value, str) else list(map(public_name, value))

    return {key: shown(value) if key in _NAMING_FILES and value else value for key, value in options.items()}


def labels_of(names: Sequence[str]) -> dict[str, str]:
    """Of models or texts, for legends and tables. Rows are grouped by these, so no two are alike."""
    known, labels, seen = {full: short for short, full in PAPER_MODELS.items()}, {}, Counter[str]()
    for name in dict.fromkeys(names):
        short = known.get(name) or re.sub("^[^@/]*/", "", public_name(name))
        seen[short] += 1
        labels[name] = short if seen[short] == 1 else f"{short} ({seen[short]})"
    return labels


def as_text(value: Any) -> Any:
    """A name must not reach a spreadsheet as a formula."""
    return f"'{value}" if isinstance(value, str) and re.match(r"\s*[=+\-@]|[\t\r]", value) else value


def _check_unchanged(finished: dict[Path, Row], before: dict[Path, Row]) -> None:
    """A run reads its inputs anew, so one that was edited meanwhile leaves rows that may be of either state."""
    inputs, changed = Inputs(), set()
    for place, arguments in finished.items():
        if names := {name for name, now in inputs.of(arguments).items() if now != before[place][name]}:
            place.unlink()
            changed |= names
    if changed:
        raise TightgridError(f"{' and '.join(sorted(changed))} changed during the study. Give the same command again.")


@dataclass
class Lab:
    name: str
    folder: Path
    settings: Settings
    ray_address: str | None = None
    resolved: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    _labels: dict[str, str] = field(default_factory=dict)  # of the models

    @cached_property
    def outputs(self) -> Outputs:
        return Outputs(self.folder, self.name, [*STUDIES[self.name].outputs.split(), ".json"])

    def option(self, name: str, default: Value) -> Value:
        """The user's choice or the default, noted for the record."""
        given = getattr(self.settings, name)
        given = list(dict.fromkeys(given)) if isinstance(given, list) else given  # a repeated value counts once
        self.resolved[name] = default if given is None else given
        return self.resolved[name]

    def method(self, name: str, default: Value, beside: str = "") -> Value:
        """An option that decides the result, where a smaller model or less text only narrows it.

        `beside` is an entry of a list that the rest of the result does not depend on.
        """
        value: Any = self.option(name, default)
        papers: Any = default
        if {*value, beside} != {*papers, beside} if isinstance(papers, list) else value != papers:
            flag = {"rules": "rule"}.get(name, name)
            given, wanted = (", ".join(each) if isinstance(each, list) else each for each in (value, papers))
            warning = (
                f"--{flag} is {given}, where the paper has {wanted}: this result cannot be set against the paper's."
            )
            if warning not in self.warnings:
                self.warnings.append(warning)
                log.warning("%s", warning)
        return value

    def models(self, *default: str) -> list[str]:
        """A hub name that has no revision of its own gets `--revision`."""
        models = self.option("models", [PAPER_MODELS[name] for name in default or PAPER_MODELS])
        if revision := self.option("revision", ""):
            pinned = [os.path.exists(os.path.expanduser(name)) or split_revision(name)[1] for name in models]
            if all(pinned):
                raise TightgridError("--revision needs a --model that is a hub name with no @REVISION of its own.")
            models = [name if own else f"{name}@{revision}" for name, own in zip(models, pinned, strict=True)]
        self._labels = labels_of(models)
        return list(self._labels)

    def loading(self) -> Row:
        """The arguments with which a run opens a model."""
        return {"device": self.option("device", None), "trust_remote_code": self.option("trust_remote_code", False)}

    def calibrated(self, model: str, **recipe: Any) -> Row:
        """The arguments that every run on a model starts from."""
        source = open_source(model, self.settings.trust_remote_code)
        length = source.window_length(self.settings.seq_len, 2048)
        shared = {"samples": self.option("samples", 128), "candidates": self.method("candidates", 128)}
        shared["mixed_precision"] = self.option("mixed_precision", False)
        self.resolved.setdefault("seq_len", {})[self._labels[model]] = length
        return {
            "model": model,
            "calibration": self.option("calibration", ["allenai/c4:en:train"]),
            "recipe": resolve("paper", **shared | {"seq_len": length} | recipe).as_dict(),
            **self.loading(),
        }

    def run(self, experiment: Experiment, runs: Sequence[Row]) -> list[list[Row]]:
        """The rows of `experiment(**arguments)` for each run. One that any study here has finished is not repeated.

        If the arguments name a model, each row begins with its label.
        """
        inputs = list(map(Inputs().of, runs))
        described = ({"experiment": experiment.__name__, "arguments": a} | i for a, i in zip(runs, inputs, strict=True))
        places = [self.folder / RUNS / f"{fingerprint(each)}.json" for each in described]
        pending = {place: arguments for place, arguments in zip(places, runs, strict=True) if not place.exists()}
        (self.folder / RUNS).mkdir(parents=True, exist_ok=True)
        if len(pending) < len(set(places)):
            log.info("%d of %d runs are done already.", len(set(places)) - len(pending), len(set(places)))
        with task(f"Study {self.name}", len(pending)) as advance:
            for place, rows in self._results(experiment, pending):
                draft = place.with_suffix(f".{os.getpid()}")
                draft.write_text(json.dumps({"arguments": _public(pending[place]), "rows": rows}), "utf-8")
                draft.replace(place)
                advance()
        _check_unchanged(pending, dict(zip(places, inputs, strict=True)))
        models = [{"model": self._labels[each["model"]]} if "model" in each else {} for each in runs]
        found = (json.loads(place.read_text("utf-8"))["rows"] for place in places)
        return [[model | row for row in rows] for model, rows in zip(models, found, strict=True)]

    def _results(self, experiment: Experiment, pending: dict[Path, Row]) -> Iterator[tuple[Path, list[Row]]]:
        if self.ray_address is None or not pending:
            return ((place, quiet()(experiment)(**arguments)) for place, arguments in pending.items())
        return on_ray(self.ray_address, experiment, pending, (self.settings.device or "").startswith("cuda"))

    def path(self, suffix: str) -> Path:
        return self.outputs.draft(suffix)

    def save_rows(self, rows: Sequence[Row], suffix: str = "") -> None:
        with self.path(f"{suffix}.csv").open("w", newline="", encoding="utf-8", errors="replace") as file:
            writer = csv.DictWriter(file, list(dict.fromkeys(key for row in rows for key in row)))
            writer.writerow({key: as_text(key) for key in writer.fieldnames})
            writer.writerows({key: as_text(value) for key, value in row.items()} for row in rows)

    def save_table(self, rows: Sequence[Row], suffix: str = "") -> None:
        def cell(value: Any) -> str:
            text = f"{value:.4g}" if isinstance(value, float) else "" if value is None else str(value)
            return re.sub(r"[\\`*_<>|\[\]&]", r"\\\g<0>", " ".join(text.split()))

        names = list(dict.fromkeys(key for row in rows for key in row))
        lines = [
            list(map(cell, names)),
            ["---"] * len(names),
            *([cell(row.get(name)) for name in names] for row in rows),
        ]
        self.path(f"{suffix}.md").write_text("".join(f"| {' | '.join(line)} |\n" for line in lines), "utf-8", "replace")

    def save_record(self) -> None:
        record = {"study": self.name, "settings": _public(self.resolved), "given": _public(asdict(self.settings))}
        record |= {"versions": versions(), "warnings": self.warnings}
        self.path(".json").write_text(json.dumps(record, indent=2) + "\n", "utf-8")


def grouped(rows: Sequence[Row], *keys: str) -> dict[tuple[Any, ...], list[Row]]:
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return groups


def combinations(choices: dict[str, list[Any]]) -> list[Row]:
    return [dict(zip(choices, values, strict=True)) for values in itertools.product(*choices.values())]
