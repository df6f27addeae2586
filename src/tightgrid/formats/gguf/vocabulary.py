"""A tokenizer as llama.cpp's metadata. One that it would split differently is refused."""

import json
import re
from typing import Any

from tightgrid.errors import TightgridError
from tightgrid.formats.limits import refuse
from tightgrid.model.source import Source

_NORMAL, _UNKNOWN, _CONTROL, _USER_DEFINED, _UNUSED, _BYTE = range(1, 7)
_WORDS = r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|"
_REST = r"| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+"
# llama.cpp knows its ways of splitting text by name.
_SPLITTERS = {
    ("bytes, split",): "gpt-2",
    ("digits", "bytes, split"): "smollm",
    (_WORDS + r"\p{N}{1,3}" + _REST, "bytes"): "llama-bpe",
    (_WORDS + r"\p{N}" + _REST, "bytes"): "qwen2",
}


def _refuse(why: str) -> TightgridError:
    return refuse("gguf", f"this model's tokenizer: {why}", "Use --format gptq or compressed-tensors")


def _splitter(described: dict[str, Any]) -> str:
    def step(part: dict[str, Any]) -> str:
        if part.get("type") == "ByteLevel" and not part["add_prefix_space"]:
            return "bytes, split" if part["use_regex"] else "bytes"
        return "digits" if part.get("individual_digits") else part.get("pattern", {}).get("Regex", "other")

    first = described["pre_tokenizer"] or {}
    steps = tuple(map(step, first.get("pretokenizers", [first])))
    if steps not in _SPLITTERS:
        raise _refuse("it splits text unlike those of GPT-2, SmolLM, Llama 3 and Qwen")
    return _SPLITTERS[steps]


def _end_tokens(source: Source) -> dict[str, int]:
    """llama.cpp stops at each of these. A chat model's generation settings often name more than its tokenizer does."""
    path = source.folder / "generation_config.json"
    listed = json.loads(path.read_text("utf-8")).get("eos_token_id") if path.exists() else None
    ends = [source.tokenizer.eos_token_id, *(listed if isinstance(listed, list) else [listed])]
    return dict(zip(("eos", "eot", "eom"), dict.fromkeys(end for end in ends if end is not None), strict=False))


def tokenizer_keys(source: Source) -> dict[str, Any]:
    tokenizer, count = source.tokenizer, source.cutter.vocabulary
    if getattr(tokenizer, "backend_tokenizer", None) is None:
        raise _refuse("it is missing, or has no tokenizer.json form")
    described = json.loads(tokenizer.backend_tokenizer.to_str())
    model = described["model"]
    if model["type"] != "BPE":
        raise _refuse(f"it is {model['type']}, not BPE")
    merges = [pair.split(" ") if isinstance(pair, str) else pair for pair in model["merges"]]
    tokens, kinds = [f"[PAD{index}]" for index in range(count)], [_UNUSED] * count
    known = [(index, text, _NORMAL) for text, index in model["vocab"].items()]
    known += [(t["id"], t["content"], _CONTROL if t["special"] else _USER_DEFINED) for t in described["added_tokens"]]
    for index, text, kind in known:
        if index < count:
            is_byte = model["byte_fallback"] and re.fullmatch(r"<0x[0-9A-F]{2}>", text)
            tokens[index], kinds[index] = text, _BYTE if is_byte else _UNKNOWN if text == model["unk_token"] else kind
    keys: dict[str, Any] = {"tokens": tokens, "token_type": kinds, "add_bos_token": bool(source.cutter.opening())}
    if model["byte_fallback"]:  # SentencePiece, which merges first the pair whose result scores highest
        ranks = {"".join(pair): rank for rank, pair in reversed(list(enumerate(merges)))}
        spaced = tokenizer.tokenize("a")[0].startswith("▁")
        keys |= {
            "model": "llama",
            "scores": [-float(ranks.get(t, len(merges))) for t in tokens],
            "add_space_prefix": spaced,
        }
    else:
        keys |= {"model": "gpt2", "pre": _splitter(described), "merges": [" ".join(pair) for pair in merges]}
    special = {"bos": tokenizer.bos_token_id, "unknown": tokenizer.unk_token_id, "padding": tokenizer.pad_token_id}
    special |= _end_tokens(source)
    keys |= {f"{name}_token_id": index for name, index in special.items() if index is not None and index < count}
    template = tokenizer.chat_template
    template = template.get("default") if isinstance(template, dict) else template
    return {f"tokenizer.ggml.{key}": value for key, value in keys.items()} | (
        {"tokenizer.chat_template": template} if template else {}
    )
