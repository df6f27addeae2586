import pytest

from tightgrid import TightgridError
from tightgrid.text.documents import read_documents, texts_of

SENTENCE = "Notes of the meeting, June."


@pytest.mark.parametrize(
    ("words", "names"),
    [
        *(
            ("quantize --calibration", names)
            for names in (["a.txt\nb.txt"], ["会议记录，六月.txt"], [SENTENCE], ["notes"] * 9)
        ),
        ("inspect --calibration", [SENTENCE]),
        ("eval --text", [SENTENCE]),
    ],
)
def test_on_the_command_line_a_value_is_always_a_name(command, tmp_path, llama, words, names):
    verb, option = words.split()
    output = [] if verb == "eval" else ["-o", tmp_path / "out"]
    done = command(verb, llama, *output, *(word for name in names for word in (option, name)))
    assert done.status != 0
    assert "No such file" in done.err
    assert "Python" not in done.err


def test_a_study_takes_no_name_for_text(command, tmp_path, llama):
    done = command("study", "landscape", "-o", tmp_path, "--model", llama, "--calibration", SENTENCE)
    assert "No such file" in done.err


def test_eval_reads_each_text_that_it_is_given(command, llama, text):
    assert "No such file: lost.txt" in command("eval", llama, "--text", "lost.txt", "--text", text).err


@pytest.mark.parametrize("name", ["a.txt\nb.txt", "会议记录，六月.txt"])
def test_in_python_a_data_files_suffix_makes_a_name(name):
    with pytest.raises(TightgridError, match="No such file"):
        read_documents(*texts_of([name]), None)
