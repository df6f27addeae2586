"""Scoring models on windows: perplexity, and KL divergence and top-1 agreement with a reference."""

import math
from collections.abc import Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.evaluation.kinds import Scored
from tightgrid.evaluation.predictions import Predictions
from tightgrid.progress import track
from tightgrid.text.windows import batches

_BATCH_TOKENS = 1024
_STEP = 32  # tokens that are compared at once, whose logits stay in the processor's cache
_OF_A_KIND = ("kl", "kl_error", "kl_p99", "kl_p999", "top1", "tokens")


class Named(NamedTuple):
    name: str
    model: Any


def _compared(logits: Tensor, ids: Tensor, expected: Tensor | None) -> Tensor:
    """[3, tokens]: the negative log-likelihood of `ids`, the KL, and whether the top token is the reference's.

    `expected` are the reference's log-probabilities. Rows that only pad one of the two tables are left out of the KL.
    """
    ours = logits.log_softmax(-1)
    found = ours.new_zeros(3, len(ours))
    found[0] = -ours.gather(1, ids[:, None])[:, 0]
    if expected is not None:
        if expected.shape != ours.shape:
            width = min(expected.shape[1], ours.shape[1])
            ours, expected = ours[:, :width].log_softmax(-1), expected[:, :width].log_softmax(-1)
        found[1] = (expected - ours).masked_fill_(expected == -math.inf, 0).mul_(expected.exp()).sum(1)
        found[2] = expected.max(-1).indices == ours.max(-1).indices
    return found


@torch.no_grad()
def by_token(
    models: Sequence[Named], reference: Any, windows: Sequence[Scored], device: torch.device, tokens_at_once: int
) -> list[list[Tensor]]:
    """For each model and window, the rows of `_compared`. The reference, if there is one, runs once for all models.

    No model holds the logits of more than `tokens_at_once` tokens.
    """
    found, step = [list[Tensor]() for _ in models], min(_STEP, tokens_at_once)
    everyone = [*models] if reference is None else [*models, Named("--reference", reference)]
    in_turn = iter(windows)
    for ids in track(batches([window.ids for window in windows], _BATCH_TOKENS), "Scoring"):
        predictions = [Predictions(model, list(ids), tokens_at_once, device, name) for name, model in everyone]
        for index, window in enumerate(islice(in_turn, len(ids))):
            pieces = [each.last(index, window.tokens, step, device) for each in predictions]
            parts = [[torch.zeros(3, 0, device=device)] for _ in models]
            for start in range(len(window.ids) - window.tokens, len(window.ids), step):
                following = window.ids[start : start + step].to(device)
                expected = None if reference is None else next(pieces[-1]).log_softmax(-1)
                for own, piece in zip(parts, pieces, strict=False):
                    own.append(_compared(next(piece), following, expected))
            for own, all_windows in zip(parts, found, strict=True):
                all_windows.append(torch.cat(own, 1).cpu())
    return found


def _standard_error(windows: Sequence[Tensor], mean: float) -> float | None:
    """Of the mean over all tokens. A window's tokens are not independent, so each window is one draw."""
    if (count := len(windows)) < 2:
        return None
    excess = torch.stack([(window - mean).sum() for window in windows])
    return float(excess.norm()) * math.sqrt(count / (count - 1)) / sum(map(len, windows))


def scores_of(windows: Sequence[Tensor], compared: bool) -> dict[str, Any]:
    """Sum up one model's result of `by_token`. Without a reference it was not `compared`."""
    if not (windows := [window.double() for window in windows if window.numel()]):
        raise TightgridError("Too little text to score: a window needs at least two tokens.")
    tokens = torch.cat(windows, 1)
    nll, kl, top1 = tokens.mean(1).tolist()
    scores = {"perplexity": math.exp(min(nll, 700)), "nll": nll, "tokens": tokens.shape[1]}
    if not compared:
        return scores
    p99, p999 = np.quantile(tokens[1].numpy(), [0.99, 0.999], method="inverted_cdf").tolist()
    error = _standard_error([window[1] for window in windows], kl)
    return scores | {"kl": kl, "kl_error": error, "kl_p99": p99, "kl_p999": p999, "top1": top1}


def scores_by_kind(
    models: Sequence[Named],
    reference: Any,
    kinds: Mapping[str, Sequence[Scored]],
    device: torch.device,
    tokens_at_once: int,
) -> list[dict[str, Any]]:
    """Each model's scores on all the windows together, with those on each kind under `kinds`."""
    everything, results = [window for windows in kinds.values() for window in windows], []
    for found in by_token(models, reference, everything, device, tokens_at_once):
        in_turn = iter(found)
        each = {kind: scores_of([next(in_turn) for _ in windows], True) for kind, windows in kinds.items()}
        brief = {kind: {name: scores[name] for name in _OF_A_KIND} for kind, scores in each.items()}
        results.append(scores_of(found, True) | {"kinds": brief})
    return results
