"""The check of a result: open the file that the user gets, and see that it computes what was meant."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from tightgrid.errors import TightgridError
from tightgrid.evaluation.runner import runnable
from tightgrid.formats.base import Target
from tightgrid.formats.consumers.base import Draft, Reading
from tightgrid.model.source import Source
from tightgrid.progress import task

_TOKENS = 256
_CHAT_TOKENS = 48
_CHAT = [{"role": "user", "content": "When does the ferry leave?"}, {"role": "assistant", "content": "At seven."}]
_LEAST_LOG_PROBABILITY = -60.0
_PROSE = (
    "The ferry left the harbour at seven, an hour late, with 43 passengers and a piano on board. By noon the wind had "
    "turned north. The captain, who had made the crossing since 1998, asked everyone to stay below; most played "
    "cards, and a girl did her homework: if three pumps empty a tank in twelve minutes, how long do four pumps take? "
    "Nine minutes, said the cook. They reached the island before dark, and the piano was only slightly out of tune. "
    "It had been ordered by the parish council, whose minutes for 14 March record a long quarrel over the cost. The "
    "old instrument, built in Leipzig around 1910, had a cracked iron frame, and no tuner would cross the sound to "
    "look at it. Copper and salt air do not agree: the bass strings had turned green within a decade. A retired "
    "engineer proposed a dehumidifier, a lawyer proposed an appeal to the diocese, and the schoolteacher pointed out "
    "that neither would help the choir by Easter. In the end the money came from a raffle, a bequest, and the sale of "
    "two fields that nobody had known the council owned."
)


@dataclass(frozen=True)
class Check:
    scores: dict[str, float]  # the user's file against the source, on one window: kl, top1, tokens; fitted_kl
    reader: str
    warnings: list[str]


def check_result(
    target: Target, draft: Draft, original: Source, unseen: list[Tensor], fitted: list[Tensor], device: torch.device
) -> Check:
    """Check a draft that was quantized from `original` on the `fitted` windows, and score it against `original`.

    Without `unseen` windows, a passage of our own stands in.
    """
    ids = _most_varied([window for window in unseen if len(window) > 1] or [_passage(draft.native)])
    fitted_ids = _most_varied(fitted)
    with task("Checking the result", 2) as advance:
        first, *others = readings = _read(target, draft, ids, device)
        ours, ours_fitted = _check_faithful(first, draft.native, device, fitted_ids)
        for reading in others:
            _check_faithful(reading, draft.native, device)
        advance()
        theirs, theirs_fitted = _predictions(original, [first.ids, fitted_ids], device)
        advance()
    scores = _scores(ours if first.logits is None else first.logits, theirs)
    return _check(readings, scores | {"fitted_kl": _scores(ours_fitted, theirs_fitted)["kl"]})


def check_export(target: Target, draft: Draft, device: torch.device) -> Check:
    """Check a draft whose float model and text are not at hand, so that there are no scores."""
    with task("Checking the result", 1):
        readings = _read(target, draft, _passage(draft.native), device)
        for reading in readings:
            if reading.logits is not None:
                _check_faithful(reading, draft.native, device)
    return _check(readings, {})


def _chat(source: Source) -> list[int]:
    """The end of a short chat in the source's template. Empty if it has none that takes ours."""
    try:
        ids = source.tokenizer.apply_chat_template(_CHAT, return_dict=True)["input_ids"]
    except Exception:  # a template may raise anything
        return []
    return [index for index in ids if index < source.vocabulary][-_CHAT_TOKENS:]


def _read(target: Target, draft: Draft, ids: Tensor, device: torch.device) -> list[Reading]:
    """A GGUF's consumer lays out a chat itself. A folder's consumer gets one after the window, in the same pass."""
    room = draft.native.window_length(None, _TOKENS + _CHAT_TOKENS) - len(ids)
    chat = [] if target.format.is_file else _chat(draft.native)[: max(room, 0)]
    readings = target.reader.read_back(draft, torch.cat([ids, ids.new_tensor(chat)]), device)
    return [_with_chat_apart(reading, ids) for reading in readings] if chat else readings


def _with_chat_apart(reading: Reading, ids: Tensor) -> Reading:
    """Split the reading of the window `ids` and a chat after it into one for each."""
    if (read := len(reading.ids) - len(ids)) <= 0:
        return reading
    if reading.logits is None:
        return reading._replace(ids=ids)
    of_chat = reading._replace(logits=reading.logits[-read:])
    return reading._replace(ids=ids, logits=reading.logits[:-read], chat=of_chat)


def _most_varied(windows: list[Tensor]) -> Tensor:
    """The window with the most distinct tokens. Even a ruined model could predict a run of blank lines."""
    window = max(windows, key=lambda window: len(window[:_TOKENS].unique()))
    return window[:_TOKENS] if len(window) > 1 else window.repeat(2)


def _passage(source: Source) -> Tensor:
    cutter = source.cutter
    if cutter.tokenizer is None:
        ids = torch.arange(64) * 37 % max(cutter.vocabulary // 2, 1) + cutter.vocabulary // 4
    else:
        prose = cutter.tokenizer(_PROSE, add_special_tokens=False, verbose=False)["input_ids"]
        ids = torch.tensor(cutter.opening() + prose).clamp(max=cutter.vocabulary - 1)
    return ids[: source.window_length(None, _TOKENS)]


def _scores(found: Tensor, expected: Tensor) -> dict[str, float]:
    ours, theirs = _log_probabilities(found, expected)
    kl = (theirs.exp() * (theirs - ours)).sum(-1).mean()
    top1 = (ours.argmax(-1) == theirs.argmax(-1)).double().mean()
    return {"kl": max(float(kl), 0.0), "top1": float(top1), "tokens": len(ours)}


def _check(readings: list[Reading], scores: dict[str, float]) -> Check:
    warnings = [reading.warning for reading in readings if reading.warning]
    return Check(scores, " and ".join(reading.reader for reading in readings), warnings)


def _check_faithful(reading: Reading, native: Source, device: torch.device, *others: Tensor) -> list[Tensor]:
    """Refuse a reading that is further from the native model than its rounding explains.

    Returns the native model's predictions for the reading's window and for `others`, which share the forward pass.
    """
    windows = [reading.ids, *others]
    predictions = _predictions(native, windows + ([reading.chat.ids] if reading.chat else []), device)
    for each, expected, where in ((reading, predictions[0], ""), (reading.chat, predictions[-1], " in a chat")):
        if each is None or each.logits is None:
            continue
        if each is reading.chat:  # a server gives only the likeliest tokens
            expected = expected[-len(each.logits) :, : each.logits.shape[1]]
            expected = expected.masked_fill(each.logits[:, : expected.shape[1]].isneginf(), -torch.inf)
        if not (found := relative_logit_error(each.logits, expected)) <= each.tolerance:
            raise TightgridError(
                f"The export does not compute what the quantized model does: read by {each.reader}, its logits are "
                f"{found:.0%} off{where}. It was not kept. Use another --format, such as native, and report this model."
            )
    return predictions[: len(windows)]


@torch.no_grad()
def _predictions(source: Source, windows: list[Tensor], device: torch.device) -> list[Tensor]:
    """The logits for each window, [tokens - 1, vocabulary] on the CPU. The model is read once, a block at a time."""
    ids = pad_sequence(windows, batch_first=True).to(device)  # what follows a window changes none of its predictions
    with runnable(source, device, 0) as model:
        logits = model(input_ids=ids, use_cache=False).logits
    found = [row[: len(window) - 1].float().cpu() for row, window in zip(logits, windows, strict=True)]
    if any(row.isnan().any() for row in found):
        raise TightgridError("The model's logits hold NaN.")
    return found


def _log_probabilities(found: Tensor, expected: Tensor) -> tuple[Tensor, Tensor]:
    """Both as log-probabilities of the tokens that both have. A runtime may drop a vocabulary's padding."""
    width = min(found.shape[1], expected.shape[1])
    ours, theirs = (logits[-len(found) :, :width].float().log_softmax(-1) for logits in (found, expected))
    return ours.clamp_(min=_LEAST_LOG_PROBABILITY), theirs.clamp_(min=_LEAST_LOG_PROBABILITY)


def relative_logit_error(found: Tensor, expected: Tensor) -> float:
    """The spread of the logits' error over that of the logits, among the tokens that either finds likely.

    Unlike a KL, it means the same for a sure model and a vague one. The median over the tokens is taken,
    since at a few of them a router may choose another expert.
    """
    ours, theirs = _log_probabilities(found, expected)
    weights = (ours.exp() + theirs.exp()) / 2

    def spread(values: Tensor) -> Tensor:
        return (weights * (values - (weights * values).sum(-1, keepdim=True)).square()).sum(-1).sqrt()

    return float((spread(ours - theirs) / spread(theirs).clamp(min=1e-6)).median())
