"""llama.cpp's ways of cutting text into words, by the name that `tokenizer.ggml.pre` gives them."""

from dataclasses import dataclass
from functools import cached_property

from tokenizers import Regex, pre_tokenizers


@dataclass
class Splitter:
    patterns: tuple[str, ...]  # each cuts the pieces that the one before has left
    whole_words: bool = False  # a word that is a token is taken as it is, whatever the merges would make of it
    is_approximate: bool = False  # beyond ASCII, llama.cpp only comes near the splitter that it is named after

    @cached_property
    def steps(self) -> pre_tokenizers.PreTokenizer:
        cuts = [pre_tokenizers.Split(Regex(pattern), "isolated") for pattern in self.patterns]
        return pre_tokenizers.Sequence([*cuts, pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)])

    def words(self, text: str) -> list[str]:
        """Spelled with a character for each byte."""
        return [word for word, _ in self.steps.pre_tokenize_str(text)]


def _either(*patterns: str) -> str:
    return "|".join(patterns)


_DIGIT, _THREE_DIGITS = r"\p{N}", r"\p{N}{1,3}"
_CLITIC = "'(?:[sStTmMdD]|[rRvV][eE]|[lL][lL])"
_LEAD = r"[^\r\n\p{L}\p{N}]?"
_SIGNS = r" ?[^\s\p{L}\p{N}]+"
_SPACES = r"\s*[\r\n]+|\s+(?!\S)|\s+"
_GPT2 = _either("'(?:[stmd]|[rv]e|ll)", r" ?\p{L}+", r" ?\p{N}+", _SIGNS, r"\s+(?!\S)", r"\s+")
# llama.cpp knows the case of ASCII letters only. Older builds, such as 9222, also cut a word at a combining mark.
_UPPER, _LOWER = r"[\p{L}\p{M}&&[^a-z]]", r"[\p{L}\p{M}&&[^A-Z]]"
_CLAUSE = " ?[^(\\s|.,!?…。，、।۔،)]+"
_ASIAN = "[\u4e00-\u9fa5\u0800-\u4e00\uac00-\ud7ff&&\\S]+"


def _words(digits: str, letters: str = r"\p{L}+", signs: str = _SIGNS + r"[\r\n]*") -> str:
    return _either(_CLITIC, _LEAD + letters, digits, signs, _SPACES)


def _cased_words(digits: str, ending: str = "") -> str:
    words = (f"{_LEAD}{_UPPER}*{_LOWER}+{ending}", f"{_LEAD}{_UPPER}+{_LOWER}*{ending}")
    return _either(*words, digits, _SIGNS + r"[\r\n/]*", _SPACES)


_DEEPSEEK = _either(
    r"[!-/:-@\[-`{-~][A-Za-z]+", r"[^\r\n\p{L}\p{P}\p{S}]?[\p{L}\p{M}]+", r" ?[\p{P}\p{S}]+[\r\n]*", _SPACES
)
# Its letters are those that have a case.
_DEEPSEEK_LLM = (r"\s?[\p{Lu}\p{Ll}\p{Lt}]+", "\\s?[!-/:-~！-／：-～‘-‟\u3001-。]+", r"\s+\z", _ASIAN, r"\p{N}+")

# Of those that do equally well the first is taken, so the ones that every build knows come first.
SPLITTERS = {
    "gpt-2": Splitter((_GPT2,)),
    "smollm": Splitter((_DIGIT, _GPT2)),  # also StarCoder's, Command R's and others'
    "llama-bpe": Splitter((_words(_THREE_DIGITS),), whole_words=True),
    "qwen2": Splitter((_words(_DIGIT),)),
    "dbrx": Splitter((_words(_THREE_DIGITS),)),
    "tekken": Splitter((_cased_words(_DIGIT),), whole_words=True, is_approximate=True),
    "gpt-4o": Splitter((_cased_words(_THREE_DIGITS, f"(?:{_CLITIC})?"),), is_approximate=True),
    "qwen35": Splitter((_words(_DIGIT, r"[\p{L}\p{M}]+", r" ?[^\s\p{L}\p{M}\p{N}]+[\r\n]*"),)),
    "seed-coder": Splitter((_words(_DIGIT, signs=_SIGNS),)),
    "falcon": Splitter((r"[\p{P}$+<=>^~|`]+", _GPT2, "[0-9]{3}")),
    "deepseek-llm": Splitter((r"[\r\n]", *_DEEPSEEK_LLM), is_approximate=True),
    "deepseek-coder": Splitter((r"[\r\n]", r"\s?\p{L}+", r"\s?\p{P}+", _ASIAN, _DIGIT)),
    "deepseek-v3": Splitter((_THREE_DIGITS, "[\u4e00-\u9fa5\u3040-\u30ff]+", _DEEPSEEK)),
    "bloom": Splitter((_CLAUSE,)),
    "viking": Splitter((_CLAUSE, _DIGIT)),
}
