"""What vLLM makes of a compressed-tensors folder: each layer's scheme and, if it can run it, its predictions."""

import json
import os
import sys
from pathlib import Path
from typing import Any

FUSED = {"qkv_proj": ["q_proj", "k_proj", "v_proj"], "gate_up_proj": ["gate_proj", "up_proj"]}


def schemes(folder: str, layers: list[str]) -> dict[str, str]:
    """By vLLM's own parser, which needs no kernel."""
    from torch import nn
    from vllm.model_executor.layers.quantization.compressed_tensors.compressed_tensors import CompressedTensorsConfig

    config = CompressedTensorsConfig.from_config(
        json.loads(Path(folder, "config.json").read_text())["quantization_config"]
    )
    config.packed_modules_mapping = FUSED

    def scheme(layer: str) -> str:
        if (found := config.get_scheme_dict(nn.Linear(1, 1), layer)) is None:
            return "BF16"
        weights = found["weights"]
        return (
            "NVFP4"
            if config._is_nvfp4_format(weights)
            else f"{'INT' if weights.type == 'int' else 'FP'}{weights.num_bits}"
        )

    return {layer: scheme(layer) for layer in layers}


def caches(model: Any) -> dict[str, list[Any]]:
    attending = ((name, module) for name, module in model.named_modules() if hasattr(module, "_k_scale_float"))
    return {name: [each.kv_cache_dtype, each._k_scale_float, each._v_scale_float] for name, each in attending}


if __name__ == "__main__":
    settings = {"VLLM_CPU_KVCACHE_SPACE": "1", "VLLM_CPU_INT4_W4A8": "0", "VLLM_CPU_OMP_THREADS_BIND": "nobind"}
    os.environ.update(settings, VLLM_NO_USAGE_STATS="1", VLLM_HOST_IP="127.0.0.1", VLLM_ENABLE_V1_MULTIPROCESSING="0")
    import vllm

    job = json.loads(Path(sys.argv[1]).read_text())
    found: dict[str, Any] = {"version": vllm.__version__}
    found["schemes"] = {folder: schemes(folder, job["layers"]) for folder in job["folders"]}
    server = vllm.LLM(job["served"], dtype="bfloat16", max_model_len=128, enforce_eager=True, max_num_seqs=1)
    greedy = vllm.SamplingParams(temperature=0, max_tokens=job["new_tokens"], ignore_eos=True, logprobs=0)
    answer = server.generate([{"prompt_token_ids": job["prompt"]}], greedy)[0].outputs[0]
    found |= {"tokens": list(answer.token_ids), "caches": server.apply_model(caches)[0]}
    found["log_probabilities"] = [
        step[token].logprob for token, step in zip(answer.token_ids, answer.logprobs, strict=True)
    ]
    Path(sys.argv[2]).write_text(json.dumps(found))
