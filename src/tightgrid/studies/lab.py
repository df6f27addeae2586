"""A study's folder: finished runs, raw rows, and a record of how they were made."""

import csv
import hashlib
import importlib.metadata
import itertools
import json
import os
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from tightgrid import __version__
from tightgrid.model.source import Source
from tightgrid.progress import log, quiet, task
from tightgrid.recipe import resolve
from tightgrid.runtime.journal import digest_of_files
from tightgrid.studies.cluster import on_ray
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
_LIBRARIES = ("torch", "transformers", "numpy", "scipy", "numba")


def split_revision(model: str) -> tuple[str, str | None]:
    name, _, revision = (model, "", "") if Path(model).is_dir() else model.partition("@")
    return name, revision or None


def open_source(model: str, trust_remote_code: bool = False) -> Source:
    return Source(*split_revision(model), trust_remote_code)


def short_name(name: str) -> str:
    """Of a model or a text, for legends and tables."""
    known = {full: short for short, full in PAPER_MODELS.items()}
    return known.get(name) or (
        Path(name).resolve().name if os.path.exists(name) else name.partition("@")[0].split("/")[-1]
    )


@cache
def _file_identity(path: Path, size: int, changed: int) -> str:
    return digest_of_files([path])


def _identity(name: str) -> str:
    """A local file or folder by what it holds, so that a changed one is never taken for the old."""
    path = Path(name)
    files = (
        sorted(file for file in path.iterdir() if file.is_file()) if path.is_dir() else [path] if path.is_file() else []
    )
    if (path / "adapter_config.json").is_file():  # its base counts too
        files += open_source(name).defining_files
    return "+".join(_file_identity(file, file.stat().st_size, file.stat().st_mtime_ns) for file in files) or name


def as_text(value: Any) -> Any:
    """A name must not reach a spreadsheet as a formula."""
    return f"'{value}" if isinstance(value, str) and re.match(r"\s*[=+\-@]|[\t\r]", value) else value


@dataclass
class Lab:
    name: str
    folder: Path
    settings: Settings
    ray_address: str | None = None
    resolved: dict[str, Any] = field(default_factory=dict)
    written: list[Path] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def option(self, name: str, default: Value) -> Value:
        """The user's choice or the default, noted for the record."""
        given = getattr(self.settings, name)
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
        return self.option("models", [PAPER_MODELS[name] for name in default or PAPER_MODELS])

    def calibrated(self, model: str, **recipe: Any) -> Row:
        """The arguments that every run on a model starts from."""
        source = open_source(model, self.settings.trust_remote_code)
        length = source.window_length(self.settings.seq_len, 2048)
        shared = {"samples": self.option("samples", 128), "candidates": self.method("candidates", 128)}
        shared["mixed_precision"] = self.option("mixed_precision", False)
        self.resolved.setdefault("seq_len", {})[model] = length
        return {
            "model": model,
            "calibration": self.option("calibration", ["allenai/c4:en:train"]),
            "recipe": resolve("paper", **shared | {"seq_len": length} | recipe).as_dict(),
            "device": self.settings.device,
            "trust_remote_code": self.settings.trust_remote_code,
        }

    def _place(self, experiment: Experiment, arguments: Row) -> Path:
        inputs = [arguments.get("model", ""), *arguments.get("calibration", ()), *arguments.get("texts", ())]
        inputs += arguments.get("tasks", ())
        described = [__version__, experiment.__name__, arguments, [_identity(name) for name in inputs if name]]
        return (
            self.folder
            / "runs"
            / f"{hashlib.sha256(json.dumps(described, sort_keys=True).encode()).hexdigest()[:20]}.json"
        )

    def run(self, experiment: Experiment, runs: Sequence[Row]) -> list[list[Row]]:
        """The rows of `experiment(**arguments)` for each run. One that any study here has finished is not repeated."""
        places = [self._place(experiment, arguments) for arguments in runs]
        pending = {place: arguments for place, arguments in zip(places, runs, strict=True) if not place.exists()}
        (self.folder / "runs").mkdir(parents=True, exist_ok=True)
        if len(pending) < len(set(places)):
            log.info("%d of %d runs are done already.", len(set(places)) - len(pending), len(set(places)))
        with task(f"Study {self.name}", len(pending)) as advance:
            for place, rows in self._results(experiment, pending):
                draft = place.with_suffix(f".{os.getpid()}")
                draft.write_text(json.dumps({"arguments": pending[place], "rows": rows}), "utf-8")
                draft.replace(place)
                advance()
        return [json.loads(place.read_text("utf-8"))["rows"] for place in places]

    def _results(self, experiment: Experiment, pending: dict[Path, Row]) -> Iterator[tuple[Path, list[Row]]]:
        if self.ray_address is None or not pending:
            return ((place, quiet()(experiment)(**arguments)) for place, arguments in pending.items())
        return on_ray(self.ray_address, experiment, pending, (self.settings.device or "").startswith("cuda"))

    def path(self, suffix: str) -> Path:
        self.folder.mkdir(parents=True, exist_ok=True)
        self.written.append(self.folder / f"{self.name}{suffix}")
        return self.written[-1]

    def save_rows(self, rows: Sequence[Row], suffix: str = "") -> None:
        with self.path(f"{suffix}.csv").open("w", newline="", encoding="utf-8") as file:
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
        self.path(f"{suffix}.md").write_text("".join(f"| {' | '.join(line)} |\n" for line in lines), "utf-8")

    def save_record(self) -> None:
        versions = {"tightgrid": __version__} | {name: importlib.metadata.version(name) for name in _LIBRARIES}
        record = {"study": self.name, "settings": self.resolved, "given": asdict(self.settings), "versions": versions}
        record["warnings"] = self.warnings
        self.path(".json").write_text(json.dumps(record, indent=2) + "\n", "utf-8")


def grouped(rows: Sequence[Row], *keys: str) -> dict[tuple[Any, ...], list[Row]]:
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return groups


def combinations(choices: dict[str, list[Any]]) -> list[Row]:
    return [dict(zip(choices, values, strict=True)) for values in itertools.product(*choices.values())]
