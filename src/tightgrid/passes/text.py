"""The windows that a model is calibrated on: from the user's text, or its own."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.kernels.precision import pick_precision
from tightgrid.model.experts import routed_share
from tightgrid.model.float_model import FloatModel
from tightgrid.model.running.sampling import write_windows, writing_batch
from tightgrid.model.source import Source
from tightgrid.model.structure import Layer
from tightgrid.progress import log
from tightgrid.recipe import Recipe
from tightgrid.runtime.memory import MemoryPlan
from tightgrid.text.documents import Text
from tightgrid.text.windows import Drawn

_PROMPT = 8  # tokens of calibration text that a piece of the teacher's text goes on from
_MOST_TOKENS = 2**18  # that the amount rises to by itself; it is what the paper reads


def with_enough_text(recipe: Recipe, source: Source, layers: Sequence[Layer]) -> Recipe:
    """Raise `samples` until every layer gets its `tokens_per_column`. An expert meets only some of the tokens."""
    share = routed_share(source.config)
    columns = max(layer.columns / (share if layer.is_expert else 1) for layer in layers)
    tokens = min(recipe.tokens_per_column * columns, _MOST_TOKENS)
    return replace(recipe, samples=max(recipe.samples, math.ceil(tokens / recipe.seq_len)))


def missing_windows(windows: Sequence[Tensor], recipe: Recipe) -> int:
    """How many windows the model is to write, beside the user's `windows`."""
    if not windows:
        return recipe.samples
    is_short = recipe.tokens_per_column and len(windows) < recipe.samples
    return max(0, recipe.samples - sum(map(len, windows)) // recipe.seq_len) if is_short else 0


def read_windows(source: Source, texts: Sequence[Text], recipe: Recipe, exact: bool) -> Drawn:
    """Draw windows from `texts`, if any. With `exact`, the user asked for this many, and fewer will not do."""
    if not texts:
        return Drawn([], [])
    windows, _ = drawn = source.cutter.draw(texts, recipe.seq_len, recipe.samples, recipe.seed, recipe.varied)
    tokens = sum(map(len, windows))
    if tokens < 2 or (exact and len(windows) < recipe.samples):
        names = ", ".join(text.name for text in texts)
        raise TightgridError(
            f"Too little text in {names}: {tokens:,} tokens in {len(windows)} windows, "
            f"for --samples {recipe.samples} of --seq-len {recipe.seq_len}. Give more text, or lower those."
        )
    return drawn


def shortage_warnings(model: FloatModel, windows: Sequence[Tensor], recipe: Recipe) -> list[str]:
    tokens, widest = sum(map(len, windows)), max(model.layers, key=lambda layer: layer.columns)
    if tokens < widest.columns:
        return [
            f"Only {tokens:,} calibration tokens for {widest.name}, which is {widest.columns:,} wide. "
            "More text would lose less."
        ]
    if len(windows) < recipe.samples:
        return [f"The calibration text fills only {len(windows)} of {recipe.samples} windows ({tokens:,} tokens)."]
    return []


def own_windows(
    model: FloatModel, recipe: Recipe, memory: MemoryPlan, count: int, seed: int, like: Sequence[Tensor] = ()
) -> list[Tensor]:
    """Have the float model write windows: from nothing, or going on from snippets of the windows `like`."""
    whole, prompts = model.residency.float_bytes() * 1.5 < memory.spare * 0.7, None
    if not whole:
        quicker = "--teacher-samples 0" if like else "--calibration FILE"
        log.info("The model does not fit in memory, so it writes its text slowly. %s is quicker.", quicker)
    if like and (tokens := torch.cat(list(like))).numel() >= _PROMPT and recipe.seq_len > 2 * _PROMPT:
        prompts = tokens.unfold(0, _PROMPT, _PROMPT)
    precision = pick_precision(model.device, recipe.mixed_precision)
    batch = writing_batch(model.source, memory.spare)
    with model.residency.runnable(whole), model.in_precision(precision, whole, few_tokens=True):
        shape = count, recipe.seq_len
        return write_windows(model.module, model.source, *shape, seed, batch, model.device, prompts, recipe.varied)
