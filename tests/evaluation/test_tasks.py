import json

import pytest
import tiny
import torch

import tightgrid
from tightgrid import TightgridError


def test_rows_on_disk_are_scored_with_the_papers_metric(command, tmp_path, quantized):
    """Labelled with the answer that the model finds likelier a character, so that acc_norm must be 1."""
    model, tokenizer, rows = tightgrid.load(quantized), tiny.tokenizer(), []

    @torch.no_grad()
    def likelihood(goal, answer):
        prompt = f"Question: {goal}\nAnswer:"
        start, ids = len(tokenizer(prompt).input_ids), torch.tensor(tokenizer(f"{prompt} {answer}").input_ids)
        return model(ids[None]).logits[0, start - 1 : -1].log_softmax(-1).gather(1, ids[start:, None]).sum() / len(
            answer
        )

    for seed in range(12):
        goal, answers = tiny.prose(4, seed), [tiny.prose(2, seed + 20), tiny.prose(5, seed + 40)]
        label = int(likelihood(goal, answers[1]) > likelihood(goal, answers[0]))
        rows.append({"goal": goal, "sol1": answers[0], "sol2": answers[1], "label": label})
    (tmp_path / "piqa.jsonl").write_text("\n".join(map(json.dumps, rows)))
    scores = json.loads(command("eval", quantized, "--tasks", tmp_path / "piqa.jsonl", "--json").out)["tasks"]["piqa"]
    assert (scores["metric"], scores["score"]) == ("acc_norm", 1)
    assert scores["acc"] < 1


def test_a_task_of_ones_own(tmp_path, llama, text):
    (tmp_path / "rows.jsonl").write_text("".join(json.dumps({"q": "the", "a": a}) + "\n" for a in (0, 1, 1, 1)))
    task = {
        "task": "mine",
        "dataset_path": "json",
        "dataset_kwargs": {"data_files": {"test": str(tmp_path / "rows.jsonl")}},
        "test_split": "test",
        "output_type": "multiple_choice",
        "doc_to_text": "{{q}}",
        "doc_to_target": "a",
        "doc_to_choice": ["grid", "row"],
        "metric_list": [{"metric": "acc"}],
    }
    (tmp_path / "mine.yaml").write_text(json.dumps(task))
    scores = tightgrid.evaluate(llama, text, windows=1, tasks=[tmp_path], limit=2)
    assert (scores["tasks"]["mine"]["score"], scores["tokens"]) == (0.5, 127)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("piqa.jsonl", None, "No such task file"),
        ("quiz.jsonl", "{}", "must be named after one of piqa"),
        ("piqa.jsonl", '{"text": "no question"}', "Cannot load the task"),
        ("mine.yaml", "- just a list", "Cannot load the task"),
    ],
)
def test_a_bad_task_is_named(tmp_path, llama, name, content, message):
    if content is not None:
        (tmp_path / name).write_text(content)
    with pytest.raises(TightgridError, match=message):
        tightgrid.evaluate(llama, tasks=tmp_path / name)
