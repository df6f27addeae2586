"""Converts the source's tokens, chat templates and stops to llama.cpp's keys, and notes where it will still differ."""

from typing import Any, NamedTuple

from tightgrid.formats.gguf.author.pooling import pooling_of
from tightgrid.formats.gguf.tokenizer import templates
from tightgrid.formats.gguf.tokenizer.comparison import Comparison, Framing
from tightgrid.formats.gguf.tokenizer.original import Chat, Original
from tightgrid.formats.gguf.tokenizer.prediction import Gemma4, SentencePiece
from tightgrid.formats.gguf.tokenizer.stops import Stops
from tightgrid.formats.gguf.tokenizer.vocabulary import vocabulary_of
from tightgrid.model.source import Source


class Expected(NamedTuple):
    """What llama-server must do with a file."""

    texts: dict[str, list[int]]  # Texts and their tokens, without BOS or EOS.
    stops: list[int]
    chat: Chat | None


class Converted(NamedTuple):
    keys: dict[str, Any]
    arguments: list[str]  # Flags for llama-server.
    notes: list[str]
    expected: Expected
    needs_phi3_name: bool = False  # llama.cpp strips white space after added tokens only in a model of that name.


def convert_tokenizer(source: Source) -> Converted:
    """Refuses a tokenizer with which llama.cpp would split ordinary text or a chat wrongly, or run past a stop."""
    original, is_pooled = Original(source), pooling_of(source) is not None
    chats, vocabulary = templates.find(source, original), vocabulary_of(original, source.cutter.vocabulary)
    stops, comparison = Stops(source, vocabulary), Comparison(original, vocabulary)
    ids = stops.slots()
    if is_pooled and len(original.closing) == 1:
        ids["eos"] = original.closing[0]  # llama.cpp can close a text only with its EOS.
    ids |= original.special_ids(len(vocabulary.tokens), ids["eos"])
    prediction = comparison.closest()
    # With Gemma 4's tokenizer, llama.cpp opens a text with BOS whatever the file says.
    opening = [ids["bos"]] if original.opening[:1] == [ids["bos"]] or isinstance(prediction, Gemma4) else []
    # A chat model gets no closing EOS: llama-server would add it to every prompt, which transformers does not.
    closing = [ids["eos"]] if original.closing == [ids["eos"]] and (is_pooled or not chats) else []
    framing = Framing(prediction, opening, closing)
    chat = None if is_pooled else original.chat(chats.get("default"))
    if chat:
        framing = comparison.for_chats(framing, chat)
    notes = [
        *comparison.notes_on_texts(framing.prediction),
        *comparison.notes_on_framing(framing, must_agree=is_pooled),
    ]
    keys = framing.prediction.keys() | {f"{name}_token_id": index for name, index in ids.items()}
    keys |= {"add_bos_token": bool(framing.opening), "add_eos_token": bool(closing)}
    keys["clean_spaces"] = bool(getattr(original.reader, "clean_up_tokenization_spaces", False))
    keys = {f"tokenizer.ggml.{key}": value for key, value in keys.items()}
    given = {f"{name}_token": vocabulary.tokens[ids[name]] for name in ("bos", "eos")}
    if not is_pooled:
        notes += stops.notes(ids)
        if not chats:
            notes.append("The source has no chat template, so llama.cpp will lay out chats as ChatML.")
    return Converted(
        keys | templates.keys(chats, original, given, framing.spaced_chats),
        stops.arguments() + (chat.arguments if chat else []),
        notes,
        Expected(comparison.agreeing(framing.prediction), [] if is_pooled else stops.written, chat),
        isinstance(prediction, SentencePiece) and prediction.strips,
    )
