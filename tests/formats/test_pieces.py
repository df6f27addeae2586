"""Writing and reading back go a piece at a time, and give what one piece would."""

import sys
from pathlib import Path

import pytest
import tiny
import torch
from exporting import Exporting
from safetensors.torch import load_file, save

from tightgrid import TightgridError
from tightgrid.formats import safetensors_files
from tightgrid.formats.folders import packed
from tightgrid.formats.safetensors_files import save_tensors
from tightgrid.model.source import Source
from tightgrid.model.source.deferred import deferred

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="pages are given back only there")


def test_a_file_has_the_bytes_that_the_library_writes(tmp_path, monkeypatch):
    monkeypatch.setattr(safetensors_files, "_PIECE", 7)
    kinds = (torch.float32, torch.bfloat16, torch.half, torch.int64, torch.int32, torch.int8, torch.uint8, torch.bool)
    tensors = {f"é.{kind}": (9 * torch.rand(3, 5)).to(kind) for kind in (*kinds, torch.float8_e4m3fn, torch.uint32)}
    table = torch.randn(4, 6)
    tensors |= {"scalar": torch.tensor(2.0), "empty": torch.zeros(0, 3), "turned": table.T, "one": table[:1, 2]}
    tensors |= {"table": table, "tied": table, "late": deferred(torch.neg, table, shape=(4, 6), dtype=torch.half)}
    save_tensors(tmp_path / "a.safetensors", tensors, facts := {"facts": '{"naïve": "\n"}'})
    plain = {name: tensor.clone(memory_format=torch.contiguous_format) for name, tensor in tensors.items()}
    assert (tmp_path / "a.safetensors").read_bytes() == save(plain, facts)


def resident_bytes(path):
    mappings = Path("/proc/self/smaps").read_text().split(f"{path}\n")[1:]
    return sum(1024 * int(mapping.partition("Rss:")[2].split()[0]) for mapping in mappings)


def test_a_dense_mixture_too_large_to_load_is_run_an_expert_at_a_time(tmp_path, text):
    tiny.quantize(tiny.save(tmp_path / "source", "mixtral"), tmp_path / "native", calibration=text, engine="rtn")
    native, folder, ids = Source(tmp_path / "native"), tmp_path / "out", torch.arange(1, 20)
    folder.mkdir()
    Exporting("dense", native).write(folder)
    whole, streamed = (Exporting("dense", native, max_memory=cap).read(folder, ids).logits for cap in (None, 1))
    torch.testing.assert_close(streamed, whole)


@on_linux
@pytest.mark.parametrize("unchanged", [True, False])
def test_mapped_pages_are_given_back_unless_they_may_hold_a_change(tmp_path, monkeypatch, unchanged):
    monkeypatch.setattr(safetensors_files, "_PIECE", 2**18)
    monkeypatch.setattr(safetensors_files, "RELEASED_AFTER", 2**18)
    save_tensors(path := tmp_path / "a.safetensors", {"table": torch.ones(2**21)})
    table = load_file(path)["table"]
    if not unchanged:
        table += 1
    save_tensors(tmp_path / "b.safetensors", {"table": table}, unchanged=unchanged)
    assert (resident_bytes(path) < table.nbytes / 2) == unchanged
    assert torch.equal(table, load_file(tmp_path / "b.safetensors")["table"])


@pytest.mark.parametrize(
    ("format", "options", "part"),
    [
        ("compressed-tensors", {"grid": "affine", "bits": 3}, "weight_zero_point"),
        ("compressed-tensors", {"type": "FP8_BLOCK"}, "weight_scale"),
        ("gptq", {"grid": "affine", "bits": 3}, "qzeros"),
        ("mlx", {"bits": 3}, "biases"),
    ],
)
def test_a_folder_is_read_back_in_pieces_up_to_its_last_row(tmp_path, text, monkeypatch, format, options, part):
    monkeypatch.setattr(packed, "PIECE", 2**12)
    source = tiny.save(tmp_path / "source", hidden_size=128, head_dim=64, intermediate_size=384, num_hidden_layers=1)
    grouping = {} if "type" in options else {"group_size": 32, "groups": "static"}
    tiny.quantize(source, tmp_path / "native", calibration=text, engine="rtn", rotate="none", **options, **grouping)
    exporting, folder = Exporting(format, Source(tmp_path / "native"), max_memory=1), tmp_path / "out"
    folder.mkdir()
    exporting.write(folder)
    assert exporting.read(folder, torch.arange(9)).reader == "tightgrid, tensor by tensor"
    tiny.edit_tensors(folder, lambda tensors: tensors[f"model.layers.0.mlp.up_proj.{part}"][-1, -1].add_(1))
    with pytest.raises(TightgridError, match="up_proj reads back as something else"):
        exporting.read(folder, torch.arange(9))
