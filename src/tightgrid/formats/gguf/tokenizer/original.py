"""The source's tokenizer, whatever its class: what it does to a text, and its parts in the form of tokenizer.json."""

import json
from typing import Any

import transformers

from tightgrid.errors import TightgridError, first_line
from tightgrid.formats.limits import refuse
from tightgrid.model.source import Source

_CHAT = [
    {"role": "user", "content": "Hello there"},
    {"role": "assistant", "content": "Good day."},
    {"role": "user", "content": "What is 2 + 2?"},
]


def refuse_tokenizer(why: str) -> TightgridError:
    return refuse("gguf", f"this model's tokenizer: {why}", "Use --format gptq or compressed-tensors")


def _twin(source: Source) -> Any:
    """The tokenizer on the `tokenizers` library, which shows its vocabulary and merges."""
    if source.tokenizer is None:
        raise refuse_tokenizer("it is missing")
    if getattr(source.tokenizer, "backend_tokenizer", None) is not None:
        return source.tokenizer
    try:
        if (tekken := source.folder / "tekken.json").is_file():
            from transformers.integrations.mistral.tokenizer import convert_tekken_tokenizer

            return convert_tekken_tokenizer(str(tekken))
        if (source.folder / "tokenizer.model").is_file():
            return transformers.LlamaTokenizer.from_pretrained(source.folder)
    except Exception as error:  # converters raise anything
        raise refuse_tokenizer(f"it cannot be put in the form of tokenizer.json ({first_line(error)})") from error
    raise refuse_tokenizer("it has no tokenizer.json, tokenizer.model or tekken.json")


class Original:
    def __init__(self, source: Source) -> None:
        self.tokenizer, self.twin = source.tokenizer, _twin(source)
        self.config = source.config.get_text_config(decoder=True)
        self.backend = self.twin.backend_tokenizer
        self.parts = json.loads(self.backend.to_str())
        # mistral-common builds a chat from ids, and reads a special token's name as plain text.
        self._builds_chats = hasattr(getattr(self.tokenizer, "tokenizer", None), "encode_chat_completion")
        bare, framed = self.encode("a"), list(self.tokenizer("a")["input_ids"])
        start = next((at for at in range(len(framed)) if framed[at : at + len(bare)] == bare), 0)
        self.opening, self.closing = framed[:start], framed[start + len(bare) :]

    def encode(self, text: str) -> list[int]:
        """Without the tokens that frame a text."""
        reader = self.twin if self._builds_chats else self.tokenizer
        return list(reader(text, add_special_tokens=False, verbose=False)["input_ids"])

    def chat(self, template: str) -> tuple[str, list[int]] | None:
        """A short conversation's prompt and its ids. None if the template wants another kind of conversation."""
        try:
            text = self.twin.apply_chat_template(
                _CHAT, chat_template=template, tokenize=False, add_generation_prompt=True
            )
            if self._builds_chats:
                return text, list(self.tokenizer.apply_chat_template(_CHAT, return_dict=True)["input_ids"])
        except Exception:  # a template may raise anything
            return None
        return text, self.encode(text)

    def special_ids(self, count: int, eos: int) -> dict[str, int]:
        """There is always a BOS, since llama.cpp would take token 11 for a missing one."""

        def first(*ids: Any) -> int | None:
            return next((index for index in ids if isinstance(index, int) and 0 <= index < count), None)

        found = {
            "bos": first(*self.opening[:1], self.tokenizer.bos_token_id, self.config.bos_token_id, eos),
            "unknown": first(self.tokenizer.unk_token_id),
            "padding": first(self.tokenizer.pad_token_id),
        }
        return {name: index for name, index in found.items() if index is not None}
