"""The windows that a model is calibrated on: from the user's text, or its own."""

import os
from collections.abc import Sequence

import torch
from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.model.float_model import FloatModel
from tightgrid.model.precision import product_dtype
from tightgrid.model.sampling import write_windows, writing_batch
from tightgrid.model.source import Source
from tightgrid.pipeline.resources import Resources
from tightgrid.progress import log
from tightgrid.recipe import Recipe
from tightgrid.text.documents import Text

Calibration = str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | None
_PROMPT = 8  # tokens of calibration text that a piece of the teacher's text goes on from


def calibration_names(calibration: Calibration) -> list[str]:
    given = [calibration] if isinstance(calibration, str | os.PathLike) else calibration or ()
    return [os.fspath(name) for name in given]


def read_windows(
    source: Source, calibration: Calibration, recipe: Recipe, exact: bool, column: str | None, encoding: str | None
) -> list[Tensor]:
    """Empty if there is no text to read. With `exact`, the user asked for this many windows, and fewer will not do."""
    if not (names := calibration_names(calibration)):
        return []
    texts = [Text(name, column, encoding) for name in names]
    windows = source.cutter.draw(texts, recipe.seq_len, recipe.samples, recipe.seed)
    tokens = sum(map(len, windows))
    if tokens < 2 or (exact and len(windows) < recipe.samples):
        raise TightgridError(
            f"Too little text in {', '.join(names)}: {tokens:,} tokens in {len(windows)} windows, for "
            f"--samples {recipe.samples} of --seq-len {recipe.seq_len}. Give more text, or lower those."
        )
    return windows


def shortage_warnings(subject: FloatModel, windows: Sequence[Tensor], recipe: Recipe) -> list[str]:
    tokens, widest = sum(map(len, windows)), max(subject.layers, key=lambda layer: layer.columns)
    if tokens < widest.columns:
        return [
            f"Only {tokens:,} calibration tokens for {widest.name}, which is {widest.columns:,} wide. "
            "More text would lose less."
        ]
    if len(windows) < recipe.samples:
        return [f"The calibration text fills only {len(windows)} of {recipe.samples} windows ({tokens:,} tokens)."]
    return []


def own_windows(
    subject: FloatModel, recipe: Recipe, resources: Resources, count: int, seed: int, like: Sequence[Tensor] = ()
) -> list[Tensor]:
    """Written by the float model: from nothing, or going on from snippets of the windows `like`."""
    whole, prompts = subject.residency.float_bytes() * 1.5 < resources.spare * 0.7, None
    if not whole:
        quicker = "--teacher-samples 0" if like else "--calibration FILE"
        log.info("The model does not fit in memory, so it writes its text slowly. %s is quicker.", quicker)
    if like and (tokens := torch.cat(list(like))).numel() >= _PROMPT and recipe.seq_len > 2 * _PROMPT:
        prompts = tokens.unfold(0, _PROMPT, _PROMPT)
    dtype = product_dtype(subject.device, recipe.mixed_precision and whole)
    batch = writing_batch(subject.source, resources.spare)
    with subject.residency.runnable(whole), subject.in_precision(dtype):
        return write_windows(
            subject.module, subject.source, count, recipe.seq_len, seed, batch, subject.device, prompts
        )
