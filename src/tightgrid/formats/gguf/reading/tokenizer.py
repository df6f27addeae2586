"""A file's tokens and chat template, as a tokenizer of transformers that cuts text as llama.cpp does.

Its own program is asked if it is installed and opens the file. Otherwise its rules are imitated.
"""

import re
import reprlib
from collections import Counter
from functools import cached_property
from typing import Any

import transformers
from tokenizers import AddedToken, Regex, Tokenizer, decoders, models, normalizers, pre_tokenizers, processors

from tightgrid.errors import TightgridError
from tightgrid.formats.gguf.reading.header import Header, Strings, damaged
from tightgrid.formats.gguf.reading.llama_tokenize import AskingTokenizer, LlamaTokenize
from tightgrid.formats.gguf.tokenizer import names
from tightgrid.formats.gguf.tokenizer.prediction import UNSTRIPPED
from tightgrid.formats.gguf.tokenizer.splitters import SPLITTERS, Splitter
from tightgrid.formats.gguf.tokenizer.stops import stops_of_llama_cpp
from tightgrid.formats.gguf.tokenizer.vocabulary import Kind, Vocabulary

# llama.cpp's other names for the splitters that we write.
_ALIASES = {
    "gpt-2": "phi-2 mpt olmo jais gigachat a.x-4.0 mellum modern-bert exaone4 trillion granite-docling",
    "smollm": "starcoder refact command-r codeshell exaone minerva-7b mellum2",
    "llama-bpe": "llama3 llama-v3 falcon3 falcon-h1 midm-2.0 lfm2 jina-v5-nano",
    "tekken": "pixtral nemotron-3.5-embed",
    "qwen2": "deepseek-r1-qwen kormo f2llmv2 megrez stablelm2 hunyuan solar-open grok-2 domyn-edge",
    "dbrx": "smaug-bpe chatglm-bpe",
    "gpt-4o": "llama4 kanana2 minimax-m2 talkie",
    "deepseek-v3": "hunyuan-dense joyai-llm hy_v4",
    "bloom": "poro-chat gpt3-finnish",
}
_SPLITTERS = {
    **SPLITTERS,
    **{alias: SPLITTERS[name] for name, aliases in _ALIASES.items() for alias in aliases.split()},
    **dict.fromkeys(("glm4", "glm5"), Splitter(SPLITTERS["dbrx"].patterns, whole_words=True)),
    "inkling2": Splitter(SPLITTERS["gpt-4o"].patterns, whole_words=True),
    "default": Splitter((r"[\p{P}$+<=>^~|]+", *SPLITTERS["gpt-2"].patterns, r"\p{N}+", "[0-9]{3}")),
}
# Those with which a text opens with BOS, unless the file says otherwise.
_OPENING = {word for name in ("llama-bpe", "tekken") for word in (name, *_ALIASES[name].split())}
_SENTENCEPIECE_IDS = {"unknown": 0, "bos": 1, "eos": 2}
_LONGEST_MERGED = 512  # characters; finding a token's merges takes the square of its length
_FILLER = re.compile(r"\[PAD\d+\]_?|<dummy\d+>")  # old converters gave these the type of an added token


class Tokens:
    def __init__(self, header: Header) -> None:
        self._header, self._model = header, header.get("tokenizer.ggml.model", str)
        texts = [text or f"[EMPTY_{index}]" for index, text in enumerate(self._get("tokens", Strings))]
        if len(set(texts)) < len(texts):
            raise damaged(header.path, f"it has the token {reprlib.repr(Counter(texts).most_common(1)[0][0])} twice")
        known, numbers = {int(kind): kind for kind in Kind}, self._get("token_type", memoryview, [1] * len(texts))
        kinds = [
            Kind.UNUSED if _FILLER.fullmatch(text) else known.get(number, Kind.NORMAL)
            for text, number in zip(texts, numbers, strict=True)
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
    def _ids(self) -> dict[str, int]:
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
    def ends(self) -> list[int]:
        if self._program and self._program.ends:  # some builds do not print them
            return self._program.ends
        return sorted(stops_of_llama_cpp(self.vocabulary, self._ids))

    def _merges(self, ids: dict[str, int]) -> list[tuple[str, str]]:
        pairs = dict.fromkeys(merge.partition(" ")[::2] for merge in self._get("merges", Strings))
        return [(left, right) for left, right in pairs if left in ids and right in ids and left + right in ids]

    def _byte_level(self, ids: dict[str, int]) -> tuple[Tokenizer, bool]:
        """And whether it opens a text with BOS unless the file says otherwise."""
        splitter = _SPLITTERS.get(name := self._get("pre", str, "") or "default")
        # The program knows further ones. With it only our decoding is used, which needs a token for each byte.
        if splitter is None and not (self._program and self._program.tokens(" ") == [ids.get("Ġ")]):
            raise self._unknown("pre-tokenizer", name, "A recent llama.cpp on the PATH may know it. ")
        splitter = splitter or _SPLITTERS["default"]
        made = Tokenizer(models.BPE(ids, self._merges(ids), ignore_merges=splitter.whole_words))
        made.pre_tokenizer, made.decoder = splitter.steps, decoders.ByteLevel()
        return made, name in _OPENING

    def _sentencepiece(self, ids: dict[str, int]) -> tuple[Tokenizer, bool]:
        """Any two pieces that make a token are joined, the best score first."""
        scores = self._get("scores", memoryview, [0] * len(ids))
        ranked = sorted((text for text in ids if len(text) <= _LONGEST_MERGED), key=lambda text: -scores[ids[text]])
        cuts = ((text[:at], text[at:]) for text in ranked for at in range(1, len(text)))
        merges = [(left, right) for left, right in cuts if left in ids and right in ids]
        return self._spelled(ids, merges, int(self._get("add_space_prefix", bool, True))), True

    def _gemma4(self, ids: dict[str, int]) -> tuple[Tokenizer, bool]:
        made = self._spelled(ids, self._merges(ids), 0)
        made.pre_tokenizer = pre_tokenizers.Split(Regex(r"\n+"), "isolated")
        return made, True

    def _spelled(self, ids: dict[str, int], merges: list[tuple[str, str]], spaces: int) -> Tokenizer:
        """As SentencePiece spells spaces and unknown letters. It puts so many `spaces` in front of a text."""
        unknown = self.vocabulary.tokens[self._ids.get("unknown", 0)]
        made = Tokenizer(models.BPE(ids, merges, unk_token=unknown, fuse_unk=True, byte_fallback=True))
        made.normalizer = normalizers.Sequence([*[normalizers.Prepend("▁")] * spaces, normalizers.Replace(" ", "▁")])
        joining = [decoders.Replace("▁", " "), decoders.ByteFallback(), decoders.Fuse()]
        made.decoder = decoders.Sequence([*joining, decoders.Strip(" ", spaces, 0)])
        return made

    def _frame(self, opens: bool) -> dict[str, int]:
        """Those of BOS and EOS that are added to a text."""
        opens = self._model == "gemma4" or self._get("add_bos_token", bool, opens)  # for Gemma 4 llama.cpp insists
        if self._program:
            opens = self._program.framed[:1] == [self._ids.get("bos")]
        added = {"bos": opens, "eos": self._get("add_eos_token", bool, False)}
        return {slot: self._ids[slot] for slot in added if added[slot] and slot in self._ids}

    def tokenizer(self) -> Any:
        builders = {"gpt2": self._byte_level, "llama": self._sentencepiece, "gemma4": self._gemma4}
        if (build := builders.get(self._model)) is None:
            raise self._unknown("tokenizer", self._model)
        tokens, kinds, ids = self.vocabulary.tokens, self.vocabulary.kinds, self.vocabulary.ids
        used = (index for index, kind in enumerate(kinds) if kind != Kind.UNUSED)
        last = max([0, *used, *self._ids.values()])  # the rows that only pad the table are written as nothing
        made, opens = build({text: index for text, index in ids.items() if index <= last})
        for_text = {text for text in self.vocabulary.whole if kinds[ids[text]] == Kind.USER_DEFINED} - names.CONTROL
        whole = [text for text in self.vocabulary.whole if ids[text] <= last]
        is_phi3 = re.search("(?i)phi-?3", self._header.get("general.name", str, ""))
        stripping = {*whole} - {*UNSTRIPPED} if is_phi3 else set()
        made.add_tokens(
            [
                AddedToken(text, special=text not in for_text, rstrip=text in stripping, normalized=False)
                for text in whole
            ]
        )
        frame = self._frame(opens)
        pieces = [piece for piece in ("bos", "$A", "eos") if piece in (*frame, "$A")]
        made.post_processor = processors.TemplateProcessing(single=pieces, special_tokens=list(frame.items()))
        template = self._header.get("tokenizer.chat_template", str, "")
        kind: Any = AskingTokenizer if self._program else transformers.PreTrainedTokenizerFast
        wrapped = kind(tokenizer_object=made, clean_up_tokenization_spaces=False)
        if self._program:
            wrapped.ask(self._program, *([frame[slot]] if slot in frame else [] for slot in ("bos", "eos")))
        wrapped.chat_template = template if "{" in template else None  # or it names one that llama.cpp has built in
        # Given to the constructor, an ordinary token would become one that is cut out of the text first.
        for slot, name in (("bos", "bos"), ("eos", "eos"), ("unknown", "unk"), ("padding", "pad")):
            if slot in self._ids:
                setattr(wrapped, f"{name}_token", tokens[self._ids[slot]])
        return wrapped
