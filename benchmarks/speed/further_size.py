"""What --measurements saves: a further size from kept measurements, beside a whole run that makes the same file.

python -m benchmarks.speed.further_size distilbert/distilgpt2
python -m benchmarks.speed.further_size HuggingFaceTB/SmolLM2-135M --calibration FILE

It fails unless the further size takes under 0.6 of the whole run's time and is the same file. Give it a quiet machine.
"""

import argparse
import filecmp
import os
import tempfile
from pathlib import Path
from typing import Any

import torch

import tightgrid
from benchmarks.speed.timing import warm_up
from tightgrid.grids import TYPES
from tightgrid.job.summary import Summary

MOST_SHARE = 0.6


def timed(title: str, *arguments: Any, **options: Any) -> tuple[Summary, float]:
    """The run's summary, and the processor's seconds that it and the programs of its check took."""
    start = sum(os.times()[:4])
    summary = tightgrid.quantize(*arguments, **options)
    processor = sum(os.times()[:4]) - start
    phases = ", ".join(f"{name} {seconds:.0f}" for name, seconds in summary.phases.items())
    print(
        f"{title}: {summary.seconds:.0f} s ({phases}), {processor:.0f} s of CPU, KL {summary.check['kl']:.5f}",
        flush=True,
    )
    return summary, processor


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("model")
    parser.add_argument("--first", default="Q4_K_M", help="the type of the run that measures")
    parser.add_argument("--further", default="Q6_K", help="the type that is asked for later")
    parser.add_argument("--calibration", help="default: the model writes its own text")
    parser.add_argument("--samples", type=int)
    parser.add_argument("--seq-len", type=int)
    arguments = parser.parse_args()
    text = {name: getattr(arguments, name) for name in ("calibration", "samples", "seq_len")}
    with tempfile.TemporaryDirectory() as name:
        warm_up(scratch := Path(name))
        for kind in TYPES:  # so that no run compiles a kernel, or reads one
            tightgrid.quantize_matrix(torch.randn(4, 256), type=kind)
        model, kept = arguments.model, text | {"measurements": scratch / "kept"}
        timed(f"{arguments.first}, keeping measurements", model, scratch / "first.gguf", type=arguments.first, **kept)
        further, further_cpu = timed(
            f"{arguments.further}, from them", model, scratch / "further.gguf", type=arguments.further, **kept
        )
        whole, whole_cpu = timed(
            f"{arguments.further}, a whole run", model, scratch / "whole.gguf", type=arguments.further, **text
        )
        is_same = filecmp.cmp(further.output, whole.output, shallow=False)
        megabytes = sum(path.stat().st_size for path in (scratch / "kept").iterdir()) / 1e6
    share = further.seconds / whole.seconds
    print(f"The further size takes {share:.2f} of a whole run's time, and {further_cpu / whole_cpu:.2f} of its CPU's.")
    print(f"The two files {'are the same' if is_same else 'differ'}. The measurements take {megabytes:.0f} MB.")
    if share >= MOST_SHARE or not is_same:
        raise SystemExit(1)


if __name__ == "__main__":
    main()
