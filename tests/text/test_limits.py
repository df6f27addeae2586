import gzip
import shutil
import sys
import tracemalloc

import pyarrow
import pyarrow.feather
import pyarrow.parquet
import pytest
import tiny

from tightgrid import TightgridError, evaluate
from tightgrid.model.source import Source
from tightgrid.text.chats import Chat
from tightgrid.text.documents import Text, read_documents
from tightgrid.text.limits import MAX_ROW
from tightgrid.text.templates import Template

LOOP = "{% for a in range(100000) %}{% for b in range(100000) %}{% endfor %}{% endfor %}"
ENDLESS = {
    "a loop, only for a prompt": "{% if add_generation_prompt %}" + LOOP + "{% endif %}",
    "macro": "{% macro f(n) %}{% if n %}{{ f(n - 1) }}{{ f(n - 1) }}{% endif %}{% endmacro %}{{ f(40) }}",
    "doubling": "{% set n = namespace(s='a') %}{% for a in range(31) %}{% set n.s = n.s + n.s %}{% endfor %}",
}


@pytest.mark.parametrize("name", ENDLESS)
def test_a_model_whose_template_does_not_finish_is_refused(tmp_path, llama, name):
    folder, tracer = shutil.copytree(llama, tmp_path / "model"), sys.gettrace()
    (folder / "chat_template.jinja").write_text(ENDLESS[name])
    with pytest.raises(TightgridError, match="chat template of .*model is past the limit"):
        _ = Source(folder).tokenizer
    assert sys.gettrace() is tracer


def test_a_template_is_bounded_on_each_chat_by_its_length():
    loops = "{% for m in messages %}{% if m.content == 'loop' %}" + LOOP + "{% endif %}"
    template = Template(tiny.tokenizer(chat_template=loops + "{% for n in messages %}.{% endfor %}{% endfor %}"))
    assert len(template.prompt(Chat([{"role": "user", "content": "a"}] * 300))) == 300**2
    with pytest.raises(TightgridError, match="line 7: .*past the limit"):
        template.prompt(Chat([{"role": "user", "content": "loop"}], where="line 7"))


@pytest.mark.parametrize(("start", "message"), [(b"", "as Parquet"), (b"PAR1", "past the limit")])
def test_a_compressed_parquet_without_end(tmp_path, start, message):
    (tmp_path / "rows.parquet.gz").write_bytes(gzip.compress(start) + gzip.compress(bytes(2**21)) * 4800)
    with pytest.raises(TightgridError, match=f"rows.parquet.gz.*{message}"):
        read_documents(Text(tmp_path / "rows.parquet.gz"), 100)


@pytest.mark.parametrize("codec", ["gzip", "zstd"])
def test_a_small_compressed_parquet_is_read(tmp_path, codec):
    pyarrow.parquet.write_table(pyarrow.table({"text": ["One.", "Two."]}), path := tmp_path / "rows.parquet")
    path.write_bytes(pyarrow.compress(path.read_bytes(), codec, asbytes=True))
    assert read_documents(Text(path), None)[0] == ["One.", "Two."]


@pytest.mark.parametrize(("name", "others"), [("a.parquet", 0), ("a.parquet", 9), ("a.feather", 9)])
def test_a_row_past_the_limit_never_becomes_a_string(tmp_path, name, others):
    table = pyarrow.table({"text": ["Short."] * others + ["a" * (MAX_ROW + 1)]})
    write = pyarrow.feather.write_feather if name == "a.feather" else pyarrow.parquet.write_table
    write(table, tmp_path / name, compression="zstd")
    tracemalloc.start()
    with pytest.raises(TightgridError, match=f"{name}.*past the limit"):
        read_documents(Text(tmp_path / name), 1000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < MAX_ROW / 2


def test_more_windows_than_there_are(tmp_path, llama):
    (path := tmp_path / "a.txt").write_text(tiny.prose(200))
    assert evaluate(llama, path, windows=10**9) == evaluate(llama, path)
