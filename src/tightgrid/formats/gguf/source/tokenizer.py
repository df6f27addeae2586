"""A float GGUF's vocabulary as the files of a tokenizer, which cuts text as llama.cpp does and needs no llama.cpp."""

import reprlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tokenizers import AddedToken, Regex, Tokenizer, models, normalizers, pre_tokenizers, processors

from tightgrid.errors import TightgridError
from tightgrid.formats.files import write_json
from tightgrid.formats.gguf.reading.tokenizer import SPECIAL_NAMES, Tokens
from tightgrid.formats.gguf.source.file import FloatFile
from tightgrid.formats.gguf.tokenizer import names
from tightgrid.formats.gguf.tokenizer.prediction import ByteLevel, Prediction, SentencePiece
from tightgrid.formats.gguf.tokenizer.splitters import READABLE_SPLITTERS
from tightgrid.formats.gguf.tokenizer.stops import stops_of_llama_cpp

_TEMPLATE = "tokenizer.chat_template"
_KEPT_SPACES = ("<unk>", "<s>", "<|endoftext|>")  # Phi-3 drops the white space after every other added token.
# llama.cpp's keys for sampling, and transformers' names for them.
_SAMPLING = {"temp": "temperature", "penalty_repeat": "repetition_penalty"} | {
    name: name for name in ("top_k", "top_p", "min_p")
}


def _merges(prediction: Prediction, ids: dict[str, int]) -> Iterator[tuple[str, str]]:
    """SentencePiece has no list of merges: it joins any two pieces that make a token, the best token first."""
    vocabulary = prediction.vocabulary
    pairs: Any = vocabulary.merges
    if isinstance(prediction, SentencePiece):
        ranked = sorted(ids, key=vocabulary.token_ranks.__getitem__)
        pairs = ((token[:cut], token[cut:]) for token in ranked for cut in range(1, len(token)))
    return ((left, right) for left, right in pairs if left in ids and right in ids and left + right in ids)


class FileTokens(Tokens):
    """Only the file's keys are asked, so that a run does not depend on the llama.cpp that is installed."""

    _program = None

    def __init__(self, file: FloatFile) -> None:
        super().__init__(file.header)
        self._file = file
        self._check_kind()

    def _unknown(self, what: str, name: str, advice: str = "") -> TightgridError:
        return self._file.unsupported(f"its {what} is {reprlib.repr(name)}, which tightgrid cannot rebuild")

    @property
    def stops(self) -> list[int]:
        """The end tokens that the file names. Every build of llama.cpp stops at these."""
        named = (self._special_ids.get(slot) for slot in ("eos", "eot", "eom"))
        ends, suppressed = self.ends, self._get("suppress_tokens", memoryview, ())
        return [index for index in dict.fromkeys(named) if index in ends and index not in suppressed]

    @property
    def chat_templates(self) -> dict[str, str]:
        """By name. A key without braces names one of llama.cpp's own templates, and is left out."""
        keys = (key for key in self._header.keys if key == _TEMPLATE or key.startswith(f"{_TEMPLATE}."))
        found = {key[len(_TEMPLATE) + 1 :] or "default": self._header.get(key, str) for key in keys}
        return {name: text for name, text in found.items() if "{" in text}

    def _backend(self) -> Tokenizer:
        tokenizer, prediction = self._decoder(), self._prediction()
        ids = tokenizer.get_vocab(with_added_tokens=False)
        merges = list(_merges(prediction, ids))
        if isinstance(prediction, ByteLevel):
            splitter = READABLE_SPLITTERS[prediction.splitter]
            tokenizer.model = models.BPE(ids, merges, ignore_merges=splitter.whole_words)
            tokenizer.pre_tokenizer = splitter.pre_tokenizer
        else:
            unknown = self._special_tokens().get("unk_token")
            tokenizer.model = models.BPE(ids, merges, unk_token=unknown, byte_fallback=True)
            leading = [normalizers.Prepend("▁")] if self._adds_space else []
            tokenizer.normalizer = normalizers.Sequence([*leading, normalizers.Replace(" ", "▁")])
            if not isinstance(prediction, SentencePiece):
                tokenizer.pre_tokenizer = pre_tokenizers.Split(Regex(r"\n+"), "isolated")
        if isinstance(prediction, SentencePiece) and prediction.strips:
            added = [each for each in tokenizer.get_added_tokens_decoder().values() if each.content not in _KEPT_SPACES]
            tokenizer.add_tokens(
                [AddedToken(t.content, special=t.special, normalized=False, rstrip=True) for t in added]
            )
        tokenizer.post_processor = self._framing()
        return tokenizer

    def _framing(self) -> Any:
        """The template's pieces are called by their slots, since a token's own text may not parse as a piece."""
        before, after = self.framing()
        slots = {slot: ids for slot, ids in (("bos", before), ("eos", after)) if ids}
        texts = self.vocabulary.tokens
        special = [{"id": slot, "ids": ids, "tokens": [texts[ids[0]]]} for slot, ids in slots.items()]
        single = ["bos"] * len(before) + ["$A"] + ["eos"] * len(after)
        return processors.TemplateProcessing(single=single, pair=[*single, "$B:1"], special_tokens=special)

    def _special_tokens(self) -> dict[str, str]:
        ids, texts = self._special_ids, self.vocabulary.tokens
        return {name: texts[ids[slot]] for slot, name in SPECIAL_NAMES.items() if slot in ids}

    def token_settings(self) -> dict[str, Any]:
        """The special tokens as config.json has them. The tokens at which only an infill ends do not end a text."""
        ids, texts = self._special_ids, self.vocabulary.tokens
        ends = stops_of_llama_cpp(self.vocabulary, ids) - {ids.get(slot) for slot in names.INFILL_ENDS}
        infill = {text for each in names.INFILL_ENDS.values() for text in each}
        ends = {index for index in ends if texts[index] not in infill}
        eos = list(dict.fromkeys([*self.stops, *sorted(ends)]))
        return {"bos_token_id": ids.get("bos"), "eos_token_id": eos or None, "pad_token_id": ids.get("padding")}

    def _sampling(self) -> dict[str, Any]:
        keys = {name: self._header.keys.get(f"general.sampling.{key}") for key, name in _SAMPLING.items()}
        given = {name: round(value, 6) for name, value in keys.items() if isinstance(value, int | float)}
        return given | {"do_sample": True} if given and given.get("temperature", 1) > 0 else {}

    def save(self, folder: Path) -> None:
        """Writes the tokenizer, its chat templates and the settings for generation."""
        self._backend().save(str(folder / "tokenizer.json"), pretty=False)
        settings: dict[str, Any] = {"tokenizer_class": "PreTrainedTokenizerFast", "clean_up_tokenization_spaces": False}
        if templates := self.chat_templates:
            named = [{"name": name, "template": text} for name, text in templates.items()]
            settings["chat_template"] = templates["default"] if list(templates) == ["default"] else named
        write_json(folder / "tokenizer_config.json", settings | self._special_tokens())
        write_json(folder / "generation_config.json", self.token_settings() | self._sampling())
