"""Templates for tiny models of one block, laid out here as llama.cpp's converter does it."""

import re
from functools import cache
from types import SimpleNamespace

import gguf
import tiny
import torch
from safetensors.torch import load_file

from tightgrid.formats.gguf.tokenizer import convert_tokenizer
from tightgrid.model.source import Source

KEYS = {
    "context_length": 128,
    "embedding_length": 64,
    "block_count": 1,
    "feed_forward_length": 128,
    "attention.head_count": 4,
    "attention.layer_norm_epsilon": 1e-5,
    "attention.layer_norm_rms_epsilon": 1e-6,
}


def regrouped(tensors):
    for name in ("blk.0.attn_qkv.weight", "blk.0.attn_qkv.bias"):
        tensors[name] = tensors[name].unflatten(0, (4, 3, 16)).transpose(0, 1).flatten(0, 2)


def stacked(tensors):
    for kind in ("gate", "up", "down"):
        experts = [tensors.pop(f"model.layers.0.mlp.experts.{index}.{kind}_proj.weight") for index in range(3)]
        tensors[f"blk.0.ffn_{kind}_exps.weight"] = torch.stack(experts)


def joined(tensors):
    tensors["blk.0.attn_qkv.weight"] = torch.cat([tensors.pop(f"blk.0.attn_{part}.weight") for part in "qkv"])
    gate = tensors.pop("model.layers.0.mlp.gate_proj.weight")
    tensors["blk.0.ffn_up.weight"] = torch.cat([gate, tensors["blk.0.ffn_up.weight"]])


def transposed(tensors):
    tensors |= {name: tensor.T for name, tensor in tensors.items() if name.startswith("blk") and tensor.ndim == 2}


def shifted(tensors):
    tensors |= {name: tensor + 1 for name, tensor in tensors.items() if "norm" in name}


def paired(tensors):
    for name in [name for name in tensors if re.search(r"attn_[qk]\.", name)]:
        tensors[name] = tensors[name].unflatten(0, (-1, 2, 8)).transpose(1, 2).flatten(0, 2)


def paired_and_joined(tensors):
    """With --fuse-qkv, and the factors of Llama 3's rotary scaling, which leaves the fastest frequency alone."""
    paired(tensors)
    for kind in ("weight", "bias"):
        tensors[f"blk.0.attn_qkv.{kind}"] = torch.cat([tensors.pop(f"blk.0.attn_{part}.{kind}") for part in "qkv"])
    tensors["rope_freqs.weight"] = torch.tensor([1.0] + [8.0] * 7)


def scaled(tensors):
    factors = {"token_embd": 5.7, "output": 0.7, "attn_q": 0.9, "attn_k": 0.9 * 0.4, "attn_v": 0.9, "attn_output": 0.6}
    factors |= {"ffn_gate": 0.8, "ffn_down": 0.55, "ssm_out": 0.3}
    factors["ssm_in"] = 1.25 * torch.tensor([0.35] * 64 + [0.25] * 64 + [0.7] * 32 + [0.5] * 32 + [1.5] * 4)[:, None]
    tensors |= {name: t * factors.get(name.split(".")[-2], 1) for name, t in tensors.items()}
    tensors["blk.0.ssm_dt.bias"] = tensors.pop("model.layers.0.mamba.dt_bias")
    edit("blk.0.ssm_a", lambda logs: -logs.exp()[:, None])(tensors)
    edit("blk.0.ssm_d", lambda values: values[:, None])(tensors)
    edit("blk.0.ssm_norm.weight", lambda values: values.view(2, -1))(tensors)
    edit("blk.0.ssm_conv1d.weight", torch.squeeze)(tensors)


def tiled_and_joined(tensors):
    """Dense Qwen3.5, with 2 heads for keys and 8 for values, and a draft head."""

    def tiled(name, kept=0):
        keys, values = tensors.pop(name).squeeze().tensor_split([kept])
        return torch.cat([keys, values.unflatten(0, (2, 4, -1)).transpose(0, 1).flatten(0, 2)])

    tensors |= {new: tensors.pop(old) for old, new in zip(DRAFT, DRAFT_NAMES, strict=True)}
    tensors |= {name: t + 1 for name, t in tensors.items() if "norm" in name and "ssm" not in name}
    qkv, gate = tiled("blk.0.attn_qkv.weight", kept=64), tiled("blk.0.attn_gate.weight")
    tensors["blk.0.attn_qkv_gate.weight"] = torch.cat([qkv, gate])
    tensors["blk.0.ssm_beta_alpha.weight"] = torch.cat([tiled(f"blk.0.ssm_{x}.weight") for x in ("beta", "alpha")])
    tensors["blk.0.ssm_conv1d.weight"] = tiled("blk.0.ssm_conv1d.weight", kept=64)
    tensors["blk.0.ssm_a"] = -tiled("blk.0.ssm_a").exp()
    tensors["blk.0.ssm_dt.bias"] = tiled("model.layers.0.linear_attn.dt_bias")
    edit("blk.0.ssm_out.weight", torch.t)(tensors)
    tensors["blk.0.ssm_out.weight"] = tiled("blk.0.ssm_out.weight").T


DRAFT = {
    "mtp.fc.weight": (64, 128),
    "mtp.pre_fc_norm_hidden.weight": (64,),
    "mtp.layers.0.mlp.up_proj.weight": (128, 64),
}
DRAFT_NAMES = ("blk.1.nextn.eh_proj.weight", "blk.1.nextn.hnorm.weight", "blk.1.ffn_up.weight")
DELTA = {"linear_num_key_heads": 2, "linear_num_value_heads": 8, "linear_key_head_dim": 16, "linear_value_head_dim": 16}
LLAMA3 = {"rope_type": "llama3", "factor": 8.0, "low_freq_factor": 1.0, "high_freq_factor": 2.0, "rope_theta": 1e4}
LLAMA3 |= {"original_max_position_embeddings": 16}
FALCON_H1 = {"mamba_d_ssm": 64, "mamba_n_heads": 4, "mamba_d_head": 16, "mamba_d_state": 16, "mamba_n_groups": 2}
FALCON_H1 |= {"mamba_chunk_size": 16, "mamba_rms_norm": True, "mamba_norm_before_gate": False, "rms_norm_eps": 1e-6}
FALCON_H1 |= {"embedding_multiplier": 5.7, "lm_head_multiplier": 0.7, "mlp_multipliers": [0.8, 0.55]}
FALCON_H1 |= {"attention_in_multiplier": 0.9, "key_multiplier": 0.4, "attention_out_multiplier": 0.6}
FALCON_H1 |= {"ssm_in_multiplier": 1.25, "ssm_multipliers": [0.35, 0.25, 0.7, 0.5, 1.5], "ssm_out_multiplier": 0.3}
STATES = {"ssm.conv_kernel": 4, "ssm.inner_size": 64, "ssm.state_size": 16, "ssm.time_step_rank": 4}
STATES |= {"ssm.group_count": 2, "attention.head_count_kv": 2}

# The source's changes, then llama.cpp's architecture, its keys and its layout.
FAMILIES = {
    "gpt_neox": ({}, "gptneox", {"use_parallel_residual": True, "rope.dimension_count": 4}, regrouped),
    "olmoe": (
        {"num_experts": 3, "num_experts_per_tok": 3, "num_key_value_heads": 4, "rms_norm_eps": 1e-6},
        *("olmoe", {"expert_count": 3, "expert_used_count": 3}, stacked),
    ),
    "llama": ({"tie_word_embeddings": True}, "phi3", {"attention.head_count_kv": 2}, joined),
    "gpt2": ({}, "gpt2", {}, transposed),
    "gemma": ({}, "gemma", {"attention.head_count_kv": 2}, shifted),
    "arcee": (
        {"attention_bias": True, "rope_parameters": LLAMA3, "rms_norm_eps": 1e-6},
        *("arcee", {"attention.head_count_kv": 2}, paired_and_joined),
    ),
    "falcon_h1": (FALCON_H1, "falcon-h1", STATES, scaled),
    "falcon_h1-tied": (FALCON_H1 | {"tie_word_embeddings": True}, "falcon-h1", STATES, scaled),
    "qwen3_5_text": (
        DELTA | {"layer_types": ["linear_attention"]},
        *("qwen35", {"block_count": 2, "nextn_predict_layers": 1}, tiled_and_joined),
    ),
}


def write_template(path, source, family, change=None, kind="F16", keys=()):
    _, architecture, own, layout = FAMILIES[family]
    names = gguf.get_tensor_name_map(next(k for k, name in gguf.MODEL_ARCH_NAMES.items() if name == architecture), 1)
    stored = load_file(source / "model.safetensors")
    layout(tensors := {names.get_name(name, (".weight", ".bias")) or name: t for name, t in stored.items()})
    change and change(tensors)
    writer = gguf.GGUFWriter(path, architecture)
    settings = {f"{architecture}.{key}": value for key, value in (KEYS | own).items()}
    for key, value in (settings | tokenizer_keys(source) | dict(keys)).items():
        if value is None:
            continue
        kinds = {bool: "bool", int: "uint32", float: "float32", str: "string", list: "array"}
        getattr(writer, f"add_{kinds[type(value)]}")(key, value)
    writer.add_key_value("odd.key", [-1, 2], gguf.GGUFValueType.ARRAY, gguf.GGUFValueType.INT16)
    for name, tensor in tensors.items():
        is_small = tensor.ndim == 1 or re.search("gate_inp|position|conv1d|ssm_(a|d|norm.weight)$", name)
        stored_as = gguf.GGMLQuantizationType["F32" if is_small else kind]
        writer.add_tensor(name, gguf.quantize(tensor.contiguous().numpy(), stored_as), raw_dtype=stored_as)
    writer.write_header_to_file(), writer.write_kv_data_to_file(), writer.write_tensors_to_file(), writer.close()
    return path


@cache
def tokenizer_keys(source):
    return convert_tokenizer(Source(source)).keys


def save_source(folder, family, **changes):
    source = tiny.save(folder, family.removesuffix("-tied"), num_hidden_layers=1, **FAMILIES[family][0] | changes)
    if family == "qwen3_5_text":
        tiny.edit_tensors(source, lambda tensors: tensors.update({n: torch.randn(s) for n, s in DRAFT.items()}))
    return source


def maker(tmp_path_factory):
    """For a fixture: a function from a family to its source and template, each made once."""

    @cache
    def make(family):
        folder = tmp_path_factory.mktemp(family)
        source = save_source(folder / "source", family)
        return SimpleNamespace(source=source, template=write_template(folder / "float.gguf", source, family))

    return make


def edit(name, change):
    return lambda tensors: tensors.update({name: change(tensors[name])})
