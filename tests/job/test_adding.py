"""A later size joins a folder of ours, and its card."""

import os
import shutil

import pytest
import tiny

from tightgrid import TightgridError
from tightgrid.formats.card import Listed, card_with
from tightgrid.runtime import publication


@pytest.fixture(scope="module")
def run(tmp_path_factory, text):
    ours = tiny.save(tmp_path_factory.mktemp("sources") / "m", num_hidden_layers=1)

    def quantize(output, source=ours, **options):
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("PATH", "")
            return tiny.quantize(source, output, calibration=text, samples=1, rule="minmax", **options)

    return quantize


@pytest.fixture(scope="module")
def first(tmp_path_factory, run):
    run(folder := tmp_path_factory.mktemp("first") / "out", size="60kB", type="Q4_0")
    return folder


@pytest.fixture
def folder(tmp_path, first):
    return shutil.copytree(first, tmp_path / "out")


def test_a_later_size_gives_the_folder_of_one_run_even_if_it_is_stopped(tmp_path, run, folder, monkeypatch):
    def stopped(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(publication.Publication, "carry_out", stopped)
        run(folder, type="Q8_0")
    before = (folder / "m-Q4_0.gguf").stat()
    kept, added = run(folder, type=["Q4_0", "Q8_0"])
    assert (kept.phases, added.output) == ({}, str(folder / "m-Q8_0.gguf"))
    assert os.path.samestat(before, (folder / "m-Q4_0.gguf").stat())
    run(tmp_path / "at-once", size="60kB", type=["Q4_0", "Q8_0"])
    assert tiny.files(folder) == tiny.files(tmp_path / "at-once")


def test_what_the_user_wrote_in_the_card_stays(run, folder):
    card = folder / "README.md"
    edited = card.read_bytes().replace(b"# m, quantized", b"# My caf\xe9").replace(b"\n", b"\r\n") + b"Thanks!\r\n"
    card.write_bytes(edited)
    summary = run(folder, size="70kB")
    lines = card.read_bytes().splitlines(keepends=True)
    row, by_kind, _, _ = new = [index for index, line in enumerate(lines) if b"m-size-70KB-" in line]
    assert b"m-Q4_0.gguf" in lines[row - 1] and lines[row].endswith(f"{summary.check['kl']:.4f} |\r\n".encode())
    assert lines[by_kind].endswith(f"{summary.kinds['long']['kl']:.4f} |\r\n".encode())
    assert b"".join(line for index, line in enumerate(lines) if index not in new) == edited


def test_a_card_without_our_table_gains_one_and_each_limit_once():
    card = card_with(b"Mine", [Listed("a.gguf", 1000, 4.5, 0.1)], ["Needs a new build."])
    card = card_with(card, [Listed("b.gguf", 2000, 8.5, 0.01)], ["Needs a new build.", "Is slow."])
    assert card.decode().splitlines() == [
        *("Mine", "", "| File | Size | Bits a weight | KL |", "|---|---|---|---|"),
        *("| a.gguf | 1.0 kB | 4.50 | 0.1000 |", "| b.gguf | 2.0 kB | 8.50 | 0.0100 |"),
        *("", "## Before you use it", "", "- Needs a new build.", "- Is slow."),
    ]


def test_what_cannot_join_the_folder_is_refused(tmp_path, run, folder):
    (folder / "m-Q8_0.gguf").write_text("mine")
    before = tiny.files(folder)
    for options, message in (
        ({"type": "Q5_0", "source": tiny.save(tmp_path / "m", num_hidden_layers=1, seed=1)}, "another source"),
        ({"type": "Q5_0", "format": "native"}, "the gguf format"),
        ({"type": "Q4_0", "seed": 1}, "m-Q4_0.gguf was made with other options or text"),
        ({"type": "Q8_0"}, "m-Q8_0.gguf already exists"),
        ({"bits": 4}, "already holds something else"),
    ):
        with pytest.raises(TightgridError, match=message):
            run(folder, **options)
    assert tiny.files(folder) == before
