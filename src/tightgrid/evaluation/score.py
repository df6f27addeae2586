"""Perplexity, KL divergence and top-1 agreement."""

import math
import os
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor

from tightgrid.errors import TightgridError, explaining_shortage
from tightgrid.evaluation.runner import runnable
from tightgrid.evaluation.tasks import load_tasks, run_tasks, task_names
from tightgrid.machine import free_memory, pick_device
from tightgrid.model.running.sampling import write_windows, writing_batch
from tightgrid.model.source import Source
from tightgrid.progress import log, track
from tightgrid.text.documents import Calibration, texts_of
from tightgrid.text.windows import batches

_WRITTEN_WINDOWS, _WRITTEN_LENGTH = 8, 512
_WRITTEN_SEED = 2**40  # far from any seed that calibration text was written with


@torch.no_grad()
def score(
    model: Any, reference: Any, windows: Sequence[Tensor], device: torch.device, title: str = "Scoring"
) -> dict[str, Any]:
    """Means over every token but each window's first. `reference` may be None."""
    totals, tokens = torch.zeros(3, dtype=torch.float64), 0
    for ids in track(batches(windows, 1024), title):
        ids = ids.to(device)
        logits = [m(input_ids=ids, use_cache=False).logits for m in (model, reference) if m is not None]
        if logits[0].shape != logits[-1].shape:
            raise TightgridError("The model and --reference have vocabularies of different sizes.")
        for row, window in enumerate(ids):
            for start in range(0, len(window) - 1, 32):  # a few at a time, which stay in the cache
                span = slice(start, min(start + 32, len(window) - 1))
                ours, *rest = (each[row, span].float().log_softmax(-1) for each in logits)
                totals[0] -= float(ours.gather(1, window[1:][span, None]).sum())
                for theirs in rest:
                    totals[1] += float((theirs - ours).masked_fill_(theirs == -math.inf, 0).mul_(theirs.exp()).sum())
                    totals[2] += int((theirs.argmax(-1) == ours.argmax(-1)).sum())
            tokens += len(window) - 1
    if not tokens:
        raise TightgridError("Too little text to score: a window needs at least two tokens.")
    if totals.isnan().any():
        raise TightgridError("The model's logits hold NaN.")
    nll, kl, top1 = (totals / tokens).tolist()
    scores = {"perplexity": math.exp(min(nll, 700)), "nll": nll, "tokens": tokens}
    return scores if reference is None else scores | {"kl": kl, "top1": top1}


@explaining_shortage("Lower --seq-len, or use another --device")
def evaluate(
    model: str | os.PathLike[str],
    text: Calibration = None,
    *,
    reference: str | os.PathLike[str] | None = None,
    seq_len: int | None = None,
    windows: int | None = None,
    tasks: str | os.PathLike[str] | Sequence[str | os.PathLike[str]] = (),
    limit: int | None = None,
    column: str | None = None,
    encoding: str | None = None,
    device: str | torch.device | None = None,
    revision: str | None = None,
    trust_remote_code: bool = False,
) -> dict[str, Any]:
    """`perplexity`, `nll` and `tokens` on the first windows of `text`; with a `reference`, `kl` and `top1` too.

    With a reference and no text, the reference writes some. `tasks` adds lm-eval's scores, on `limit` examples each.
    """
    for name, value, least in (("seq-len", seq_len, 2), ("windows", windows, 1), ("limit", limit, 1)):
        if value is not None and value < least:
            raise TightgridError(f"--{name} must be at least {least}, not {value}.")
    names = task_names(tasks)
    if text is None and reference is None and not names:
        raise TightgridError("Nothing to score on: give --text FILE, --tasks, or a --reference model to write text.")
    where, source = pick_device(device), Source(model, revision, trust_remote_code)
    original = None if reference is None else Source(reference, None, trust_remote_code)
    if original is not None and original.cutter.vocabulary != source.cutter.vocabulary:
        raise TightgridError(f"{source.name} and --reference {original.name} have vocabularies of different sizes.")
    length = source.window_length(seq_len, _WRITTEN_LENGTH if text is None else 2048)
    if original is not None:
        length = original.window_length(seq_len, length)
    cut = [w for each in texts_of(text, column, encoding) for w in source.cutter.first(each, length, windows)][:windows]
    loaded, memory = load_tasks(names) if names else None, free_memory(where) // 2
    with ExitStack() as stack:
        ours = stack.enter_context(runnable(source, where, memory))
        theirs = None if original is None else stack.enter_context(runnable(original, where, memory))
        if text is None and original is not None:
            log.info("No --text: scoring on text that the reference writes.")
            count, batch = windows or _WRITTEN_WINDOWS, writing_batch(original, memory)
            cut = write_windows(theirs, original, count, length, _WRITTEN_SEED, batch, where)
        scores = {} if text is None and original is None else score(ours, theirs, cut, where)
        return scores | ({"tasks": run_tasks(ours, source, loaded, limit)} if names else {})
