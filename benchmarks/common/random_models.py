"""Models with random weights, written one block at a time, and a tokenizer and random windows for them."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
import transformers
from tokenizers import Tokenizer, decoders, models, pre_tokenizers

from tightgrid.formats.safetensors_files import write_shards

SHAPES = {  # hidden, intermediate, heads, key-value heads, vocabulary, tied
    "small": (576, 1536, 9, 3, 4096, True),
    "medium": (1024, 4096, 16, 4, 4096, True),
    "Llama-3.2-1B": (2048, 8192, 32, 8, 128256, True),
    "Llama-3.1-8B": (4096, 14336, 32, 8, 128256, False),
}
_NAMES = ("hidden_size", "intermediate_size", "num_attention_heads", "num_key_value_heads", "vocab_size")


def llama_settings(shape: str) -> dict[str, Any]:
    *sizes, tied = SHAPES[shape]
    return dict(zip(_NAMES, sizes, strict=True)) | {"model_type": "llama", "tie_word_embeddings": tied}


def random_llama(folder: Path, shape: str, blocks: int) -> Path:
    return random_model(folder, transformers.AutoConfig.for_model(**llama_settings(shape), num_hidden_layers=blocks))


def stored_shapes(config: Any) -> Iterator[tuple[str, torch.Size]]:
    """As published files hold them, where each expert has tensors of its own."""
    with torch.device("meta"):
        model = transformers.AutoModelForCausalLM.from_config(config)
    for name, tensor in model.named_parameters():
        if tensor.ndim < 3:
            yield name, tensor.shape
            continue
        (stack, _, kind), (experts, rows, columns) = name.rpartition("."), tensor.shape
        layers = ("gate_proj", "up_proj") if kind == "gate_up_proj" else (kind,)
        for expert in range(experts):
            for layer in layers:
                yield f"{stack}.{expert}.{layer}.weight", torch.Size((rows // len(layers), columns))


def random_model(folder: Path, config: Any) -> Path:
    """In bf16 shards."""
    shapes = dict(stored_shapes(config))
    torch.manual_seed(0)
    pool = (0.02 * torch.randn(2**22 + 15)).bfloat16()  # drawing billions of numbers would take longer than the rest

    def tensor(size: torch.Size) -> torch.Tensor:
        if len(size) == 1:
            return torch.ones(size, dtype=torch.bfloat16)
        drawn = pool[torch.randint(len(pool), (min(len(pool), size.numel()),))]
        return drawn.repeat(-(-size.numel() // len(drawn)))[: size.numel()].view(size)

    config.dtype = torch.bfloat16
    config.save_pretrained(folder)
    write_shards(folder, ((name, tensor(size)) for name, size in shapes.items()), 0)
    return folder


def write_tokenizer(folder: Path) -> None:
    """A token for each byte, and the one merge without which llama.cpp refuses a file. Token 0 ends a text."""
    tokens = ["<|endoftext|>", *sorted(pre_tokenizers.ByteLevel.alphabet()), "th"]
    tokenizer = Tokenizer(models.BPE({token: index for index, token in enumerate(tokens)}, [("t", "h")]))
    tokenizer.pre_tokenizer, tokenizer.decoder = pre_tokenizers.ByteLevel(add_prefix_space=False), decoders.ByteLevel()
    wrapped = transformers.PreTrainedTokenizerFast(tokenizer_object=tokenizer, bos_token=tokens[0], eos_token=tokens[0])
    wrapped.save_pretrained(folder)


def random_windows(path: Path, count: int, length: int) -> dict[str, object]:
    """The options of `quantize` that calibrate on them."""
    rows = torch.randint(4096, (count, length), generator=torch.Generator().manual_seed(0)).tolist()
    path.write_text("".join(json.dumps({"input_ids": row}) + "\n" for row in rows))
    return {"calibration": path, "samples": count, "seq_len": length}
