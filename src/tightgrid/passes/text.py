"""The windows that a model is calibrated on: from the user's text, or its own."""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.kernels.precision import pick_precision
from tightgrid.machine import free_memory
from tightgrid.model.experts import routed_share
from tightgrid.model.float_model import FloatModel
from tightgrid.model.running.sampling import PROMPT, piece_bytes, piece_count, write_windows, writing_batch
from tightgrid.model.running.shelf import Shelf
from tightgrid.model.source import Source
from tightgrid.model.structure import Layer
from tightgrid.progress import log
from tightgrid.recipe import Recipe
from tightgrid.runtime.memory import MemoryPlan, opening_limits
from tightgrid.runtime.needs import program_bytes
from tightgrid.text.documents import Text
from tightgrid.text.own_text import window_lengths
from tightgrid.text.windows import Drawn

_MOST_TOKENS = 2**18  # that the amount rises to by itself; it is what the paper reads
_WHOLE_SHARE = 0.7  # of the memory, the most that the weights may take while the model writes
_AMPLE_WRITING_ROOM = 8 * 10**9  # bytes. The weights may take more than that share if they leave so much
_LEAST_WRITING_ROOM = 2**26  # bytes
_FULL_BATCH = 32  # pieces, from which a CPU spends longer multiplying the weights than reading them
_SHELVED_LAYERS = {"full_attention", "sliding_attention", "chunked_attention"}
# Assumed rates a second, for choosing where to write: of one thread, of the host's memory, and of the link to a device.
_THREAD_FLOPS, _THREAD_BYTES, _HOST_BYTES, _LINK_BYTES = 5e10, 5e9, 1e11, 1e10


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


def window_count(windows: Sequence[Tensor], recipe: Recipe) -> int:
    """How many windows the run will have, the user's `windows` included. A long one stands for several samples."""
    return len(windows) + len(window_lengths(missing_windows(windows, recipe), recipe.seq_len, recipe.long_len))


def long_length(recipe: Recipe, windows: Sequence[Tensor], context: int | None) -> int:
    """The length of the long windows that the run will have, or 0. Beside the user's `windows` there are none."""
    if windows:
        return 0
    longest = max(window_lengths(recipe.samples, recipe.seq_len, min(recipe.long_len, context or recipe.long_len)))
    return longest if longest > recipe.seq_len else 0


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
    if len(windows) < recipe.samples and not recipe.long_len:
        return [f"The calibration text fills only {len(windows)} of {recipe.samples} windows ({tokens:,} tokens)."]
    return []


def own_windows(
    model: FloatModel,
    recipe: Recipe,
    memory: MemoryPlan,
    count: int,
    seed: int,
    like: Sequence[Tensor] = (),
    *,
    scratch: Path | None = None,
) -> list[Tensor]:
    """Have the float model write windows: from nothing, or going on from snippets of the windows `like`.

    Keys and values that memory has no room for wait in the folder `scratch`.
    """
    prompts, pieces = None, piece_count(count, recipe.seq_len)
    if like and (tokens := torch.cat(list(like))).numel() >= PROMPT and recipe.seq_len > 2 * PROMPT:
        prompts = tokens.unfold(0, PROMPT, PROMPT)
    room = memory.least + memory.spare - program_bytes(model)
    if not _stays(model, room):
        quicker = "--teacher-samples 0" if like else "--calibration FILE"
        log.info("The model does not fit in memory, so it is read again for each token. %s is quicker.", quicker)
        if model.device.type != "cpu" and host_is_faster(model, pieces, torch.get_num_threads()):
            free = free_memory(host := torch.device("cpu"))
            model = FloatModel(model.source, host, limits=opening_limits(free))
            room = free - program_bytes(model)
    precision = pick_precision(model.device, recipe.mixed_precision)
    write = partial(
        write_windows,
        model.module,
        model.source,
        count,
        recipe.seq_len,
        seed,
        prompts=prompts,
        varied=recipe.varied,
        long_length=recipe.long_len,
    )
    if model.residency.float_bytes() * 1.5 < _WHOLE_SHARE * memory.spare:
        with model.residency.runnable(True, widened=True), model.in_precision(precision, True, few_tokens=True):
            return write(writing_batch(model.source, memory.spare), model.device)
    batch, shelf_room = _side_by_side(model, pieces, room)
    with (
        model.residency.runnable(_stays(model, room)),
        model.in_precision(precision, False, few_tokens=True),
        nullcontext() if shelf_room is None else Shelf(scratch, shelf_room) as shelf,
    ):
        return write(batch, model.device, shelf=shelf)


def _stays(model: FloatModel, room: int) -> bool:
    """Whether all weights can stay on the device in their stored type."""
    return model.residency.stored_bytes() < max(_WHOLE_SHARE * room, room - _AMPLE_WRITING_ROOM)


def host_is_faster(model: FloatModel, pieces: int, threads: int) -> bool:
    """Whether the host computes a token for all pieces sooner than the weights reach the device."""
    stored, share = model.residency.stored_bytes(), routed_share(model.source.config)
    active = sum(layer.rows * layer.columns * (share if layer.is_expert else 1) for layer in model.layers)
    active += model.source.cutter.vocabulary * model.structure.width
    reading = 3 * stored / min(threads * _THREAD_BYTES, _HOST_BYTES)  # each is read, written widened, and read again
    return 2 * active * pieces / (threads * _THREAD_FLOPS) + reading < stored / _LINK_BYTES


def _side_by_side(model: FloatModel, pieces: int, room: int) -> tuple[int, int | None]:
    """How many pieces to write at once, and the bytes for the shelf of their keys and values if they need one.

    A shelf copies all that it holds for every token. That pays only where it saves reading the weights again.
    """
    residency, config = model.residency, model.source.config.get_text_config(decoder=True)
    unit = min(residency.limits.unit, max(residency.stored_bytes([unit]) for unit in residency.units))
    widened = 12 * max(layer.rows * layer.columns for layer in model.layers)  # and rounded for its product
    stays = _stays(model, room)
    room = max(room - widened - (residency.stored_bytes() if stays else unit), _LEAST_WRITING_ROOM)
    cache, each = piece_bytes(model.source)
    each += 4 * PROMPT * max(block.activations for block in model.blocks)
    if stays and model.device.type == "cpu" and room // (2 * cache + each) >= _FULL_BATCH:
        return _even_batch(pieces, room // (2 * cache + each)), None
    kinds = set(getattr(config, "layer_types", None) or ())
    if getattr(model.module, "_is_stateful", False) or not kinds <= _SHELVED_LAYERS:
        each += 4 * cache  # a recurrent state stays in memory, and may be as large as several pieces' keys and values
    batch = _even_batch(pieces, room // each)
    return batch, max(0, room - batch * each) // 2


def _even_batch(pieces: int, most: int) -> int:
    return math.ceil(pieces / math.ceil(pieces / max(1, most)))
