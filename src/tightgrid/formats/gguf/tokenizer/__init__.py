"""The source's tokens, templates and stops as llama.cpp's metadata, and where llama.cpp will differ all the same."""

from typing import Any, NamedTuple

from tightgrid.formats.base import Remarks
from tightgrid.formats.gguf.tokenizer import stops, templates
from tightgrid.formats.gguf.tokenizer.comparison import Comparison
from tightgrid.formats.gguf.tokenizer.original import Original
from tightgrid.formats.gguf.tokenizer.prediction import Gemma4, SentencePiece
from tightgrid.formats.gguf.tokenizer.vocabulary import vocabulary_of
from tightgrid.model.source import Source


class Converted(NamedTuple):
    keys: dict[str, Any]
    remarks: Remarks
    needs_phi3_name: bool  # by which llama.cpp knows to strip white space after an added token


def convert_tokenizer(source: Source) -> Converted:
    """Refuses a tokenizer with which llama.cpp would split ordinary text wrongly."""
    original, ends = Original(source), stops.Stops(source)
    chats, vocabulary = templates.find(source, original), vocabulary_of(original, source.cutter.vocabulary)
    ids = ends.slots(vocabulary)
    ids |= original.special_ids(len(vocabulary.tokens), ids["eos"])
    comparison = Comparison(original, vocabulary)
    prediction = comparison.closest()
    # With Gemma 4's tokenizer, llama.cpp opens a text with BOS whatever the file says.
    opening = [ids["bos"]] if original.opening[:1] == [ids["bos"]] or isinstance(prediction, Gemma4) else []
    # llama-server would end every chat's prompt with it too, which transformers doesn't.
    closing = [ids["eos"]] if original.closing == [ids["eos"]] and not chats else []
    keys = prediction.keys() | {f"{name}_token_id": index for name, index in ids.items()}
    keys |= {"add_bos_token": bool(opening), "add_eos_token": bool(closing)}
    keys = {f"tokenizer.ggml.{key}": value for key, value in keys.items()}
    given = {f"{name}_token": vocabulary.tokens[ids[name]] for name in ("bos", "eos")}
    warnings = [
        *comparison.of_texts(prediction),
        *comparison.of_framing(prediction, opening, closing),
        *comparison.of_chat(prediction, chats.get("default"), opening),
        *ends.warnings(vocabulary, ids),
    ]
    about_chats = templates.remarks(chats)
    return Converted(
        keys | templates.keys(chats, original, given),
        Remarks(about_chats.notes, warnings + about_chats.warnings),
        isinstance(prediction, SentencePiece) and prediction.strips,
    )
