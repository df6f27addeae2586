"""Tiny random models, a tokenizer and text for them, all made on the spot."""

import json
import random
from functools import cache

import torch
import transformers
from packaging.version import Version
from safetensors.torch import load_file, save_file
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, trainers

import tightgrid

# An older transformers quantizes, but does not read every compressed-tensors folder.
READS_PACKED = Version(transformers.__version__) >= Version("5.27")
VOCABULARY = 320
SIZES = {
    "vocab_size": VOCABULARY,
    "hidden_size": 64,
    "intermediate_size": 128,
    "num_hidden_layers": 2,
    "num_attention_heads": 4,
    "num_key_value_heads": 2,
    "head_dim": 16,
    "max_position_embeddings": 128,
    "initializer_range": 0.08,
    "bos_token_id": 0,
    "eos_token_id": 0,
    "pad_token_id": 0,
}
FAMILIES = {
    "gpt2": {"n_inner": 128},
    "opt": {"ffn_dim": 128, "word_embed_proj_dim": 64, "init_std": 0.08},
    "mixtral": {"num_local_experts": 4},
}
QUICK = {"preset": "fast", "samples": 4, "seq_len": 64}
_WORDS = "the a grid scale of weight model and to in rounds error café naïve small large row column is 42 7 , . ?"


def prose(words, seed=0):
    return " ".join(random.Random(seed).choices(_WORDS.split(), k=words))


@cache
def _trained():
    tokenizer = Tokenizer(models.BPE())
    tokenizer.pre_tokenizer, tokenizer.decoder = pre_tokenizers.ByteLevel(add_prefix_space=False), decoders.ByteLevel()
    alphabet = pre_tokenizers.ByteLevel.alphabet()
    trainer = trainers.BpeTrainer(
        vocab_size=300, special_tokens=["<s>"], initial_alphabet=alphabet, show_progress=False
    )
    tokenizer.train_from_iterator([prose(2000)], trainer)
    return tokenizer.to_str()


def tokenizer(**options):
    trained = Tokenizer.from_str(_trained())
    return transformers.PreTrainedTokenizerFast(tokenizer_object=trained, bos_token="<s>", eos_token="<s>", **options)


def model(family="llama", seed=0, **changes):
    """Norms and biases are random too, so that mishandling one shows."""
    torch.manual_seed(seed)
    config = transformers.AutoConfig.for_model(family, **SIZES | FAMILIES.get(family, {}) | changes)
    made = transformers.AutoModelForCausalLM.from_config(config).eval()
    with torch.no_grad():
        for parameter in made.parameters():
            if parameter.ndim == 1:
                parameter += 0.2 * torch.randn_like(parameter)
    return made


def save(folder, family="llama", dtype=torch.float32, shard="1GB", **changes):
    model(family, **changes).to(dtype).save_pretrained(folder, max_shard_size=shard)
    tokenizer().save_pretrained(folder)
    return folder


def quantize(source, output, **options):
    return tightgrid.quantize(source, output, **QUICK | options)


@torch.no_grad()
def logits(loaded, length=48):
    ids = torch.randint(VOCABULARY, (2, length), generator=torch.Generator().manual_seed(5))
    return loaded.float()(input_ids=ids).logits


def plain(folder):
    loaded = transformers.AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32)
    if loaded.config.model_type == "gemma2":  # only eager attention applies its cap
        loaded.set_attn_implementation("eager")
    return loaded


def distance(found, expected):
    return float((found - expected).norm() / expected.norm())


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def edit_tensors(folder, change):
    tensors = {name: tensor.clone() for name, tensor in load_file(folder / "model.safetensors").items()}
    change(tensors)
    save_file(tensors, folder / "model.safetensors", {"format": "pt"})


def edit_json(path, change):
    value = json.loads(path.read_text())
    change(value)
    path.write_text(json.dumps(value))


def layer_problem(rows=12, columns=40, tokens=200, seed=0):
    """float64 weights, and correlated inputs [tokens, columns] of uneven sizes."""
    torch.manual_seed(seed)
    mixing = torch.eye(columns, dtype=torch.float64) + 0.3 * torch.randn(columns, columns, dtype=torch.float64)
    inputs = torch.randn(tokens, columns, dtype=torch.float64) @ mixing * torch.randn(columns).mul(0.5).exp()
    return torch.randn(rows, columns, dtype=torch.float64), inputs
