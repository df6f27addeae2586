import re
import shlex
import shutil
import subprocess

import pytest
import tiny

import tightgrid

SMALL = ("--samples", 8, "--seq-len", 64)
OUTLYING = "model.layers.1.mlp.down_proj"


def estimate_of(page):
    return float(re.search(r"about <strong>(.*?)</strong>", page.read_text("utf-8"))[1])


@pytest.fixture
def inspected(command, tmp_path, text):
    """A model with a hostile name, and outliers in one layer."""
    source = tiny.save(tmp_path / "<img src=x onerror=document.body.remove()>")
    tiny.edit_tensors(source, lambda tensors: tensors[f"{OUTLYING}.weight"][:, ::40].mul_(25))
    done = command("inspect", source, "-o", tmp_path / "report.html", "--calibration", text, *SMALL)
    assert done.status == 0, done.err
    return done, tmp_path / "report.html"


def test_the_page_leads_with_the_layer_that_matters_and_its_command_runs(inspected, command, tmp_path, monkeypatch):
    done, path = inspected
    page = path.read_text("utf-8")
    assert re.search(r'<a href="#layer-\d+">(.*?)</a>', page)[1] == OUTLYING
    assert (page.count("<section"), page.count("<svg"), page.count("<circle")) == (14, 28, 28 * 7)
    assert not re.search(r"<img|<script|https?:|\bnan\b", page)
    assert tmp_path.parent.name not in page and "--calibration text.txt" in page
    monkeypatch.chdir(tmp_path)
    words = shlex.split(done.out.splitlines()[1])
    assert words[:2] == ["tightgrid", "quantize"]
    assert command(*words[1:], *SMALL, "--teacher-samples", 0).status == 0


def test_the_estimated_damage_is_near_the_measured_one(command, tmp_path, llama, monkeypatch):
    monkeypatch.setattr("tightgrid.passes.row_costs._CORRELATION", 0)  # random weights write no passages
    assert command("inspect", llama, "-o", tmp_path / "report.html", "--bits", 5, "--samples", 16).status == 0
    estimate = estimate_of(tmp_path / "report.html")
    tightgrid.quantize(llama, tmp_path / "w5", preset="paper", bits=5, samples=16)
    assert estimate == pytest.approx(tightgrid.evaluate(tmp_path / "w5", reference=llama)["kl"], rel=0.4)


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_a_browser_shows_names_as_text(inspected, tmp_path):
    flags = ["--headless", "--no-sandbox", "--disable-background-networking", f"--user-data-dir={tmp_path / 'profile'}"]
    shown = subprocess.run(["chromium", *flags, "--dump-dom", inspected[1].as_uri()], capture_output=True, text=True)
    assert re.search(r"<h1>.*&lt;img src=x onerror=document.body.remove\(\)&gt; at 3 bits</h1>", shown.stdout)
    assert shown.stdout.count("<polyline") == 28


def test_a_file_in_the_way_is_kept(command, tmp_path, llama):
    (tmp_path / "report.html").write_text("mine")
    assert command("inspect", llama, "-o", tmp_path / "report.html").status == 2
    assert (tmp_path / "report.html").read_text() == "mine"


def test_little_text_does_not_flatter_the_estimate(command, tmp_path, llama, text):
    few = ("--bits", 5, "--calibration", text, "--seq-len", 32)
    for samples in (1, 2):  # the first is fitted to half a window, and judged on the other half
        assert command("inspect", llama, "-o", tmp_path / f"{samples}.html", *few, "--samples", samples).status == 0
    assert "judged on 16 other tokens" in (tmp_path / "1.html").read_text("utf-8")
    assert estimate_of(tmp_path / "1.html") > 0.7 * estimate_of(tmp_path / "2.html")


def test_a_size_shows_its_neighbours_and_the_file_that_its_command_writes(command, tmp_path, llama, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = command("inspect", llama, "-o", "report.html", "--type", "Q5_K_M", "--samples", 16)
    assert done.status == 0, done.err
    page = (tmp_path / "report.html").read_text("utf-8")
    steps = re.findall(r'<tr( class="asked")?><td>[^<]*</td><td>(\d+)</td><td>([^<]*)</td>', page)
    sizes, losses = ([float(step[column]) for step in steps] for column in (1, 2))
    assert len(steps) > 2 and sizes == sorted(sizes) and losses == sorted(losses, reverse=True)
    assert "<td>ffn_down</td>" in page
    words = shlex.split(done.out.splitlines()[1])
    assert command(*words[1:], "--preset", "fast", "--samples", 12, "--rotate", "none").status == 0
    ((_, size, loss),) = (step for step in steps if step[0])
    assert (tmp_path / words[4]).stat().st_size == pytest.approx(int(size), rel=0.03)
    assert tightgrid.evaluate(words[4], reference=llama)["kl"] == pytest.approx(float(loss), rel=0.4)


@pytest.mark.parametrize(
    ("amount", "cause"),
    [
        (("--size", "1kB"), "out of reach"),
        (("--size", "1MB", "--bits", 3), "exclude each other"),
        (("--type", "NVFP4"), "nothing to choose"),
        (("--type", "Q9"), "Q4_K_M"),
        (("--samples", 10**9), "--samples must be at most"),
        (("--samples", 1, "--seq-len", 4), "4 tokens are too few"),
    ],
)
def test_an_amount_that_cannot_be_shown_is_refused(command, tmp_path, llama, amount, cause):
    done = command("inspect", llama, "-o", tmp_path / "report.html", *amount)
    assert done.status == 2 and cause in done.err
    assert not list(tmp_path.iterdir())
