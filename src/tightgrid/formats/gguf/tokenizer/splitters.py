"""llama.cpp's ways of cutting text into words, by the name that `tokenizer.ggml.pre` gives them."""

from dataclasses import dataclass
from functools import cached_property

from tokenizers import Regex, pre_tokenizers


@dataclass
class Splitter:
    patterns: tuple[str, ...]  # Each pattern cuts the pieces that the one before it has left.
    whole_words: bool = False  # A word that is a token is taken as it is, whatever the merges would make of it.
    is_approximate: bool = False  # Beyond ASCII, llama.cpp only comes near the tokenizer of this name.

    @cached_property
    def pre_tokenizer(self) -> pre_tokenizers.PreTokenizer:
        cuts = [pre_tokenizers.Split(Regex(pattern), "isolated") for pattern in self.patterns]
        return pre_tokenizers.Sequence([*cuts, pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)])

    def words(self, text: str) -> list[str]:
        """The words of a text, spelled with one character for each byte."""
        return [word for word, _ in self.pre_tokenizer.pre_tokenize_str(text)]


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
# For this splitter, only characters that have a case are letters.
_DEEPSEEK_LLM = (r"\s?[\p{Lu}\p{Ll}\p{Lt}]+", "\\s?[!-/:-~！-／：-～‘-‟\u3001-。]+", r"\s+\z", _ASIAN, r"\p{N}+")

# The splitters that we write. The first of several equally good ones is taken, so those that every build knows lead.
SPLITTERS = {
    "gpt-2": Splitter((_GPT2,)),
    "smollm": Splitter((_DIGIT, _GPT2)),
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
# These are all that we can imitate in a file that another tool wrote.
READABLE_SPLITTERS = {
    **SPLITTERS,
    **{alias: SPLITTERS[name] for name, aliases in _ALIASES.items() for alias in aliases.split()},
    **dict.fromkeys(("glm4", "glm5"), Splitter(SPLITTERS["dbrx"].patterns, whole_words=True)),
    "inkling2": Splitter(SPLITTERS["gpt-4o"].patterns, whole_words=True),
    "default": Splitter((r"[\p{P}$+<=>^~|]+", *SPLITTERS["gpt-2"].patterns, r"\p{N}+", "[0-9]{3}")),
}
# With these splitters a text opens with BOS, unless the file says otherwise.
OPEN_WITH_BOS = {word for name in ("llama-bpe", "tekken") for word in (name, *_ALIASES[name].split())}
