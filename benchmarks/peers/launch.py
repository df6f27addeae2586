"""Run another quantizer, in its own environment, on the protocol's calibration windows."""

import json
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import save_file

from benchmarks.common.environments import interpreter


@dataclass(frozen=True)
class Peer:
    environment: str
    worker: str
    settings: dict[str, Any]


AUTOROUND = ("autoround", "run_autoround.py")
LLM_COMPRESSOR = ("llm-compressor", "run_llm_compressor.py")
PEERS = {
    "autoround": Peer(*AUTOROUND, {"iters": 200, "batch_size": 2}),
    "autoround-ext": Peer(*AUTOROUND, {"iters": 200, "batch_size": 2, "enable_alg_ext": True}),
    "llm-compressor": Peer(*LLM_COMPRESSOR, {}),
    "llm-compressor-mse": Peer(*LLM_COMPRESSOR, {"observer": "mse"}),
    "llm-compressor-expanded-mse": Peer(*LLM_COMPRESSOR, {"observer": "nvfp4_expanded_mse"}),
    "llm-compressor-expanded-imatrix": Peer(*LLM_COMPRESSOR, {"observer": "nvfp4_expanded_imatrix"}),
    "llm-compressor-qad": Peer(*LLM_COMPRESSOR, {"observer": "nvfp4_expanded_imatrix", "qad": {}}),
    "gptqmodel": Peer("gptqmodel", "run_gptqmodel.py", {"mse": 2.4}),
}


def run_peer(
    name: str, model: str, windows: torch.Tensor, grid: dict[str, Any], folder: Path, environments: Path
) -> dict[str, Any]:
    """Leave the peer's dense weights in `folder`, unless they are there; return its seconds and version.

    `grid` has the bits and the group size, or the type, which a later release of the peer serves better.
    """
    peer, folder = PEERS[name], folder.resolve()
    if not (folder / "done.json").exists():
        folder.mkdir(parents=True, exist_ok=True)
        source = str(Path(model).resolve()) if Path(model).is_dir() else model
        job = {"model": source, "bits": 4, "group_size": -1, "type": "", "settings": peer.settings} | grid
        (folder / "job.json").write_text(json.dumps(job))
        save_file({"windows": windows.contiguous()}, folder / "windows.safetensors")
        command = [
            interpreter(peer.environment + "-fp4" * ("type" in grid), environments),
            Path(__file__).resolve().parent / peer.worker,
            folder,
        ]
        with (folder / "log.txt").open("w") as log:
            subprocess.run(command, check=True, cwd=folder, stdout=log, stderr=subprocess.STDOUT)
    return json.loads((folder / "done.json").read_text())
