"""Perplexity, KL divergence and top-1 agreement."""

import math
import os
import re
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import torch
from huggingface_hub.errors import RevisionNotFoundError
from torch import Tensor

from tightgrid.errors import TightgridError, explaining_shortage
from tightgrid.evaluation.runner import runnable
from tightgrid.evaluation.served import needs_mlx_lm
from tightgrid.evaluation.task_definitions import task_names
from tightgrid.evaluation.tasks import check_context, load_tasks, run_tasks
from tightgrid.evaluation.vocabularies import check_vocabulary, share_vocabulary
from tightgrid.formats.gguf.reading.source import GgufSource, open_source
from tightgrid.machine import free_memory, pick_device
from tightgrid.model.running.sampling import write_windows, writing_batch
from tightgrid.model.source import Source, is_gguf
from tightgrid.progress import log, track
from tightgrid.text.documents import Calibration, Text, texts_of
from tightgrid.text.windows import WindowCutter, batches

Location = str | os.PathLike[str]

_WRITTEN_WINDOWS, _WRITTEN_LENGTH = 8, 512
_WRITTEN_SEED = 2**40  # This is far from any seed with which calibration text is written.
_MOST_WRITTEN = 2**24  # In tokens.
_MOST_WINDOWS = 2**31  # A larger --windows also means all of the text.


def check_written(count: int, length: int, option: str, text_option: str) -> None:
    """Refuses more text than a model can be asked to write. `option` gave the count."""
    if count * length > _MOST_WRITTEN:
        raise TightgridError(
            f"{option} {count} of --seq-len {length} would have the model write more than the limit of "
            f"{_MOST_WRITTEN:,} tokens. Lower them, or give {text_option}."
        )


@dataclass
class _Tally:
    """One model's running sums over tokens: of the negative log-likelihood, the KL, and agreements on the top token."""

    source: Source
    model: Any
    totals: Tensor = field(default_factory=lambda: torch.zeros(3, dtype=torch.float64))
    tokens: int = 0

    def add(self, ids: Tensor, expected: Tensor | None) -> None:
        """`expected` are the reference's logits. Rows that only pad one of the two tables are left out of the KL."""
        logits = self.model(input_ids=ids, use_cache=False).logits
        for row, window in enumerate(ids):
            for start in range(0, len(window) - 1, 32):  # The logits of a few tokens stay in the processor's cache.
                span = slice(start, min(start + 32, len(window) - 1))
                ours = logits[row, span].float().log_softmax(-1)
                self.totals[0] -= float(ours.gather(1, window[1:][span, None]).sum())
                if expected is not None:
                    theirs = expected[row, span, : ours.shape[1]].float().log_softmax(-1)
                    if theirs.shape != ours.shape:
                        ours = ours[:, : theirs.shape[1]].log_softmax(-1)
                    excess = (theirs - ours).masked_fill_(theirs == -math.inf, 0)
                    self.totals[1] += float(excess.mul_(theirs.exp()).sum())
                    self.totals[2] += int((theirs.argmax(-1) == ours.argmax(-1)).sum())
            self.tokens += len(window) - 1
        if self.totals[0].isnan():
            raise TightgridError(f"The logits of {self.source.name} hold NaN.")
        if self.totals.isnan().any():
            raise TightgridError("The logits of --reference hold NaN.")

    def means(self, compared: bool) -> dict[str, Any]:
        """The means over every token but each window's first."""
        if not self.tokens:
            raise TightgridError("Too little text to score: a window needs at least two tokens.")
        nll, kl, top1 = (self.totals / self.tokens).tolist()
        scores = {"perplexity": math.exp(min(nll, 700)), "nll": nll, "tokens": self.tokens}
        return scores | {"kl": kl, "top1": top1} if compared else scores


@torch.no_grad()
def _score(
    tallies: list[_Tally], reference: Any, windows: Sequence[Tensor], device: torch.device
) -> list[dict[str, Any]]:
    """Scores the models on the windows. The reference, if there is one, runs once for all of them."""
    for ids in track(batches(windows, 1024), "Scoring"):
        ids = ids.to(device)
        expected = None if reference is None else reference(input_ids=ids, use_cache=False).logits
        for tally in tallies:
            tally.add(ids, expected)
    return [tally.means(reference is not None) for tally in tallies]


def _cutter(sources: list[Source]) -> WindowCutter:
    """A cutter for models of one vocabulary. A folder's tokenizer is preferred, since a GGUF's only imitates it."""
    ordered = sorted(sources, key=lambda source: isinstance(source, GgufSource))
    tokenizer = next((source.tokenizer for source in ordered if source.tokenizer is not None), None)
    context = min(filter(None, (source.context for source in sources)), default=None)
    return WindowCutter(tokenizer, min(source.vocabulary for source in sources), context)


def cut_windows(texts: list[Text], sources: list[Source], length: int, count: int | None) -> list[Tensor]:
    """The first `count` windows, or all, for models of one vocabulary."""
    cutter, count = _cutter(sources), count and min(count, _MOST_WINDOWS)
    return [window for text in texts for window in cutter.first(text, length, count)][:count]


def _task_tokenizer(sources: list[Source]) -> Any:
    if (tokenizer := _cutter(sources).tokenizer) is None:
        raise TightgridError(f"{sources[0].name} has no tokenizer to read the tasks with.")
    return tokenizer


def _ends(model: Any) -> set[int]:
    ends = getattr(getattr(model, "generation_config", None), "eos_token_id", None)
    return {ends} if isinstance(ends, int) else set(ends or ())


def split_revision(model: Location) -> tuple[str, str | None]:
    """A hub name may end in @REVISION. In the name of a file or a folder, @ is an ordinary letter."""
    name = os.fspath(model)
    found = re.fullmatch(r"(\w[\w.-]*(?:/[\w.-]+)?)@(.+)", name)
    return (found[1], found[2]) if found and not os.path.exists(name) and not is_gguf(name) else (name, None)


def _open(model: Location, revision: str | None, trust_remote_code: bool) -> Source:
    """`revision` is for a hub name that has none of its own. No other revision ever stands in for it."""
    name, own = split_revision(model)
    try:
        return open_source(name, own or revision, trust_remote_code)
    except TightgridError as error:
        if own or not isinstance(error.__cause__, RevisionNotFoundError):
            raise
        advice = f"--revision is for every hub model of the command: give this one its own, as in {name}@main"
        raise TightgridError(f"{name} has no revision {revision!r}. {advice}.") from error


@dataclass
class _Evaluation:
    """One call of `evaluate`. The constructor checks all that can be checked without running a model."""

    sources: list[Source]
    references: list[Source]  # There is one, or none.
    texts: list[Text] | None
    seq_len: int | None
    count: int | None
    tasks: list[str]

    def __post_init__(self) -> None:
        self.everyone = [*self.sources, *self.references]
        writers = self.references if self.texts is None else []
        for source in self.everyone if self.tasks else writers:
            if not isinstance(source, GgufSource) and needs_mlx_lm(source):
                raise TightgridError(
                    f"{source.name} is an MLX folder, which can neither run --tasks nor write the text."
                )
        for reference in self.references:
            for source in self.sources:
                check_vocabulary(source, reference)
        self.peers = [self._peers(source) for source in self.sources]
        default = _WRITTEN_LENGTH if self.texts is None else 2048
        self.length = min(source.window_length(self.seq_len, default) for source in self.everyone)
        self.context = min(filter(None, (source.context for source in self.everyone)), default=None)
        if self.texts is None and self.references:
            check_written(self.count or _WRITTEN_WINDOWS, self.length, "--windows", "--text")
        self.loaded_tasks = load_tasks(self.tasks) if self.tasks else None
        if self.tasks and self.context:
            check_context(self.loaded_tasks, self.context)
        self.tokenizers = [_task_tokenizer(peers) for peers in self.peers if self.tasks]
        self.windows = self._shared_windows(self.texts) if self.texts else []

    def _peers(self, source: Source) -> list[Source]:
        """The model itself, and then the other models that have its vocabulary."""
        others = [other for other in (*self.references, *self.sources) if other is not source]
        return [source, *(other for other in others if self.references or share_vocabulary(source, other))]

    def _shared_windows(self, texts: list[Text]) -> list[Tensor]:
        """A perplexity is a mean over tokens, so a table is fair only if all its models read the same ones."""
        if self.references:
            return cut_windows(texts, self.everyone, self.length, self.count)
        windows = cut_windows(texts, self.peers[0], self.length, self.count)
        for peers in self.peers[1:]:
            own = cut_windows(texts, peers, self.length, self.count)
            if len(own) != len(windows) or not all(map(torch.equal, own, windows)):
                raise TightgridError(
                    f"{self.sources[0].name} and {peers[0].name} cut the text into different tokens, so their "
                    "perplexities cannot be compared. Compare them on --tasks alone, give the model that both were "
                    "made from as --reference, or score each in a command of its own."
                )
        return windows

    def _written(self, model: Any, device: torch.device, memory: int) -> list[Tensor]:
        log.info("No --text: scoring on text that the reference writes.")
        source, count = self.references[0], self.count or _WRITTEN_WINDOWS
        windows = write_windows(model, source, count, self.length, _WRITTEN_SEED, writing_batch(source, memory), device)
        last = min(source.vocabulary for source in self.everyone) - 1  # Another model may lack its padding rows.
        return [window.clamp(max=last) for window in windows]

    def run(self, device: torch.device, limit: int | None) -> list[dict[str, Any]]:
        memory = free_memory(device) // 2
        with ExitStack() as stack:
            share = memory // len(self.sources)
            tallies = [_Tally(each, stack.enter_context(runnable(each, device, share, True))) for each in self.sources]
            models = {id(tally.source): tally.model for tally in tallies}
            if self.references:
                reference = stack.enter_context(runnable(self.references[0], device, memory))
                models[id(self.references[0])] = reference
                windows = self._written(reference, device, memory) if self.texts is None else self.windows
                results = _score(tallies, reference, windows, device)
            else:
                results = [
                    {} if self.texts is None else _score([one], None, self.windows, device)[0] for one in tallies
                ]
            # Models of one vocabulary all stop at any end token that one of them has.
            stops = [sorted({end for peer in peers for end in _ends(models[id(peer)])}) for peers in self.peers]
            for scores, tally, tokenizer, ends in zip(results, tallies, self.tokenizers, stops, strict=False):
                scores["tasks"] = run_tasks(
                    tally.model, tokenizer, self.loaded_tasks, limit=limit, context=self.context, ends=ends
                )
        return results


@explaining_shortage("Lower --seq-len, or use another --device")
def evaluate(
    model: Location | Sequence[Location],
    text: Calibration = None,
    *,
    reference: Location | None = None,
    seq_len: int | None = None,
    windows: int | None = None,
    tasks: Location | Sequence[Location] = (),
    limit: int | None = None,
    column: str | None = None,
    encoding: str | None = None,
    device: str | torch.device | None = None,
    revision: str | None = None,
    trust_remote_code: bool = False,
) -> Any:
    """`perplexity`, `nll` and `tokens` on the first windows of `text`; with a `reference`, `kl` and `top1` too.

    With a reference and no text, the reference writes some. `tasks` adds lm-eval's scores, on `limit` examples each.
    A model is a folder, a hub name or a GGUF. A list of them gives a list, each entry with `model` and `file_bytes`.
    `revision` is for every hub name, the reference's too, that does not end in @REVISION.
    """
    for name, value, least in (("seq-len", seq_len, 2), ("windows", windows, 1), ("limit", limit, 1)):
        if value is not None and value < least:
            raise TightgridError(f"--{name} must be at least {least}, not {value}.")
    names, where = task_names(tasks), pick_device(device)
    if text is None and reference is None and not names:
        raise TightgridError("Nothing to score on: give --text FILE, --tasks, or a --reference model to write text.")
    locations = [model] if isinstance(model, str | os.PathLike) else list(model)
    if not locations:
        raise TightgridError("Nothing to score: the list of models is empty.")
    sources = [_open(location, revision, trust_remote_code) for location in locations]
    references = [] if reference is None else [_open(reference, revision, trust_remote_code)]
    texts = None if text is None else texts_of(text, column, encoding)
    results = _Evaluation(sources, references, texts, seq_len, windows, names).run(where, limit)
    if isinstance(model, str | os.PathLike):
        return results[0]
    return [
        {"model": os.fspath(location), "file_bytes": sum(path.stat().st_size for path in source.files)} | scores
        for location, source, scores in zip(locations, sources, results, strict=True)
    ]
