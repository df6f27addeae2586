"""Compare each family's keys and tensors with those that llama.cpp's converter writes for the same tiny model.

    python -m benchmarks.consumers.converter LLAMA_CPP_CHECKOUT [FAMILY]...

Both files are in fp32. The converter knows a tokenizer by a hash, and so no tiny one: its file gets no vocabulary.
That file is also run as `eval` runs anyone's.
"""

import argparse
import importlib
import json
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.common.records import HERE

# Published configurations spell these out, and the converter needs that. transformers saves them otherwise.
AS_PUBLISHED: dict[str, dict[str, Any]] = {
    **dict.fromkeys(("qwen3.5", "qwen3.5-moe"), {"full_attention_interval": 2, "partial_rotary_factor": 0.5}),
    "qwen3-next": {"full_attention_interval": 2},
    "gemma4-small": {"global_head_dim": 32, "moe_intermediate_size": 0},
    "gemma4-moe": {"global_head_dim": 32, "num_global_key_value_heads": 1},
    "glm4-moe": {"num_nextn_predict_layers": 0},
    "glm4-flash": {"num_nextn_predict_layers": 0, "scoring_func": "sigmoid"},
    "deepseek-v3": {"scoring_func": "sigmoid"},
    "gpt2": {"n_ctx": 128},
}
# It drops any but the usual pattern of sliding blocks, and trims one of Gemma 4's two tables to the tokenizer.
CHANGES: dict[str, dict[str, Any]] = {
    "gemma3": {"num_hidden_layers": 6, "layer_types": None},
    "olmo3": {"num_hidden_layers": 4, "layer_types": None},
    "gemma4-small": {"vocab_size": 301, "vocab_size_per_layer_input": 301},
}


def convert(
    family: str,
    folder: Path,
    path: Path,
    keys: dict[str, Any] | None = None,
    drafts: bool = False,
    dtype: str = "ALL_F32",
) -> None:
    """The `keys` stand in for the vocabulary's. With `drafts`, the source has a draft head."""
    import gguf

    from tightgrid.formats.gguf.container import add_keys

    conversion, config = importlib.import_module("conversion"), json.loads((folder / "config.json").read_text())
    language = config.get("text_config", config)
    language |= AS_PUBLISHED.get(family, {}) | ({"num_nextn_predict_layers": 1} if drafts else {})
    if family.startswith("qwen3.5"):  # Its default is for a wider head than the tiny model's.
        language["rope_parameters"]["mrope_section"] = [2, 1, 1]
    if family in ("phi", "qwen3-next"):
        rope = language["rope_parameters"]
        language |= {"rope_scaling": rope, "partial_rotary_factor": rope["partial_rotary_factor"]}
    kind = conversion.get_model_class(config["architectures"][0])
    kind.no_mtp = not drafts
    made = kind(folder, gguf.LlamaFileType[dtype], path, hparams=config, eager=True)
    for each in (made, getattr(made, "impl", made)):
        each.set_vocab = partial(add_keys, each.gguf_writer, keys or {})
    made.write()


def ours(folder: Path) -> tuple[str, dict[str, Any], dict[str, Any]]:
    """The architecture, its keys, and the tensors."""
    import torch

    from tightgrid.formats.gguf.conversion import ByFamily
    from tightgrid.formats.gguf.entries import entries_of
    from tightgrid.formats.gguf.keys import architecture_keys
    from tightgrid.formats.native import Contents
    from tightgrid.formats.outline import Outline
    from tightgrid.model.source import Source

    source = Source(folder)
    conversion, model = ByFamily(source), source.load()
    floats = {name: tensor for name, tensor in model.state_dict().items() if name not in model.all_tied_weights_keys}
    entries = entries_of(conversion, Outline(source, Contents({}, {}, [], {}), floats))
    tensors = {e.name: torch.cat([p.flatten() for p in e.pieces()]).view(torch.float32).view(e.shape) for e in entries}
    arrays = {name: each.numpy() for name, each in tensors.items()}
    return conversion.family.architecture, architecture_keys(source.config), arrays


def differences(folder: Path, path: Path) -> Iterator[str]:
    import gguf
    import numpy as np

    (architecture, keys, tensors), file = ours(folder), gguf.GGUFReader(path)
    prefix = f"{file.fields['general.architecture'].contents()}."
    if prefix != f"{architecture}.":
        yield f"architecture: {architecture} here, {prefix[:-1]} there"
    theirs = {name.removeprefix(prefix): f.contents() for name, f in file.fields.items() if name.startswith(prefix)}
    for key in sorted(keys.keys() | theirs.keys()):
        here, there = keys.get(key), theirs.get(key)
        if here != there and not (isinstance(here, float) and there is not None and np.isclose(here, there, atol=0)):
            yield f"{key}: {here} here, {there} there"
    stored = {tensor.name: tensor.data for tensor in file.tensors}
    for name in sorted(tensors.keys() ^ stored.keys()):
        yield f"{name}: only {'here' if name in tensors else 'there'}"
    for name in sorted(tensors.keys() & stored.keys()):
        here, there = tensors[name], stored[name]
        if here.shape != there.shape:
            yield f"{name}: {here.shape} here, {there.shape} there"
        if here.shape[1:] != there.shape[1:] or not np.array_equal(here[: len(there)], there):
            yield f"{name}: OTHER VALUES"
    yield f"({len(keys.keys() & theirs.keys())} keys and {len(tensors.keys() & stored.keys())} tensors in both)"


def named_families(description: str) -> list[str]:
    """Read the command line, and make the checkout's packages and the tests' helpers importable."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("checkout", type=Path, help="of llama.cpp, with its `conversion` package")
    parser.add_argument("families", nargs="*")
    options = parser.parse_args()
    sys.path[:0] = map(str, (options.checkout, options.checkout / "gguf-py", HERE.parent / "tests/support"))
    return options.families


def main() -> None:
    families = named_families(__doc__)
    import torch

    from tightgrid.formats.gguf.reading.source import GgufSource

    releases, tiny = map(importlib.import_module, ("releases", "tiny"))
    for family in families or releases.LANGUAGE:
        with tempfile.TemporaryDirectory() as scratch, torch.no_grad():
            folder, path = Path(scratch, "source"), Path(scratch, "theirs.gguf")
            model = releases.save(folder, family, spare=False, **CHANGES.get(family, {}))
            convert(family, folder, path)
            ids = torch.arange(80)[None] * 37 % 300
            found = GgufSource(path).runnable(torch.device("cpu"), 0)(ids).logits
            error = tiny.distance(found, model(input_ids=ids).logits[..., : found.shape[-1]])
            print(f"{family}: read back, its logits are {error:.0e} off", *differences(folder, path), sep="\n    ")


if __name__ == "__main__":
    main()
