"""Worker for AutoRound."""

import torch
from auto_round import AutoRound
from harness import Job, linear_weights, load_with_linear_layers, serve
from transformers import AutoTokenizer


def quantize(job: Job) -> dict[str, torch.Tensor]:
    model, tokenizer = load_with_linear_layers(job.model), AutoTokenizer.from_pretrained(job.model)
    integers = {"bits": job.bits, "group_size": job.group_size, "sym": True}
    # Without the activations' type, it sets their bits back to 4.
    grid = {"scheme": job.type, "act_bits": 16, "act_data_type": "float"} if job.type else integers
    job.start_clock()
    model, _ = AutoRound(
        model,
        tokenizer,
        dataset=[window[None] for window in job.windows],
        nsamples=job.windows.shape[0],
        seqlen=job.windows.shape[1],
        device_map="cpu",
        low_cpu_mem_usage=False,
        enable_torch_compile=False,
        **grid | job.settings,
    ).quantize()
    return linear_weights(model)


if __name__ == "__main__":
    serve("auto-round", quantize)
