"""What the peers' workers share. They run in the peers' own environments, without tightgrid."""

import json
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import load_file, save_file
from transformers import AutoModelForCausalLM
from transformers.pytorch_utils import Conv1D


@dataclass
class Job:
    model: str
    windows: torch.Tensor  # [windows, tokens]
    bits: int
    group_size: int
    type: str  # NVFP4 or MXFP4, for the weights alone; else the grid is the integers
    settings: dict[str, Any]
    started: float = 0.0

    def start_clock(self) -> None:
        """Call once the model is loaded: the protocol does not time loading."""
        self.started = time.perf_counter()


def load_with_linear_layers(name: str) -> Any:
    """The fp32 model, with GPT-2's Conv1D layers swapped for equal nn.Linear ones."""
    model = AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32)
    for path, module in list(model.named_modules()):
        if isinstance(module, Conv1D):
            linear = torch.nn.Linear(module.nx, module.nf)
            linear.weight.data, linear.bias.data = module.weight.data.T.contiguous(), module.bias.data
            model.set_submodule(path, linear)
    return model


def linear_weights(model: Any) -> dict[str, torch.Tensor]:
    head = model.get_output_embeddings()
    return {
        name: module.weight
        for name, module in model.named_modules()
        if isinstance(module, torch.nn.Linear) and module is not head
    }


def serve(package: str, quantize: Callable[[Job], dict[str, torch.Tensor]]) -> None:
    """Run the job in the folder named on the command line; leave dense [out, in] weights and the time there."""
    folder = Path(sys.argv[1])
    job = Job(
        windows=load_file(folder / "windows.safetensors")["windows"], **json.loads((folder / "job.json").read_text())
    )
    weights = quantize(job)
    seconds = time.perf_counter() - job.started
    save_file({name: w.detach().float().contiguous() for name, w in weights.items()}, folder / "weights.safetensors")
    (folder / "done.json").write_text(json.dumps({"seconds": seconds, "version": version(package)}))
