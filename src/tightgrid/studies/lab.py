"""What a study works with: its options, its runs, of which finished ones are kept, and its output files."""

import json
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

from tightgrid.errors import TightgridError
from tightgrid.evaluation.score import split_revision
from tightgrid.progress import log, quiet, task
from tightgrid.recipe import resolve
from tightgrid.runtime.journal import fingerprint
from tightgrid.studies import STUDIES, paper
from tightgrid.studies.cluster import on_ray
from tightgrid.studies.inputs import Inputs, open_source, versions
from tightgrid.studies.names import labels_of, public_options
from tightgrid.studies.outputs import RUNS, Outputs
from tightgrid.studies.rows import Row, write_csv, write_markdown
from tightgrid.studies.settings import Settings, flag_of

Value = TypeVar("Value")
Experiment = Callable[..., list[Row]]


def _check_unchanged(finished: dict[Path, Row], before: dict[Path, Row]) -> None:
    """Drop the runs whose inputs were edited during the study, since they may have read either version."""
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
    resolved: dict[str, Any] = field(default_factory=dict)  # the value of each option that the study has read
    warnings: list[str] = field(default_factory=list)
    _labels: dict[str, str] = field(default_factory=dict)  # each model's label

    @cached_property
    def outputs(self) -> Outputs:
        return Outputs(self.folder, self.name, [*STUDIES[self.name].outputs.split(), ".json"])

    def option(self, name: str, default: Value) -> Value:
        """The user's choice or the default, noted for the record."""
        given = getattr(self.settings, name)
        given = list(dict.fromkeys(given)) if isinstance(given, list) else given  # a repeated value counts once
        self.resolved[name] = default if given is None else given
        return self.resolved[name]

    def method_option(self, name: str, default: Value, optional: str = "") -> Value:
        """Like `option`, with a warning if the value is not the paper's, since that changes the method itself.

        A list may have or lack the entry `optional` without a warning.
        """
        value: Any = self.option(name, default)
        if isinstance(default, list):
            differs = {*value, optional} != {*default, optional}
            given, papers = ", ".join(value), ", ".join(default)
        else:
            differs = value != default
            given, papers = str(value), str(default)
        warning = f"{flag_of(name)} is {given}, where the paper has {papers}: this result is not comparable with it."
        if differs and warning not in self.warnings:
            self.warnings.append(warning)
            log.warning("%s", warning)
        return value

    def models(self, *default: str) -> list[str]:
        """The user's models, or else those of Table 4 that `default` names, or else all of Table 4.

        A hub name that has no revision of its own gets `--revision`.
        """
        models = self.option("models", [paper.MODELS[name] for name in default or paper.MODELS])
        if revision := self.option("revision", ""):
            pinned = [os.path.exists(os.path.expanduser(name)) or split_revision(name)[1] for name in models]
            if all(pinned):
                raise TightgridError("--revision needs a --model that is a hub name with no @REVISION of its own.")
            models = [name if own else f"{name}@{revision}" for name, own in zip(models, pinned, strict=True)]
        self._labels = labels_of(models)
        return list(self._labels)

    def model_options(self) -> Row:
        """The arguments with which a run opens a model."""
        return {"device": self.option("device", None), "trust_remote_code": self.option("trust_remote_code", False)}

    def run_arguments(self, model: str, **recipe: Any) -> Row:
        """The arguments that every run on a model starts from."""
        source = open_source(model, self.settings.trust_remote_code)
        length = source.window_length(self.settings.seq_len, 2048)
        shared = {"samples": self.option("samples", 128), "candidates": self.method_option("candidates", 128)}
        shared["mixed_precision"] = self.option("mixed_precision", False)
        self.resolved.setdefault("seq_len", {})[self._labels[model]] = length
        return {
            "model": model,
            "calibration": self.option("calibration", [paper.C4_TRAIN]),
            "recipe": resolve("paper", **shared | {"seq_len": length} | recipe).as_dict(),
            **self.model_options(),
        }

    def run(self, experiment: Experiment, runs: Sequence[Row]) -> list[list[Row]]:
        """The rows of `experiment(**arguments)` for each run. A run that is kept in the folder is not repeated.

        If the arguments name a model, each row begins with its label.
        """
        inputs = list(map(Inputs().of, runs))
        places = [
            self.folder / RUNS / f"{fingerprint({'experiment': experiment.__name__, 'arguments': run} | found)}.json"
            for run, found in zip(runs, inputs, strict=True)
        ]
        pending = {place: arguments for place, arguments in zip(places, runs, strict=True) if not place.exists()}
        (self.folder / RUNS).mkdir(parents=True, exist_ok=True)
        if len(pending) < len(set(places)):
            log.info("%d of %d runs are done already.", len(set(places)) - len(pending), len(set(places)))
        with task(f"Study {self.name}", len(pending)) as advance:
            for place, rows in self._results(experiment, pending):
                draft = place.with_suffix(f".{os.getpid()}")
                draft.write_text(json.dumps({"arguments": public_options(pending[place]), "rows": rows}), "utf-8")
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
        """Where to write the output whose name is the study's, followed by `suffix`."""
        return self.outputs.draft(suffix)

    def save_rows(self, rows: Sequence[Row], suffix: str = "") -> None:
        write_csv(self.path(f"{suffix}.csv"), rows)

    def save_table(self, rows: Sequence[Row], suffix: str = "") -> None:
        write_markdown(self.path(f"{suffix}.md"), rows)

    def save_record(self) -> None:
        record = {
            "study": self.name,
            "settings": public_options(self.resolved),
            "given": public_options(asdict(self.settings)),
        }
        record |= {"versions": versions(), "warnings": self.warnings}
        self.path(".json").write_text(json.dumps(record, indent=2) + "\n", "utf-8")
