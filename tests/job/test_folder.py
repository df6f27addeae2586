"""A folder is ready to upload: its names, its card and the sample that the card's losses are of."""

import json
import os
import re
import shlex
import shutil

import pytest
import tiny
import torch
import yaml

import tightgrid
from tightgrid.evaluation.runner import runnable
from tightgrid.formats.gguf.reading.source import open_source
from tightgrid.job.names import shared_tag_notes, stem_for

CARD = "---\nlicense: mit\ntags: [chemistry, safetensors]\n---\nAbout it.\n"


@pytest.fixture(autouse=True)
def without_llama_cpp(monkeypatch):
    monkeypatch.setenv("PATH", "")


def run(source, output, text, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PATH", "")
        return tiny.quantize(source, output, calibration=text, samples=1, rule="minmax", **options)


@pytest.fixture(scope="module")
def made(tmp_path_factory, text):
    home = tmp_path_factory.mktemp("annette")
    source = tiny.save(home / "m-MTP-Q8_0-mmproj", num_hidden_layers=1, hidden_size=256, intermediate_size=256)
    (source / "README.md").write_text(CARD)
    options = {"size": ["0.3MB", "3MB"], "type": "Q4_K_M", "ignore": "re:`|k_proj", "measurements": home / "kept"}
    return source, home / "out", run(source, home / "out", text, **options, act_order=False, search_window=(-1, 0))


def found_by(folder, tag):
    """The file that llama.cpp takes for a tag."""
    models = [name for name in sorted(os.listdir(folder)) if not re.search("mmproj|imatrix|mtp-", name)]
    return next(name for name in models if name.endswith(".gguf") and re.search(rf"(?i)(^|[-./]){tag}[.-]", name))


def test_each_tag_finds_its_own_file_and_a_later_type_wins_its_tag(tmp_path, made, text):
    source, folder, summaries = made
    small, large, typed = (os.path.basename(summary.output) for summary in summaries)
    assert (large, typed) == ("m-MTP_mm_proj-size-3MB-Q8_0.gguf", "m-MTP_mm_proj-Q4_K_M.gguf")
    kind = re.fullmatch(r".*-size-0_3MB-(I?Q\d_\w+)\.gguf", small)[1]
    assert [found_by(folder, tag) for tag in ("0.3MB", kind, "3MB", "Q8_0", "Q4_K_M")] == [small] * 2 + [large] * 2 + [
        typed
    ]
    later = run(source, folder := shutil.copytree(folder, tmp_path / "out"), text, type="Q8_0")
    assert found_by(folder, "Q8_0") == os.path.basename(later.output)
    assert "the tag :3MB" in later.notes[-1] and "the tag :3MB" in (folder / "README.md").read_text()


def test_names_that_would_be_misread():
    names = [
        "a-imatrix",
        "a-mtp",
        "a-eagle3-b",
        "a.bf16",
        "a-qat-q4_0-unquantized",
        "a-F16-00001-of-00002.gguf",
        "Q8_0",
    ]
    assert [*map(stem_for, names)] == ["a-i_matrix", "a-mtp_", "a-eagle3_b", "a", "a-qat-unquantized", "a", "model"]
    assert stem_for("Qwen/Qwen2.5-0.5B-Instruct") == "Qwen2.5-0.5B-Instruct"
    assert not shared_tag_notes(["a-Q4_K_M-00001-of-00002.gguf", "a-Q6_K-00001-of-00002.gguf"])


def test_the_card_has_the_sources_tags_and_commands_that_make_the_same_files(
    tmp_path, made, text, command, monkeypatch
):
    source, folder, summaries = made
    card = (folder / "README.md").read_text()
    fields = yaml.safe_load(card.split("---\n")[1])
    assert (fields["license"], fields["tags"]) == ("mit", ["tightgrid", "gguf", "chemistry"])
    name = os.path.basename(summaries[0].output)
    line = card.partition(f"    # {name}, by tightgrid {tightgrid.__version__}\n")[2].partition("\n")[0]
    shutil.copy(text, tmp_path / "TEXT")
    shutil.copytree(source, tmp_path / source.name)
    monkeypatch.chdir(tmp_path)
    assert command(*shlex.split(line)[1:]).status == 0
    assert (tmp_path / name).read_bytes() == (folder / name).read_bytes()


def test_nothing_in_it_names_a_local_path(made, text):
    everything = b"".join(tiny.files(made[1]).values())
    assert not [word for word in ("annette", text.parent.name, text.name, "kept") if word.encode() in everything]


def test_the_losses_by_kind_are_those_of_the_file_on_the_kept_sample(made):
    source, folder, (small, large, _) = made
    (window,) = json.loads((folder / "tightgrid.json").read_text())["sample"]["long"]
    ids, tokens = torch.tensor([[*map(int, window["ids"].split())]]), window["tokens"]
    with torch.no_grad(), runnable(open_source(small.output, None, False), torch.device("cpu"), 10**9) as model:
        ours, theirs = (
            each(input_ids=ids).logits[0, -tokens - 1 : -1].log_softmax(-1) for each in (model, tiny.plain(source))
        )
    assert small.kinds["long"]["kl"] == pytest.approx(float((theirs.exp() * (theirs - ours)).sum() / tokens), rel=0.02)
    assert list(small.kinds) == ["prose", "chat", "code", "languages", "long"]
    assert all(small.kinds[kind]["kl"] > 3 * large.kinds[kind]["kl"] > 0 for kind in small.kinds)


@pytest.mark.parametrize("sample", ["kept", "absent", "damaged"])
def test_a_later_size_uses_the_folders_sample_if_it_has_one(tmp_path, made, text, sample):
    source, folder = made[0], shutil.copytree(made[1], tmp_path / "out")
    changes = {
        "kept": dict,
        "absent": lambda record: record.pop("sample"),
        "damaged": lambda r: r.update(sample={"a": 1}),
    }
    tiny.edit_json(folder / "tightgrid.json", changes[sample])
    later = run(source, folder, text, type="Q4_0", pure=True)
    assert ("writing the sample" in later.phases) == (sample != "kept")
    assert later.kinds["chat"]["tokens"] == made[2][0].kinds["chat"]["tokens"]


def test_a_file_that_is_made_again_has_its_rows_once(tmp_path, made, text):
    source, folder = made[0], shutil.copytree(made[1], tmp_path / "out")
    os.remove(folder / (name := os.path.basename(made[2][2].output)))
    run(source, folder, text, type="Q4_K_M", seed=1)
    lines = [line for line in (folder / "README.md").read_text().splitlines() if name in line]
    assert len(lines) == 4 and "--seed 1" in lines[-1]


def test_without_a_tokenizer_the_card_has_the_one_kl(tmp_path):
    tiny.model(num_hidden_layers=1).save_pretrained(tmp_path / "m")
    summary = tiny.quantize(tmp_path / "m", tmp_path / "out", samples=1, seq_len=16)
    card = (tmp_path / "out/README.md").read_text()
    assert summary.kinds == {} and "by kind" not in card and f"{summary.check['kl']:.4f}" in card


def test_an_exports_card_keeps_the_losses_and_the_first_command(tmp_path, quantized):
    tightgrid.export(quantized, tmp_path / "out", format="dense")
    card, kinds = (tmp_path / "out/README.md").read_text(), json.loads((quantized / "tightgrid.json").read_text())
    assert f"| {kinds['summary']['kinds']['code']['kl']:.4f} |" in card
    assert re.findall(r"(?m)^    tightgrid (\w+)", card) == ["quantize", "export"]
