"""Worker for GPTQModel's GPTQ."""

import os

os.environ.setdefault("GPTQMODEL_CPU_WORKERS", "2")  # it cannot work one out on two cores

import torch
from gptqmodel import BACKEND, GPTQModel, QuantizeConfig
from harness import Job, serve


def dense(layer: torch.nn.Module) -> torch.Tensor:
    # In memory after `quantize`, version-1 zero points are one too low, which leaves every weight one scale high.
    return (layer.dequantize_weight().float() - layer.scales.float()[layer.g_idx.long()]).T


def quantize(job: Job) -> dict[str, torch.Tensor]:
    order = {"desc_act": True, "act_group_aware": False} if job.group_size < 0 else {}
    config = QuantizeConfig(
        bits=job.bits, group_size=job.group_size, sym=True, offload_to_disk=False, **order, **job.settings
    )
    model = GPTQModel.load(job.model, config, dtype=torch.float32)
    rows = [{"input_ids": window, "attention_mask": [1] * len(window)} for window in job.windows.tolist()]
    job.start_clock()
    model.quantize(rows, batch_size=1, backend=BACKEND.GPTQ_TORCH)
    return {name: dense(layer) for name, layer in model.model.named_modules() if hasattr(layer, "qweight")}


if __name__ == "__main__":
    serve("gptqmodel", quantize)
