"""KL on unseen text against the calibration tokens for each column of the widest layer.

    python -m benchmarks.quality.little_text --data DIR smollm2:0,1,2:balanced distilgpt2:1-31/2:fast,engine=rtn

A run names a model, some of the protocol's windows, counted from 0, and a recipe. 1-31/2 is every second from 1 to 31.
Of smollm2-1.7b only the first blocks are quantized, which takes minutes and not hours.
"""

import argparse
import re
import tempfile
from functools import cache, partial
from pathlib import Path

import torch
from transformers import AutoModelForCausalLM

import tightgrid
from benchmarks.common.records import WORK, record
from benchmarks.common.texts import LENGTH, windows
from benchmarks.quality.compare import MODELS, recipe_of
from benchmarks.quality.protocol import Scorer
from tightgrid.formats.native import Checkpoint
from tightgrid.model.float_model import FloatModel
from tightgrid.model.patching import patched
from tightgrid.model.source import Source

SCORED_WINDOWS = 8
WIDE, FIRST_BLOCKS, WIDE_SCORED_WINDOWS = "smollm2-1.7b", 2, 3
WIDEST = {"smollm2": 1536, "distilgpt2": 3072, WIDE: 8192}


def indices(chosen: str) -> list[int]:
    if span := re.fullmatch(r"(\d+)-(\d+)(?:/(\d+))?", chosen):
        return list(range(int(span[1]), int(span[2]) + 1, int(span[3] or 1)))
    return [int(index) for index in chosen.split(",")]


def first_blocks(work: Path) -> Path:
    """The wide model, cut short. Without `--fisher` a block is quantized as it would be in the whole."""
    if not (folder := work / f"{WIDE}-first-blocks").exists():
        AutoModelForCausalLM.from_pretrained(MODELS[WIDE], num_hidden_layers=FIRST_BLOCKS).save_pretrained(folder)
    return folder


@cache
@torch.no_grad()
def wide_predictions(data: Path, result: Path | None) -> torch.Tensor:
    """Of the whole wide model, a block at a time, with the layers of `result` in place of its own."""
    model, weights = FloatModel(Source(MODELS[WIDE]), torch.device("cpu")), {}
    if result is not None:
        checkpoint = Checkpoint(result)
        weights = {name: checkpoint.matrix(name).dequantize() for name in checkpoint.schemes}
    forwards = {
        layer.module: partial(torch.nn.functional.linear, weight=weights[layer.name], bias=layer.module.bias)
        for layer in model.layers
        if layer.name in weights
    }
    with model.residency.streaming(), patched(forwards):
        ids = windows(MODELS[WIDE], data, "wikitext2", WIDE_SCORED_WINDOWS)
        return model.module(input_ids=ids, use_cache=False).logits[:, :-1].log_softmax(-1)


def divergence(name: str, result: Path, data: Path, work: Path) -> float:
    if name == WIDE:
        theirs, ours = wide_predictions(data, None), wide_predictions.__wrapped__(data, result)
        return float((theirs - ours).mul_(theirs.exp()).sum(-1).mean())
    scorer = Scorer(MODELS[name], data, "wikitext2", SCORED_WINDOWS, work)
    return scorer.score(tightgrid.load(result, dtype="float32"))["kl"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("runs", nargs="+", metavar="MODEL:WINDOWS:RECIPE")
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--work", type=Path, default=WORK)
    arguments = parser.parse_args()
    arguments.work.mkdir(exist_ok=True)
    for run in arguments.runs:
        name, chosen, recipe = run.split(":")
        text = windows(MODELS[name], arguments.data, "calibration", max(indices(chosen)) + 1)[indices(chosen)]
        options = {"calibration": text, "samples": len(text), "seq_len": LENGTH, "group_size": 64} | recipe_of(recipe)
        with tempfile.TemporaryDirectory() as scratch:
            model = first_blocks(arguments.work) if name == WIDE else MODELS[name]
            summary = tightgrid.quantize(model, scratch, **options)
            kl = divergence(name, Path(scratch), arguments.data, arguments.work)
        record("little text", run, {"kl": kl, "summary_kl": summary.check["kl"]})


if __name__ == "__main__":
    main()
