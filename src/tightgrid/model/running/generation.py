"""Greedy text from a prompt, handed over as it is written."""

from collections.abc import Callable
from typing import Any

import torch
import transformers

from tightgrid.errors import TightgridError, first_line
from tightgrid.model.source import Source
from tightgrid.text.templates import has_template


def _as_a_turn(source: Source, prompt: str) -> list[int]:
    """The token ids of the prompt as a user's turn in the chat template."""
    turn, failure = [{"role": "user", "content": prompt}], f"The chat template of {source.name}"
    try:
        ids = source.tokenizer.apply_chat_template(turn, add_generation_prompt=True, return_dict=True)["input_ids"]
    except Exception as error:  # a template may raise anything
        raise TightgridError(f"{failure} fails ({first_line(error)}). Give --no-chat.") from error
    if not ids:
        raise TightgridError(f"{failure} writes nothing. Give --no-chat.")
    return ids


@torch.no_grad()
def generate(
    source: Source, load: Callable[[], Any], prompt: str, max_new_tokens: int, chat: bool, emit: Callable[[str], None]
) -> None:
    """Continue the prompt, and call `emit` with each piece of text. `load` gives the model, once the prompt is checked.

    With `chat` and a chat template, the prompt is a user's turn. Otherwise it is plain text, and is emitted first.
    """
    tokenizer = source.tokenizer
    if tokenizer is None:
        raise TightgridError(f"{source.name} has no tokenizer to read the prompt with.")
    chat = chat and has_template(tokenizer)
    if chat:
        ids = _as_a_turn(source, prompt)
    else:
        ids = tokenizer(prompt, verbose=False)["input_ids"] or [tokenizer.bos_token_id or tokenizer.eos_token_id or 0]
    room = (source.context or 2**31) - len(ids)
    if room < 1:
        raise TightgridError(f"The prompt has {len(ids)} tokens, and the model's context is {source.context}.")
    model = load()
    streamer = transformers.TextStreamer(tokenizer, skip_prompt=chat, skip_special_tokens=True)
    streamer.on_finalized_text = lambda text, stream_end=False: emit(text)
    start = torch.tensor([ids], device=model.device)
    options = {"max_new_tokens": min(max_new_tokens, room), "do_sample": False, "num_beams": 1, "streamer": streamer}
    model.generate(input_ids=start, attention_mask=torch.ones_like(start), **options)
