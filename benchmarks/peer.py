"""Run another quantizer, in its own environment, on the protocol's calibration windows."""

import json
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import save_file

TORCH = "torch==2.13.0"


@dataclass(frozen=True)
class Peer:
    environment: str
    requirement: str
    worker: str
    settings: dict[str, Any]


AUTOROUND = ("autoround", "auto-round==0.15.1", "run_autoround.py")
LLM_COMPRESSOR = ("llm-compressor", "llmcompressor==0.14.0.1", "run_llm_compressor.py")
PEERS = {
    "autoround": Peer(*AUTOROUND, {"iters": 200, "batch_size": 2}),
    "autoround-ext": Peer(*AUTOROUND, {"iters": 200, "batch_size": 2, "enable_alg_ext": True}),
    "llm-compressor": Peer(*LLM_COMPRESSOR, {}),
    "llm-compressor-mse": Peer(*LLM_COMPRESSOR, {"observer": "mse"}),
    "gptqmodel": Peer("gptqmodel", "gptqmodel==7.6.0", "run_gptqmodel.py", {"mse": 2.4}),
}


def interpreter(peer: Peer, environments: Path) -> Path:
    """The Python of the peer's environment, which is built on first use."""
    folder = environments.resolve() / peer.environment
    python, ready = folder / "bin" / "python", folder / "ready"
    if not ready.exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        for requirements in ([TORCH], [TORCH, peer.requirement]):
            subprocess.run([python, "-m", "pip", "install", "--quiet", *requirements], check=True)
        ready.touch()
    return python


def run_peer(
    name: str, model: str, windows: torch.Tensor, bits: int, group_size: int, folder: Path, environments: Path
) -> dict[str, Any]:
    """Leave the peer's dense weights in `folder`, unless they are there; return its seconds and version."""
    peer, folder = PEERS[name], folder.resolve()
    if not (folder / "done.json").exists():
        folder.mkdir(parents=True, exist_ok=True)
        source = str(Path(model).resolve()) if Path(model).is_dir() else model
        job = {"model": source, "bits": bits, "group_size": group_size, "settings": peer.settings}
        (folder / "job.json").write_text(json.dumps(job))
        save_file({"windows": windows.contiguous()}, folder / "windows.safetensors")
        command = [interpreter(peer, environments), Path(__file__).resolve().parent / "peers" / peer.worker, folder]
        with (folder / "log.txt").open("w") as log:
            subprocess.run(command, check=True, cwd=folder, stdout=log, stderr=subprocess.STDOUT)
    return json.loads((folder / "done.json").read_text())
