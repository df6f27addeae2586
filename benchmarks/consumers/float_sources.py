"""Quantize each family's tiny model from the bf16 file of llama.cpp's converter, and from its safetensors.

    python -m benchmarks.consumers.float_sources LLAMA_CPP_CHECKOUT [FAMILY]...

It prints whether the two results hold the same tensors, and the KL of the first one as the llama.cpp on the PATH runs
it. The converter knows a tokenizer by a hash, and so no tiny one: it is given our keys for the vocabulary.
"""

import importlib
import logging
import sys
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.consumers.converter import CHANGES, convert, named_families

LLAMA3 = {"rope_type": "llama3", "rope_theta": 5e5, "factor": 8.0, "low_freq_factor": 1.0, "high_freq_factor": 4.0}
# The converter trims Gemma's table to the tokenizer. llama.cpp knows by its depth that a DeepSeek has no q_lora_rank.
MORE_CHANGES = dict.fromkeys(("gemma3", "gemma4-moe"), {"vocab_size": 301}) | {"deepseek-v2": {"num_hidden_layers": 27}}
# The families that `releases` lacks.
OTHERS: dict[str, dict[str, Any]] = {
    "llama": {"rope_parameters": LLAMA3 | {"original_max_position_embeddings": 64}},
    "qwen2": {"tie_word_embeddings": True},
    "qwen3": {},
    "gpt2": {"n_inner": 256},
}


def compare(family: str, scratch: Path) -> bool:
    import torch

    from tightgrid.formats.gguf.families import family_of
    from tightgrid.formats.gguf.reading.rows import all_values
    from tightgrid.formats.gguf.reading.shards import read_shards
    from tightgrid.formats.gguf.tokenizer import convert_tokenizer
    from tightgrid.model.source import Source

    drafts, releases, tiny = map(importlib.import_module, ("drafts", "releases", "tiny"))
    folder, path = scratch / "source", scratch / "float.gguf"
    if family in OTHERS:
        tiny.save(folder, family, **OTHERS[family])
    elif family in drafts.FAMILIES:
        drafts.save(folder, family)
    else:
        releases.save(
            folder, family, whole=False, spare=False, **CHANGES.get(family, {}) | MORE_CHANGES.get(family, {})
        )
    tiny.edit_tensors(folder, lambda tensors: tensors.update({name: each.bfloat16() for name, each in tensors.items()}))
    source = Source(folder)
    convert(family, folder, path, convert_tokenizer(source).keys, family in drafts.FAMILIES, "MOSTLY_BF16")

    options = {"bits": 8, "group_size": 32, "ignore": list(family_of(source.config).float_layers)}
    done = tiny.quantize(path, scratch / "a.gguf", **options)
    tiny.quantize(folder, scratch / "b.gguf", **options)
    ours, theirs = (read_shards(scratch / name).tensors for name in ("a.gguf", "b.gguf"))
    differing = ours.keys() ^ theirs.keys()
    for name in ours.keys() & theirs.keys() - {"rope_freqs.weight"}:  # which the converter rounds in its own way
        if ours[name].type != theirs[name].type or not torch.equal(all_values(ours[name]), all_values(theirs[name])):
            differing.add(name)
    verdict = f"{len(differing)} DIFFER, as {min(differing)}" if differing else "all the same"
    print(f"{family}: of {len(ours)} tensors {verdict}; KL {done.check['kl']:.5f} by {done.checked_by}", flush=True)
    return not differing


def main() -> None:
    families = named_families(__doc__)
    from tightgrid import TightgridError

    logging.getLogger("tightgrid").setLevel(logging.ERROR)
    agreeing = []
    for family in families or [*OTHERS, *importlib.import_module("releases").LANGUAGE]:
        with tempfile.TemporaryDirectory() as scratch:
            try:
                agreeing.append(compare(family, Path(scratch)))
            except TightgridError as error:
                agreeing.append(False)
                print(f"{family}: {error}", flush=True)
    sys.exit(not all(agreeing))


if __name__ == "__main__":
    main()
