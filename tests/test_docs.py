import re
from pathlib import Path

import pytest
import tiny
import torch

import tightgrid
from tightgrid.recipe import PRESETS

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_example_rule_and_engine(tmp_path, llama, text, monkeypatch):
    example = re.search(r"```python\n(.*?)```", (ROOT / "docs/extending.md").read_text("utf-8"), re.DOTALL)[1]
    (tmp_path / "mine.py").write_text(example)
    monkeypatch.syspath_prepend(tmp_path)
    options, (weight, _) = (
        {"preset": "paper", "rule": "mine:quantile", "engine": "mine:stochastic"},
        tiny.layer_problem(),
    )
    matrix = tightgrid.quantize_matrix(weight, bits=4, **options)
    assert torch.equal(matrix.scales[:, 0], (weight.abs().quantile(0.98, dim=1) / 7).half())
    assert 0.5 < ((weight / matrix.scales).clamp(-7, 7) - matrix.codes).abs().max() < 1
    assert tiny.quantize(llama, tmp_path / "out", bits=8, calibration=text, **options).check["kl"] < 0.1


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_has_every_recipe_option():
    page = (ROOT / "docs/reference.md").read_text("utf-8")
    assert [name for name in PRESETS["paper"].as_dict() if f"`--{name.replace('_', '-')}" not in page] == []
