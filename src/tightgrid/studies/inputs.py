"""What a run depends on besides its arguments. A finished run is reused only while all of it is unchanged."""

import importlib.metadata
from collections.abc import Callable
from functools import partial
from typing import Any

import tightgrid
from tightgrid.evaluation.score import cut_windows, split_revision
from tightgrid.evaluation.tasks import digest_of_tasks, load_tasks
from tightgrid.model.source import Source
from tightgrid.model.source.repository import Repository
from tightgrid.passes.text import read_windows
from tightgrid.recipe import resolve
from tightgrid.runtime.fingerprints import digest_of_code, digest_of_tightgrid
from tightgrid.runtime.journal import digest_of_files, digest_of_windows
from tightgrid.solver.matrix import engine_of, rule_of
from tightgrid.text.documents import texts_of

_LIBRARIES = ("torch", "transformers", "numpy", "scipy", "numba")


def open_source(model: str, trust_remote_code: bool = False) -> Source:
    return Source(*split_revision(model), trust_remote_code)


def versions() -> dict[str, str]:
    return {"tightgrid": tightgrid.__version__} | {name: importlib.metadata.version(name) for name in _LIBRARIES}


def _model_digest(source: Source) -> str:
    """A hub model is identified by its commit, so no weights are fetched. An adapter's digest covers its base."""
    repository = Repository(source.name, source.revision)
    if repository.is_local or "adapter_config.json" in repository:
        return digest_of_files(source.defining_files)
    return repository.folder.name


class Inputs:
    """Takes digests of runs' inputs, and reads each input once. A text's digest is of the tokens that are used."""

    def __init__(self) -> None:
        self._found: dict[Any, Any] = {}

    def _once(self, key: Any, find: Callable[[], Any]) -> Any:
        if key not in self._found:
            self._found[key] = find()
        return self._found[key]

    def of(self, arguments: dict[str, Any]) -> dict[str, Any]:
        """The digests for one run, by option. A text that is missing or too short is refused here, before any run."""
        found: dict[str, Any] = {"code": digest_of_tightgrid(), "versions": self._once("versions", versions)}
        if (model := arguments.get("model")) is None:
            return found
        source = self._once(("source", model), lambda: open_source(model, arguments["trust_remote_code"]))
        found["--model"] = self._once(("model", model), lambda: _model_digest(source))
        if arguments.get("recipe"):
            recipe, texts = resolve(**arguments["recipe"]), texts_of(arguments["calibration"])
            found["--calibration"] = self._once(
                ("calibration", model, recipe.samples, recipe.seq_len, recipe.seed),
                lambda: digest_of_windows(read_windows(source, texts, recipe, True).windows),
            )
            rule_of(recipe), engine_of(recipe)  # these refuse a name that cannot be imported
            for option, name in (("--rule", recipe.rule), ("--engine", recipe.engine)):
                found[option] = self._once(name, partial(digest_of_code, name))
        if names := arguments.get("texts"):
            shape = arguments["seq_len"], arguments["windows"]
            found["--text"] = self._once(
                ("texts", model, *shape),
                lambda: [digest_of_windows(cut_windows(texts_of(name), [source], *shape)) for name in names],
            )
        if tasks := arguments.get("tasks"):
            digest = self._once("tasks", lambda: digest_of_tasks(load_tasks(tasks)))
            found["--tasks"] = digest, importlib.metadata.version("lm_eval")
        return found
