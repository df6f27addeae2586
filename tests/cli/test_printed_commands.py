"""The commands that a run prints work as they stand."""

import shlex

import pytest
import tiny

QUICK = ("--preset=fast", "--samples=2", "--seq-len=32")


@pytest.mark.parametrize("output", ["~/w4", "-w4"])
def test_they_find_an_output_that_a_shell_would_misread(command, tmp_path, llama, output, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    shown = command("quantize", llama, f"--output={output}", "--revision=v1", "--trust-remote-code", *QUICK).out
    generate, score = (
        shlex.split(line.partition("  tightgrid ")[2]) for line in shown.splitlines() if "  tightgrid " in line
    )
    assert "~" not in shown and {"--revision=v1", "--trust-remote-code"} < {*score}
    assert command(*generate, "--max-new-tokens=2").status == command(*score, "--windows=1", "--seq-len=8").status == 0


def test_the_summary_names_each_kind_and_counts_one_layer(command, tmp_path):
    source = tiny.save(tmp_path / "moe", "mixtral", num_hidden_layers=1)
    shown = command("quantize", source, "-o", tmp_path / "fp8", "--type=FP8", *QUICK).out
    assert "experts.gate_up_proj: 4 FP8" in shown and "B  : " not in shown
    shown = command("quantize", source, "-o", tmp_path / "one", "--ignore=experts", "--ignore=[qkv]_proj", *QUICK).out
    assert "(1 layer at 4 bits)" in shown


def test_python_takes_a_cap_on_memory_as_text(tmp_path, llama):
    assert tiny.quantize(llama, tmp_path / "out", max_memory="2GB", dry_run=True).free_memory == 2 * 10**9
