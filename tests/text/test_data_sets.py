import bz2
import gzip
import json
import lzma
import shutil

import datasets
import pyarrow
import pyarrow.feather
import pyarrow.parquet
import pytest

from tightgrid import TightgridError
from tightgrid.text.chats import Chat
from tightgrid.text.data_sets import streamed_rows
from tightgrid.text.documents import Text, read_documents, texts_of

TEXTS = [f"Document {number}." for number in range(6)]
ROWS = [{"text": text} for text in TEXTS]
OTHER = [{"text": "Another."}]
SYSTEM, USER, ASSISTANT = (
    {"role": role, "content": content}
    for role, content in (("system", "Be brief."), ("user", "Why?"), ("assistant", "So."))
)
COMPRESS = {
    ".gz": gzip.compress,
    ".xz": lzma.compress,
    ".bz2": bz2.compress,
    ".zst": lambda data: pyarrow.compress(data, "zstd", asbytes=True),
}


def read(source, **options):
    return read_documents(Text(source, **options), None)[0]


def write(path, rows):
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(rows, str):
        path.write_text(rows)
    elif path.suffix == ".parquet":
        pyarrow.parquet.write_table(pyarrow.Table.from_pylist(rows), path)
    else:
        path.write_bytes(COMPRESS.get(path.suffix, bytes)("".join(json.dumps(row) + "\n" for row in rows).encode()))
    return path


def test_save_to_disk(tmp_path):
    train, test = datasets.Dataset.from_list(ROWS), datasets.Dataset.from_list(OTHER)
    train.with_format("torch").save_to_disk(tmp_path / "one", num_shards=3)
    datasets.DatasetDict(test=test, train=train).save_to_disk(tmp_path / "two")
    datasets.DatasetDict(validation=train).save_to_disk(tmp_path / "only")
    datasets.DatasetDict(a=train, b=test).save_to_disk(tmp_path / "neither")
    datasets.load_from_disk(tmp_path / "one").map(lambda row: {"text": "Mapped."})  # leaves a cache file there
    for name in ("one", "two", "two/train", "two::train", "only", "neither::a", "two/train/data-00000-of-00001.arrow"):
        assert read(tmp_path / name) == TEXTS
    assert read(tmp_path / "two::test") == ["Another."]
    (tmp_path / "one/data-00001-of-00003.arrow").unlink()
    for name, message in (("neither", "only a, b.*neither::a"), ("two::dev", "no split 'dev'"), ("one", "is missing")):
        with pytest.raises(TightgridError, match=message):
            read(tmp_path / name)


def test_arrows_file_form(tmp_path):
    pyarrow.feather.write_feather(pyarrow.Table.from_pylist(ROWS), tmp_path / "a.arrow", chunksize=4)
    assert read(tmp_path / "a.arrow") == TEXTS


def card(*configs):
    return f"---\nconfigs: {json.dumps(configs)}\n---\nA data set."


def config(name, **splits):
    return {"config_name": name, "data_files": [{"split": split, "path": path} for split, path in splits.items()]}


ULTRACHAT = ("train_gen", "train_sft", "test_sft")
REPOSITORIES = {
    "ultrachat": {
        "README.md": card(config("default", **{split: f"data/{split}-*" for split in ULTRACHAT})),
        **{f"data/{split}-00000-of-00001-a1.parquet": ROWS if split == "train_sft" else OTHER for split in ULTRACHAT},
    },
    "no card": {f"data/{split}-00000-of-00001.parquet": ROWS if split == "train_sft" else OTHER for split in ULTRACHAT},
    "pile-val": {"README.md": "A backup.", ".gitattributes": "*.zst", "val.jsonl.gz": ROWS},
    "c4:en": {
        "README.md": card(
            config("en", train="en/c4-train.*.json.gz", validation="en/c4-validation.*.json.gz"),
            config("af", train="multilingual/c4-af.*.json.gz"),
        ),
        "en/c4-train.00000-of-00002.json.gz": ROWS[:2],
        "en/c4-train.00001-of-00002.json.gz": ROWS[2:],
        "en/c4-validation.00000-of-00001.json.gz": OTHER,
        "multilingual/c4-af.00000-of-00001.json.gz": OTHER,
    },
    "citation": {"test.jsonl": ROWS, "CITATION.md": "Cite us."},
    "about": {"test.jsonl": ROWS, "about.txt": "Who we are.", "paper.md": "What we found."},
    "datasheet": {"DATASHEET.md": "Motivation.", "0.parquet": ROWS[:2], "1.parquet": ROWS[2:], "stats.json": OTHER},
    "field": {
        "README.md": card({"config_name": "default", "data_files": "set.json", "field": "kept"}),
        "set.json": json.dumps({"version": "1", "data": OTHER, "kept": ROWS}),
    },
    "no header": {
        "README.md": card({"config_name": "default", "data_files": "set.csv", "column_names": ["text"]}),
        "set.csv": "\n".join(TEXTS),
    },
    "plain": {"a.jsonl": ROWS[:2], "b.jsonl": ROWS[2:], ".cache/c.jsonl": OTHER},
}


@pytest.mark.parametrize("name", REPOSITORIES)
def test_a_repository_gives_the_same_rows_cloned_or_streamed(tmp_path, monkeypatch, name):
    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", tmp_path / "cache")
    for path, rows in REPOSITORIES[name].items():
        write(tmp_path / "set" / path, rows)
    source = f"{tmp_path / 'set'}{':en' * name.endswith(':en')}"
    streamed = streamed_rows(str(tmp_path / "set"), name.partition(":")[2], "")
    assert read(source) == [row["text"] for _, row in streamed] == TEXTS
    if name == "c4:en":
        assert read(f"{source}:validation") == ["Another."]
        for reader in (read, lambda source: list(streamed_rows(source, "", ""))):
            with pytest.raises(TightgridError, match="en'?, '?af"):
                reader(str(tmp_path / "set"))


def test_a_folder_of_files_of_several_kinds(tmp_path):
    files = {"a.utf8": "One.\nTwo.", "b/c.csv": "text\nThree.", "d.jsonl": OTHER, "test.jsonl": ROWS, "e.py": "pass"}
    for path, rows in files.items():
        write(tmp_path / path, rows)
    assert read(tmp_path) == ["One.\nTwo.", "Three.", "Another."]
    assert read(f"{tmp_path}::test") == TEXTS


FOLDERS = {
    "notes": (
        {f"{n}.{'md' if n % 2 else 'txt'}": text for n, text in enumerate(TEXTS)} | {"README.md": "Mine."},
        TEXTS,
    ),
    "notes with splits": ({"a.md": "One.", "b/c.md": "Two.", "Test.md": "Three."}, ["One.", "Two."]),
    "notes and rows": (
        {"a.md": "A long note. " * 3, "b.md": "Two.", "c.jsonl": OTHER},
        ["A long note. " * 3, "Two.", "Another."],
    ),
    "more paperwork than data": ({"data.jsonl": ROWS, "CITATION.md": "Cite us.", "NOTES.md": "Our notes."}, TEXTS),
    "splits in capitals": ({"Train.jsonl": ROWS, "Test.jsonl": OTHER}, TEXTS),
    "a script for training": ({"data.parquet": ROWS, "train.py": "pass", "training.md": "How to."}, TEXTS),
    "a clone of one configuration": (
        {
            "README.md": "\ufeff" + card(config("a", train="a/*"), config("b", train="b/*")),
            "b/0.jsonl": ROWS,
            "0.jsonl": OTHER,
        },
        TEXTS,
    ),
}


@pytest.mark.parametrize("name", FOLDERS)
def test_folders_that_the_datasets_library_would_not_read(tmp_path, name):
    files, expected = FOLDERS[name]
    for path, rows in files.items():
        write(tmp_path / "set [1]" / path, rows)
    assert read(tmp_path / "set [1]") == expected


def test_no_code_of_a_data_sets_runs(tmp_path, monkeypatch):
    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", tmp_path / "cache")
    write(tmp_path / "set/set.py", f"open({str(tmp_path / 'ran')!r}, 'w')")
    write(tmp_path / "set/train.jsonl", ROWS)
    assert read(tmp_path / "set") == TEXTS
    with pytest.raises(TightgridError, match="scripts are no longer supported"):
        list(streamed_rows(str(tmp_path / "set"), "", ""))
    write(tmp_path / "set/README.md", card(config("default", train="memory://train.jsonl")))
    with pytest.raises(TightgridError, match="no file of that folder"):
        read(tmp_path / "set")
    assert not (tmp_path / "ran").exists()


def read_held(given, column=None):
    return read_documents(*texts_of(given, column), None)[0]


@pytest.mark.parametrize("form", ["parquet", "saved", "streamed", "Table", "Dataset", "IterableDataset"])
def test_recordings_and_far_dates_are_not_decoded(tmp_path, monkeypatch, form):
    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", tmp_path / "cache")
    far = pyarrow.array([2**52] * 6, pyarrow.timestamp("ms"))
    audio = [{"bytes": b"no recording", "path": "a.wav"}] * 6
    columns = {"audio": audio, "at": far, "meta": pyarrow.StructArray.from_arrays([far], ["at"]), "sentence": TEXTS}
    boxes = datasets.Dataset.from_dict(
        {"box": [[[1, 2]]] * 6}, datasets.Features(box=datasets.Array2D((1, 2), "int64"))
    )
    table = pyarrow.table(columns | {"box": boxes.data["box"]})
    features = datasets.Features.from_arrow_schema(table.schema)
    features["audio"] = datasets.Audio()
    data = datasets.Dataset(table, datasets.DatasetInfo(features=features))
    data.save_to_disk(tmp_path / "saved")
    data.to_parquet(tmp_path / "set/train.parquet")
    readers = {
        "parquet": lambda: read(tmp_path / "set/train.parquet"),
        "saved": lambda: read(tmp_path / "saved"),
        "streamed": lambda: [row["sentence"] for _, row in streamed_rows(str(tmp_path / "set"), "", "")],
        "Table": lambda: read_held(table),
        "Dataset": lambda: read_held(data),
        "IterableDataset": lambda: read_held(data.to_iterable_dataset()),
    }
    assert readers[form]() == TEXTS


def test_a_column_that_the_format_hides_is_read_only_if_it_is_named(tmp_path):
    data = datasets.Dataset.from_dict({"text": TEXTS, "input_ids": [[1, 2]] * 6}).with_format("torch", ["text"])
    data.save_to_disk(tmp_path)
    assert read_held(data) == read(tmp_path) == TEXTS
    assert read_held(data, "input_ids") == read(tmp_path, column="input_ids") == [[1, 2]] * 6
    assert read_held(data.select([4, 1])) == [TEXTS[4], TEXTS[1]]


def test_a_folder_without_its_data(tmp_path):
    with pytest.raises(TightgridError, match="no data files"):
        read(tmp_path)
    write(tmp_path / "train.parquet", "version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 9\n")
    with pytest.raises(TightgridError, match="git lfs pull"):
        read(tmp_path)


@pytest.mark.parametrize("suffix", COMPRESS)
def test_compression(tmp_path, suffix):
    path = write(tmp_path / f"val.jsonl{suffix}", ROWS)
    whole = path.read_bytes()
    path.write_bytes(whole * 2)
    assert read(path) == TEXTS * 2
    path.write_bytes(whole[:-20])
    with pytest.raises(TightgridError, match="Cannot read"):
        read(path)


ANSWERED, INSTRUCTED = Chat([USER, ASSISTANT]), Chat([SYSTEM, USER, ASSISTANT])
PUBLIC = {
    "ultrachat": ({"prompt": "Why?", "prompt_id": "f0", "messages": [USER, ASSISTANT]}, ANSWERED),
    "dict of lists": ({"messages": {"role": ["user", "assistant"], "content": ["Why?", "So."]}}, ANSWERED),
    "dict of lists, unknown": ({"turns": {"from": ["human", "gpt"], "value": ["Why?", "So."]}, "kind": "a"}, ANSWERED),
    "columns of lists": ({"role": ["user", "assistant"], "content": ["Why?", "So."]}, ANSWERED),
    "pile": ({"text": "So.", "meta": {"pile_set_name": "Pile-CC"}}, "So."),
    "platypus": ({"input": "", "output": "So.", "instruction": "Why?", "data_source": "MATH"}, ANSWERED),
    "neuralmagic": ({"text": "So.", "messages": [USER, ASSISTANT], "source": "a"}, "So."),
    "orca": ({"id": "t0.1", "system_prompt": "Be brief.", "question": "Why?", "response": "So."}, INSTRUCTED),
    "orca, no system": ({"id": "t0.1", "system_prompt": "", "question": "Why?", "response": "So."}, ANSWERED),
    "cnn_dailymail": ({"article": "So.", "highlights": "Short.", "id": "4f"}, "So."),
    "the stack": ({"content": "So.", "path": "a.py", "license": "MIT"}, "So."),
    "llama-nemotron": ({"input": [USER], "output": "So.", "reasoning": "on", "system_prompt": "Be brief."}, INSTRUCTED),
    "nemotron": ({"messages": [turn | {"tool_calls": []} for turn in (USER, ASSISTANT)], "metadata": "{}"}, ANSWERED),
    "completion": ({"prompt": "Why?", "completion": "So."}, ANSWERED),
    "continuation": ({"prompt": "The sky is", "completion": " blue."}, "The sky is blue."),
    "completion, as messages": ({"prompt": [USER], "completion": [ASSISTANT]}, ANSWERED),
    "preference": ({"system": "Be brief.", "prompt": "Why?", "chosen": "So.", "rejected": "No."}, INSTRUCTED),
    "preference, whole": ({"prompt": "Why?", "chosen": [USER, ASSISTANT], "rejected": [USER, USER]}, ANSWERED),
    "preference, no prompt": ({"chosen": [USER, ASSISTANT], "rejected": [USER, USER]}, ANSWERED),
    "hh-rlhf": ({"chosen": "Human: Why?", "rejected": "Human: No."}, "Human: Why?"),
    "labels": ({"input": "So.", "output": "1"}, "So."),
    "history": (
        {"system": "Be brief.", "history": [["Why?", "So."]], "instruction": "Why?", "output": "So."},
        Chat([SYSTEM, USER, ASSISTANT, USER, ASSISTANT]),
    ),
}


@pytest.mark.parametrize("suffix", [".jsonl", ".parquet"])
@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_sets_rows_need_no_column(tmp_path, name, suffix):
    row, expected = PUBLIC[name]
    assert read(write(tmp_path / f"a{suffix}", [row, row])) == [expected] * 2


def test_conversations_as_dicts_of_lists_in_memory():
    row = PUBLIC["dict of lists"][0]
    assert read_held([row] * 2) == read_held({"messages": [row["messages"]] * 2}) == [ANSWERED] * 2


WRAPPED = {
    "version first": ({"version": "v1", "tags": ["a"], "data": ROWS, "more": 1}, TEXTS),
    "splits": ({"test": OTHER, "train": ROWS}, TEXTS),
    "another name": ({"name": "My set", "samples": ROWS}, TEXTS),
    "one row": ({"items": ["a", "b"], "text": "So."}, ["So."]),
    "one chat": ({"system": "Be brief.", "turns": [USER, ASSISTANT]}, [INSTRUCTED]),
}


@pytest.mark.parametrize("name", WRAPPED)
def test_rows_within_a_json_object(tmp_path, name):
    content, expected = WRAPPED[name]
    assert read(write(tmp_path / "a.json", json.dumps(content, indent=1))) == expected


def test_a_json_object_with_two_lists_is_not_read_as_its_title(tmp_path):
    with pytest.raises(TightgridError, match="a.json: its rows could be in first or second"):
        read(write(tmp_path / "a.json", json.dumps({"name": "My set", "first": ROWS, "second": ROWS})))


def test_a_wrapped_list_is_streamed_and_a_list_in_each_line_is_no_wrapper(tmp_path):
    path = write(tmp_path / "a.json", json.dumps({"version": "1", "data": ROWS * 40000})[:-9])
    assert read_documents(Text(path), 22) == (TEXTS[:2], True)
    assert read(write(path, [{"data": ["a"], "sentence": text} for text in TEXTS])) == TEXTS


def test_two_columns_are_a_prompt_and_its_answer(tmp_path):
    path = write(tmp_path / "a.csv", "Question;Answer\nWhy?;So.\n")
    with pytest.raises(TightgridError, match="--column question,answer"):
        read(path)
    assert read(path, column="question,answer") == [ANSWERED]


def test_a_table_of_prompts_may_have_a_title_and_blank_lines(tmp_path):
    table = "My prompts,,\nExported today,,\nid,prompt,completion\n1,Why?,So.\n   \n2,Why?,So.\n"
    assert read(write(tmp_path / "a.csv", table)) == [ANSWERED] * 2


def test_a_folder_of_archives(tmp_path, monkeypatch):
    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", tmp_path / "cache")
    shutil.make_archive(tmp_path / "set/train", "zip", write(tmp_path / "rows/a.jsonl", ROWS).parent)
    assert read(tmp_path / "set") == TEXTS


def test_a_log_of_one_message_a_line(tmp_path):
    assert read(write(tmp_path / "a.jsonl", [SYSTEM, USER, ASSISTANT] * 2)) == [INSTRUCTED] * 2
