"""The source's tokenizer, whatever its class: what it does to a text, and its parts in the form of tokenizer.json."""

import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import transformers

from tightgrid.errors import TightgridError, first_line
from tightgrid.formats.limits import refuse
from tightgrid.model.source import Source
from tightgrid.text.template_limits import PastLimit, bounded

_TURNS = (("user", "Hello there"), ("assistant", "Good day."), ("user", "What is 2 + 2?"))
# We use the first conversation that a chat template accepts. Some accept only one turn, or only content in parts.
_CONVERSATIONS = (
    [{"role": role, "content": text} for role, text in _TURNS],
    [{"role": role, "content": [{"type": "text", "text": text}]} for role, text in _TURNS],
    [{"role": role, "content": text} for role, text in _TURNS[:1]],
)


@dataclass(frozen=True)
class Chat:
    """A short conversation, and the source's prompt for it."""

    original: "Original"
    template: str
    messages: list[dict[str, Any]]
    text: str
    ids: list[int]

    def rendered(self, **variables: Any) -> str:
        return self.original.rendered(self.template, self.messages, **variables)

    @property
    def arguments(self) -> list[str]:
        """llama-server's flags for this template. It switches thinking on by default, which some templates do not."""
        if "enable_thinking" not in self.template:
            return []
        is_off = self.rendered(enable_thinking=True) != self.rendered() == self.rendered(enable_thinking=False)
        return ["--reasoning", "off"] if is_off else []


def refuse_tokenizer(why: str) -> TightgridError:
    return refuse("gguf", f"this model's tokenizer: {why}", "Use --format gptq or compressed-tensors")


def _with_backend(source: Source) -> Any:
    """The source's tokenizer as one that runs on the `tokenizers` library, which shows its vocabulary and merges."""
    if getattr(source.tokenizer, "backend_tokenizer", None) is not None:
        return source.tokenizer
    try:
        if (tekken := source.folder / "tekken.json").is_file():
            from transformers.integrations.mistral.tokenizer import convert_tekken_tokenizer

            return convert_tekken_tokenizer(str(tekken))
        if (source.folder / "tokenizer.model").is_file():
            return transformers.LlamaTokenizer.from_pretrained(source.folder)
    except Exception as error:  # A converter may raise anything.
        raise refuse_tokenizer(f"it cannot be put in the form of tokenizer.json ({first_line(error)})") from error
    raise refuse_tokenizer("it has no tokenizer.json, tokenizer.model or tekken.json")


class Original:
    def __init__(self, source: Source) -> None:
        if source.tokenizer is None:
            raise refuse_tokenizer("it is missing")
        self._source, self.tokenizer = source, source.tokenizer
        self.config = source.config.get_text_config(decoder=True)
        # mistral-common builds a chat from ids, and reads a special token's name as plain text.
        self._builds_chats = hasattr(getattr(self.tokenizer, "tokenizer", None), "encode_chat_completion")
        self.reader = self.fast if self._builds_chats else self.tokenizer
        bare, framed = self.encode("a"), list(self.tokenizer("a")["input_ids"])
        start = next((at for at in range(len(framed)) if framed[at : at + len(bare)] == bare), 0)
        # These are the special tokens that the source puts before and after a text.
        self.opening, self.closing = framed[:start], framed[start + len(bare) :]

    @cached_property
    def fast(self) -> Any:
        return _with_backend(self._source)

    @property
    def backend(self) -> Any:
        return self.fast.backend_tokenizer

    @cached_property
    def parts(self) -> dict[str, Any]:
        """The contents of its tokenizer.json."""
        return json.loads(self.backend.to_str())

    def encode(self, text: str) -> list[int]:
        """The tokens of a text, without BOS or EOS."""
        return list(self.reader(text, add_special_tokens=False, verbose=False)["input_ids"])

    def encode_each(self, texts: list[str]) -> dict[str, list[int]]:
        """The same for many texts, which is quicker in one call."""
        rows = self.reader(texts, add_special_tokens=False, verbose=False)["input_ids"]
        return dict(zip(texts, map(list, rows), strict=True))

    def rendered(self, template: str, messages: list[dict[str, Any]], **variables: Any) -> str:
        with bounded():
            return self.reader.apply_chat_template(
                messages, chat_template=template, tokenize=False, add_generation_prompt=True, **variables
            )

    def chat(self, template: str | None) -> Chat | None:
        """A short chat laid out by the template, or None if the template accepts none of our conversations."""
        if template is None:
            return None
        for messages in _CONVERSATIONS:
            try:
                ids = self.encode(text := self.rendered(template, messages))
                if self._builds_chats:
                    ids = list(self.tokenizer.apply_chat_template(messages, return_dict=True)["input_ids"])
            except PastLimit as error:
                raise refuse_tokenizer(f"its chat template takes {error} for a short chat") from None
            except Exception:  # A template may raise anything.
                continue
            if any(said in text for _, said in _TURNS):
                return Chat(self, template, messages, text, ids)
        return None

    def special_ids(self, count: int, eos: int) -> dict[str, int]:
        """The BOS, unknown and padding tokens. There is always a BOS: without one, llama.cpp would take token 11."""

        def first(*ids: Any) -> int | None:
            return next((index for index in ids if isinstance(index, int) and 0 <= index < count), None)

        found = {
            "bos": first(*self.opening[:1], self.tokenizer.bos_token_id, self.config.bos_token_id, eos),
            "unknown": first(self.tokenizer.unk_token_id),
            "padding": first(self.tokenizer.pad_token_id),
        }
        return {name: index for name, index in found.items() if index is not None}
