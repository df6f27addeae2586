"""--size, --type and quantized tables, from the source to the file's real reader."""

import json
import re
from pathlib import Path

import gguf
import llama as llama_cpp
import needs
import pytest
import tiny
import torch
import transformers
import yaml

import tightgrid
from tightgrid import TightgridError
from tightgrid.formats.parts import disk_bytes
from tightgrid.grids import TYPES
from tightgrid.model.packed import scheme

WIDE = {"hidden_size": 256, "intermediate_size": 256, "head_dim": 64, "num_hidden_layers": 1}


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    return tiny.save(tmp_path_factory.mktemp("wide"), tie_word_embeddings=True, **WIDE)


def types_in(path):
    return {tensor.name: tensor.tensor_type.name for tensor in gguf.GGUFReader(path).tensors}


def card_of(folder):
    _, fields, text = (folder / "README.md").read_text().split("---\n", 2)
    return yaml.safe_load(fields), text


def test_llama_cpp_runs_every_type(tmp_path, wide, text):
    llama_cpp.program("llama-results")
    summaries = tiny.quantize(wide, tmp_path / "all", calibration=text, type=list(TYPES), pure=True)
    fields, card = card_of(tmp_path / "all")
    assert (fields["base_model"], fields["base_model_relation"]) == (wide.name, "quantized")
    for name, summary in zip(TYPES, summaries, strict=True):
        path = tmp_path / "all" / f"{wide.name}-{name}.gguf"
        assert (summary.output, summary.file_bytes, summary.types) == (str(path), path.stat().st_size, types_in(path))
        assert {kind for tensor, kind in summary.types.items() if re.match(r"blk.*_[^n]\w*\.", tensor)} == {name}
        assert summary.checked_by == "llama.cpp"
        assert summary.check["kl"] < 24 * 0.3 ** TYPES[name].bits + 0.01
        assert re.search(rf"{path.name} .* {summary.check['kl']:.4f} ", card)


def test_a_gguf_fills_its_size_and_loses_less_with_more(tmp_path, wide, text):
    sizes = [230_000, 290_000, 400_000]
    summaries = tiny.quantize(wide, tmp_path / "out", calibration=text, size=sizes, preset="balanced")
    assert all(0.98 * size < summary.file_bytes <= size for size, summary in zip(sizes, summaries, strict=True))
    assert summaries[0].check["kl"] > 2 * summaries[1].check["kl"] > 4 * summaries[2].check["kl"]
    alone = tiny.quantize(wide, tmp_path / "one.gguf", calibration=text, size="0.29MB", preset="balanced")
    assert (tmp_path / "one.gguf").read_bytes() == Path(summaries[1].output).read_bytes()
    assert sum(kind["bytes"] for kind in alone.spending.values()) == alone.bytes


def test_the_bytes_go_where_the_damage_is(tmp_path, text):
    def weaken(tensors):
        tensors["model.layers.0.mlp.down_proj.weight"] *= 0.01

    tiny.edit_tensors(source := tiny.save(tmp_path / "source", **WIDE), weaken)
    types = tiny.quantize(source, tmp_path / "out.gguf", calibration=text, allow_slower=True).types
    assert {types[f"blk.0.ffn_{name}.weight"] for name in ("gate", "up", "down")} <= {
        name for name, grid in TYPES.items() if grid.bits < 4
    }
    assert TYPES[types["blk.0.attn_v.weight"]].bits > 4


def test_the_smallest_size_is_named_and_can_be_reached(tmp_path, llama, text):
    with pytest.raises(TightgridError, match="out of reach") as refusal:
        tiny.quantize(llama, tmp_path / "out.gguf", calibration=text, size="10kB")
    assert not list(tmp_path.iterdir())
    least = int(re.search(r"--size (\d+) or more", str(refusal.value))[1])
    summary = tiny.quantize(llama, tmp_path / "out.gguf", calibration=text, size=least)
    assert summary.file_bytes == least
    assert {*summary.types.values()} == {"Q2_0", "F32"}  # its rows are too short for the others


@pytest.mark.parametrize("format", ["native", "compressed-tensors", "gptq"])
def test_a_folder_is_no_larger_than_asked(tmp_path, text, format):
    source = tiny.save(tmp_path / "source", dtype=torch.bfloat16, **WIDE)
    size = 615_000 if format == "gptq" else 360_000  # its widths go from 4 bits to 8, a step of 33 kB or more
    summary = tiny.quantize(source, tmp_path / "out", calibration=text, format=format, size=size)
    assert size - 30_000 < summary.file_bytes == disk_bytes(tmp_path / "out") <= size
    assert len({*summary.types.values()}) > 2
    assert card_of(tmp_path / "out")[0]["base_model"] == "source"


def test_a_folders_size_has_room_for_long_notes_and_many_files(tmp_path, text):
    source = tiny.save(tmp_path / "source", num_hidden_layers=1)
    stops = [f"<|конец_{index}|>" for index in range(1000)]
    tiny.edit_json(source / "generation_config.json", lambda settings: settings.update(stop_strings=stops))
    for index in range(300):
        (source / f"LICENSE-{index}").write_text("Terms.")
    options = {"calibration": text, "format": "gptq", "group_size": 32}
    with pytest.raises(TightgridError, match="out of reach") as refusal:
        tiny.quantize(source, tmp_path / "out", size="10kB", **options)
    least = int(re.search(r"--size (\d+) or more", str(refusal.value))[1])
    summary = tiny.quantize(source, tmp_path / "out", size=least, **options)
    assert least - 20_000 < summary.file_bytes == disk_bytes(tmp_path / "out") <= least
    assert "999" in card_of(tmp_path / "out")[1].partition("stop")[2]


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("gpt2", {"type": "Q3_K", "pure": True, "embedding_bits": 5, "preset": "paper"}),
        ("llama", {"type": "IQ3_XXS", "preset": "best", "distill": 1, "teacher_samples": 2}),
        ("gemma2", {"bits": 3, "embedding_bits": 4}),
        ("mixtral", {"size": "1MB", "preset": "balanced"}),
    ],
)
def test_the_native_checkpoint_runs_types_and_tables(tmp_path, text, family, options):
    source, native = tiny.save(tmp_path / "source", family, **WIDE), tmp_path / "native"
    summary = tiny.quantize(source, native, calibration=text, **options)
    assert json.loads((native / "config.json").read_text())["quantization_config"]["format_version"] == 2
    tightgrid.export(native, tmp_path / "dense", format="dense")
    loaded = tightgrid.load(native)
    assert tiny.distance(tiny.logits(loaded), tiny.logits(tiny.plain(tmp_path / "dense"))) < 1e-4
    assert not any(p.shape[:1] == (tiny.VOCABULARY,) for p in loaded.parameters())
    assert loaded.bfloat16().generate(torch.tensor([[1, 2]]), max_new_tokens=3, min_new_tokens=3).shape == (1, 5)
    with pytest.raises(TightgridError, match="cannot be changed"):
        loaded.get_input_embeddings().weight.zero_()
    (loaded := tightgrid.load(native)).save_pretrained(tmp_path / "saved")
    assert torch.equal(tiny.logits(tightgrid.load(tmp_path / "saved")), tiny.logits(loaded))
    ids = torch.arange(20)[None]
    bare = transformers.AutoModel.from_pretrained(native, attn_implementation=loaded.config._attn_implementation)
    assert torch.equal(bare(ids)[0], loaded.base_model(ids)[0])
    assert f"{summary.check['kl']:.4f}" in card_of(tmp_path / "dense")[1]
    assert card_of(tmp_path / "dense")[0]["base_model"] == "source"


def test_a_native_checkpoint_of_a_type_exports_as_that_gguf(tmp_path, wide, text):
    tiny.quantize(wide, tmp_path / "native", calibration=text, type="q3_k_m")
    tightgrid.export(tmp_path / "native", tmp_path / "exported.gguf")
    tiny.quantize(wide, tmp_path / "direct.gguf", calibration=text, type="Q3_K_M")
    exported, direct = (gguf.GGUFReader(tmp_path / f"{name}.gguf").tensors for name in ("exported", "direct"))
    assert [tensor.data.tobytes() for tensor in exported] == [tensor.data.tobytes() for tensor in direct]
    with pytest.raises(TightgridError, match="compressed-tensors cannot hold I?Q"):
        tightgrid.export(tmp_path / "native", tmp_path / "ct", format="compressed-tensors")


@pytest.mark.skipif(not tiny.READS_PACKED, reason="needs transformers 5.27 as the reader")
def test_transformers_runs_the_tables_of_compressed_tensors(tmp_path, llama, text):
    options = {"format": "compressed-tensors", "bits": 4, "embedding_bits": 4}
    summary = tiny.quantize(llama, tmp_path / "out", calibration=text, **options)
    assert (summary.checked_by, summary.warnings) == ("transformers", [])
    assert summary.types["lm_head.weight"] == summary.types["model.embed_tokens.weight"] == "INT4"


def test_a_large_table_is_solved_in_pieces_with_the_same_result(tmp_path, wide, text, monkeypatch):
    tiny.quantize(wide, tmp_path / "whole.gguf", calibration=text, type="Q4_K", pure=True)
    monkeypatch.setattr(scheme, "PIECE", 100 * 256)
    assert len(scheme.Scheme(tiny.VOCABULARY, 256, 4, 32).pieces()) == 4
    tiny.quantize(wide, tmp_path / "pieces.gguf", calibration=text, type="Q4_K", pure=True)
    whole, pieces = (gguf.GGUFReader(tmp_path / f"{name}.gguf").tensors for name in ("whole", "pieces"))
    assert all((one.data == other.data).mean() > 0.99 for one, other in zip(whole, pieces, strict=True))


def test_error_feedback_helps_a_real_table_in_both_its_jobs(tmp_path):
    model = transformers.AutoModelForCausalLM.from_pretrained(needs.distilgpt2(), n_layer=1)
    model.resize_token_embeddings(2000)
    model.save_pretrained(tmp_path / "source")
    options = {"bits": 8, "embedding_bits": 3, "samples": 8, "seq_len": 128, "ignore": ["mlp", "c_attn"]}
    rows = torch.randint(2000, (12, 128), generator=torch.Generator().manual_seed(0))
    swept, rounded = (
        tiny.quantize(tmp_path / "source", tmp_path / engine, calibration=rows, engine=engine, **options).check["kl"]
        for engine in ("gptq", "rtn")
    )
    assert swept < 0.5 * rounded


@pytest.mark.parametrize(
    ("output", "options", "message"),
    [
        ("a.gguf", {"size": "1MB", "type": "Q4_0"}, "give -o a folder"),
        ("a.gguf", {"size": "1MB", "bits": 4}, "--size and --bits exclude each other"),
        ("a.gguf", {"size": "big"}, "--size must be a size"),
        ("a.gguf", {"size": -5}, "--size must be a size"),
        ("a.gguf", {"type": "Q4_KM"}, "Q4_K_M"),
        ("a.gguf", {"type": "Q4_K_M", "pure": True}, "--type for --pure"),
        ("a.gguf", {"pure": True}, "--pure needs a --type"),
        ("a.gguf", {"type": "IQ1_S", "embedding_bits": 8}, "--type IQ1_S is out of reach"),
        ("a.gguf", {"size": "1MB", "group_size": 64}, "leave out --group-size"),
        ("a.gguf", {"type": ["Q4_0", "Q8_0"]}, "give -o a folder"),
        ("a", {"type": "Q4_0", "format": "gptq"}, "cannot hold llama.cpp's Q4_0"),
        ("a", {"embedding_bits": 9}, "from 2 to 8"),
        ("a", {"embedding_bits": 4, "ignore": "lm_head"}, "no table to quantize"),
        ("a", {"embedding_bits": 4, "format": "compressed-tensors"}, "tied table only as floats"),
    ],
)
def test_what_is_refused_at_the_start(tmp_path, wide, output, options, message):
    with pytest.raises(TightgridError, match=message):
        tiny.quantize(wide, tmp_path / output, **options)
    assert not list(tmp_path.iterdir())


def test_the_command_line(tmp_path, wide, text, command):
    common = ("quantize", wide, "--calibration", text, "--preset", "fast", "--samples", 4, "--seq-len", 64)
    done = command(*common, "-o", tmp_path / "a.gguf")
    assert re.search(r"Bytes .* kB  token_embd: \w+", done.out), done.err
    assert "the size of Q4_K_M" in done.out
    assert re.search(r"(?m)^model.layers.0: mean error \d\.\d+%, worst \d\.\d+% in ", done.err)
    planned = json.loads(command(*common, "-o", tmp_path / "b.gguf", "--size", "300kB", "--dry-run", "--json").out)
    assert 294_000 < planned["file_bytes"] <= 300_000
    several = json.loads(command(*common, "-o", tmp_path / "c", "--type", "q4_0", "--type", "Q8_0", "--json").out)
    assert [each["recipe"]["type"] for each in several] == ["Q4_0", "Q8_0"]
    assert {*several[1]["types"].values()} == {"Q8_0", "F32"}
