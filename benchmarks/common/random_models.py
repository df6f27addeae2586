"""Llamas with random weights, written one block at a time, and random windows for them."""

import json
from pathlib import Path

import torch
import transformers

from tightgrid.formats.safetensors_files import write_shards

SHAPES = {  # hidden, intermediate, heads, key-value heads, vocabulary, tied
    "small": (576, 1536, 9, 3, 4096, True),
    "medium": (1024, 4096, 16, 4, 4096, True),
    "Llama-3.2-1B": (2048, 8192, 32, 8, 128256, True),
    "Llama-3.1-8B": (4096, 14336, 32, 8, 128256, False),
}
_NAMES = ("hidden_size", "intermediate_size", "num_attention_heads", "num_key_value_heads", "vocab_size")


def random_llama(folder: Path, shape: str, blocks: int) -> Path:
    """In bf16 shards."""
    *sizes, tied = SHAPES[shape]
    sized = dict(zip(_NAMES, sizes, strict=True))
    config = transformers.LlamaConfig(**sized, num_hidden_layers=blocks, tie_word_embeddings=tied, dtype="bfloat16")
    with torch.device("meta"):
        shapes = {name: tensor.shape for name, tensor in transformers.LlamaForCausalLM(config).named_parameters()}
    torch.manual_seed(0)
    pool = (0.02 * torch.randn(2**22 + 15)).bfloat16()  # drawing billions of numbers would take longer than the rest

    def tensor(size: torch.Size) -> torch.Tensor:
        if len(size) == 1:
            return torch.ones(size, dtype=torch.bfloat16)
        return pool[torch.randperm(len(pool))].repeat(-(-size.numel() // len(pool)))[: size.numel()].view(size)

    config.save_pretrained(folder)
    write_shards(folder, ((name, tensor(size)) for name, size in shapes.items()), 0)
    return folder


def random_windows(path: Path, count: int, length: int) -> dict[str, object]:
    """The options of `quantize` that calibrate on them."""
    rows = torch.randint(4096, (count, length), generator=torch.Generator().manual_seed(0)).tolist()
    path.write_text("".join(json.dumps({"input_ids": row}) + "\n" for row in rows))
    return {"calibration": path, "samples": count, "seq_len": length}
