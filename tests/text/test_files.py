import csv
import gzip
import io
import itertools
import json

import pyarrow
import pyarrow.parquet
import pytest
import tiny
import torch
from tokenizers import processors

from tightgrid import TightgridError
from tightgrid.text.chats import Chat
from tightgrid.text.documents import Text, read_documents
from tightgrid.text.windows import WindowCutter, batches

DOCUMENTS = ['A naïve café; it\'s "open", they say.\nSecond line.', "The grid costs 42 €.", tiny.prose(60)]
WHOLE = "\n\n".join(DOCUMENTS)
CHAT = [{"role": "user", "content": "Why?\n\nBe brief."}, {"role": "assistant", "content": "Because."}]


def table(separator=",", header=("id", "text"), above=""):
    out = io.StringIO()
    csv.writer(out, delimiter=separator).writerows([header, *enumerate(DOCUMENTS[:2]), (), ("", ""), (2, DOCUMENTS[2])])
    return above + out.getvalue()


def lines(key="text"):
    return "\n\n".join(json.dumps({"id": 1, key: text}, ensure_ascii=False) for text in DOCUMENTS) + "\n"


def cutter(tokenizer=None):
    return WindowCutter(tokenizer or tiny.tokenizer(), tiny.VOCABULARY, 128)


def tokens(path, **options):
    return torch.cat(cutter().first(Text(path, **options), 16, None)).tolist()


SHAPES = {
    "plain.txt": WHOLE,
    "PLAIN.TXT": WHOLE.replace("\n", "\r\n"),
    "rows.jsonl": lines(),
    "crlf.JSONL": lines("Text").replace("\n", "\r\n"),
    "other.jsonl": lines("body"),
    "list.json": json.dumps([{"text": text} for text in DOCUMENTS], indent=1),
    "strings.json": json.dumps(DOCUMENTS),
    "wrapped.json": json.dumps({"data": DOCUMENTS}),
    "comma.csv": table(),
    "semicolon.csv": table(";", ("ID", "Text")),
    "tab.csv": table("\t", above="My corpus, exported\r\n\r\n"),
    "titled.csv": table(",", ("id", "sentence"), above="My corpus,\r\n,\r\n"),
    "named.tsv": table("\t", ("id", "sentence")),
}


ENCODED = itertools.product(
    ("PLAIN.TXT", "rows.jsonl", "wrapped.json", "tab.csv"), ("utf-8-sig", "utf-16", "utf-16-be", "cp1252", "gzip")
)


@pytest.mark.parametrize(("name", "encoding"), [*((name, "utf-8") for name in SHAPES), *ENCODED])
def test_a_file_as_people_save_it_gives_the_clean_files_tokens(tmp_path, name, encoding):
    path = tmp_path / (name + ".gz" * (encoding == "gzip"))
    path.write_bytes(gzip.compress(SHAPES[name].encode()) if encoding == "gzip" else SHAPES[name].encode(encoding))
    expected = tiny.tokenizer()(WHOLE)["input_ids"]
    assert tokens(path) == expected[: len(expected) // 16 * 16]


def test_parquet_and_a_data_set(tmp_path):
    (tmp_path / "set").mkdir()
    pyarrow.parquet.write_table(pyarrow.table({"text": [*DOCUMENTS, None]}), tmp_path / "set/train.parquet")
    assert read_documents(Text(tmp_path / "set/train.parquet"), None) == (DOCUMENTS, False)
    assert read_documents(Text(f"{tmp_path / 'set'}::train"), None) == (DOCUMENTS, False)


@pytest.mark.parametrize(
    "row",
    [
        {"messages": CHAT},
        {"conversations": [{"from": "human", "value": CHAT[0]["content"]}, {"from": "gpt", "value": "Because."}]},
        {"instruction": "Why?", "input": "Be brief.", "output": "Because."},
    ],
)
def test_conversations_go_through_the_chat_template(tmp_path, row):
    path = tmp_path / "chat.jsonl"
    path.write_text(json.dumps(row))
    assert read_documents(Text(path), None)[0] == [Chat(CHAT)]
    tokenizer = tiny.tokenizer(chat_template="{% for m in messages %}<{{ m.role }}>{{ m.content }}{% endfor %}")
    assert (
        tokenizer.decode(cutter(tokenizer).first(Text(path), 99, 1)[0]) == "<user>Why?\n\nBe brief.<assistant>Because."
    )


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.jsonl", b'{"question": "a", "answer": "b"}', "line 1: text could be in question or answer.*--column"),
        ("a.jsonl", b'{"text": "a"}\n{"text": oops}\n', "line 2: not valid JSON"),
        ("a.jsonl", b'{"text": ' + b"[" * 10**5, "line 1: nesting deeper than 100"),
        ("a.jsonl", b'{"input_ids": [1, 999]}', "token id 999"),
        ("a.jsonl", json.dumps({"input_ids": [1] * 200}).encode(), "context is 128"),
        ("a.csv", b"text\nfine\none,two\n", "line 3: 2 cells under 1 headings"),
        ("a.txt", b"plain\n" + "Привет, как ваши дела сегодня".encode("cp1251"), "line 2: not utf-8.*--encoding"),
        ("a.txt", bytes(range(256)) * 9 + bytes(400), "binary data"),
        ("a.txt.gz", gzip.compress(WHOLE.encode())[:-30], "Cannot read"),
        ("a.parquet", b"text", "as Parquet"),
        ("a.docx", b"text", "Cannot tell how to read"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_named_with_its_line_and_the_way_out(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(TightgridError, match=message):
        tokens(tmp_path / name)


def test_the_options_settle_what_is_ambiguous(tmp_path):
    path = tmp_path / "a.jsonl"
    path.write_bytes('{"question": "Как дела", "answer": "Хорошо"}'.encode("cp1251"))
    assert read_documents(Text(path, column="Answer", encoding="cp1251"), None)[0] == ["Хорошо"]


@pytest.mark.parametrize(
    ("name", "start", "filler"),
    [("a.jsonl", '{"text": "', "a"), ("a.json", "[", " "), ("a.csv", "text\n", "\n"), ("a.csv", "text\n", "a")],
)
def test_a_gzip_without_end_is_refused(tmp_path, name, start, filler):
    path = tmp_path / f"{name}.gz"
    path.write_bytes(gzip.compress(start.encode()) + gzip.compress(filler.encode() * 2**21) * 16000)  # 33 GB
    with pytest.raises(TightgridError, match="past the limit"):
        cutter().draw([Text(path)], 16, 4, 0)


def test_a_huge_corpus_is_read_only_as_far_as_needed(tmp_path):
    path = tmp_path / "huge.jsonl.gz"
    path.write_bytes(gzip.compress(lines().encode() * 20000) * 20 + b"damage that is never reached")
    assert len(cutter().draw([Text(path)], 64, 8, 0).windows) == 8


def test_windows_do_not_overlap_follow_the_seed_and_start_with_bos(text):
    tokenizer = tiny.tokenizer()
    tokenizer.backend_tokenizer.post_processor = processors.TemplateProcessing("<s> $A", special_tokens=[("<s>", 0)])
    every = [window.tolist() for window in cutter(tokenizer).first(Text(text), 33, None)]
    assert [token for window in every for token in window[1:]] == tiny.tokenizer()(text.read_text("utf-8"))[
        "input_ids"
    ][: 32 * len(every)]
    drawn = [
        [every.index(w.tolist()) for w in cutter(tokenizer).draw([Text(text)], 33, 5, seed).windows]
        for seed in (0, 0, 1)
    ]
    assert {window[0] for window in every} == {0}
    assert len(set(drawn[0])) == 5
    assert drawn[0] == drawn[1] != drawn[2]


def test_text_that_has_been_through_the_template_has_bos_once(tmp_path):
    tokenizer = tiny.tokenizer(chat_template="<s>{% for m in messages %}<{{ m.role }}>{{ m.content }}{% endfor %}")
    tokenizer.backend_tokenizer.post_processor = processors.TemplateProcessing("<s> $A", special_tokens=[("<s>", 0)])
    rendered = tokenizer.apply_chat_template(CHAT, tokenize=False)
    (tmp_path / "chats.json").write_text(json.dumps([{"messages": CHAT}] * 20))
    (tmp_path / "texts.json").write_text(json.dumps([{"text": rendered}] * 20))
    (tmp_path / "all.txt").write_text(rendered * 20)
    length = len(tokenizer(rendered)["input_ids"])  # so that a BOS of the text would open every window
    chats, texts, joined = (
        torch.stack(cutter(tokenizer).first(Text(tmp_path / name), length - 1, None))
        for name in ("chats.json", "texts.json", "all.txt")
    )
    assert torch.equal(texts, chats)
    assert joined.tolist() == [tokenizer(rendered, add_special_tokens=False)["input_ids"]] * 20


def test_batches_are_never_padded():
    found = batches([torch.ones(length) for length in (4, 4, 4, 2, 4)], 8)
    assert [tuple(batch.shape) for batch in found] == [(2, 4), (1, 4), (1, 2), (1, 4)]


@pytest.mark.parametrize(
    ("words", "encoding"), [("立墓表クザ", "cp932"), ("굳볏똑 십끽", "cp949"), ("Привет", "cp1251")]
)
def test_a_few_words_in_another_code_page_are_not_taken_for_western_ones(tmp_path, words, encoding):
    (tmp_path / "few.txt").write_bytes(f"Plain words first.\n{words}\nAnd plain ones after.".encode(encoding))
    with pytest.raises(TightgridError, match="line 2.*--encoding"):
        read_documents(Text(tmp_path / "few.txt"), None)


@pytest.mark.parametrize("words", ["café", "A informação não está disponível.", "Räksmörgås är gott.", "1\xa0000 €"])
def test_windows_1252_is_not_taken_for_another_code_page(tmp_path, words):
    (tmp_path / "few.txt").write_bytes(words.encode("cp1252"))
    assert read_documents(Text(tmp_path / "few.txt"), None)[0] == [words]


def test_a_space_after_each_separator_is_not_text(tmp_path):
    (tmp_path / "spaced.csv").write_text('id, text\n1, "one, two"\n2, three\n')
    assert read_documents(Text(tmp_path / "spaced.csv"), None)[0] == ["one, two", "three"]


def test_blank_lines_at_the_start_do_not_make_a_file_empty(tmp_path):
    (path := tmp_path / "a.txt").write_text(" \n" * 50 + "The grid.")
    assert read_documents(Text(path), 4) == ([" \n \n"], True)
    path.write_text(" \n" * 50)
    with pytest.raises(TightgridError, match="holds no text"):
        read_documents(Text(path), 4)


def test_a_line_of_spaces_does_not_hide_an_unknown_header(tmp_path):
    (tmp_path / "a.csv").write_text("id,sentence\n1,one\n  \n2,two\n3,three\n")
    assert read_documents(Text(tmp_path / "a.csv"), None)[0] == ["one", "two", "three"]
