"""Runs tasks through lm-eval. Every model gets the same examples, and decodes as the task says."""

import contextlib
import hashlib
import inspect
import json
import random
import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import transformers

from tightgrid.errors import TightgridError, first_line
from tightgrid.evaluation.task_definitions import PAPER_TASKS, find_definitions, refuse_unsafe
from tightgrid.formats.gguf.reading.wrappers import ProgramTokenizer

_BATCH = 8
_MOST_EXAMPLES = 2**31  # A larger --limit also means all of them.


def _seed() -> int:
    """Seeds what lm-eval's command line seeds, and returns its seed for few-shot examples.

    Its `simple_evaluate` would do this too, but also starts git and pip and asks the hub about the model.
    """
    from lm_eval.defaults import DEFAULT_OTHER_SEED, DEFAULT_RANDOM_SEED

    random.seed(DEFAULT_RANDOM_SEED)
    np.random.seed(DEFAULT_OTHER_SEED)
    torch.manual_seed(DEFAULT_OTHER_SEED)
    return DEFAULT_OTHER_SEED


def load_tasks(names: Sequence[str]) -> Any:
    """Loads lm-eval's tasks and reads their rows, so that a mistake shows before any model runs."""
    manager, definitions = find_definitions(names)
    loaded = dict[str, Any](tasks={}, groups={}, group_map={})
    for definition in definitions:
        _seed()  # A task may shuffle its answers as it loads.
        try:
            for part, found in manager.load([definition.specification]).items():
                loaded[part] |= found
        except Exception as error:  # lm-eval, datasets, the hub or a task's own code may raise anything.
            hint = (
                " Its rows can also come from a file of that name, .jsonl." if definition.given in PAPER_TASKS else ""
            )
            raise TightgridError(f"Cannot load the task {definition.given}: {first_line(error)}.{hint}") from error
    for name, task in loaded["tasks"].items():
        if getattr(task, "UNSAFE_CODE", False):
            raise refuse_unsafe(name)
        if getattr(task, "MULTIMODAL", False):
            raise TightgridError(f"The task {name} needs images or sound, and `eval` gives a model only text.")
    return loaded


def _source_text(value: Any) -> str:
    """A task's setting as text. A function stands for its whole file, since it may call others there."""
    try:
        return f"{value.__qualname__} in {Path(inspect.getfile(value)).read_bytes()!r}"
    except (AttributeError, OSError, TypeError):
        return repr(value)


def digest_of_tasks(loaded: Any) -> str:
    """A hash of the tasks' settings, their functions and the rows that they read."""
    digest = hashlib.sha256()
    for name, task in sorted(loaded["tasks"].items()):
        examples = task.fewshot_docs() if task.config.num_fewshot else ()
        for part in (name, dict(vars(task.config)), *task.eval_docs, *examples):
            digest.update(json.dumps(part, default=_source_text).encode())
    digest.update(repr([(name, group.to_dict()) for name, group in sorted(loaded["groups"].items())]).encode())
    return digest.hexdigest()


def check_context(loaded: Any, context: int) -> None:
    """Refuses a task whose longest answer fills the context, in which lm-eval keeps room for it."""
    from lm_eval.models.utils import normalize_gen_kwargs

    for name, task in loaded["tasks"].items():
        if task.config.output_type == "generate_until":
            written = normalize_gen_kwargs(task.config.generation_kwargs or {})["max_gen_toks"]
            if written >= context:
                raise TightgridError(
                    f"The task {name} has a model write up to {written:,} tokens, which leaves no room for the "
                    f"question in a context of {context:,}. Lower its max_gen_toks."
                )


def _scores(results: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
    scores = {}
    for name, found in results.items():
        figures = {key.removesuffix(",none"): value for key, value in found.items() if "," in key}
        figures = {key: float(value) for key, value in figures.items() if not isinstance(value, str)}
        if figures:
            papers = PAPER_TASKS[name][0] if name in PAPER_TASKS else ""
            metric = papers if papers in figures else next(iter(figures))
            scores[name] = {"score": figures[metric], "metric": metric} | figures
    return scores


def _prefetched(tokenizer: ProgramTokenizer, answer: Callable[[list[Any]], Any], requests: list[Any]) -> Any:
    """Cuts in one go what lm-eval will cut singly: each question with its answer, and without trailing spaces."""
    parts = [[part for part in request.args if isinstance(part, str)] for request in requests]
    tokenizer.prefetch(text for each in parts for text in ("".join(each), each[0].rstrip()))
    return answer(requests)


def run_tasks(
    model: Any, tokenizer: Any, loaded: Any, *, limit: int | None, context: int | None, ends: Sequence[int]
) -> dict[str, dict[str, Any]]:
    """Returns for each task its `score`, the name of that `metric`, and all of lm-eval's figures.

    The model's own settings for writing text are replaced. It stops at the tokens `ends`, and where the task says.
    """
    from lm_eval.evaluator import evaluate
    from lm_eval.models.huggingface import HFLM

    model.generation_config = transformers.GenerationConfig(eos_token_id=list(ends) or None)
    vars(model).pop("generate", None)  # A model may bring its own way of decoding.
    wrapped = HFLM(model, backend="causal", tokenizer=tokenizer, batch_size=_BATCH, max_length=context)
    if isinstance(tokenizer, ProgramTokenizer):
        for kind in ("loglikelihood", "loglikelihood_rolling", "generate_until"):
            setattr(wrapped, kind, partial(_prefetched, tokenizer, getattr(wrapped, kind)))
    seed, limit = _seed(), limit and min(limit, _MOST_EXAMPLES)
    for task in loaded["tasks"].values():
        task.set_fewshot_seed(seed)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            return _scores(evaluate(wrapped, loaded, limit=limit, bootstrap_iters=1000, log_samples=False)["results"])
    except TightgridError:
        raise
    except Exception as error:  # lm-eval or a task's own code may raise anything.
        raise TightgridError(f"lm-eval cannot run --tasks: {first_line(error)}.") from error
