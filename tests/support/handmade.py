"""GGUF files as others write them, with the gguf package and none of tightgrid, and llama.cpp's logits for them."""

import json
import subprocess

import gguf
import llama
import numpy as np
import tiny
import torch

_WIDTHS = {
    "context_length": "max_position_embeddings",
    "embedding_length": "hidden_size",
    "block_count": "num_hidden_layers",
    "attention.head_count": "num_attention_heads",
}


def token_keys(rows=tiny.VOCABULARY):
    model = json.loads(tiny.tokenizer().backend_tokenizer.to_str())["model"]
    tokens = sorted(model["vocab"], key=model["vocab"].get)
    found = {
        "model": "gpt2",
        "pre": "gpt-2",
        "tokens": tokens + [f"[PAD{row}]" for row in range(len(tokens), rows)],
        "token_type": [3] + [1] * (len(tokens) - 1) + [5] * (rows - len(tokens)),
        "merges": [" ".join(pair) for pair in model["merges"]],
        "bos_token_id": 0,
        "eos_token_id": 0,
    }
    return {f"tokenizer.ggml.{key}": value for key, value in found.items()}


def parts(model):
    """Its keys and tensors."""
    config, family = model.config, model.config.model_type
    keys = {key: getattr(config, name) for key, name in _WIDTHS.items()}
    if family == "gpt2":
        keys |= {"feed_forward_length": config.n_inner, "attention.layer_norm_epsilon": config.layer_norm_epsilon}
    else:
        keys |= {"feed_forward_length": config.intermediate_size, "attention.head_count_kv": config.num_key_value_heads}
        keys |= {"attention.layer_norm_rms_epsilon": config.rms_norm_eps}
        keys |= dict.fromkeys(("attention.key_length", "attention.value_length"), config.head_dim)
    names, tensors = gguf.get_tensor_name_map(gguf.MODEL_ARCH[family.upper()], config.num_hidden_layers), {}
    for path, tensor in model.named_parameters():
        name = names.get_name(path, (".weight", ".bias"))
        if family == "llama" and (".attn_q." in name or ".attn_k." in name):
            heads = tensor.reshape(-1, 2, config.head_dim // 2, *tensor.shape[1:])
            tensor = heads.swapaxes(1, 2).reshape(tensor.shape)
        is_conv = family == "gpt2" and name.startswith("blk") and tensor.ndim == 2
        tensors[name] = (tensor.T if is_conv else tensor).detach().contiguous().numpy()
    keys = {f"{family}.{key}": value for key, value in keys.items()}
    return {"general.architecture": family} | keys | token_keys(config.vocab_size), tensors


def write(path, model, keys=(), tensors=()):
    """None removes a key or a tensor. A tensor may be a pair of bytes and their type."""
    keys, tensors = (
        {name: value for name, value in (usual | dict(changes)).items() if value is not None}
        for usual, changes in zip(parts(model), (keys, tensors), strict=True)
    )
    writer = gguf.GGUFWriter(path, keys.pop("general.architecture"))
    for key, value in keys.items():
        kind = {bool: "bool", int: "uint32", float: "float32", str: "string", list: "array"}[type(value)]
        getattr(writer, f"add_{kind}")(key, value)
    for name, tensor in tensors.items():
        data, kind = tensor if isinstance(tensor, tuple) else (tensor, None)
        writer.add_tensor(name, data, raw_dtype=kind)
    finish(writer)
    return path


def write_joined(path, model):
    """A Llama whose queries, keys and values are one tensor in each block, as the converter's --fuse-qkv has them."""
    tensors, changes = parts(model)[1], {}
    for block in range(model.config.num_hidden_layers):
        names = [f"blk.{block}.attn_{part}.weight" for part in "qkv"]
        changes |= dict.fromkeys(names) | {f"blk.{block}.attn_qkv.weight": np.vstack([tensors[n] for n in names])}
    return write(path, model, tensors=changes)


def run(name, *arguments):
    subprocess.run([llama.program(name), *map(str, arguments)], check=True, capture_output=True)


def llama_cpp_logits(path, text):
    """The text's tokens, and the logits after each but the last."""
    saved = path.with_suffix(".logits")
    run("llama-results", "-m", path, "-p", text, "--output", saved, "-c", 128, "-t", 1, "--device", "none")
    found = {tensor.name: np.array(tensor.data) for tensor in gguf.GGUFReader(saved).tensors}
    return found["tokens"].tolist(), torch.from_numpy(found["logits"]).view(len(found["tokens"]), -1)[:-1]


def finish(writer):
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
