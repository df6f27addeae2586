"""A tokenizer that cuts text as its tokenizer.json says."""

import json
from pathlib import Path
from typing import Any

import tokenizers

from tightgrid.model.source.folder import read_json

_STEPS = ("normalizer", "pre_tokenizer", "decoder")


def restore_saved_steps(tokenizer: Any, folder: Path) -> Any:
    """Give `tokenizer` the normalizer, pre-tokenizer and decoder of the folder's tokenizer.json, and return it.

    transformers 5 gives a class such as GPT2Tokenizer the class's own steps in place of the file's. SmolLM2 so loses
    the step that splits digits, with which it was trained. `add_prefix_space` in the settings has always overruled the
    file, and still does.
    """
    backend, path = getattr(tokenizer, "backend_tokenizer", None), folder / "tokenizer.json"
    is_rebuilt = type(tokenizer).__module__.startswith("transformers.models.")
    if backend is None or not is_rebuilt or not path.is_file():
        return tokenizer
    config = folder / "tokenizer_config.json"
    settings = read_json(config) if config.is_file() else {}
    if settings.get("add_prefix_space") or settings.get("fix_mistral_regex"):
        return tokenizer
    saved = json.loads(path.read_bytes())
    bare = {step: saved.get(step) for step in _STEPS} | {"model": {"type": "BPE", "vocab": {}, "merges": []}}
    steps = tokenizers.Tokenizer.from_str(json.dumps(bare))
    # Early Llama 2 files normalize "</s>" to "▁</s>", so that it is not found after a word. The class mends that.
    special = [
        token.content for token in backend.get_added_tokens_decoder().values() if token.special and token.normalized
    ]
    if steps.normalizer and any(steps.normalizer.normalize_str(text) != text for text in special):
        return tokenizer
    for step in _STEPS:
        setattr(backend, step, getattr(steps, step))
    if isinstance(backend.model, tokenizers.models.BPE):
        backend.model.ignore_merges = bool(saved["model"].get("ignore_merges"))
    return tokenizer
