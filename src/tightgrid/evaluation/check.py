"""The check of a result: open the file that the user gets, and see that it computes what was meant."""

from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.evaluation.runner import runnable
from tightgrid.formats.base import Format, Reading
from tightgrid.model.source import Source
from tightgrid.progress import task

_TOKENS = 256
_LEAST_LOG_PROBABILITY = -60.0
_PROSE = (
    "The ferry left the harbour at seven, an hour late, with 43 passengers and a piano on board. By noon the wind had "
    "turned north. The captain, who had made the crossing since 1998, asked everyone to stay below; most played "
    "cards, and a girl did her homework: if three pumps empty a tank in twelve minutes, how long do four pumps take? "
    "Nine minutes, said the cook. They reached the island before dark, and the piano was only slightly out of tune."
)


@dataclass(frozen=True)
class Check:
    scores: dict[str, float]  # the user's file against the source, on one window: kl, top1, tokens
    reader: str
    warnings: list[str]
    failed_commands: list[str]  # keys of the format's `commands` that were tried and do not work


def check_result(
    target: Format, path: Path, native: Source, original: Source, windows: list[Tensor], device: torch.device
) -> Check:
    """`path` is what `target` wrote from `native`, which was quantized from `original`.

    It takes the most varied window: even a ruined model can go on with a run of blank lines.
    """
    window = max(windows, key=lambda window: len(window[:_TOKENS].unique()))
    ids = window[:_TOKENS] if len(window) > 1 else window.repeat(2)
    with task("Checking the result", 2) as advance:
        reading = _faithful_reading(target, path, native, ids, device)
        logits = _predictions(native, reading.ids, device) if reading.logits is None else reading.logits
        advance()
        ours, theirs = _log_probabilities(logits, _predictions(original, reading.ids, device))
        advance()
    kl = (theirs.exp() * (theirs - ours)).sum(-1).mean()
    top1 = (ours.argmax(-1) == theirs.argmax(-1)).double().mean()
    return _check(reading, {"kl": max(float(kl), 0.0), "top1": float(top1), "tokens": len(ours)})


def check_export(target: Format, path: Path, native: Source, device: torch.device) -> Check:
    """The same where the source and its text are gone, so there are no scores."""
    cutter = native.cutter
    if cutter.tokenizer is None:
        ids = torch.arange(64) * 37 % max(cutter.vocabulary // 2, 1) + cutter.vocabulary // 4
    else:
        prose = cutter.tokenizer(_PROSE, add_special_tokens=False, verbose=False)["input_ids"]
        ids = torch.tensor(cutter.opening() + prose).clamp(max=cutter.vocabulary - 1)
    with task("Checking the result", 1):
        reading = _faithful_reading(target, path, native, ids[: native.window_length(None, _TOKENS)], device)
    return _check(reading, {})


def _check(reading: Reading, scores: dict[str, float]) -> Check:
    warnings = [f"{reader} cannot run the result: {cause}." for reader, cause in reading.failures]
    return Check(scores, reading.reader, warnings, [reader for reader, _ in reading.failures])


def _faithful_reading(target: Format, path: Path, native: Source, ids: Tensor, device: torch.device) -> Reading:
    reading = target.read_back(path, native, ids, device) or Reading("tightgrid", ids, None)
    found = 0.0 if reading.logits is None else drift(reading.logits, _predictions(native, reading.ids, device))
    if not found <= reading.tolerance:
        raise TightgridError(
            f"The export does not compute what the quantized model does: read by {reading.reader}, its logits are "
            f"{found:.0%} off. It was not kept. Use another --format, such as native, and report this model."
        )
    return reading


@torch.no_grad()
def _predictions(source: Source, ids: Tensor, device: torch.device) -> Tensor:
    """[tokens - 1, vocabulary], on the CPU. The model streams, one block at a time."""
    with runnable(source, device, 0) as model:
        logits = model(input_ids=ids[None].to(device), use_cache=False).logits[0, :-1].float().cpu()
    if logits.isnan().any():
        raise TightgridError("The model's logits hold NaN.")
    return logits


def _log_probabilities(found: Tensor, expected: Tensor) -> tuple[Tensor, Tensor]:
    """Of the tokens that both predict. A runtime may drop the rows that only pad a vocabulary."""
    width = min(found.shape[1], expected.shape[1])
    ours, theirs = (logits[-len(found) :, :width].float().log_softmax(-1) for logits in (found, expected))
    return ours.clamp_(min=_LEAST_LOG_PROBABILITY), theirs.clamp_(min=_LEAST_LOG_PROBABILITY)


def drift(found: Tensor, expected: Tensor) -> float:
    """The spread of the logits' error over that of the logits, among the tokens that either finds likely.

    Unlike a KL, it means the same for a sure model and a vague one. It is the median token's, since a router may
    flip at a few.
    """
    ours, theirs = _log_probabilities(found, expected)
    weights = (ours.exp() + theirs.exp()) / 2

    def spread(values: Tensor) -> Tensor:
        return (weights * (values - (weights * values).sum(-1, keepdim=True)).square()).sum(-1).sqrt()

    return float((spread(ours - theirs) / spread(theirs).clamp(min=1e-6)).median())
