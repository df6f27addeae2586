"""`--shard-size`."""

import gguf
import pytest
import tiny
from llama import program

import tightgrid
from tightgrid import TightgridError


def contents(paths):
    return {tensor.name: tensor.data.tobytes() for path in paths for tensor in gguf.GGUFReader(path).tensors}


def test_llama_cpp_and_generate_run_the_shards(tmp_path, quantized, command):
    program("llama-results")
    whole = tightgrid.export(quantized, tmp_path / "whole.gguf", shard_size="1GB")
    done = tightgrid.export(quantized, tmp_path / "a[1].gguf", shard_size="85kB")
    shards = [tmp_path / f"a[1]-0000{number}-of-00004.gguf" for number in (1, 2, 3, 4)]
    assert sorted(tmp_path.iterdir()) == [*shards, tmp_path / "whole.Modelfile", tmp_path / "whole.gguf"]
    assert (whole.shards, done.shards, done.checked_by) == ([], [*map(str, shards)], "llama.cpp")
    assert done.commands == {"llama.cpp": f"llama-server -m '{shards[0]}'"}
    assert "Not for Ollama: it cannot load shards. Leave out --shard-size." in done.notes
    assert max(path.stat().st_size for path in shards) <= 85_000
    assert contents(shards) == contents([tmp_path / "whole.gguf"])
    assert command("generate", shards[0], "the", "--max-new-tokens", 2).status == 0


def test_several_sizes_count_all_shards_and_the_card_names_the_first(tmp_path, text, monkeypatch, caplog):
    monkeypatch.setenv("PATH", "")
    source, options = tiny.save(tmp_path / "m", num_hidden_layers=1), {"samples": 1, "seq_len": 32, "rotate": "none"}
    done = tiny.quantize(
        source, tmp_path / "out", size=[65_000, 75_000], shard_size=15_000, calibration=text, **options
    )
    for size, summary in zip((65_000, 75_000), done, strict=True):
        shards = sorted((tmp_path / "out").glob(f"m-size-{size}-*"))
        assert summary.shards == [*map(str, shards)] and summary.output == str(shards[0])
        assert 0.9 * size < sum(path.stat().st_size for path in shards) == summary.file_bytes <= size
        assert f"{shards[0].name}, the first of {len(shards)} shards" in (tmp_path / "out/README.md").read_text()
    assert "more than --shard-size" in caplog.text


@pytest.mark.parametrize(("name", "size", "message"), [("a", "1GB", "GGUF only"), ("a.gguf", "big", "such as 16GB")])
def test_mistakes(tmp_path, name, size, message):
    with pytest.raises(TightgridError, match=f"--shard-size .*{message}"):
        tightgrid.quantize("none", tmp_path / name, shard_size=size)
