"""Every command and pass on a device that is not the CPU, with a vocabulary so large that tables stay on the host."""

import csv
import json
import math
import re
import shutil

import forked
import needs
import on_device
import pytest
import tiny
import torch

import tightgrid
from tightgrid.recipe import ENGINES, RULES

SMALL = {"hidden_size": 32, "intermediate_size": 32, "head_dim": 8, "vocab_size": 2**14, "initializer_range": 0.2}
FEW = ("--samples", 4, "--seq-len", 24)


@pytest.fixture(scope="module")
def worker():
    with forked.worker() as pool:
        yield pool


@pytest.fixture(autouse=True)
def same_shortcuts_on_the_cpu():
    with on_device.shortcuts():
        yield


@pytest.fixture
def there(worker):
    return lambda *words, **options: worker.apply(on_device.command, (words,), options)


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return tiny.save(tmp_path_factory.mktemp("source"), dtype=torch.bfloat16, **SMALL)


@pytest.fixture(scope="module")
def one_block(tmp_path_factory):
    return tiny.save(tmp_path_factory.mktemp("one_block"), dtype=torch.bfloat16, num_hidden_layers=1, **SMALL)


@pytest.fixture
def both(there, command):
    """The command's output on the device and on the CPU. {} in a word becomes the device's name."""

    def run(*words):
        ours = there(*(str(word).replace("{}", "device") for word in words))
        assert (ours.status, ours.peak > 0) == (0, True), ours.err
        return ours.out, command(*(str(word).replace("{}", "cpu") for word in words), "--device", "cpu").out

    return run


def assert_same_model(folder, source):
    """The models are close but not equal, since a rounding that falls the other way changes later ones."""
    ours, theirs = (tiny.logits(tightgrid.load(folder / name)) for name in ("device", "cpu"))
    exact = tiny.logits(tiny.plain(source))
    errors = [tiny.distance(logits, exact) for logits in (ours, theirs)]
    assert errors[0] == pytest.approx(errors[1], rel=0.15)
    assert tiny.distance(ours, theirs) < 0.5 * errors[1]


def test_the_device_keeps_cudas_rules(worker):
    assert worker.apply(on_device.broken_rules) == ["mixing", "numpy", "indexing the host", "generator"]


def test_the_default_command_writes_its_text_there(both, tmp_path, one_block):
    """The model's logits are sharpened, so that both sample the same text however their sums are rounded."""
    source = shutil.copytree(one_block, tmp_path / "source")
    tiny.edit_tensors(source, lambda tensors: tensors["lm_head.weight"].mul_(8))
    both("quantize", source, "-o", tmp_path / "{}", *FEW, "--no-mixed-precision", "--bits=4", "--candidates=8")
    assert_same_model(tmp_path, source)


@pytest.mark.parametrize(
    "options",
    [
        "--preset best --bits 3.6 --teacher-samples 0",
        "--preset paper --group-size 16 --rotate whiten --engine qronos --distill 1",
    ],
)
def test_a_preset_gives_the_cpus_model(both, tmp_path, one_block, text, options):
    words = ["--calibration", text, *FEW, "--no-mixed-precision", "--candidates=8", *options.split()]
    both("quantize", one_block, "-o", tmp_path / "{}", *words)
    assert_same_model(tmp_path, one_block)


@pytest.mark.parametrize(("family", "changes"), [("gpt2", {"n_inner": 32}), ("gemma2", {}), ("mixtral", {})])
def test_other_tables_and_experts(both, tmp_path, text, family, changes):
    source = tiny.save(tmp_path / "source", family, **SMALL | changes | {"num_hidden_layers": 1})
    words = ["--calibration", text, *FEW, "--no-mixed-precision", "--preset", "fast", "--distill", 1]
    words += ["--candidates=8"]
    both("quantize", source, "-o", tmp_path / "{}", *words)
    assert_same_model(tmp_path, source)


def test_types_and_a_table_are_chosen_and_run_there(both, tmp_path, text):
    wide = {"hidden_size": 256, "num_hidden_layers": 1, "tie_word_embeddings": True}
    source = tiny.save(tmp_path / "source", **SMALL | wide | {"vocab_size": 320, "initializer_range": 0.05})
    words = ["--calibration", text, *FEW, "--preset=fast", "--engine=rtn", "--candidates=4", "--size=220kB", "--json"]
    words += ["--ignore=self_attn", "--ignore=up_proj"]
    ours, theirs = map(json.loads, both("quantize", source, "-o", tmp_path / "{}", *words, "--no-mixed-precision"))
    assert ours["types"] == theirs["types"]
    assert ours["types"]["model.embed_tokens.weight"].endswith(("_K", "_XS"))
    assert ours["check"]["kl"] == pytest.approx(theirs["check"]["kl"], rel=0.1)


@pytest.mark.parametrize("format", ["dense", "compressed-tensors", "gptq", "gguf"])
def test_an_export_is_checked_there(both, tmp_path, one_block, text, format):
    words = ["--bits=4", "--format", format, "--calibration", text, "--preset=fast", "--engine=rtn", "--json", *FEW]
    ours, theirs = (
        json.loads(out)["check"]["kl"] for out in both("quantize", one_block, "-o", tmp_path / "{}", *words)
    )
    assert ours == pytest.approx(theirs, rel=0.1)


@pytest.mark.parametrize("option", [{"rule": rule} for rule in RULES] + [{"engine": e} for e in ENGINES], ids=str)
def test_every_rule_and_engine(worker, option):
    (weight, inputs), options = tiny.layer_problem(6, 12), option | {"bits": 3, "refine": 1, "candidates": 4}
    device, found = worker.apply(on_device.matrix, (weight, inputs.T @ inputs), options)
    assert device == "emulated"
    torch.testing.assert_close(found, tightgrid.quantize_matrix(weight, inputs.T @ inputs, **options).dequantize())


@needs.package("lm_eval")
def test_tasks_are_scored_there(both, tmp_path, source, text):
    tiny.quantize(source, tmp_path / "w4", calibration=text)
    rows = [{"goal": "the grid", "sol1": "scale", "sol2": "row", "label": label} for label in (0, 1, 1)]
    (tmp_path / "piqa.jsonl").write_text("\n".join(map(json.dumps, rows)))
    ours, theirs = map(json.loads, both("eval", tmp_path / "w4", "--tasks", tmp_path / "piqa.jsonl", "--json"))
    assert ours["tasks"] and ours["tasks"] == theirs["tasks"]


def test_the_commands_that_use_a_model(both, there, tmp_path, source, text):
    tiny.quantize(source, tmp_path / "w4", calibration=text)
    words = ["--reference", source, "--windows", 2, "--seq-len", 12, "--text", text, "--json"]
    ours, theirs = map(json.loads, both("eval", tmp_path / "w4", *words))
    assert ours == pytest.approx(theirs, rel=1e-3)
    written = json.loads(there("eval", source, "--reference", source, "--windows", 1, "--seq-len", 8, "--json").out)
    assert (written["kl"], len(written["kinds"])) == (0, 5)
    tiny.quantize(tiny.save(tmp_path / "fp32", **SMALL | {"vocab_size": 300}), tmp_path / "small", calibration=text)
    ours, theirs = both("generate", tmp_path / "small", "the grid", "--max-new-tokens", 6)
    assert ours == theirs != "the grid\n"


def cells(path):
    """A CSV file's text cells, and its numbers."""
    labels, numbers = [], []
    for row in csv.reader(path.read_text().splitlines()):
        for cell in row:
            try:
                numbers.append(float(cell))
            except ValueError:
                labels.append(cell)
    return labels, numbers


def test_the_commands_that_look_into_a_model(both, tmp_path, text):
    source = tiny.save(
        tmp_path / "source", "gpt2", **SMALL | {"num_hidden_layers": 1, "n_inner": 16, "hidden_size": 16}
    )
    both("inspect", source, "-o", tmp_path / "{}.html", "--calibration", text, *FEW)
    ours, theirs = (
        re.search("about <strong>(.*?)<", (tmp_path / f"{n}.html").read_text())[1] for n in ("device", "cpu")
    )
    assert float(ours) == pytest.approx(float(theirs), rel=0.02)
    for name, *once in (["landscape"], ["preprocessing"], ["local-sensitivity", "--repeats", 1]):
        words = ["--model", source, "--calibration", text, "--bits", 3, *once, "--candidates", 4, *FEW]
        both("study", name, "-o", tmp_path / "{}", *words)
        (labels, ours), (same_labels, theirs) = (cells(tmp_path / n / f"{name}.csv") for n in ("device", "cpu"))
        assert labels == same_labels and ours and all(map(math.isfinite, ours)), name
        assert ours == pytest.approx(theirs, rel=0.02, abs=1e-6), name


def test_the_plan_is_for_what_is_free_and_a_tight_one_gives_the_same(there, command, tmp_path, source, text):
    words = ["quantize", source, "--calibration", text, "--preset=fast", "--drift=0.5", "--samples=64", "--seq-len=64"]
    words += ["--no-mixed-precision"]  # some CPUs would multiply in bf16, and this device never does
    plan = json.loads(there(*words, "-o", tmp_path / "plan", "--dry-run", "--json", taken=2**33).out)
    assert 0.9 * 2**33 < plan["free_memory"] <= 2**33
    refused = there(*words, "-o", tmp_path / "none", taken=2**34 - 10**8)
    assert (refused.status, "Too little memory on emulated:0" in refused.err) == (2, True)
    tight = there(*words, "-o", tmp_path / "device", "--max-memory", f"{plan['least_memory'] / 1e6 + 0.1}MB")
    assert tight.status == 0, tight.err
    command(*words, "-o", tmp_path / "cpu", "--device", "cpu")
    assert_same_model(tmp_path, source)


@pytest.mark.parametrize(("fits", "most"), [(True, 6), (False, 8)])
def test_the_default_sends_the_source_only_a_few_times(there, tmp_path, text, fits, most):
    """The source is sent at least twice: to be quantized and checked. If it fits, the card's sample takes two more."""
    shape = {"hidden_size": 384, "intermediate_size": 256, "head_dim": 32}
    source = tiny.save(tmp_path / "source", dtype=torch.bfloat16, **shape)
    size = (source / "model.safetensors").stat().st_size
    words = ["quantize", source, "-o", tmp_path / "out", "--calibration", text, *FEW, "--candidates=4"]
    if not fits:
        least = json.loads(there(*words, "--dry-run", "--json").out)["least_memory"]
        words += ["--max-memory", f"{(least + size // 2) / 1e6}MB"]
    done = there(*words)
    assert done.status == 0, done.err
    assert (2 if fits else 4) < done.sent / size < most


def test_masks_wait_on_disk_too_and_come_back(there, tmp_path, text):
    source = tiny.save(tmp_path / "source", "gemma2", sliding_window=16, hidden_size=32, intermediate_size=32)
    words = [
        "quantize",
        source,
        "--calibration",
        text,
        "--preset=fast",
        "--candidates=4",
        "--samples=2",
        "--seq-len=64",
    ]
    least = json.loads(there(*words, "-o", tmp_path / "plan", "--dry-run", "--json").out)["least_memory"]
    assert there(*words, "-o", tmp_path / "free").status == 0
    assert there(*words, "-o", tmp_path / "tight", "--max-memory", f"{(least + 1000) / 1e6}MB").status == 0
    assert len({(tmp_path / name / "model.safetensors").read_bytes() for name in ("free", "tight")}) == 1


def test_activations_that_wait_on_disk_leave_the_device(worker, tmp_path):
    assert worker.apply(on_device.spilled, (tmp_path,)) == (0, 3, 4)
    assert not any(tmp_path.iterdir())


def test_the_next_blocks_weights_are_read_during_the_work_on_this_one(worker, source):
    count = len(list(tiny.plain(source).model.layers[0].parameters()))
    assert worker.apply(on_device.reads, (source,)) == [(count, 0), (0, count)]


def test_running_out_there_keeps_the_finished_work(there, tmp_path, source, text):
    words = ["quantize", source, "-o", tmp_path / "out", "--calibration", text, "--preset=fast", "--group-size=-1"]
    failed = there(*words, "--rule=on_device:starve")
    assert (failed.status, bool(re.search("Out of memory.*on emulated:0.*--max-memory", failed.err))) == (2, True)
    done = there(*words, "--rule=on_device:starve")
    assert (done.status, "Going on from the work" in done.err) == (0, True)


def test_eight_times_the_experts_cost_under_twice_the_launches(worker, tmp_path, text):
    def launches(experts):
        shapes = SMALL | {"vocab_size": 320, "num_hidden_layers": 1, "num_local_experts": experts}
        source = tiny.save(tmp_path / f"source-{experts}", "mixtral", torch.bfloat16, **shapes)
        words = ["quantize", source, "-o", tmp_path / str(experts), "--calibration", text, "--bits=3.5", *FEW]
        return worker.apply(on_device.launches, (words,))

    few, many = launches(8), launches(64)
    assert many < 2 * few


def test_the_rates_of_the_forecast_are_measured_there(worker):
    assert min(worker.apply(on_device.rates)) > 0
