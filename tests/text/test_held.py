import itertools
import json

import datasets
import numpy
import pandas
import pyarrow
import pytest
import tiny
import torch
from torch.utils.data import DataLoader, TensorDataset

from tightgrid import TightgridError, evaluate
from tightgrid.text.documents import read_documents, texts_of
from tightgrid.text.windows import WindowCutter

STRINGS = [tiny.prose(40, seed) for seed in range(12)]
TEXT_ROWS = [{"text": text} for text in STRINGS]
IDS = [[5, 6, 7, 8], [9, 10, 11, 12], [13, 14, 15, 16]]
PADDED = {
    "input_ids": [[0, *IDS[0]], [*IDS[1], 0], [*IDS[2], 0]],
    "attention_mask": [[0, 1, 1, 1, 1]] + [[1] * 4 + [0]] * 2,
}
PADDED_ROWS = [dict(zip(PADDED, cells, strict=True)) for cells in zip(*PADDED.values(), strict=True)]
CHATS = [[{"role": "user", "content": text}, {"role": "assistant", "content": "Yes."}] for text in STRINGS]
CHAT_ROWS = [{"messages": chat} for chat in CHATS]
CUTTER = WindowCutter(
    tiny.tokenizer(chat_template="{% for m in messages %}<{{ m.role }}>{{ m.content }}{% endfor %}"),
    tiny.VOCABULARY,
    128,
)


def windows(given):
    return [window.tolist() for window in CUTTER.draw(texts_of(given), 16, 6, 0).windows]


def from_file(folder, rows):
    (folder / "rows.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    return windows(folder / "rows.jsonl")


def as_tensors(row):
    return {key: torch.tensor(value) for key, value in row.items()}


TABLES = {
    "list": list,
    "tuple": tuple,
    "iterator": iter,
    "columns": lambda rows: {key: [row[key] for row in rows] for key in rows[0]},
    "Dataset": datasets.Dataset.from_list,
    "as torch": lambda rows: datasets.Dataset.from_list(rows).with_format("torch"),
    "as pandas": lambda rows: datasets.Dataset.from_list(rows).with_format("pandas"),
    "as arrow": lambda rows: datasets.Dataset.from_list(rows).with_format("arrow"),
    "rows of numpy": lambda rows: list(datasets.Dataset.from_list(rows).with_format("numpy")),
    "IterableDataset": lambda rows: datasets.Dataset.from_list(rows).to_iterable_dataset().with_format("numpy"),
    "DatasetDict": lambda rows: datasets.DatasetDict(
        test=datasets.Dataset.from_list(rows[:1]), train=datasets.Dataset.from_list(rows)
    ),
    "DataFrame": lambda rows: pandas.DataFrame([*rows, {}]),
    "DataFrame of arrays": lambda rows: pyarrow.Table.from_pylist(rows).to_pandas(),
    "Table": pyarrow.Table.from_pylist,
    "DataLoader": lambda rows: DataLoader(rows, batch_size=2),
    "DataLoader of a Dataset": lambda rows: DataLoader(datasets.Dataset.from_list(rows), batch_size=2),
    "DataLoader of lists": lambda rows: DataLoader(rows, batch_size=2, collate_fn=list),
    "column": lambda rows: datasets.Dataset.from_list([{"row": row} for row in rows])["row"],
}


@pytest.mark.parametrize("rows", [TEXT_ROWS, PADDED_ROWS, CHAT_ROWS], ids=["text", "ids", "chats"])
@pytest.mark.parametrize("table", TABLES)
def test_rows_in_memory_give_the_windows_of_the_same_rows_in_a_file(tmp_path, table, rows):
    assert windows(TABLES[table](rows)) == from_file(tmp_path, rows)


@pytest.mark.parametrize("hold", [list, tuple, iter, numpy.array, pandas.Series])
def test_strings_are_rows_of_text(tmp_path, hold):
    assert windows(hold(STRINGS)) == from_file(tmp_path, TEXT_ROWS)


def test_lists_of_messages_are_conversations(tmp_path):
    assert windows(CHATS) == from_file(tmp_path, CHAT_ROWS)
    assert windows(CHATS[0]) == windows(CHAT_ROWS[0]) == from_file(tmp_path, CHAT_ROWS[:1])


TOKENS = {
    "lists": lambda: IDS,
    "array": lambda: numpy.array(IDS, numpy.uint16),
    "tensor": lambda: torch.tensor(IDS),
    "[N, 1, T]": lambda: torch.tensor(IDS)[:, None],
    "tensors": lambda: list(torch.tensor(IDS)),
    "batches": lambda: list(torch.tensor(IDS).split(2)),
    "numpy's integers": lambda: [list(row) for row in numpy.array(IDS)],
    "with targets": lambda: [(row, row - 100) for row in torch.tensor(IDS).split(1)],
    "masked": lambda: PADDED_ROWS,
    "masked [1, T]": lambda: [as_tensors({key: [cells] for key, cells in row.items()}) for row in PADDED_ROWS],
    "masked batch": lambda: as_tensors(PADDED),
    "TensorDataset": lambda: DataLoader(TensorDataset(*as_tensors(PADDED).values()), batch_size=2),
    "unbatched loader": lambda: DataLoader(IDS, batch_size=None),
    "collated": lambda: DataLoader(
        PADDED_ROWS, batch_size=2, collate_fn=lambda rows: as_tensors(TABLES["columns"](rows))
    ),
}


@pytest.mark.parametrize("held", TOKENS)
def test_each_row_of_tokens_is_a_window_without_its_padding(held):
    assert windows(TOKENS[held]()) == IDS


def test_what_a_tokenizer_returns():
    tokenizer, texts = tiny.tokenizer(pad_token="<s>"), ["the grid of a model", "rounds"]
    expected = tokenizer(texts)["input_ids"]
    assert windows(tokenizer(texts, padding=True, return_tensors="pt")) == expected
    assert windows([tokenizer(text, return_tensors="pt") for text in texts]) == expected
    assert windows(tokenizer(texts[0])) == windows(torch.tensor(expected[0])) == expected[:1]


def test_an_endless_iterator_is_read_again_from_its_start(tmp_path):
    rows = ({"text": "é" * 9 + str(number)} for number in itertools.count())
    [text] = texts_of(rows)
    short, longer = read_documents(text, 100)[0], read_documents(text, 1000)[0]
    assert short[:5] == longer[:5] == ["é" * 9 + str(number) for number in range(5)]


def test_names_stay_names(tmp_path, text):
    assert texts_of(None) == texts_of([]) == []
    for given in ([text, text], [str(text)] * 2, iter([text, str(text)])):
        assert [found.name for found in texts_of(given)] == [str(text)] * 2
    assert [found.in_memory for found in texts_of([text, pandas.DataFrame(TEXT_ROWS)])] == [False, True]
    assert [found.name for found in texts_of(["allenai/c4:en", "a/b"])] == ["allenai/c4:en", "a/b"]


@pytest.mark.parametrize(
    "given",
    [["calib.jsnol"], ["my data/calib 1.txt", "other data.txt"], ["my calibration data"], ["a", "b"], "Text. " * 999],
    ids=range(5),
)
def test_a_mistyped_name_is_never_taken_for_text(given):
    with pytest.raises(TightgridError, match="No such file"):
        windows(given)


@pytest.mark.parametrize(
    "given",
    [["One sentence."], ["hello world", "good morning"], ["今天天气很好。"], ["word"] * 20, [*STRINGS, "README.md"]],
    ids=range(5),
)
def test_short_strings_are_text_too(given):
    assert read_documents(*texts_of(given), None)[0] == given


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (7, "type int"),
        (b"text", "type bytes"),
        (tiny.prose, "type function"),
        (torch.ones(2, 3), "Row 1 of the Tensor given: expected text, messages or token ids"),
        ([STRINGS[0], object()], "Row 2 of the list given"),
        ([[1, 999]], "token id 999"),
        (iter([]), "holds no text"),
        ([{"input_ids": [1, 2], "attention_mask": [1]}], "attention_mask"),
        ({"a": ["x"], "b": ["y", "z"]}, "differ in length"),
        (datasets.DatasetDict(a=None, b=None), r"only a, b.*data\['a'\]"),
    ],
    ids=range(10),
)
def test_anything_else_is_refused(given, message):
    with pytest.raises(TightgridError, match=message):
        windows(given)


def test_quantize_and_evaluate_give_a_files_result_for_rows_in_memory(tmp_path, llama):
    from_file(tmp_path, TEXT_ROWS)
    datasets.Dataset.from_list(TEXT_ROWS).save_to_disk(tmp_path / "saved")
    given = [tmp_path / "rows.jsonl", iter(STRINGS), tmp_path / "saved", STRINGS[::-1]]
    for index, calibration in enumerate(given):
        tiny.quantize(llama, tmp_path / str(index), calibration=calibration)
    weights = [(tmp_path / f"{index}/model.safetensors").read_bytes() for index in range(4)]
    assert weights[0] == weights[1] == weights[2] != weights[3]
    assert evaluate(llama, text=STRINGS, seq_len=32)["nll"] == evaluate(llama, text=given[0], seq_len=32)["nll"]
