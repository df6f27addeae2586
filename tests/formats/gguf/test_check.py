"""The check of a result fails where its consumer refuses it or differs."""

import os
import shlex

import gguf
import llama
import pytest
import tiny
import torch
from exporting import Exporting
from vocabularies import TURNS, byte_level

from tightgrid import TightgridError


@pytest.fixture(autouse=True)
def _installed():
    llama.program("llama-server")


def replace_bytes(path, old, new):
    assert len(old) == len(new) and old in (data := path.read_bytes())
    path.write_bytes(data.replace(old, new))


@pytest.fixture
def done(convert):
    files = {"generation_config.json": {"eos_token_id": [1, 40]}}
    return convert(byte_level(chat_template=TURNS), files)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"gpt-2", b"qwen2", "makes the tokens"),
        (b"eot_token_id", b"xxx_token_id", r"runs on past .* \(token 40\)"),
        (b"<turn>assistant", b"<turn>Assistant", "lays out a chat otherwise"),
        (b"{% endfor %}", b"{% endxxx %}", "cannot serve this model"),
    ],
)
def test_a_file_with_other_tokens_stops_or_chats_fails(done, old, new, message):
    replace_bytes(done.path, old, new)
    with pytest.raises(TightgridError, match=message):
        done.check()


def test_a_file_that_is_wrong_only_in_a_chat_fails(convert):
    done = convert(byte_level(chat_template="{{ messages[0].content }}" + "<turn>" * 9))
    assert done.check().reader == "llama.cpp"
    reader = gguf.GGUFReader(done.path, "r+")
    next(tensor for tensor in reader.tensors if tensor.name == "token_embd.weight").data[2] *= -1
    reader.data.flush()
    with pytest.raises(TightgridError, match="off in a chat"):
        done.check()


def test_a_folder_that_is_wrong_only_in_a_chat_fails(convert, tmp_path):
    native = convert(byte_level(chat_template="<turn>" * 9)).source
    dense, folder = Exporting("dense", native), tmp_path / "dense"
    folder.mkdir()
    dense.write(folder)
    native.config.max_position_embeddings = 512  # room for the chat after the passage
    assert dense.check(folder).reader == "transformers"
    tiny.edit_tensors(folder, lambda tensors: tensors["model.embed_tokens.weight"][2].neg_())
    with pytest.raises(TightgridError, match="off in a chat"):
        dense.check(folder)


@pytest.mark.parametrize("call", ["''.join(['a'])", "'a'.splitlines()[0]", "'a b' | truncate(9)"])
def test_a_chat_template_that_llama_cpp_cannot_render_is_refused_before_the_work(tmp_path, call):
    tiny.model().config.save_pretrained(tmp_path / "source")
    tiny.tokenizer(chat_template=f"{{{{ {call} }}}}{TURNS}").save_pretrained(tmp_path / "source")
    with pytest.raises(TightgridError, match="llama-server cannot .*template"):
        tiny.quantize(tmp_path / "source", tmp_path / "m.gguf")


def test_a_build_that_is_too_old_for_the_file_is_not_its_consumer(done):
    replace_bytes(done.path, b"gpt-2", b"gpt-9")
    check = done.check()
    assert check.reader == "the gguf package" and "too old for this file" in check.warnings[0]


@pytest.mark.parametrize(("cap", "reader"), [(10**12, "llama.cpp"), (10**8, "the gguf package")])
def test_llama_cpp_runs_only_if_it_fits_under_the_cap(done, cap, reader):
    check = Exporting("gguf", done.source, max_memory=cap).check(done.path)
    assert check.reader == reader
    assert any("--max-memory" in warning for warning in check.warnings) == (reader != "llama.cpp")


def test_the_users_settings_for_llama_cpp_stay_out(done, tmp_path, monkeypatch):
    """Build 9222 reads no config.ini, so a script in front of it fails on seeing one where later builds look."""
    (tmp_path / ".config/llama.cpp").mkdir(parents=True)
    (tmp_path / ".config/llama.cpp/config.ini").write_text("[*]\nlora = missing.gguf\n")
    for name in ("llama-results", "llama-server"):
        looking = 'test -e "${XDG_CONFIG_HOME:-$HOME/.config}/llama.cpp/config.ini" && exit 1'
        (tmp_path / name).write_text(f'#!/bin/sh\n{looking}\nexec {shlex.quote(llama.program(name))} "$@"\n')
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("LLAMA_ARG_CHAT_TEMPLATE", "chatml")
    check = done.check()
    assert (check.reader, check.warnings) == ("llama.cpp", [])


def test_the_printed_command_for_an_awkward_name(done, monkeypatch):
    monkeypatch.chdir(done.path.parent)
    done.path.rename("-w4 $x~.gguf")
    with llama.serving(Exporting("gguf", done.source).commands("./-w4 $x~.gguf")["llama.cpp"]) as server:
        assert server.stops_at(40)


def test_a_tensor_that_is_left_out_is_in_the_summary(tmp_path, text):
    source = tiny.save(tmp_path / "source", num_hidden_layers=1)
    tiny.edit_tensors(source, lambda tensors: tensors.update({"v_head.weight": torch.ones(1, 64)}))
    summary = tiny.quantize(source, tmp_path / "m.gguf", calibration=text, bits=8, engine="rtn", samples=1)
    assert "left out: v_head.weight" in str(summary.notes)
