"""A study never gives a stale figure, and never touches a file that is not its own."""

import json
import shutil
import sys

import needs
import pytest
import tiny

from tightgrid import TightgridError
from tightgrid.studies.inputs import Inputs
from tightgrid.studies.lab import Lab
from tightgrid.studies.names import labels_of
from tightgrid.studies.settings import Settings

RULE = "def rule(group, grid):\n    return group.weights.abs().amax(1) / {}\n"


@pytest.fixture
def setting(tmp_path, llama, monkeypatch):
    """A run's arguments, with a model, texts, a rule and a task of its own."""
    model = shutil.copytree(llama, tmp_path / "model")
    for name in ("calibration/inner/a.txt", "scored/inner/a.txt"):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(tiny.prose(200), "utf-8")
    (tmp_path / "studied_rule.py").write_text(RULE.format(7))
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "rows.jsonl").write_text('{"q": "the", "a": "grid"}\n')
    data = {"dataset_path": "json", "dataset_kwargs": {"data_files": {"test": str(tmp_path / "rows.jsonl")}}}
    task = data | {"test_split": "test", "output_type": "loglikelihood", "doc_to_text": "q", "doc_to_target": "a"}
    (tmp_path / "_common.yaml").write_text(json.dumps(task))
    (tmp_path / "task.yaml").write_text("task: mine\ninclude: _common.yaml")
    yield {
        "model": str(model),
        "trust_remote_code": False,
        "recipe": {"preset": "paper", "samples": 2, "seq_len": 16, "rule": "studied_rule:rule"},
        "calibration": [str(tmp_path / "calibration")],
        "texts": [str(tmp_path / "scored")],
        "seq_len": 16,
        "windows": 2,
        "tasks": [str(tmp_path / "task.yaml")],
    }
    sys.modules.pop("studied_rule", None)


@needs.package("lm_eval")
def test_every_edit_that_can_change_a_figure_is_noticed(tmp_path, setting):
    states = [Inputs().of(setting)]

    def changed():
        states.append(Inputs().of(setting))
        return {name for name, value in states[-1].items() if value != states[-2][name]}

    assert changed() == set()
    (tmp_path / "calibration/inner/a.txt").write_text(tiny.prose(200, 1), "utf-8")
    (tmp_path / "rows.jsonl").write_text('{"q": "the", "a": "scale"}\n')
    assert changed() == {"--calibration", "--tasks"}
    (tmp_path / "scored/inner/a.txt").write_text(tiny.prose(200, 1), "utf-8")
    (tmp_path / "studied_rule.py").write_text(RULE.format(6))
    assert changed() == {"--text", "--rule"}
    tiny.edit_json(tmp_path / "_common.yaml", lambda task: task.update(target_delimiter="\n"))
    tiny.edit_json(tmp_path / "model/config.json", lambda config: config.update(rms_norm_eps=0.1))
    assert changed() == {"--tasks", "--model"}


def test_a_run_whose_text_was_edited_meanwhile_is_not_kept(tmp_path, setting):
    def editing(**arguments):
        (tmp_path / "scored/inner/a.txt").write_text(tiny.prose(200, 1), "utf-8")
        return [{"nll": 1}]

    lab = Lab("spread", tmp_path / "out", Settings())
    with pytest.raises(TightgridError, match="--text changed during the study"):
        lab.run(editing, [setting | {"tasks": []}])
    assert not any((tmp_path / "out/runs").iterdir())


def test_models_and_texts_of_one_name_stay_apart(tmp_path):
    for name in ("a", "b"):
        (tmp_path / name / "final").mkdir(parents=True)
    names = [str(tmp_path / "a/final"), str(tmp_path / "b/final"), "owner/m@v1", "owner/m@refs/pr/2"]
    assert list(labels_of(names).values()) == ["final", "final (2)", "m@v1", "m@refs/pr/2"]


def test_the_revision_is_for_hub_names_that_have_none(tmp_path, llama):
    lab = Lab("spread", tmp_path, Settings(models=[str(llama), "owner/a", "owner/b@v2"], revision="v1"))
    assert lab.models() == [str(llama), "owner/a@v1", "owner/b@v2"]


def test_only_its_own_files_are_replaced_and_none_names_a_path(command, tmp_path, llama, text):
    words = ["study", "landscape", "-o", tmp_path, "--model", llama, "--calibration", text, "--samples", 2]
    words += ["--bits", 3, "--rotate", "none", "--candidates", 4, "--seq-len", 32]
    (tmp_path / "landscape.png").write_text("a holiday")
    assert "landscape.png is not as this study left it" in command(*words).err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["a holiday"]
    (tmp_path / "landscape.png").rename(tmp_path / "landscape-mine.png")
    assert command(*words).status == 0
    assert "1 of 1 runs are done" in command(*words).err
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert len(files) == 6 and not any(llama.parent.name.encode() in path.read_bytes() for path in files)
    (tmp_path / "landscape.csv").write_text("with my notes")
    assert command(*words).status == 2 and (tmp_path / "landscape.csv").read_text() == "with my notes"


def test_a_figure_that_is_not_drawn_again_is_removed(tmp_path):
    for endings in ((".png", "-ratio.png"), (".png",)):
        lab = Lab("local-sensitivity", tmp_path, Settings())
        for ending in endings:
            lab.path(ending).write_text(ending)
        assert sorted(lab.outputs.publish()) == sorted(tmp_path.glob("*.png"))
