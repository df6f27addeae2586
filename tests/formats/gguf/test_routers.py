"""A checkpoint's routers reach the file in fp32, whatever a template has."""

import re
import shutil
from functools import cache

import gguf
import pytest
import releases
import tiny
import torch
from exporting import CPU, Exporting

from tightgrid import TightgridError
from tightgrid.formats.base import format_named
from tightgrid.formats.gguf.container import write_stub
from tightgrid.formats.gguf.conversion import ByFamily
from tightgrid.formats.gguf.entries import entries_of
from tightgrid.formats.gguf.metadata import metadata_of
from tightgrid.formats.native import MANIFEST, Checkpoint, Contents
from tightgrid.formats.outline import Outline
from tightgrid.model.float_model import FloatModel
from tightgrid.model.source import Source

ROUGH = {"bits": 8, "group_size": 32, "rotate": "none", "engine": "rtn", "samples": 1, "seq_len": 16}
# The model's names, and the file's.
ROUTERS = {
    "granite-moe": {"block_sparse_moe.router.weight": "ffn_gate_inp.weight"},
    "gpt-oss": {"mlp.router.weight": "ffn_gate_inp.weight", "mlp.router.bias": "ffn_gate_inp.bias"},
    "deepseek-v3": {"mlp.gate.weight": "ffn_gate_inp.weight", "mlp.gate.e_score_correction_bias": "exp_probs_b.bias"},
    "lfm2-moe": {"feed_forward.gate.weight": "ffn_gate_inp.weight", "feed_forward.expert_bias": "exp_probs_b.bias"},
}


class AllInBf16(ByFamily):
    def float_type(self, outline, name, place, dtype):
        return "BF16"


def write_template(source, path):
    """Even its routers have 16 bits."""
    model, metadata = source.load(), metadata_of(source)
    floats = {name: tensor for name, tensor in model.state_dict().items() if name not in model.all_tied_weights_keys}
    entries = entries_of(AllInBf16(source), Outline(source, Contents({}, {}, [], {}), floats))
    write_stub(path, metadata.architecture, metadata.keys, entries)


@cache
def made(name, base, text):
    folder = base / "routers" / name
    releases.model(name).bfloat16().save_pretrained(folder / "source")
    tiny.tokenizer().save_pretrained(folder / "source")
    write_template(Source(folder / "source"), folder / "float.gguf")
    ignore = ["kv_b_proj"] if name == "deepseek-v3" else []
    tiny.quantize(folder / "source", folder / "native", calibration=text, ignore=ignore, **ROUGH)
    return folder


@pytest.mark.parametrize("name", ROUTERS)
def test_a_router_reaches_the_file(tmp_path_factory, tmp_path, text, name):
    """By the family, by a template that `export` matches with the checkpoint, and by one matched with the source."""
    folder = made(name, tmp_path_factory.getbasetemp(), text)
    native, source = Source(folder / "native"), Source(folder / "source")
    template, checkpoint = format_named("gguf", template=folder / "float.gguf"), Checkpoint(native.folder)
    model = FloatModel(source, CPU, ["kv_b_proj"] if name == "deepseek-v3" else [])
    targets = [Exporting("gguf", native).target, template.target(native, checkpoint), template.target(source, model)]
    for index, target in enumerate(targets):
        target.write(checkpoint, native, path := tmp_path / f"{index}.gguf")
        stored = {t.name: t for t in gguf.GGUFReader(path).tensors if re.search("gate_inp|exp_probs", t.name)}
        assert {tensor.tensor_type.name for tensor in stored.values()} == {"F32"}
        for ours, theirs in ROUTERS[name].items():
            values = checkpoint.tensor(f"model.layers.1.{ours}")
            assert torch.equal(torch.tensor(stored[f"blk.1.{theirs}"].data), values.float()), (index, theirs)


def test_an_unrelated_router_is_not_the_templates(tmp_path_factory, tmp_path, text):
    folder = made("granite-moe", tmp_path_factory.getbasetemp(), text)
    copy = shutil.copytree(folder / "native", tmp_path / "native", ignore=shutil.ignore_patterns(MANIFEST))
    router = "model.layers.1.block_sparse_moe.router.weight"
    tiny.edit_tensors(copy, lambda tensors: tensors.update({router: tensors[router].flip(1)}))
    with pytest.raises(TightgridError, match=r"blk\.1\.ffn_gate_inp\.weight holds other values"):
        Exporting("gguf", Source(copy), template=folder / "float.gguf")
