"""The card's loss by kind of text, on a small sample that the source writes once for all the outputs of a folder."""

from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import torch

from tightgrid.errors import TightgridError
from tightgrid.evaluation.kinds import SEED, Scored, end_tokens, kinds_of_text
from tightgrid.evaluation.runner import runnable
from tightgrid.evaluation.tally import Named, scores_by_kind
from tightgrid.job.plan import Plan
from tightgrid.model.running.sampling import write_pieces, writing_batch
from tightgrid.model.source import Source
from tightgrid.passes.text import missing_windows
from tightgrid.runtime.needs import program_bytes
from tightgrid.runtime.workspace import Workspace
from tightgrid.text.windows import WindowCutter

Sample = dict[str, list[dict[str, Any]]]  # each kind's windows as JSON: `ids` as one text, and the `tokens` scored

_TOKENS_FOR_A_WINDOW, _TOKENS_FOR_A_TOKEN = 8192, 128  # of calibration, for each window of a kind and for its length
_WINDOWS, _LENGTHS = (2, 8), (16, 128)  # the least and the most
_LONG = 8  # times the length of the other windows. At twice that, scoring took a fifth as long as the sweep
_WHOLE_SHARE = 0.7  # of the spare memory, the most that the source may take if it stays on the device
_LEAST_LOGITS = 2**22  # that are computed at once


class SampleSize(NamedTuple):
    windows: int  # of each kind that is written. Half as many are long
    length: int
    long_length: int


def has_card(plan: Plan) -> bool:
    return plan.request.is_several or not plan.target.format.is_file


def sample_size(plan: Plan) -> SampleSize:
    """It has about an eighth of the calibration's tokens, so that scoring stays a small share of the run."""
    recipe, source = plan.recipe, plan.model.source
    tokens = sum(map(len, plan.windows)) + missing_windows(plan.windows, recipe) * recipe.seq_len
    windows = min(max(tokens // _TOKENS_FOR_A_WINDOW, _WINDOWS[0]), _WINDOWS[1])
    length = source.window_length(None, min(max(tokens // _TOKENS_FOR_A_TOKEN, _LENGTHS[0]), _LENGTHS[1]))
    return SampleSize(windows, length, source.window_length(None, _LONG * length))


def _stays(plan: Plan) -> bool:
    return plan.model.residency.stored_bytes() < _WHOLE_SHARE * plan.memory.spare


def can_write(plan: Plan) -> bool:
    """A GPU that cannot hold the model would be sent all of it for each token, which takes as long as the run."""
    return plan.model.source.tokenizer is not None and (plan.model.device.type == "cpu" or _stays(plan))


def _written(plan: Plan) -> Sample:
    """Empty if the model fails to write."""
    model, source, memory, size = plan.model, plan.model.source, plan.memory, sample_size(plan)
    widened = 1.5 * model.residency.float_bytes() < _WHOLE_SHARE * memory.spare
    batch = writing_batch(source, memory.least + memory.spare - program_bytes(model))
    write = partial(write_pieces, model.module, source, length=size.length, seed=SEED, batch=batch, device=model.device)
    cutter = WindowCutter(source.tokenizer, source.cutter.vocabulary, size.long_length)
    try:
        with model.residency.runnable(_stays(plan), widened):
            kinds = kinds_of_text(
                cutter, write, size.windows, {*end_tokens(model.module), source.tokenizer.eos_token_id}
            )
    except TightgridError:
        plan.check_inputs()
        return {}
    return {
        kind: [{"ids": " ".join(map(str, window.ids.tolist())), "tokens": window.tokens} for window in windows]
        for kind, windows in kinds.items()
    }


def _windows(sample: Sample, vocabulary: int) -> dict[str, list[Scored]]:
    def window(ids: str, tokens: int) -> Scored:
        found = torch.tensor([*map(int, ids.split())])
        if not (0 <= found.min() <= found.max() < vocabulary and 0 < tokens < len(found)):
            raise ValueError
        return Scored(found, tokens)

    return {kind: [window(**each) for each in windows] for kind, windows in sample.items()}


def sample_for(plan: Plan, workspace: Workspace) -> Sample:
    """The sample that the folder's manifest holds, or a new one if it has none that can be read. It may be empty."""
    if (collection := plan.request.collection) and collection.sample:
        with suppress(AttributeError, RuntimeError, TypeError, ValueError):
            _windows(collection.sample, plan.model.source.vocabulary)
            return collection.sample
    if not can_write(plan):
        return {}
    with workspace.timed("writing the sample"):
        return workspace.once("sample", lambda: ({}, _written(plan))).facts


def loss_by_kind(plan: Plan, native: Source, sample: Sample) -> dict[str, dict[str, float]]:
    """The `kl` of a native checkpoint on each kind, and the `tokens` that it is the mean of."""
    source, device = plan.model.source, plan.request.device
    kinds = _windows(sample, source.vocabulary)
    at_once = max(1, max(_LEAST_LOGITS, plan.memory.spare // 128) // source.vocabulary)
    with runnable(native, device, 0) as ours, plan.model.residency.runnable(_stays(plan)):
        (scores,) = scores_by_kind([Named("the result", ours)], plan.model.module, kinds, device, at_once)
    return {kind: {"kl": max(each["kl"], 0.0), "tokens": each["tokens"]} for kind, each in scores["kinds"].items()}
