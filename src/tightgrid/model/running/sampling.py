"""Text that a model writes itself, as in self-calibration (Williams et al. 2025)."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
import transformers
from torch import Tensor

from tightgrid.errors import TightgridError, first_line
from tightgrid.model.running.caches import make_room, shelve_cache
from tightgrid.model.running.shelf import Shelf
from tightgrid.model.source import Source
from tightgrid.progress import task
from tightgrid.text.own_text import varied_windows

PIECE = 128  # tokens written in one go. Many short pieces side by side cost far less than a few long ones
PROMPT = 8  # the most tokens of an opening that run at once. The rest of it takes a step a token


def _sampler(
    draws: Tensor, forced: Tensor, start: int, advance: Callable[[], None]
) -> Callable[[Tensor, Tensor], Tensor]:
    """A logits processor that samples at temperature 1, after a prompt of `start` tokens.

    `draws` [pieces, steps] are uniform numbers, given in advance so that the text does not depend on the batch size.
    Where `forced` [pieces, steps] is not negative, it is the token to write.
    """

    def pick(ids: Tensor, logits: Tensor) -> Tensor:
        cumulative = torch.softmax(logits := logits.float(), -1, out=logits).cumsum_(-1)
        level = draws[:, ids.shape[1] - start, None].to(logits.device) * cumulative[:, -1:]
        chosen = torch.searchsorted(cumulative, level).clamp_(max=logits.shape[1] - 1)
        given = forced[:, ids.shape[1] - start, None].to(logits.device)
        chosen = torch.where(given < 0, chosen, given)
        advance()
        return logits.fill_(-torch.inf).scatter_(1, chosen, 0)

    return pick


def _first_token(source: Source) -> int:
    for holder in (source.tokenizer, source.config.get_text_config(decoder=True)):
        for name in ("bos_token_id", "eos_token_id"):
            token = getattr(holder, name, None)
            if isinstance(token, int) and 0 <= token < source.cutter.vocabulary:
                return token
    return 0


def _opened(source: Source, openings: Sequence[list[int]], length: int) -> Tensor:
    """[pieces, length]: the tokens that each piece opens with, then -1 where the model is to write."""
    opened = torch.full((len(openings), length), -1)
    for row, tokens in zip(opened, openings, strict=True):
        tokens = tokens[-max(1, length // 2) :] or [_first_token(source)]
        row[: len(tokens)] = torch.tensor(tokens).clamp(max=source.cutter.vocabulary - 1)
    return opened


def _contiguous_input(head: torch.nn.Module, arguments: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    """The prompts' last tokens are a strided slice, whose product would widen the whole head at once."""
    return arguments[0].clone(memory_format=torch.contiguous_format), *arguments[1:]


def piece_count(windows: int, length: int) -> int:
    return windows * -(-length // PIECE)


@torch.no_grad()
def write_pieces(
    model: Any,
    source: Source,
    openings: Sequence[list[int]],
    *,
    length: int,
    seed: int,
    batch: int,
    device: torch.device,
    shelf: Shelf | None = None,
) -> Tensor:
    """[pieces, length]: each opening, or the start token for an empty one, and how the model goes on from it.

    Of a long opening only the last half `length` is kept. With a `shelf`, keys and values wait there, and only those
    of one layer are at hand at a time.
    """
    opened, pieces = _opened(source, openings, length), len(openings)
    starts, forced = opened.tensor_split([min(PROMPT, int((opened >= 0).sum(1).min()))], 1)
    steps = forced.shape[1]
    draws, written = torch.rand(pieces, steps, generator=torch.Generator().manual_seed(seed)), []
    prepare_cache = partial(make_room, PIECE) if shelf is None else partial(shelve_cache, shelf)
    # The model's own settings would stop early, penalise repeats or force tokens.
    settings, model.generation_config = model.generation_config, transformers.GenerationConfig(pad_token_id=0)
    try:
        with (
            task("Writing text", steps * -(-pieces // batch)) as advance,
            model.register_forward_pre_hook(prepare_cache, with_kwargs=True),
            model.get_output_embeddings().register_forward_pre_hook(_contiguous_input),
        ):
            for some in torch.arange(pieces).split(batch):
                ids = starts[some].to(device)
                sampler = transformers.LogitsProcessorList([_sampler(draws[some], forced[some], ids.shape[1], advance)])
                options = {"max_new_tokens": steps, "do_sample": False, "logits_processor": sampler}
                written.append(model.generate(input_ids=ids, attention_mask=torch.ones_like(ids), **options).cpu())
    except Exception as error:
        raise TightgridError(
            f"{source.name} cannot write its own text ({first_line(error)}); give it a text file."
        ) from error
    finally:
        model.generation_config = settings
    return torch.cat(written)


def write_windows(
    model: Any,
    source: Source,
    count: int,
    length: int,
    seed: int,
    batch: int,
    device: torch.device,
    *,
    prompts: Tensor | None = None,
    varied: bool = False,
    long_length: int = 0,
    shelf: Shelf | None = None,
) -> list[Tensor]:
    """Write `count` windows, each of pieces that continue the start token or a random row of `prompts`.

    With no prompts, `varied` ones are of several kinds, and some are joined into windows of `long_length`.
    """
    piece, pieces = min(PIECE, length), piece_count(count, length)
    write = partial(write_pieces, model, source, length=piece, seed=seed, batch=batch, device=device, shelf=shelf)
    if prompts is not None:
        order = torch.randperm(max(pieces, len(prompts)), generator=torch.Generator().manual_seed(seed))
        written = write(prompts[order[:pieces] % len(prompts)].tolist())
    elif varied and source.tokenizer is not None:
        sizes = {"count": count, "length": length, "long_length": long_length, "piece": piece}
        return varied_windows(source.cutter, write, seed=seed, **sizes)
    else:
        written = write([[]] * pieces)
    return list(written.view(count, -1)[:, :length].clone())


class PieceBytes(NamedTuple):
    """The memory that writing one piece takes."""

    cache: int  # all layers' keys and values
    running: int  # with those on a shelf: one layer's, read, joined and repeated for all heads, and the logits


def piece_bytes(source: Source) -> PieceBytes:
    config = source.config.get_text_config(decoder=True)
    config = config.per_layer_config[0] if getattr(config, "is_heterogeneous", False) else config
    sizes = [getattr(config, name, None) for name in ("num_hidden_layers", "hidden_size")]
    layers, width = (size if isinstance(size, int) else 64 for size in sizes)
    heads, shared = getattr(config, "num_attention_heads", 1), getattr(config, "num_key_value_heads", None)
    share = shared / heads if isinstance(shared, int) and isinstance(heads, int) else 1
    if isinstance(heads, int) and isinstance(head_width := getattr(config, "head_dim", None), int):
        width = max(width, heads * head_width)
    layer = 8 * width * PIECE
    return PieceBytes(int(layers * layer * share), int(layer * (1 + 3 * share)) + 16 * source.cutter.vocabulary)


def writing_batch(source: Source, memory: int) -> int:
    """How many pieces to write at once, so that their keys, values and logits fit in a quarter of `memory`."""
    return max(1, min(128, memory // 4 // sum(piece_bytes(source))))
