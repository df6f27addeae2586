"""What the forecast of the time counts. benchmarks/speed/forecast.py sets it beside the real time."""

import json
import math
import re
import sys

import pytest
import tiny
import torch

from tightgrid.grids import ALL_TYPES
from tightgrid.job import solving
from tightgrid.job.rates import Rates, measured_rates
from tightgrid.recipe import resolve

OPTIONS = {"preset": "balanced", "type": "Q4_K_M", "rule": "minmax"}


@pytest.fixture(autouse=True)
def without_llama_cpp(monkeypatch):
    monkeypatch.setenv("PATH", "")


def phases(source, output, **options):
    return tiny.quantize(source, output, dry_run=True, **OPTIONS | options).phases


def test_it_has_the_runs_phases_but_those_that_are_kept(tmp_path, llama):
    kept = {"measurements": tmp_path / "kept"}
    whole = phases(llama, tmp_path / "a.gguf", **kept)
    assert not any(tmp_path.iterdir())
    assert list(whole) == list(tiny.quantize(llama, tmp_path / "a.gguf", **OPTIONS | kept).phases)
    further = phases(llama, tmp_path / "b.gguf", type="Q5_K_M", **kept)
    assert whole.keys() - further.keys() == {"writing text", "sensitivity", "allocation"}
    assert "sensitivity" in phases(llama, tmp_path / "b.gguf", fisher=False, **kept)  # which needs parts of its own


def test_it_leaves_out_what_a_stopped_or_finished_run_holds(tmp_path, llama, monkeypatch):
    whole, sweep = phases(llama, out := tmp_path / "out"), solving.sweep_block

    def stopping(streams, *arguments):
        if streams.block.name.endswith("1"):
            raise KeyboardInterrupt
        return sweep(streams, *arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(solving, "sweep_block", stopping)
        tiny.quantize(llama, out, **OPTIONS)
    rest = phases(llama, out)
    assert 0.5 < rest["blocks"] / whole["blocks"] < 0.7 and rest["tables"] == 0 and "sensitivity" not in rest
    tiny.quantize(llama, out, **OPTIONS)
    assert phases(llama, out) == {}


def test_the_command_prints_it(command, tmp_path, llama):
    words = ["quantize", llama, "-o", tmp_path / "out", "--samples=2", "--dry-run"]
    forecast = json.loads(command(*words, "--json").out)
    assert forecast["seconds"] > sum(forecast["phases"].values()) > 0
    assert re.search(r"Time +about \d+ s", command(*words).out)


@pytest.mark.parametrize(
    "options",
    [
        {"type": "FP8_BLOCK"},
        {"type": "NVFP4"},
        {"preset": "paper", "engine": "qronos", "rule": "rtnh-cross", "candidates": 2},
        {"group_size": 96, "rotate": "hadamard", "engine": "nowhere:mine"},
    ],
    ids=str,
)
def test_any_recipes_sweep_can_be_measured(options):
    recipe = resolve(**options)
    grid = ALL_TYPES.get(recipe.type) or recipe.grid_at(4)
    assert 0 < Rates(device=torch.device("cpu")).sweep(recipe, grid, 100, 100) < math.inf


def test_every_rate_is_measured():
    measured, usual = vars(measured_rates(torch.device("cpu"), True)), vars(Rates())
    assert [name for name in usual if measured[name] == usual[name]] == ["sent"]


def test_a_terminal_gets_one_bar_for_the_whole_run(command, tmp_path, llama, monkeypatch):
    from rich.progress import Progress

    started, shares, start, update = [], [], Progress.start, Progress.update

    def noting(bars, line, **fields):
        update(bars, line, **fields)
        shares.append((bars.tasks[0].description.split()[0], bars.tasks[0].completed))

    monkeypatch.setattr(Progress, "start", lambda bars: (started.append(bars), start(bars)))
    monkeypatch.setattr(Progress, "update", noting)
    monkeypatch.setattr(type(sys.stderr), "isatty", lambda _: True, raising=False)
    assert command("quantize", llama, "-o", tmp_path / "a.gguf", "--samples=2", "--seq-len=32").status == 0
    titles, filled = zip(*shares, strict=True)
    assert len(started) == 1 and {"Writing", "Measuring", "Quantizing", "Checking"} < {*titles}
    assert list(filled) == sorted(filled) and filled[titles.index("Checking")] < filled[-1] == 1
