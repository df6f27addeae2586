"""Zero-shot tasks, through lm-eval."""

import contextlib
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tightgrid.errors import TightgridError, first_line, optional

# The paper's six: the metric that it reports, and where lm-eval keeps each definition.
PAPER_TASKS = {
    "piqa": ("acc_norm", "piqa/piqa.yaml"),
    "arc_easy": ("acc_norm", "arc/arc_easy.yaml"),
    "arc_challenge": ("acc_norm", "arc/arc_challenge.yaml"),
    "hellaswag": ("acc_norm", "hellaswag/hellaswag.yaml"),
    "winogrande": ("acc", "winogrande/default.yaml"),
    "boolq": ("acc", "super_glue/boolq/default.yaml"),
}
_DEFINITIONS = (".yaml", ".yml")
_BATCH = 8


def task_names(tasks: str | os.PathLike[str] | Sequence[str | os.PathLike[str]]) -> list[str]:
    """From a list, or a string with commas. A folder stands for the task files in it."""
    given = tasks.split(",") if isinstance(tasks, str) else [tasks] if isinstance(tasks, os.PathLike) else tasks
    names = []
    for name in filter(None, (os.fspath(name).strip() for name in given)):
        if not os.path.isdir(name):
            names.append(name)
            continue
        files = sorted(Path(name).iterdir())
        found = [path for path in files if path.suffix.lower() in _DEFINITIONS]
        found = found or [path for path in files if path.suffix.lower() == ".jsonl"]
        if not found:
            raise TightgridError(f"--tasks {name} holds no .yaml or .jsonl file.")
        names += map(str, found)
    return names


def _specification(name: str) -> str | dict[str, Any]:
    """What lm-eval is to load. Only a name outside the paper's six needs its index, which is slow to build."""
    from lm_eval import tasks

    path, known = Path(name), Path(tasks.__file__).parent
    if name in PAPER_TASKS:
        return str(known / PAPER_TASKS[name][1])
    if path.suffix.lower() not in (*_DEFINITIONS, ".jsonl"):
        return name
    if not path.is_file():
        raise TightgridError(f"No such task file: {name}.")
    if path.suffix.lower() in _DEFINITIONS:
        return str(path.resolve())
    if path.stem.lower() not in PAPER_TASKS:
        raise TightgridError(
            f"A task's rows must be named after one of {', '.join(PAPER_TASKS)}, and {name} is not. "
            "For another task, give an lm-eval .yaml file."
        )
    definition = tasks.manager.load_yaml(known / PAPER_TASKS[path.stem.lower()][1])
    splits = {"training_split": None, "validation_split": None, "test_split": "test"}
    rows = {"dataset_path": "json", "dataset_name": None, "dataset_kwargs": {"data_files": {"test": name}}}
    return definition | splits | rows


def load_tasks(names: Sequence[str]) -> Any:
    """lm-eval's tasks, their rows read: a mistake shows before any model runs."""
    library = optional("lm_eval.tasks", "--tasks")
    specifications = [_specification(name) for name in names]
    by_name = any(isinstance(each, str) and not os.path.isfile(each) for each in specifications)
    manager, loaded = library.TaskManager(include_defaults=by_name), dict[str, Any](tasks={}, groups={}, group_map={})
    for name, specification in zip(names, specifications, strict=True):
        if specification == name and name not in manager.all_tasks and not os.path.isfile(name):
            raise TightgridError(f"lm-eval has no task {name!r}; `lm-eval ls tasks` lists them.")
        try:
            for part, found in manager.load([specification]).items():
                loaded[part] |= found
        except Exception as error:  # of lm-eval, datasets, the hub or a task's own code
            hint = " Its rows can also come from a file of that name, .jsonl." if name in PAPER_TASKS else ""
            raise TightgridError(f"Cannot load the task {name}: {first_line(error)}.{hint}") from error
    return loaded


def run_tasks(model: Any, tokenizer: Any, loaded: Any, limit: int | None) -> dict[str, dict[str, Any]]:
    """By task: `score` and the `metric` that it is, then all of lm-eval's figures."""
    from lm_eval.evaluator import evaluate
    from lm_eval.models.huggingface import HFLM

    wrapped = HFLM(model, backend="causal", tokenizer=tokenizer, batch_size=_BATCH)
    with contextlib.redirect_stdout(sys.stderr):
        results = evaluate(wrapped, loaded, limit=limit, bootstrap_iters=1000, log_samples=False)["results"]
    scores = {}
    for name, found in results.items():
        figures = {key.removesuffix(",none"): value for key, value in found.items() if "," in key}
        figures = {key: float(value) for key, value in figures.items() if not isinstance(value, str)}
        if figures:
            metric = (
                PAPER_TASKS[name][0] if name in PAPER_TASKS and PAPER_TASKS[name][0] in figures else next(iter(figures))
            )
            scores[name] = {"score": figures[metric], "metric": metric} | figures
    return scores
