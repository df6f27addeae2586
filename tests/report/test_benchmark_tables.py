import importlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.fixture
def report(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    return importlib.import_module("benchmarks.gguf_report")


def test_the_peer_has_no_figure_outside_its_best_files(report):
    sizes_and_losses = {"Q2_K": (1000, 0.4), "IQ4_XS": (2000, 0.1), "Q4_0": (3000, 0.2)}
    files = {run: {"bytes": size, "kl": kl} for run, (size, kl) in sizes_and_losses.items()}
    found = [report.peer_kl(files, size) for size in (900, 1500, 2000, 2100, 4000)]
    assert found == [None, pytest.approx(0.2), pytest.approx(0.1), None, None]


@pytest.mark.parametrize(("page", "table"), [("README.md", "gguf_against_peer"), ("docs/benchmark.md", "gguf_files")])
def test_the_published_table_is_the_generated_one(report, page, table):
    rows = "".join(f"| {' | '.join(row)} |\n" for row in getattr(report, table)()[1:])
    assert f"--- |\n{rows}<!-- end -->" in (ROOT / page).read_text("utf-8")
