"""Finds the definitions that `--tasks` names, for lm-eval to load. No code of a task's runs here."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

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
_YAML = (".yaml", ".yml")
_Config = dict[str, Any]


class Definition(NamedTuple):
    """The definition of a task, a group or a tag."""

    name: str
    given: str  # The name or the file that the user knows it by.
    specification: str | _Config  # What `TaskManager.load` takes.
    config: _Config  # Its settings, with their functions not yet imported.
    file: Path | None = None  # Its YAML file, if that is the user's own.


def task_names(tasks: str | os.PathLike[str] | Sequence[str | os.PathLike[str]]) -> list[str]:
    """The distinct names in a list, or in a string with commas."""
    if isinstance(tasks, str):
        tasks = tasks.split(",")
    given = [tasks] if isinstance(tasks, os.PathLike) else tasks
    return list(dict.fromkeys(filter(None, (os.fspath(name).strip() for name in given))))


def _files_in(folder: Path) -> list[Path]:
    """A folder's YAML files at any depth, or else its files of rows."""
    found = [
        path
        for path in sorted(folder.rglob("*"))
        if path.suffix.lower() in _YAML and not any(part.startswith(".") for part in path.relative_to(folder).parts)
    ]
    return found or [path for path in sorted(folder.iterdir()) if path.suffix.lower() == ".jsonl"]


def _from_rows(path: Path) -> Definition:
    from lm_eval import tasks

    if (name := path.stem.lower()) not in PAPER_TASKS:
        raise TightgridError(
            f"A task's rows must be named after one of {', '.join(PAPER_TASKS)}, and {path} is not. "
            "For another task, give an lm-eval .yaml file."
        )
    config = tasks.manager.load_yaml(Path(tasks.__file__).parent / PAPER_TASKS[name][1])
    splits = {"training_split": None, "validation_split": None, "test_split": "test"}
    rows = {"dataset_path": "json", "dataset_name": None, "dataset_kwargs": {"data_files": {"test": str(path)}}}
    return Definition(name, str(path), config | splits | rows, {})


def _from_file(path: Path) -> Definition | None:
    """A file's definition, or None for a YAML file that only holds settings for others to include."""
    from lm_eval.tasks.manager import load_yaml

    if not path.is_file():
        raise TightgridError(f"No such task file: {path}.")
    if path.suffix.lower() not in _YAML:
        return _from_rows(path)
    try:
        config = load_yaml(path, resolve_func=False)
    except Exception as error:  # The YAML, or a file that it includes, may be wrong in any way.
        raise TightgridError(f"Cannot load the task {path}: {first_line(error)}.") from error
    if "group" not in config and "task" not in config:
        return None
    if not isinstance(name := config.get("group", config.get("task")), str):
        raise TightgridError(f"Cannot load the task {path}: its task or group should be one name.")
    if "group" in config and path.suffix != ".yaml":
        raise TightgridError(f"lm-eval reads a group only from a file that ends in .yaml: rename {path}.")
    return Definition(name, str(path), name if "group" in config else str(path.resolve()), config, path)


def _named(name: str) -> list[Definition]:
    from lm_eval import tasks

    path = Path(os.path.expanduser(name))
    if name in PAPER_TASKS and not (path.is_dir() and _files_in(path)):
        return [Definition(name, name, str(Path(tasks.__file__).parent / PAPER_TASKS[name][1]), {})]
    if not path.is_dir() and path.suffix.lower() not in (*_YAML, ".jsonl"):
        return [Definition(name, name, name, {})]
    if found := list(filter(None, map(_from_file, _files_in(path) if path.is_dir() else [path]))):
        return found
    what = "holds no .yaml file of a task and no .jsonl file" if path.is_dir() else "names neither a task nor a group"
    raise TightgridError(f"--tasks {name} {what}.")


class _UnknownTask(TightgridError):
    pass


def _parts(item: str | _Config, index: dict[str, Any], above: tuple[str, ...] = ()) -> Iterator[tuple[str, _Config]]:
    """The name and settings of a task, group or tag, and then of everything in it. A group may define its members."""
    own = {} if isinstance(item, str) else item
    name = item if isinstance(item, str) else str(item.get("group", item.get("task")))
    if name in above:
        raise TightgridError(f"The group of tasks {name} contains itself.")
    if (entry := index.get(name)) is None and not own.keys() & {"group", "dataset_path", "custom_dataset", "include"}:
        within = f", which the group {above[-1]} lists" if above else ""
        raise _UnknownTask(f"lm-eval has no task {name!r}{within}; `lm-eval ls tasks` lists them.")
    yield name, (config := (entry and entry.cfg or {}) | own)
    members = config["task"] if isinstance(config.get("task"), list) else []
    if entry is not None and entry.cfg is None:  # It is a tag.
        members = sorted(entry.tags)
    for member in members:
        yield from _parts(member if isinstance(member, dict) else str(member), index, (*above, name))


def refuse_unsafe(name: str) -> TightgridError:
    return TightgridError(
        f"The task {name} runs the code that a model writes, so lm-eval marks it as unsafe. Run it with lm-eval itself."
    )


def _outermost(definitions: list[Definition], index: dict[str, Any]) -> list[Definition]:
    """Drops the definitions that a group among them loads anyway. An unsafe task is refused before it is imported."""
    members = set()
    for each in definitions:
        parts = list(_parts(each.name, index)) if each.specification == each.name else [(each.name, each.config)]
        members |= {name for name, _ in parts[1:]}
        if unsafe := next((name for name, config in parts if config.get("unsafe_code")), None):
            raise refuse_unsafe(unsafe)
    return [each for each in definitions if each.name not in members]


def find_definitions(names: Sequence[str]) -> tuple[Any, list[Definition]]:
    """lm-eval's `TaskManager`, and what it is to load."""
    library = optional("lm_eval.tasks", "--tasks")
    found: dict[str, Definition] = {}
    for each in (each for name in names for each in _named(name)):
        if (first := found.setdefault(each.name, each)).specification != each.specification:
            raise TightgridError(f"{first.given} and {each.given} both define the task {each.name}. Give one of them.")
    folders = [folder for name in names if os.path.isdir(folder := os.path.expanduser(name))]
    folders += [str(each.file.parent) for each in found.values() if each.file and "group" in each.config]
    # The index of lm-eval's own tasks is slow to build, so it is left out unless a name needs it.
    try:
        manager = library.TaskManager(include_path=list(dict.fromkeys(folders)), include_defaults=False)
        return manager, _outermost(list(found.values()), manager.task_index)
    except _UnknownTask:
        manager = library.TaskManager(include_path=list(dict.fromkeys(folders)))
        return manager, _outermost(list(found.values()), manager.task_index)
