"""Our MLX folder and mlx_lm.convert's, at 4 bits in groups of 64. MLX unpacks both, and one scorer sees the weights.

python -m benchmarks.quality.against_mlx --data DIR mlx-lm balanced
"""

import argparse
from importlib.metadata import version
from pathlib import Path

import mlx.core as mx
import numpy as np
import torch
from mlx_lm import convert

import tightgrid
from benchmarks.common.records import WORK, record
from benchmarks.common.texts import LENGTH, WINDOWS, windows
from benchmarks.quality.compare import MODELS, recipe_of
from benchmarks.quality.protocol import Scorer

MODEL, BITS, GROUP = MODELS["smollm2"], 4, 64


def write(tool: str, data: Path, folder: Path) -> None:
    if tool == "mlx-lm":
        convert(MODEL, str(folder), quantize=True, q_bits=BITS, q_group_size=GROUP)
        return
    text = {"calibration": windows(MODEL, data, "calibration"), "samples": WINDOWS, "seq_len": LENGTH}
    tightgrid.quantize(MODEL, folder, format="mlx", bits=BITS, group_size=GROUP, **text | recipe_of(tool))


def dense_weights(folder: Path) -> dict[str, torch.Tensor]:
    """Of the layers and the table, by name."""
    stored = {name: value for file in folder.glob("*.safetensors") for name, value in mx.load(str(file)).items()}

    def unpacked(name: str) -> torch.Tensor:
        scales, offsets = (stored[f"{name}.{part}"].astype(mx.float32) for part in ("scales", "biases"))
        return torch.from_numpy(np.array(mx.dequantize(stored[f"{name}.weight"], scales, offsets, GROUP, BITS)))

    return {name: unpacked(name) for name in (key.removesuffix(".scales") for key in stored if key.endswith(".scales"))}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tools", nargs="+", metavar="TOOL", help="mlx-lm, or a preset and options after commas")
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--work", type=Path, default=WORK)
    arguments = parser.parse_args()
    for tool in arguments.tools:
        if not (folder := arguments.work / "mlx" / tool).exists():
            folder.parent.mkdir(parents=True, exist_ok=True)
            write(tool, arguments.data, folder)
        scores = Scorer(MODEL, arguments.data, "wikitext2", cache=arguments.work).of_weights(dense_weights(folder))
        sizes = {file: file.stat().st_size for file in folder.iterdir()}
        weights = sum(size for file, size in sizes.items() if file.suffix == ".safetensors")
        facts = {"bytes": sum(sizes.values()), "weight_bytes": weights}
        record("mlx", tool, scores | facts | ({"version": version("mlx-lm")} if tool == "mlx-lm" else {}))


if __name__ == "__main__":
    main()
