"""`tightgrid study data`. Folders with the data sets' names stand in for the hub: `datasets` looks at those first."""

import json

import datasets
import needs
import pytest
import tiny

from tightgrid.evaluation.tasks import load_tasks
from tightgrid.studies import data
from tightgrid.text.documents import Text, read_documents

C4 = [{"text": tiny.prose(20, seed), "url": "somewhere"} for seed in range(5)]
WIKITEXT = [{"text": line} for line in ("", " = Café = \n", "", " A line . \n")]
ARC = {"question": "Why?", "choices": {"text": ["so", "no"], "label": ["A", "B"]}, "answerKey": "B"}
HELLASWAG = {"activity_label": "Rows", "ctx_a": "A row.", "ctx_b": "it", "endings": ["rounds", "clips"], "label": "1"}
TASKS = {
    "piqa": {"goal": "the grid", "sol1": "scale", "sol2": "row", "label": 1},
    "arc_easy": ARC,
    "arc_challenge": ARC | {"question": "How?"},
    "hellaswag": HELLASWAG,
    "winogrande": {"sentence": "The _ is large.", "option1": "row", "option2": "grid", "answer": "1"},
    "boolq": {"question": "is it", "passage": "It is.", "label": 1},
}
HUB = {
    "allenai/c4": {"en": {"train": C4, "validation": C4[:2]}},
    "Salesforce/wikitext": {"wikitext-2-raw-v1": {"test": WIKITEXT, "validation": WIKITEXT[:2]}},
    "baber/piqa": {"default": {"validation": [TASKS["piqa"]]}},
    "allenai/ai2_arc": {"ARC-Easy": {"test": [ARC]}, "ARC-Challenge": {"test": [TASKS["arc_challenge"]]}},
    "Rowan/hellaswag": {"default": {"validation": [HELLASWAG]}},
    "allenai/winogrande": {"winogrande_xl": {"validation": [TASKS["winogrande"]]}},
    "aps/super_glue": {"boolq": {"validation": [TASKS["boolq"]]}},
}


@pytest.fixture
def hub(tmp_path, monkeypatch):
    monkeypatch.setattr(datasets.config, "HF_HUB_OFFLINE", True)
    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", tmp_path / "cache")
    monkeypatch.chdir(tmp_path)
    for repository, configs in HUB.items():
        (folder := tmp_path / repository).mkdir(parents=True)
        card = []
        for config, splits in configs.items():
            files = [{"split": split, "path": f"{config}-{split}.jsonl"} for split in splits]
            card.append({"config_name": config, "data_files": files})
            for file, rows in zip(files, splits.values(), strict=True):
                (folder / file["path"]).write_text("".join(json.dumps(row) + "\n" for row in rows))
        (folder / "README.md").write_text(f"---\nconfigs: {json.dumps(card)}\n---\n")
    return tmp_path


@needs.package("lm_eval")
def test_the_files_are_read_as_the_data_sets_are_and_a_failed_one_is_fetched_later(command, hub, monkeypatch):
    monkeypatch.setattr(data, "_C4_TRAIN_DOCUMENTS", 3)
    (hub / "out/wikitext2").mkdir(parents=True)
    (hub / "out/wikitext2/valid.txt").write_text("mine")
    broken = hub / "Rowan/hellaswag/default-validation.jsonl"
    whole = broken.read_text()
    broken.write_text("{")
    done = command("study", "data", "-o", "out")
    assert done.status == 2 and "Cannot download Rowan/hellaswag::validation" in done.err
    broken.write_text(whole)
    done = command("study", "data", "-o", "out")
    assert (done.status, done.out.split()) == (0, ["out/tasks/hellaswag.jsonl"])

    assert sorted(path.name for path in (hub / "out").iterdir()) == ["c4", "tasks", "wikitext2"]
    assert (hub / "out/wikitext2/valid.txt").read_text() == "mine"
    assert (hub / "out/wikitext2/test.txt").read_text("utf-8") == " \n = Café = \n \n A line . \n"
    assert read_documents(Text("out/c4/train.jsonl"), None)[0] == [row["text"] for row in C4[:3]]
    loaded = load_tasks(["out/tasks"])["tasks"]
    assert {name: task.dataset["test"].to_list() for name, task in loaded.items()} == {
        name: [row] for name, row in TASKS.items()
    }


def test_it_takes_no_option_of_a_study(command, hub):
    done = command("study", "data", "-o", "out", "--bits", 3)
    assert done.status == 2 and "no option but -o" in done.err
    assert not (hub / "out").exists()
