"""GPTQModel's greedy tokens and their log-probabilities, and how far its weights are from ours."""

import json
import os
import sys
from pathlib import Path

import torch
from safetensors.torch import load_file

if __name__ == "__main__":
    os.environ.setdefault("GPTQMODEL_CPU_WORKERS", "2")
    import gptqmodel

    job, tokens, scores = json.loads(Path(sys.argv[1]).read_text()), [], []
    backend = gptqmodel.BACKEND.GPTQ_TORCH  # its preferred CPU kernel rounds the scales to bf16
    model = gptqmodel.GPTQModel.load(job["model"], backend=backend, device="cpu", dtype=torch.float16).model
    with torch.no_grad():
        differences = [
            float((model.get_submodule(name).dequantize_weight().T.half() - weight.half()).abs().max())
            for name, weight in load_file(job["weights"]).items()
        ]
        for prompt in job["prompts"]:
            ids, cache = torch.tensor([prompt]), None
            tokens.append([])
            scores.append([])
            for _ in range(job["new_tokens"]):
                output = model(input_ids=ids, past_key_values=cache, use_cache=True)
                score, token = output.logits[0, -1].float().log_softmax(-1).max(0)
                ids, cache = token.view(1, 1), output.past_key_values
                tokens[-1].append(int(token))
                scores[-1].append(float(score))
    found = {"version": gptqmodel.__version__, "tokens": tokens, "log_probabilities": scores}
    Path(sys.argv[2]).write_text(json.dumps(found | {"weight_difference": max(differences)}))
