"""Peak memory of `tightgrid quantize --preset fast`, on Linux.

    python -m benchmarks.speed.memory depth
    python -m benchmarks.speed.memory large [--blocks N] [--cap GB] [--fused]

`depth` compares 30 blocks with 3. `large` has Llama-3.1-8B's widths, runs with --max-memory, and fails if its peak is
above that.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.common.random_models import random_windows
from benchmarks.common.records import HERE, record


def measured(
    scratch: Path, shape: str, blocks: int, windows: int, cap: float | None = None, rotate: str = "none"
) -> dict[str, Any]:
    """The peak is the resident set, pages of mapped files included."""
    source = scratch / f"{shape}-{blocks}"
    # In a process of its own: a child starts with its parent's peak.
    build = f"from benchmarks.common.random_models import *; random_llama(Path({str(source)!r}), {shape!r}, {blocks})"
    subprocess.run([sys.executable, "-c", build], check=True, cwd=HERE.parent)
    options = random_windows(scratch / "rows.jsonl", windows, 512) | {
        "preset": "fast",
        "rotate": rotate,
        "max_memory": cap and f"{cap}GB",
    }
    words = [f"--{name.replace('_', '-')}={value}" for name, value in options.items() if value]
    words.append("--no-shrinkage")  # the text is short only to save time
    process = subprocess.Popen(
        [sys.executable, "-m", "tightgrid", "quantize", source, "-o", f"{source}-w4", "--json", *words],
        stdout=subprocess.PIPE,
    )
    printed = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"quantize ended with wait status {status}")
    summary, peak = json.loads(printed), usage.ru_maxrss * 1024
    if cap and peak > cap * 1e9:
        sys.exit(f"the peak, {peak / 1e9:.2f} GB, is above the cap")
    return {
        "blocks": blocks,
        "tokens": 512 * windows,
        "model_gb": summary["source_bytes"] / 1e9,
        "peak_gb": peak / 1e9,
        "seconds_a_block": summary["phases"]["blocks"] / blocks,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=["depth", "large"])
    parser.add_argument("--blocks", type=int, default=32)
    parser.add_argument("--cap", type=float, default=7.0, help="gigabytes")
    parser.add_argument("--fused", action="store_true", help="with --rotate fused")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if arguments.part == "depth":
            for blocks in (3, 30):
                record("memory", f"{blocks} blocks", measured(Path(scratch), "medium", blocks, 2))
        else:
            rotate = "fused" if arguments.fused else "none"
            figures = measured(Path(scratch), "Llama-3.1-8B", arguments.blocks, 1, arguments.cap, rotate)
            record("memory", "Llama-3.1-8B" + ", fused" * arguments.fused, figures | {"cap_gb": arguments.cap})


if __name__ == "__main__":
    main()
