"""Have llama.cpp run our GGUFs with `--rotate hadamard`, which the tests' build ignores.

    PATH=NEWER_LLAMA_CPP/bin:$PATH python -m benchmarks.consumers.rotation

A tiny random model of each family that llama.cpp rotates is quantized twice. At 8 bits, `llama-results` must give the
source's logits. At 4 bits it must give those of our own reader, but for its rounding of activations.
"""

import importlib
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from benchmarks.common.records import HERE
from tightgrid.formats.gguf.reading.shards import read_shards
from tightgrid.formats.gguf.reading.source import GgufSource

sys.path.insert(0, str(HERE.parent / "tests/support"))
handmade, releases, tiny = map(importlib.import_module, ("handmade", "releases", "tiny"))

WORST = 0.05  # of the logits' relative error
EIGHT_BITS, FOUR_BITS = {"type": "Q8_0", "pure": True}, {"type": "IQ4_XS"}
DENSE = {
    "llama": ("llama", {"attention_bias": True}),
    "llama, tied": ("llama", {"tie_word_embeddings": True}),
    "llama, 512 wide": ("llama", {"hidden_size": 512, "intermediate_size": 1024, "initializer_range": 0.03}),
    "mistral": ("mistral", {}),
    "qwen3": ("qwen3", {}),
}
# Every token takes every expert, so that rounding cannot change a router's choice.
ALL_EXPERTS = {"num_experts_per_tok": 4}
RELEASES = {"qwen3.5": {}} | dict.fromkeys(("mixtral", "qwen3-moe", "qwen3.5-moe", "qwen3-next"), ALL_EXPERTS)


def sources(scratch: Path) -> Iterator[tuple[str, Any, Path, dict[str, Any]]]:
    """Each case's name, its float model, its folder, and further options for `quantize`."""
    for index, (name, (family, changes)) in enumerate(DENSE.items()):
        folder = tiny.save(scratch / str(index), family, **changes)
        yield name, tiny.plain(folder), folder, {}
    for name, changes in RELEASES.items():
        yield name, releases.save(scratch / name, name, **changes), scratch / name, {}
    model = tiny.plain(folder := tiny.save(scratch / "joined"))
    yield "llama, by a template", model, folder, {"template": handmade.write_joined(scratch / "float.gguf", model)}


def llama_cpp_logits(folder: Path, path: Path, **options: Any) -> tuple[torch.Tensor, torch.Tensor]:
    summary = tiny.quantize(folder, path, calibration=[tiny.prose(2000)], rotate="hadamard", **options)
    if summary.checked_by != "llama.cpp":
        sys.exit("The llama-results on the PATH, if there is one, does not rotate.")
    ids, logits = handmade.llama_cpp_logits(path, tiny.prose(30))
    return torch.tensor([ids]), logits


@torch.no_grad()
def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        for name, model, folder, options in sources(Path(scratch)):
            ids, logits = llama_cpp_logits(folder, Path(scratch, f"{name} 8.gguf"), **EIGHT_BITS | options)
            from_source = tiny.distance(logits, model(input_ids=ids).logits[0, :-1])
            ids, logits = llama_cpp_logits(folder, path := Path(scratch, f"{name} 4.gguf"), **FOUR_BITS | options)
            ours = GgufSource(path).runnable(torch.device("cpu"), 0)
            from_ours = tiny.distance(logits, ours(input_ids=ids, use_cache=False).logits[0, :-1])
            keys = read_shards(path).keys
            print(
                f"{name}: {len(keys['prism.hadamard.weight_names'])} tensors in blocks of "
                f"{keys['prism.hadamard.block_size']}. llama.cpp is {from_source:.4f} from the source at 8 bits, and "
                f"{from_ours:.4f} from our reader at 4."
            )
            if not max(from_source, from_ours) < WORST:
                sys.exit("llama.cpp computes something else from the file.")


if __name__ == "__main__":
    main()
