"""We know the type that llama-quantize gives each tensor."""

import math
import os
import re
import subprocess

import gguf
import llama
import numpy as np
import pytest
import releases
import tiny
import torch
import transformers

from tightgrid import TightgridError
from tightgrid.formats.gguf import families
from tightgrid.formats.gguf.conversion import ByFamily
from tightgrid.formats.gguf.keys import architecture_keys
from tightgrid.formats.gguf.mixes import MIXES, draft_blocks, mixed_types
from tightgrid.formats.native import Contents
from tightgrid.formats.outline import Outline
from tightgrid.model.source import Source

WIDE = {"hidden_size": 256, "intermediate_size": 512, "num_attention_heads": 8, "head_dim": 32}
ALIASES = ("Q3_K", "Q4_K", "Q5_K")
# Each has the rules of another name, with other types in them.
ALIKE = ("TQ1_0", "IQ1_M", "IQ1_S", "IQ2_XS", "IQ2_S", "IQ4_NL", "Q5_0", "Q4_1", "Q5_1", "Q5_K_S")
KINDS = {int: "UINT32", float: "FLOAT32", str: "STRING", bool: "BOOL", list: "ARRAY"}


def described(family, blocks, **changes):
    sizes = tiny.SIZES | WIDE | {"num_hidden_layers": blocks} | changes
    config = transformers.AutoConfig.for_model(family, **sizes)
    with torch.device("meta"):
        model = transformers.AutoModelForCausalLM.from_config(config)
    shapes = {
        families.family_of(config).tensor_name(name): tuple(value.shape) for name, value in model.named_parameters()
    }
    if family == "gpt2":
        shapes = {name: shape[::-1] if name.startswith("blk") else shape for name, shape in shapes.items()}
    return shapes, families.ARCHITECTURES[family], architecture_keys(config)


def with_experts(count, shared):
    shapes, architecture, settings = described("llama", 16, num_key_value_heads=4)
    for name in [name for name in shapes if re.search("ffn_(gate|up|down)", name)]:
        shape = shapes.pop(name)
        shapes[name.replace(".weight", "_exps.weight")] = (count, *shape)
        shapes[re.sub(r"ffn_\w+", "ffn_gate_inp", name)] = (count, 256)
        if shared:
            shapes[name.replace(".weight", "_shexp.weight")] = shape
            shapes[re.sub(r"ffn_\w+", "ffn_gate_inp_shexp", name)] = (1, 256)
    return shapes, architecture, settings | {"expert_count": count, "expert_used_count": 2}


def falcon():
    shapes, _, settings = described("gpt2", 17)
    return shapes, "falcon", settings | {"attention.head_count_kv": 1}


MODELS = {
    "untied": lambda: described("llama", 17, num_key_value_heads=8),
    "tied, grouped": lambda: described("qwen3", 9, tie_word_embeddings=True),
    "gpt2": lambda: described("gpt2", 12),
    "576 wide": lambda: described("llama", 10, hidden_size=576, num_key_value_heads=4),
    "70B": lambda: described("llama", 80),
    "8 experts": lambda: with_experts(8, shared=False),
    "shared experts": lambda: with_experts(4, shared=True),
    "falcon": falcon,
}


def write_header(path, shapes, architecture, keys):
    """A dry run reads no weights, so these are a hole in the file."""
    writer, total = gguf.GGUFWriter(path, architecture), 0
    for key, value in keys.items():
        writer.add_key_value(f"{architecture}.{key}", value, gguf.GGUFValueType[KINDS[type(value)]])
    for name, shape in shapes.items():
        writer.add_tensor_info(name, shape, np.dtype(np.float32), 4 * math.prod(shape))
        total += 4 * math.prod(shape) + 32
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_ti_data_to_file()
    writer.close()
    os.truncate(path, path.stat().st_size + total + 32)
    return path


@pytest.fixture(scope="module")
def dry_run(tmp_path_factory):
    program, matrix = llama.program("llama-quantize"), tmp_path_factory.mktemp("mixes") / "importance.gguf"
    writer = gguf.GGUFWriter(matrix, "imatrix")
    writer.add_array("imatrix.datasets", ["none"])
    writer.add_uint32("imatrix.chunk_count", 1)
    writer.add_uint32("imatrix.chunk_size", 1)
    writer.add_tensor("unused.weight.in_sum2", np.ones((1, 32), np.float32))
    writer.add_tensor("unused.weight.counts", np.ones((1, 1), np.float32))
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()

    def types(path, name, *options):
        command = [program, "--dry-run", "--imatrix", matrix, *options, path, name]
        printed = subprocess.run(command, capture_output=True, text=True, check=True).stderr
        return {tensor: kind.upper() for tensor, kind in re.findall(r"\d\] (\S+) +- \[.* -> .*\((\w+)\)", printed)}

    return types


def test_the_names_are_llama_quantizes():
    usage = subprocess.run([llama.program("llama-quantize"), "--help"], capture_output=True, text=True).stdout
    assert set(MIXES) == set(re.findall(r"\d+ +or +(\w+) +:", usage)) - {"F16", "BF16", "F32"}


@pytest.mark.parametrize("model", MODELS)
def test_every_name(dry_run, tmp_path, model):
    description = MODELS[model]()
    path = write_header(tmp_path / "model.gguf", *description)
    # llama-quantize has no fallback for Q1_0 in rows that it does not divide.
    skipped = {"untied": (), "576 wide": (*ALIASES, "Q1_0")}.get(model, ALIASES + ALIKE)
    for name in MIXES.keys() - skipped:
        assert mixed_types(name, *description) == dry_run(path, name), name


@pytest.mark.parametrize("family", ["granite-shared", "deepseek-v3", "lfm2-moe", "gpt-oss"])
def test_mixtures_of_experts_as_we_lay_them_out(dry_run, tmp_path, family):
    kinds = releases.LANGUAGE[family][1].get("layer_types")
    sizes = {"hidden_size": 256, "head_dim": 64, "intermediate_size": 256, "moe_intermediate_size": 96}
    sizes |= {"num_hidden_layers": 16} | ({"layer_types": 8 * kinds} if kinds else {})
    releases.config(family, **sizes).save_pretrained(tmp_path)
    conversion = ByFamily(source := Source(tmp_path))
    floats = dict(source.skeleton().named_parameters())
    places = conversion.placement(Outline(source, Contents({}, {}, [], {}), floats))
    shapes = {name: place.shape for name, place in places.items()}
    description = shapes, conversion.family.architecture, architecture_keys(source.config)
    path = write_header(tmp_path / "model.gguf", *description)
    for name in ("IQ2_M", "Q3_K_M", "IQ3_XS", "Q4_K_M"):
        assert mixed_types(name, *description) == dry_run(path, name), name


@pytest.mark.parametrize("model", ["untied", "gpt2"])
def test_a_type_for_the_table(dry_run, tmp_path, model):
    description = MODELS[model]()
    path = write_header(tmp_path / "model.gguf", *description)
    for name, table in (("Q4_K_M", "Q8_0"), ("iq2_m", "q4_k")):
        theirs = dry_run(path, name, "--token-embedding-type", table, "--output-tensor-type", table)
        assert mixed_types(name, *description, table) == theirs
        assert theirs["token_embd.weight"] == table.upper()


def test_rows_that_no_block_divides_are_fp16(dry_run, tmp_path):
    description = described("llama", 2, intermediate_size=200)
    theirs = dry_run(write_header(tmp_path / "model.gguf", *description), "Q4_K_M")
    assert mixed_types("Q4_K_M", *description) == theirs
    assert theirs["blk.0.ffn_down.weight"] == mixed_types("Q4_0", *description)["blk.0.ffn_down.weight"] == "F16"


def test_qwen35s_gate_has_the_type_of_the_tensor_that_the_converter_joins_it_to():
    """The llama-quantize of the tests is older than the joined tensor, so this follows src/llama-quant.cpp."""
    settings = {"block_count": 8, "attention.head_count": 8, "attention.head_count_kv": 2}

    def types(name, architecture, *roles):
        shapes = {f"blk.{block}.{role}.weight": (512, 256) for block in range(8) for role in roles}
        found = mixed_types(name, shapes, architecture, settings)
        return [found[f"blk.{block}.{roles[0]}.weight"] for block in range(8)]

    for name in MIXES:
        values = types(name, "llama", "attn_v")
        assert types(name, "qwen35", "attn_qkv_gate") == types(name, "qwen35", "attn_gate", "attn_qkv") == values, name
    assert types("Q4_K_M", "qwen35", "attn_gate", "attn_qkv").count("Q6_K") == 4
    assert types("Q4_K_M", "qwen35moe", "attn_gate", "attn_qkv") == ["Q4_K"] * 8


def test_a_draft_head_that_is_left_out_counts_as_a_block(dry_run, tmp_path):
    path = write_header(tmp_path / "model.gguf", *described("llama", 16))
    for name in ("Q4_K_M", "Q3_K_M", "IQ3_XS"):
        theirs = {tensor: kind for tensor, kind in dry_run(path, name).items() if not tensor.startswith("blk.15.")}
        assert (
            mixed_types(name, *described("llama", 15), drafts=1) == theirs != mixed_types(name, *described("llama", 15))
        )
    others = ["model.layers.3.input_layernorm.weight", "model.visual.layers.9.norm.weight", "mtp.fc.weight"]
    for prefix in ("mtp.layers.0", "model.layers.4", "model.language_model.layers.4"):
        assert draft_blocks([*others, f"{prefix}.enorm.weight", f"{prefix}.hnorm.weight"], 4) == 1
    assert draft_blocks(others, 4) == 0


def test_an_unknown_name():
    with pytest.raises(TightgridError, match="Did you mean Q4_K_M"):
        mixed_types("Q4_KM", *described("llama", 1))
