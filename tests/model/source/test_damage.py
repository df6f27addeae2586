"""A damaged source is refused by the name of what is wrong, and a whole one with many zeros is not."""

import random
import shutil

import pytest
import tiny
import torch

import tightgrid
from tightgrid import TightgridError
from tightgrid.model.source import Source
from tightgrid.model.source.holes import check_no_holes


@pytest.fixture
def folder(tmp_path, llama):
    return shutil.copytree(llama, tmp_path / "model")


def zero(path, start, stop=None):
    content = bytearray(path.read_bytes())
    content[start:stop] = bytes(len(content[start:stop]))
    path.write_bytes(content)


@pytest.mark.parametrize("family", ["llama", "gemma2", "gpt2"])
def test_a_download_that_stopped_is_refused(tmp_path, family):
    weights = tiny.save(tmp_path / "model", family, torch.bfloat16) / "model.safetensors"
    zero(weights, weights.stat().st_size * 9 // 10)
    with pytest.raises(TightgridError, match="model.safetensors is damaged"):
        tiny.quantize(weights.parent, tmp_path / "out")


def test_wherever_it_stopped_and_a_hole_in_the_middle_too(folder):
    whole, draw, found = (path := folder / "model.safetensors").read_bytes(), random.Random(0), []
    for length in [None, 70_000] * 40:
        path.write_bytes(whole)
        zero(path, start := draw.randrange(4000, len(whole) - 80_000), length and start + length)
        try:
            check_no_holes(path)
        except TightgridError:
            found.append(length)
    assert found.count(None) == 40 and found.count(70_000) >= 38  # both its ends may fall between rows


def test_a_last_norm_of_zeros_is_refused(tmp_path, folder):
    tiny.edit_tensors(folder, lambda tensors: tensors["model.norm.weight"].zero_())
    with pytest.raises(TightgridError, match="source is damaged"):
        tiny.quantize(folder, tmp_path / "out")


def test_padding_pruning_and_blocks_that_do_nothing_are_no_damage(tmp_path):
    def change(tensors):
        for name, tensor in tensors.items():
            if tensor.ndim == 1 or name.endswith(("1.self_attn.o_proj.weight", "1.mlp.down_proj.weight")):
                tensor.zero_()
            else:
                tensor *= torch.rand_like(tensor) < (0.5 if "attn" in name else 1)
                tensor[-24:], tensor[:, -8:] = 0, 0

    tiny.edit_tensors(source := tiny.save(tmp_path, "gemma2"), change)
    assert torch.equal(tiny.logits(Source(source).load()), tiny.logits(tiny.plain(source)))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"vocab_size": 400}, r"lm_head.weight has the shape \[320, 64\] in the files, and \[400, 64\]"),
        ({"hidden_size": 128}, r"lm_head.weight has the shape \[320, 64\] in the files, and \[320, 128\]"),
        ({"num_hidden_layers": 10**6}, "num_hidden_layers = 1,000,000, past the limit"),
    ],
)
def test_a_configuration_that_is_not_the_weights(tmp_path, folder, settings, message):
    tiny.edit_json(folder / "config.json", lambda config: config.update(settings))
    with pytest.raises(TightgridError, match=message):
        tiny.quantize(folder, tmp_path / "out")


@pytest.mark.parametrize("name", ["tokenizer.json", "model.safetensors", "config.json"])
def test_a_clone_without_git_lfs(tmp_path, folder, name):
    (folder / name).write_text("version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 9\n")
    with pytest.raises(TightgridError, match=f"{name} is only a Git LFS pointer"):
        tiny.quantize(folder, tmp_path / "out")


@pytest.mark.parametrize("table", ["model.embed_tokens", "lm_head"])
def test_a_nan_row_in_a_table_is_named(tmp_path, folder, text, table):
    tiny.edit_tensors(folder, lambda tensors: tensors[f"{table}.weight"][-1].fill_(torch.nan))
    with pytest.raises(TightgridError, match=f"{table}.* NaN"):
        tiny.quantize(folder, tmp_path / "out.gguf", calibration=text, bits=4, embedding_bits=8)


@pytest.mark.parametrize("name", ["a\rb", "a\u2028b", "a\nb"])
def test_a_folder_with_a_line_break_in_its_name(tmp_path, text, name):
    source = tiny.save(tmp_path / name, intermediate_size=512, num_hidden_layers=1)  # wide enough to release its pages
    tiny.quantize(source, tmp_path / "out", calibration=text, bits=8)
    assert tiny.distance(tiny.logits(tightgrid.load(tmp_path / "out")), tiny.logits(tiny.plain(source))) < 0.03
