"""What Windows needs, as far as it can be shown without it."""

import shlex
import sys

import pytest
import torch

from tightgrid.machine import pick_device
from tightgrid.shell import command_line


@pytest.mark.parametrize(
    ("word", "quoted"),
    [
        (r"C:\models\w4.gguf", r"C:\models\w4.gguf"),
        (r"C:\My Models\it's.gguf", '"C:\\My Models\\it\'s.gguf"'),
        ("R&D(2)", '"R&D(2)"'),
        ("R&D\\", '"R&D\\\\"'),
        ('{"a":1}', r'"{\"a\":1}"'),
        ("", '""'),
    ],
)
def test_a_printed_command_is_quoted_for_the_platforms_shell(word, quoted):
    assert command_line(["run", word], "win32") == f"run {quoted}"
    assert shlex.split(command_line(["run", word], "linux")) == ["run", word]


@pytest.mark.skipif(torch.backends.cuda.is_built() or sys.platform == "darwin", reason="it needs a CPU build of torch")
def test_a_cpu_build_of_torch_beside_nvidias_driver_is_pointed_out(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert (pick_device(None).type, caplog.text) == ("cpu", "")
    (tmp_path / ("nvidia-smi.exe" if sys.platform == "win32" else "nvidia-smi")).touch(0o755)
    assert (pick_device("cpu").type, caplog.text) == ("cpu", "")
    assert pick_device(None).type == "cpu"
    assert "Install a CUDA build of torch" in caplog.text
