"""`evaluate`: opening the models, settling the text that all of them read, and scoring them."""

import os
import re
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from huggingface_hub.errors import RevisionNotFoundError
from torch import Tensor

from tightgrid.errors import TightgridError, explaining_shortage
from tightgrid.evaluation.kinds import SEED, Scored, end_tokens, kinds_of_text
from tightgrid.evaluation.runner import runnable
from tightgrid.evaluation.served import needs_mlx_lm
from tightgrid.evaluation.tally import Named, by_token, scores_by_kind, scores_of
from tightgrid.evaluation.task_definitions import task_names
from tightgrid.evaluation.tasks import check_context, load_tasks, run_tasks
from tightgrid.evaluation.vocabularies import check_vocabulary, share_vocabulary
from tightgrid.formats.gguf.reading.source import GgufSource, open_source
from tightgrid.machine import free_memory, pick_device
from tightgrid.model.running.sampling import PIECE, write_pieces, writing_batch
from tightgrid.model.source import Source, is_gguf
from tightgrid.progress import log
from tightgrid.text.documents import Calibration, Text, texts_of
from tightgrid.text.windows import WindowCutter

Location = str | os.PathLike[str]
Scores = dict[str, Any]

_WRITTEN_WINDOWS, _WRITTEN_LENGTH = 8, 256  # Of each kind.
_LOGITS_AT_ONCE = 2**26  # Over all models, on a machine with little memory.
_MOST_WRITTEN = 2**24  # In tokens.
_MOST_WINDOWS = 2**31  # A larger --windows also means all of the text.


def check_written(count: int, length: int, option: str, text_option: str) -> None:
    """Refuses more text than a model can be asked to write. `option` gave the count."""
    if count * length > _MOST_WRITTEN:
        raise TightgridError(
            f"{option} {count} of --seq-len {length} would have the model write more than the limit of "
            f"{_MOST_WRITTEN:,} tokens. Lower them, or give {text_option}."
        )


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

    def _on_own_text(self, named: list[Named], reference: Any, device: torch.device, memory: int) -> list[Scores]:
        log.info("No --text: scoring on text that the reference writes.")
        source, cutter, count = self.references[0], _cutter(self.everyone), self.count or _WRITTEN_WINDOWS
        batch = max(1, writing_batch(source, memory) * PIECE // self.length)
        write = partial(write_pieces, reference, source, length=self.length, seed=SEED, batch=batch, device=device)
        if cutter.tokenizer is None:  # Kinds of text need words. Another model may lack the reference's padding rows.
            windows = list(write([[]] * count).clamp(max=cutter.vocabulary - 1))
            return self._on_windows(named, reference, windows, device, memory)
        kinds = kinds_of_text(cutter, write, count, {*end_tokens(reference), cutter.tokenizer.eos_token_id})
        return scores_by_kind(named, reference, kinds, device, self._tokens_at_once(memory))

    def _on_windows(
        self, named: list[Named], reference: Any, windows: list[Tensor], device: torch.device, memory: int
    ) -> list[Scores]:
        scored = [Scored(window, len(window) - 1) for window in windows]
        found = by_token(named, reference, scored, device, self._tokens_at_once(memory))
        return [scores_of(each, reference is not None) for each in found]

    def _tokens_at_once(self, memory: int) -> int:
        """The fp32 logits of all models take an eighth of `memory`."""
        return max(1, max(_LOGITS_AT_ONCE, memory // 32) // sum(source.vocabulary for source in self.everyone))

    def run(self, device: torch.device, limit: int | None) -> list[Scores]:
        memory = free_memory(device) // 2
        with ExitStack() as stack:
            share = memory // len(self.sources)
            models = {id(each): stack.enter_context(runnable(each, device, share, True)) for each in self.sources}
            named, reference = [Named(each.name, models[id(each)]) for each in self.sources], None
            if self.references:
                reference = stack.enter_context(runnable(self.references[0], device, memory))
                models[id(self.references[0])] = reference
            if self.texts is not None:
                results = self._on_windows(named, reference, self.windows, device, memory)
            else:
                results = (
                    self._on_own_text(named, reference, device, memory) if self.references else [{} for _ in named]
                )
            # Models of one vocabulary all stop at any end token that one of them has.
            stops = [sorted({end for peer in peers for end in end_tokens(models[id(peer)])}) for peers in self.peers]
            for scores, (_, model), tokenizer, ends in zip(results, named, self.tokenizers, stops, strict=False):
                scores["tasks"] = run_tasks(
                    model, tokenizer, self.loaded_tasks, limit=limit, context=self.context, ends=ends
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

    The KL comes with `kl_error`, `kl_p99` and `kl_p999`. With a reference and no text, the reference writes five kinds,
    whose scores are under `kinds`. `tasks` adds lm-eval's scores, on `limit` examples each.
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
