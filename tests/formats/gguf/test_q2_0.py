"""Q2_0, which the tests' llama.cpp does not know. `benchmarks.consumers.q2_0` runs it in a newer one."""

import llama
import pytest
import releases
import tiny
import torch

import tightgrid
from tightgrid.formats.gguf.blocks import encode
from tightgrid.formats.gguf.reading.shards import read_shards
from tightgrid.grids import ALL_TYPES, types_worth_trying
from tightgrid.grids.matrix import QuantizedMatrix


def test_the_bytes_of_a_block():
    """llama.cpp reads an fp16 d, and then d times (two bits less one), from the lowest bits up."""
    codes = torch.tensor([[1, 0, -1, -2] * 15 + [-2, 1, 1, 0]], dtype=torch.int8)
    matrix = QuantizedMatrix(codes, torch.tensor([[-1.0]]).half(), ALL_TYPES["Q2_0"])
    assert encode(matrix, "Q2_0").tolist() == [[0x00, 0x3C, *[0b11100100] * 15, 0b01000011]]


@pytest.mark.parametrize(("columns", "is_offered"), [(2880, True), (768, False), (96, False)])
def test_it_is_for_rows_that_64_divides_and_256_does_not(columns, is_offered):
    assert (ALL_TYPES["Q2_0"] in types_worth_trying(columns, last_resort=True)) == is_offered


def test_only_the_size_that_needs_it_gets_it_and_says_so(tmp_path, text):
    """All of this model's rows are narrow. At 4.5 bits a weight it takes about 92 kB."""
    llama.program("llama-results")
    releases.save(source := tmp_path / "source", "granite-moe", intermediate_size=64)
    options = {"format": "gguf", "calibration": text, "rotate": "none"}
    small, large = tiny.quantize(source, folder := tmp_path / "out", size=[55_000, 95_000], **options)
    assert "Q2_0" in small.types.values() and "Q2_0" not in large.types.values()
    assert 50_000 < small.file_bytes <= 55_000
    assert "Build 9222" in str(small.notes) and "Q2_0" not in str(large.notes)
    assert "Build 9222" in (folder / "README.md").read_text()

    assert small.checked_by == "tightgrid's own decoder" and "too old for this file" in str(small.warnings)
    assert large.checked_by == "llama.cpp"
    path = min(folder.glob("*.gguf"), key=lambda each: each.stat().st_size)
    assert read_shards(path).keys["general.file_type"] == 41
    assert 0 < tightgrid.evaluate(path, text, reference=source, windows=1)["kl"] < 0.1
