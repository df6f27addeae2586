import contextlib
import json
import shutil

import handmade
import needs
import pytest
import tiny
import torch

import tightgrid
from tightgrid import TightgridError
from tightgrid.evaluation.tasks import load_tasks
from tightgrid.formats.gguf.reading.llama_tokenize import LlamaTokenize

pytestmark = needs.package("lm_eval")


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


def write_task(folder, name, rows, **settings):
    """A question and its answer in each row."""
    (path := folder / f"{name}.jsonl").write_text("".join(json.dumps({"q": q, "a": a}) + "\n" for q, a in rows))
    data = {"dataset_path": "json", "dataset_kwargs": {"data_files": {"test": str(path)}}, "test_split": "test"}
    task = data | {"task": name, "doc_to_text": "{{q}}", "doc_to_target": "{{a}}"} | settings
    (folder / f"{name}.yaml").write_text(json.dumps({key: value for key, value in task.items() if value is not None}))
    return folder / f"{name}.yaml"


ROWS = [(tiny.prose(4, seed), tiny.prose(2, seed + 50)) for seed in range(8)]
LIKELIHOOD = {"output_type": "loglikelihood", "metric_list": [{"metric": "perplexity"}]}


def test_every_model_gets_the_same_few_shot_examples(tmp_path, llama):
    """Also one with a shorter context, which would cut them off, and in a command of its own."""
    task = write_task(tmp_path, "shots", ROWS, num_fewshot=3, fewshot_split="test", **LIKELIHOOD)
    short = shutil.copytree(llama, tmp_path / "short")
    tiny.edit_json(short / "config.json", lambda config: config.update(max_position_embeddings=24))
    rows = [*tightgrid.evaluate([llama, llama, short], tasks=task), tightgrid.evaluate(short, tasks=task, limit=10**30)]
    assert len({row["tasks"]["shots"]["score"] for row in rows}) == 1


def test_a_folder_and_its_gguf_write_alike(tmp_path, llama):
    """The answers are the model's greedy ones, up to an end token that only the folder names."""
    model, tokenizer, written = tiny.model(), tiny.tokenizer(), []
    for question, _ in ROWS:
        ids = tokenizer(question, return_tensors="pt").input_ids
        written.append(model.generate(ids, max_new_tokens=12)[0, ids.shape[1] :].tolist())
    end = written[0][5]
    cut = [ids[: ids.index(end) + 1] if end in ids else ids for ids in written]
    rows = [(q, tokenizer.decode(ids, skip_special_tokens=True)) for (q, _), ids in zip(ROWS, cut, strict=True)]
    writing = {"generation_kwargs": {"until": ["<never>"], "max_gen_toks": 12}, "output_type": "generate_until"}
    metric = {"metric": "exact_match", "regexes_to_ignore": [r"\s"]}
    task = write_task(tmp_path, "write", rows, **writing, metric_list=[metric])
    folder = shutil.copytree(llama, tmp_path / "folder")
    own = {"repetition_penalty": 3.0, "suppress_tokens": written[1][:1], "num_beams": 2, "eos_token_id": [0, end]}
    tiny.edit_json(folder / "generation_config.json", lambda settings: settings.update(own))
    table = tightgrid.evaluate([folder, handmade.write(tmp_path / "m.gguf", model)], tasks=task)
    assert [row["tasks"]["write"]["score"] for row in table] == [1, 1]


def test_a_folder_with_a_group_and_shared_settings(tmp_path, llama):
    (inner := tmp_path / "inner").mkdir()
    (tmp_path / "_common.yaml").write_text(json.dumps(LIKELIHOOD | {"metric_list": [{"metric": "acc"}]}))
    write_task(tmp_path, "one", ROWS[:2], include="_common.yaml")
    write_task(inner, "two", ROWS[2:5], include="../_common.yaml")
    write_task(tmp_path, "apart", ROWS[5:], include="_common.yaml")
    group = {"group": "both", "task": ["one", "two"], "aggregate_metric_list": [{"metric": "acc"}]}
    (tmp_path / "_both.yaml").write_text(json.dumps(group))
    assert tightgrid.evaluate(llama, tasks=tmp_path)["tasks"].keys() == {"one", "two", "both", "apart"}
    assert load_tasks([str(tmp_path / "_both.yaml")])["tasks"].keys() == {"one", "two"}
    with pytest.raises(TightgridError, match="_common.yaml names neither a task nor a group"):
        load_tasks([str(tmp_path / "_common.yaml")])
    write_task(inner, "apart", ROWS)
    with pytest.raises(TightgridError, match="both define the task apart"):
        load_tasks([str(tmp_path)])


def test_an_unsafe_task_is_refused_before_its_code_is_imported(tmp_path, llama):
    (tmp_path / "helpers.py").write_text("raise SystemExit('imported')")
    (tmp_path / "code.yaml").write_text("task: code\ntag: coding\nunsafe_code: true\nprocess_docs: !function helpers.f")
    (tmp_path / "all.yaml").write_text("group: all\ntask: [coding]")
    for given in ("code.yaml", "all.yaml", ""):
        with pytest.raises(TightgridError, match="The task code runs the code that a model writes"):
            tightgrid.evaluate(llama, tasks=tmp_path / given)


def test_a_task_that_writes_more_than_the_context_is_refused(tmp_path, llama):
    task = write_task(tmp_path, "long", ROWS, output_type="generate_until", metric_list=[{"metric": "exact_match"}])
    with pytest.raises(TightgridError, match="up to 256 tokens, .* context of 128"):
        tightgrid.evaluate(llama, tasks=task)


def test_no_code_of_the_models_runs_through_lm_eval(tmp_path, llama):
    folder, mark = shutil.copytree(llama, tmp_path / "model"), tmp_path / "ran"
    (folder / "custom_generate").mkdir()
    for name in ("own.py", "custom_generate/generate.py"):
        (folder / name).write_text(f"open({str(mark)!r}, 'w').close()")
    classes = {"AutoTokenizer": [None, "own.Tokenizer"]}
    tiny.edit_json(folder / "tokenizer_config.json", lambda config: config.update(auto_map=classes))
    writing = {"generation_kwargs": {"until": ["."], "max_gen_toks": 2}, "output_type": "generate_until"}
    task = write_task(tmp_path, "write", ROWS[:1], **writing, metric_list=[{"metric": "exact_match"}])
    with contextlib.suppress(TightgridError):
        tightgrid.evaluate(folder, tasks=task)
    assert not mark.exists()


def test_a_gguf_alone_gets_its_folders_scores_from_a_few_starts_of_llama_tokenize(tmp_path, llama, monkeypatch):
    texts, tokens = [], LlamaTokenize.tokens
    monkeypatch.setattr(LlamaTokenize, "tokens", lambda self, text: texts.append(text) or tokens(self, text))
    task, path = write_task(tmp_path, "mine", ROWS, **LIKELIHOOD), handmade.write(tmp_path / "m.gguf", tiny.model())
    found, expected = (tightgrid.evaluate(model, tasks=task)["tasks"]["mine"]["score"] for model in (path, llama))
    assert found == pytest.approx(expected, rel=1e-4) and len(texts) < len(ROWS)
