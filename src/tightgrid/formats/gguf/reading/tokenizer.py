"""A file's tokens and chat template, as a tokenizer of transformers that cuts text as llama.cpp does.

`llama-tokenize` does the cutting if it is installed and opens the file. Otherwise our imitation of it does.
"""

import re
import reprlib
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

from gguf import TokenType
from tokenizers import AddedToken, Tokenizer, decoders, models

from tightgrid.errors import TightgridError
from tightgrid.formats.gguf.reading.header import Header, Strings, damaged
from tightgrid.formats.gguf.reading.llama_tokenize import LlamaTokenize
from tightgrid.formats.gguf.reading.wrappers import FileTokenizer, ProgramTokenizer
from tightgrid.formats.gguf.tokenizer import names
from tightgrid.formats.gguf.tokenizer.prediction import FAILURE, ByteLevel, Gemma4, Prediction, SentencePiece
from tightgrid.formats.gguf.tokenizer.splitters import OPEN_WITH_BOS, READABLE_SPLITTERS
from tightgrid.formats.gguf.tokenizer.stops import stops_of_llama_cpp
from tightgrid.formats.gguf.tokenizer.vocabulary import Vocabulary, token_types

# The file's slots for special tokens, and transformers' names for them.
SPECIAL_NAMES = {"bos": "bos_token", "eos": "eos_token", "unknown": "unk_token", "padding": "pad_token"}
_SENTENCEPIECE_IDS = {"unknown": 0, "bos": 1, "eos": 2}  # llama.cpp takes these where the file has no key.
_FILLER = re.compile(r"\[PAD\d+\]_?|<dummy\d+>")  # Old converters gave these padding rows the type of an added token.


class Tokens:
    def __init__(self, header: Header) -> None:
        self._header, self._model = header, header.get("tokenizer.ggml.model", str)
        texts = [text or f"[EMPTY_{index}]" for index, text in enumerate(self._get("tokens", Strings))]
        if len(set(texts)) < len(texts):
            raise damaged(header.path, f"it has the token {reprlib.repr(Counter(texts).most_common(1)[0][0])} twice")
        stated = token_types(self._get("token_type", memoryview, [TokenType.NORMAL] * len(texts)))
        kinds = [
            TokenType.UNUSED if _FILLER.fullmatch(text) else kind for text, kind in zip(texts, stated, strict=True)
        ]
        self.vocabulary = Vocabulary(texts, kinds, [], is_byte_level=self._model == "gpt2")

    def _get(self, key: str, kind: type, *default: Any) -> Any:
        return self._header.get(f"tokenizer.ggml.{key}", kind, *default)

    def _unknown(self, what: str, name: str, advice: str = "") -> TightgridError:
        return TightgridError(
            f"Cannot cut text as {self._header.path} does: its {what} is {reprlib.repr(name)}. {advice}`eval` can "
            "still score it with the model that it was made from as --reference."
        )

    @cached_property
    def _special_ids(self) -> dict[str, int]:
        implied = _SENTENCEPIECE_IDS if self._model == "llama" else {}
        slots = ("unknown", "bos", "eos", "eot", "eom", "padding", *names.INFILL_ENDS)
        found = {slot: self._get(f"{slot}_token_id", int, implied.get(slot, -1)) for slot in slots}
        return {slot: index for slot, index in found.items() if 0 <= index < len(self.vocabulary.tokens)}

    @cached_property
    def _program(self) -> LlamaTokenize | None:
        try:
            return LlamaTokenize(self._header.path)
        except TightgridError:
            return None

    @property
    def _splitter(self) -> str:
        return self._get("pre", str, "") or "default"

    @property
    def _adds_space(self) -> bool:
        return self._model == "llama" and self._get("add_space_prefix", bool, True)

    @property
    def ends(self) -> list[int]:
        """The tokens that end generation."""
        if self._program and self._program.ends:  # Some builds do not print them.
            return self._program.ends
        return sorted(stops_of_llama_cpp(self.vocabulary, self._special_ids))

    def _check_kind(self) -> None:
        if self._model not in ("gpt2", "llama", "gemma4"):
            raise self._unknown("tokenizer", self._model)
        if self._model == "gpt2" and self._splitter not in READABLE_SPLITTERS:
            # The program may know it. We must still decode the tokens, and can if they spell bytes as GPT-2's do.
            spells_bytes = self._program and self._program.tokens(" ") == [self.vocabulary.ids.get("Ġ")]
            if not spells_bytes:
                raise self._unknown("pre-tokenizer", self._splitter, "A recent llama.cpp on the PATH may know it. ")

    def _prediction(self) -> Prediction:
        ids = self.vocabulary.ids
        if self._model == "llama":
            vocabulary = replace(self.vocabulary, scores=self._get("scores", memoryview, None))
            is_phi3 = re.search("(?i)phi-?3", self._header.get("general.name", str, "")) is not None
            return SentencePiece(vocabulary, self._adds_space, strips=is_phi3)
        pairs = (merge.partition(" ")[::2] for merge in self._get("merges", Strings))
        vocabulary = replace(self.vocabulary, merges=[(left, right) for left, right in pairs if left + right in ids])
        return Gemma4(vocabulary) if self._model == "gemma4" else ByteLevel(vocabulary, self._splitter)

    def _imitation(self) -> Callable[[str], list[int]]:
        """Cuts a text without llama.cpp. A character on which llama.cpp would fail becomes the unknown token."""
        prediction, unknown = self._prediction(), self._special_ids.get("unknown", 0)
        return lambda text: [unknown if index == FAILURE else index for index in prediction.encode(text)]

    def _decoder(self) -> Tokenizer:
        """A tokenizer that is only good for turning tokens into text. The rows that pad the table give none."""
        vocabulary = self.vocabulary
        used = (index for index, kind in enumerate(vocabulary.kinds) if kind != TokenType.UNUSED)
        last = max([0, *used, *self._special_ids.values()])
        ids = {text: index for text, index in vocabulary.ids.items() if index <= last}
        tokenizer = Tokenizer(models.BPE(ids, []))
        if vocabulary.is_byte_level:
            tokenizer.decoder = decoders.ByteLevel()
        else:
            steps = [decoders.Replace("▁", " "), decoders.ByteFallback(), decoders.Fuse()]
            tokenizer.decoder = decoders.Sequence([*steps, decoders.Strip(" ", int(self._adds_space), 0)])
        added = [text for text in vocabulary.added if text in ids]
        shown = {text for text in added if vocabulary.kinds[ids[text]] == TokenType.USER_DEFINED} - names.CONTROL
        tokenizer.add_tokens([AddedToken(text, special=text not in shown, normalized=False) for text in added])
        return tokenizer

    def _adds_bos(self) -> bool:
        by_default = self._model != "gpt2" or self._splitter in OPEN_WITH_BOS
        by_keys = self._model == "gemma4" or self._get("add_bos_token", bool, by_default)  # Gemma 4 ignores the key.
        return self._program.first_token == self._special_ids.get("bos") if self._program else by_keys

    def framing(self) -> tuple[list[int], list[int]]:
        """The special tokens that llama.cpp puts before and after a text."""
        special = self._special_ids
        before = [special["bos"]] if self._adds_bos() and "bos" in special else []
        after = [special["eos"]] if self._get("add_eos_token", bool, False) and "eos" in special else []
        return before, after

    def tokenizer(self) -> FileTokenizer:
        self._check_kind()
        special, (before, after) = self._special_ids, self.framing()
        wrapper = ProgramTokenizer if self._program else FileTokenizer
        tokenizer = wrapper(tokenizer_object=self._decoder(), clean_up_tokenization_spaces=False)
        tokenizer.cut_with(self._program.tokens if self._program else self._imitation(), before, after)
        template = self._header.get("tokenizer.chat_template", str, "")
        tokenizer.chat_template = template if "{" in template else None  # Otherwise it names one of llama.cpp's own.
        # The constructor would turn these into added tokens, even those that are ordinary ones.
        for slot, name in SPECIAL_NAMES.items():
            if slot in special:
                setattr(tokenizer, name, self.vocabulary.tokens[special[slot]])
        return tokenizer
