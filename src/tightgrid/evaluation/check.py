"""The check of a result: open the file that the user gets, and see that it computes what was meant."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from statistics import fmean

import torch
from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.evaluation.predictions import Predictions, predicting
from tightgrid.formats.base import Target
from tightgrid.formats.consumers.base import Draft, Reading
from tightgrid.machine import free_memory
from tightgrid.model.pages import trim_heap
from tightgrid.model.source import Source
from tightgrid.progress import task

_TOKENS = 256
_CHAT_TOKENS = 48
CHECKED_TOKENS = 3 * _TOKENS  # that run at once: an unseen window, a fitted one and a padded chat
_COMPARED = 2**20  # logits that are compared at once, which takes eight copies of them
_LEAST_COMPUTED = 2**22  # logits that are computed at once, however little memory there is
_OF_THE_REST = 10**9  # bytes of memory, from which the logits take no share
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
    ids = _most_varied([window for window in unseen if len(window) > 1] or [passage(draft.native)])
    fitted_ids = _most_varied(fitted)
    with task("Checking the result", 2) as advance:
        first, *others = readings = _read(target, draft, ids, device)
        at_once = _tokens_at_once(target, draft.native, device)
        for reading in others:
            _check_reading(reading, draft.native, at_once, device)
        with predicting(draft.native, [*_windows_of(first), fitted_ids], at_once, device) as ours:
            _check_faithful(first, ours, draft.native.vocabulary)
            advance()
            with predicting(original, [first.ids, fitted_ids], at_once, device) as theirs:
                step = _compared_tokens(original.vocabulary)
                tokens = theirs.lengths[0] if first.logits is None else len(first.logits)
                found = ours.last(0, tokens, step) if first.logits is None else first.logits.split(step)
                scores = _scores(found, theirs.last(0, tokens, step))
                tokens = theirs.lengths[1]
                on_fitted = _scores(ours.last(len(ours.lengths) - 1, tokens, step), theirs.last(1, tokens, step))
        advance()
    return _check(readings, scores | {"fitted_kl": on_fitted["kl"]})


def check_export(target: Target, draft: Draft, device: torch.device) -> Check:
    """Check a draft whose float model and text are not at hand, so that there are no scores."""
    with task("Checking the result", 1):
        readings = _read(target, draft, passage(draft.native), device)
        for reading in readings:
            _check_reading(reading, draft.native, _tokens_at_once(target, draft.native, device), device)
    return _check(readings, {})


def logit_bytes(vocabulary: int, whole_copies: int) -> int:
    """The least memory that the check's logits take, beside so many copies of those that a consumer gives."""
    of_a_window = (_TOKENS + _CHAT_TOKENS) * vocabulary
    computed, compared = (min(most, 2 * of_a_window) for most in (_LEAST_COMPUTED, _COMPARED))
    return 4 * (whole_copies * of_a_window + 4 * computed + 8 * compared)


def _compared_tokens(vocabulary: int) -> int:
    return max(1, _COMPARED // vocabulary)


def _tokens_at_once(target: Target, source: Source, device: torch.device) -> int:
    """The fp32 logits of one span take a sixteenth of the memory, since two models make several copies of theirs."""
    room = free_memory(device, target.format.max_memory) - _OF_THE_REST
    return max(1, max(_LEAST_COMPUTED, room // 16 // 4) // source.vocabulary)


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
    trim_heap()  # the less this process holds, the likelier a consumer fits beside it
    readings = target.reader.read_back(draft, torch.cat([ids, ids.new_tensor(chat)]), device)
    trim_heap()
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


def passage(source: Source) -> Tensor:
    """A short window of ordinary prose, for where there is no other text."""
    cutter = source.cutter
    if cutter.tokenizer is None:
        ids = torch.arange(64) * 37 % max(cutter.vocabulary // 2, 1) + cutter.vocabulary // 4
    else:
        prose = cutter.tokenizer(_PROSE, add_special_tokens=False, verbose=False)["input_ids"]
        ids = torch.tensor(cutter.opening() + prose).clamp(max=cutter.vocabulary - 1)
    return ids[: source.window_length(None, _TOKENS)]


def _scores(found: Iterable[Tensor], expected: Iterable[Tensor]) -> dict[str, float]:
    kls, agreements = [], []
    for ours, theirs in _log_probabilities(found, expected):
        kls += (theirs.exp() * (theirs - ours)).sum(-1).tolist()
        agreements += (ours.argmax(-1) == theirs.argmax(-1)).tolist()
    return {"kl": max(fmean(kls), 0.0), "top1": fmean(agreements), "tokens": len(kls)}


def _check(readings: list[Reading], scores: dict[str, float]) -> Check:
    warnings = [reading.warning for reading in readings if reading.warning]
    return Check(scores, " and ".join(reading.reader for reading in readings), warnings)


def _windows_of(reading: Reading) -> list[Tensor]:
    return [reading.ids, reading.chat.ids] if reading.chat else [reading.ids]


def _check_reading(reading: Reading, native: Source, tokens_at_once: int, device: torch.device) -> None:
    if reading.logits is not None:
        with predicting(native, _windows_of(reading), tokens_at_once, device) as predictions:
            _check_faithful(reading, predictions, native.vocabulary)


def _check_faithful(reading: Reading, native: Predictions, vocabulary: int) -> None:
    """Refuse a reading that is further from the native model than its rounding explains."""
    step = _compared_tokens(vocabulary)
    for window, (each, where) in enumerate([(reading, ""), (reading.chat, " in a chat")]):
        if each is None or each.logits is None:
            continue
        pieces, expected = each.logits.split(step), native.last(window, len(each.logits), step)
        if each is reading.chat:
            expected = map(_without_tokens_left_out, expected, pieces)
        if not (found := relative_logit_error(pieces, expected)) <= each.tolerance:
            raise TightgridError(
                f"The export does not compute what the quantized model does: read by {each.reader}, its logits are "
                f"{found:.0%} off{where}. It was not kept. Use another --format, such as native, and report this model."
            )


def _without_tokens_left_out(expected: Tensor, found: Tensor) -> Tensor:
    """A server gives only the likeliest tokens."""
    width = min(found.shape[1], expected.shape[1])
    return expected[:, :width].masked_fill(found[:, :width].isneginf(), -torch.inf)


def _log_probabilities(found: Iterable[Tensor], expected: Iterable[Tensor]) -> Iterator[tuple[Tensor, Tensor]]:
    """Pieces of logits as log-probabilities of the tokens that both have. A runtime may drop a vocabulary's padding."""
    for pair in zip(found, expected, strict=True):
        width = min(logits.shape[1] for logits in pair)
        ours, theirs = (logits[:, :width].float().log_softmax(-1) for logits in pair)
        yield ours.clamp_(min=_LEAST_LOG_PROBABILITY), theirs.clamp_(min=_LEAST_LOG_PROBABILITY)


def relative_logit_error(found: Iterable[Tensor], expected: Iterable[Tensor]) -> float:
    """The spread of the logits' error over that of the logits, among the tokens that either finds likely.

    Unlike a KL, it means the same for a sure model and a vague one. The median over the tokens is taken,
    since at a few of them a router may choose another expert. The logits come in pieces of [tokens, vocabulary].
    """

    def spread(values: Tensor, weights: Tensor) -> Tensor:
        return (weights * (values - (weights * values).sum(-1, keepdim=True)).square()).sum(-1).sqrt()

    errors = []
    for ours, theirs in _log_probabilities(found, expected):
        weights = (ours.exp() + theirs.exp()) / 2
        errors += (spread(ours - theirs, weights) / spread(theirs, weights).clamp(min=1e-6)).tolist()
    return float(torch.tensor(errors).median())
