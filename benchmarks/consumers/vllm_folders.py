"""Whether vLLM reads a folder of several types as we meant it, and uses the scales of --kv-cache.

python -m benchmarks.consumers.vllm_folders

On a tiny random model. vLLM's parser reads a folder of NVFP4, FP8 and floats. Its CPU build has no kernel for NVFP4, so
it generates from a folder of INT4 and floats with an FP8 cache. That needs AVX-512.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import torch
from safetensors.torch import load_file

from benchmarks.common.environments import ask
from benchmarks.common.records import WORK
from tests.support import tiny
from tightgrid.formats.folders.unpacking import unpacked
from tightgrid.model.source import Source

# Each of vLLM's layers, and one of ours that it holds.
PARTS = {"self_attn.qkv_proj": "self_attn.v_proj", "mlp.gate_up_proj": "mlp.up_proj"}
PARTS |= {name: name for name in ("self_attn.o_proj", "mlp.down_proj")}
LAYERS = {f"model.layers.{i}.{theirs}": f"model.layers.{i}.{ours}" for i in range(2) for theirs, ours in PARTS.items()}
PROMPT, NEW_TOKENS = list(range(5, 37)), 16
LARGEST_GAP = 0.1  # nats, for what bf16 and an FP8 cache move a log-probability


def make_source(folder: Path) -> Path:
    """Its values are far beyond FP8's range, so that a cache without the scales would clip them.

    Its second block hardly matters, so that the two get different types.
    """

    def change(tensors: dict[str, torch.Tensor]) -> None:
        for index in range(2):
            tensors[f"model.layers.{index}.self_attn.v_proj.weight"] *= 4096
            tensors[f"model.layers.{index}.self_attn.o_proj.weight"] /= 4096
        for name in ("self_attn.o_proj", "mlp.down_proj"):
            tensors[f"model.layers.1.{name}.weight"] /= 100

    sizes = {"hidden_size": 256, "intermediate_size": 256, "head_dim": 64, "initializer_range": 0.04}
    tiny.edit_tensors(tiny.save(folder, dtype=torch.bfloat16, **sizes), change)
    return folder


@torch.no_grad()
def largest_gap(folder: Path, tokens: list[int], theirs: list[float]) -> float:
    logits = unpacked(Source(folder)).load()(torch.tensor([PROMPT + tokens])).logits[0, len(PROMPT) - 1 : -1]
    return float((logits.log_softmax(-1)[range(len(tokens)), tokens] - torch.tensor(theirs)).abs().max())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--work", type=Path, default=WORK)
    work, failed = parser.parse_args().work, []
    with tempfile.TemporaryDirectory() as scratch:
        source, mixed, served = make_source(Path(scratch, "source")), Path(scratch, "mixed"), Path(scratch, "served")
        options = {"format": "compressed-tensors", "calibration": torch.randint(tiny.VOCABULARY, (4, 64))}
        summaries = [
            tiny.quantize(source, mixed, size="1.07MB", among="NVFP4,FP8,BF16", **options),
            tiny.quantize(source, served, size="1.1MB", among="INT4,BF16", kv_cache="fp8", **options),
        ]
        job = {"folders": [each.output for each in summaries], "layers": list(LAYERS), "served": str(served)}
        found = ask("vllm", "consumers/read_vllm.py", job | {"prompt": PROMPT, "new_tokens": NEW_TOKENS}, work)
        gap, stored = (
            largest_gap(served, found["tokens"], found["log_probabilities"]),
            load_file(served / "model.safetensors"),
        )
        written = {
            f"{name}.attn": ["fp8", *(float(stored[f"{name}.{kind}_scale"]) for kind in "kv")]
            for name in ("model.layers.0.self_attn", "model.layers.1.self_attn")
        }
    for summary in summaries:
        read = found["schemes"][summary.output]
        print(f"vLLM {found['version']} reads {Path(summary.output).name} as", *read.values())
        if read != {theirs: summary.types[f"{ours}.weight"] for theirs, ours in LAYERS.items()}:
            failed.append(f"the types of {Path(summary.output).name}")
        if {*read.values()} != {*summary.recipe["among"]}:
            sys.exit(f"{Path(summary.output).name} lacks a type, so this shows too little. Change its size.")
    print(f"Its caches are {found['caches']}. The largest gap in a token's log-probability is {gap:.3f}.")
    failed += ["the caches"] if found["caches"] != written else []
    failed += ["the predictions"] if gap > LARGEST_GAP else []
    sys.exit(f"vLLM differs in {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
