"""`--template` on the files of llama.cpp's own converter, for tiny random models of families with unusual layouts.

    python -m benchmarks.consumers.templates PATH/convert_hf_to_gguf.py [FAMILY ...]

It prints the KL between llama.cpp's predictions from our files and transformers' from the source.
"""

import argparse
import logging
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import torch
import transformers

import tightgrid
from tests.support import tiny

TOKENIZER = "distilbert/distilgpt2"  # the converter takes only tokenizers that it knows
FULL = {"num_key_value_heads": 4}
EXPERTS = FULL | {"num_experts_per_tok": 2}
LATENT = {"kv_lora_rank": 32, "q_lora_rank": 32, "qk_rope_head_dim": 8, "qk_nope_head_dim": 16, "v_head_dim": 16}
ROUTED = {"n_routed_experts": 4, "moe_intermediate_size": 32, "first_k_dense_replace": 1, "n_group": 1, "topk_group": 1}
DELTA = {"linear_num_key_heads": 2, "linear_num_value_heads": 8, "linear_key_head_dim": 16, "linear_value_head_dim": 16}
HYBRID = DELTA | {"head_dim": 16, "layer_types": ["linear_attention", "full_attention"], "full_attention_interval": 2}
STATES = {"mamba_d_ssm": 128, "mamba_n_heads": 8, "mamba_d_head": 16, "mamba_d_state": 16, "mamba_chunk_size": 16}
MULTIPLIERS = {
    "embedding_multiplier": 5.66,
    "lm_head_multiplier": 0.7,
    "attention_in_multiplier": 0.9,
    "attention_out_multiplier": 0.6,
    "key_multiplier": 0.39,
    "mlp_multipliers": [0.88, 0.59],
    "ssm_in_multiplier": 1.25,
    "ssm_out_multiplier": 0.24,
    "ssm_multipliers": [0.35, 0.25, 0.71, 0.5, 0.35],
}
LLAMA3 = {"rope_type": "llama3", "rope_theta": 5e5, "factor": 8.0, "original_max_position_embeddings": 64}
FAMILIES: dict[str, dict[str, Any]] = {
    "falcon": {"new_decoder_architecture": True, "num_kv_heads": 2},
    "starcoder2": {},
    "cohere": {"logit_scale": 1.0},
    "olmoe": EXPERTS | {"num_experts": 4},
    "bloom": FULL,
    "deepseek_v3": EXPERTS | LATENT | ROUTED,
    "falcon_h1": STATES | MULTIPLIERS | {"head_dim": 16},
    "falcon_h1-tied": STATES | MULTIPLIERS | {"head_dim": 16, "tie_word_embeddings": True},
    "qwen3_5_text": HYBRID | {"mtp_num_hidden_layers": 1},
    "llama": {"rope_parameters": LLAMA3 | {"low_freq_factor": 1.0, "high_freq_factor": 4.0}, "attention_bias": True},
}
IGNORED = {"deepseek_v3": ["kv_b_proj"]}  # llama.cpp transposes half of it
EXPORTED: dict[str, dict[str, Any]] = {"qwen3_5_text": {"type": "Q4_0", "pure": True}}  # it moves columns
RECIPES: dict[str, dict[str, Any]] = {"8 bits": {"bits": 8}, "Q4_K_M": {}}
# In one process, since importing takes longer than converting.
CONVERT = """
import os, runpy, sys
converter, *folders = sys.argv[1:]
sys.path.insert(0, os.path.dirname(converter))
for folder in folders:
    sys.argv = [converter, folder, "--outtype", "bf16", "--outfile", folder + ".gguf"]
    sys.argv += ["--fuse-qkv"] * folder.endswith("llama")
    runpy.run_path(converter, run_name="__main__")
"""


def add_draft_head(tensors: dict[str, torch.Tensor]) -> None:
    """As Qwen3.5 has it. transformers does not make one."""
    shapes = {f"layers.0.{name.split('.1.')[1]}": t.shape for name, t in tensors.items() if ".layers.1." in name}
    shapes |= {f"{name}.weight": torch.Size([64]) for name in ("norm", "pre_fc_norm_embedding", "pre_fc_norm_hidden")}
    for name, shape in (shapes | {"fc.weight": torch.Size([64, 128])}).items():
        tensors[f"mtp.{name}"] = 0.08 * torch.randn(shape).bfloat16()


def save(family: str, folder: Path) -> None:
    tokenizer = transformers.AutoTokenizer.from_pretrained(TOKENIZER)
    ids = dict.fromkeys(("bos_token_id", "eos_token_id"), tokenizer.eos_token_id) | {"vocab_size": len(tokenizer)}
    sizes = {name: size for name, size in tiny.SIZES.items() if name != "head_dim"}
    torch.manual_seed(0)
    config = transformers.AutoConfig.for_model(family.partition("-")[0], **sizes | ids | FAMILIES[family])
    model = transformers.AutoModelForCausalLM.from_config(config).requires_grad_(False)
    for parameter in model.parameters():
        parameter += 0.2 * torch.randn_like(parameter) * (parameter.ndim == 1)
    model.bfloat16().save_pretrained(folder)
    if FAMILIES[family].get("mtp_num_hidden_layers"):
        tiny.edit_tensors(folder, add_draft_head)
    tokenizer.save_pretrained(folder)


def measure(source: Path, text: Path) -> list[str]:
    template, cells = source.with_suffix(".gguf"), []
    options = tiny.QUICK | {"calibration": text, "ignore": IGNORED.get(source.name, ())}
    for name, recipe in RECIPES.items():
        done = tightgrid.quantize(source, f"{source}-{name}.gguf", template=template, **options | recipe)
        cells.append(f"{name}: KL {done.check['kl']:.5f} by {done.checked_by}")
    tightgrid.quantize(source, f"{source}-native", **EXPORTED.get(source.name, {"bits": 3}) | options)
    exported = tightgrid.export(f"{source}-native", f"{source}-exported.gguf", template=template)
    return [*cells, f"export passed by {exported.checked_by}", *exported.warnings]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("converter", type=Path)
    parser.add_argument("families", nargs="*", default=list(FAMILIES))
    given = parser.parse_args()
    logging.getLogger("tightgrid").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as folder:
        (text := Path(folder, "text.txt")).write_text(tiny.prose(3000), "utf-8")
        sources = [Path(folder, family) for family in given.families]
        for source in sources:
            save(source.name, source)
        subprocess.run([sys.executable, "-c", CONVERT, given.converter.resolve(), *sources], check=True)
        for source in sources:
            print(source.name, *measure(source, text), sep=" | ", flush=True)


if __name__ == "__main__":
    main()
