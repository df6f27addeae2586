import csv
import json
import math
import shutil
from collections import Counter

import needs
import pytest
import tiny
import torch

import tightgrid
from tightgrid import theory
from tightgrid.studies import STUDIES, paper
from tightgrid.studies.experiments import gaussian, random_mlp, spread, stored_scales, zero_shot
from tightgrid.studies.experiments.local_sensitivity import paired_ratios
from tightgrid.studies.lab import Lab
from tightgrid.studies.settings import Settings

ONE_SETTING = ("--engine", "gptq", "--group-size", -1, "--rotate", "none")


@pytest.fixture
def study(command, tmp_path, llama, text):
    def run(name, *options, model=llama, text=text):
        """Run a study with small settings, and check that it read every option that it takes."""
        small = {"models": ("--model", model), "calibration": ("--calibration", text), "texts": ("--text", text)}
        small |= {"samples": ("--samples", 4), "seq_len": ("--seq-len", 64), "windows": ("--windows", 2)}
        small |= {"candidates": ("--candidates", 24)}
        words = [word for option in STUDIES[name].options for word in small.get(option, ())]
        done = command("study", name, "-o", tmp_path / "out", *words, *options)
        assert done.status == 0, done.err
        record = json.loads((tmp_path / "out" / f"{name}.json").read_text())
        assert record["settings"].keys() == set(STUDIES[name].options)
        with (tmp_path / "out" / f"{name}.csv").open(encoding="utf-8") as file:
            done.rows = list(csv.DictReader(file))
        return done

    return run


def test_the_uniform_error_falls_with_the_effective_rank(study, tmp_path, monkeypatch):
    monkeypatch.setattr(gaussian, "WIDTHS", (256, 4096))
    rows = study("gaussian", "--repeats", 5).rows
    error = {
        rank: sum(float(row["uniform_error"]) for row in rows if (row["rank"], row["width"]) == (rank, "4096")) / 5
        for rank in ("d", "√d", "8")
    }
    assert error["d"] < 0.02 < error["√d"] < error["8"]
    assert (tmp_path / "out/gaussian-uniform-error.png").read_bytes().startswith(b"\x89PNG")


def test_an_odd_activation_keeps_the_rank_growing(study, monkeypatch):
    monkeypatch.setattr(random_mlp, "WIDTHS", (32, 256))
    rows = study("random-mlp", "--repeats", 1).rows
    rank = {(row["activation"], row["width"]): float(row["effective_rank"]) for row in rows if row["depth"] == "4"}
    assert rank["tanh", "256"] > 4 * rank["tanh", "32"]
    assert rank["ReLU", "256"] < 2


def test_a_run_is_quantize_then_eval_and_studies_share_it(study, tmp_path, llama, text):
    done = study("spread", "--bits", 3, "--rule", "wmse", "--rule", "minmax", *ONE_SETTING)
    assert "--rule is wmse, minmax, where" in done.err
    tiny.quantize(llama, tmp_path / "w3", preset="paper", bits=3, rule="wmse", candidates=24, calibration=text)
    assert float(done.rows[0]["nll"]) == tightgrid.evaluate(tmp_path / "w3", text, seq_len=64, windows=2)["nll"]
    done = study("perturbation", "--bits", 3, "--repeats", 1)
    assert "1 of 3 runs are done already" in done.err
    assert [row["rule"] for row in done.rows] == ["wmse", "plus_0", "minus_0"]
    assert len({row["nll"] for row in done.rows}) == 3
    record = json.loads((tmp_path / "out/perturbation.json").read_text())
    assert (record["settings"]["samples"], record["versions"]["tightgrid"]) == (4, tightgrid.__version__)


def test_a_changed_model_is_run_again_and_its_name_stays_text(study, tmp_path, llama):
    folder, options = shutil.copytree(llama, tmp_path / "=1+$x^$|<b>"), ("--bits", 3, "--rule", "wmse", *ONE_SETTING)
    (before,) = study("spread", *options, model=folder).rows
    tiny.save(folder, seed=1)
    (after,) = study("spread", *options, model=folder).rows
    assert before["nll"] != after["nll"]
    assert after["model"] == "'=1+$x^$|<b>"
    assert r"\|\<b\>" in (tmp_path / "out/spread.md").read_text()


def test_spread_and_regret():
    shared = dict.fromkeys(("model", "text", "engine", "group_size", "rotate", "bits", "seed"))
    nll = {"minmax": 9.0, "shrink": 4.0, "wmse": 3.0, "analytic": 3.5}
    (found,) = spread.spreads([shared | {"rule": rule, "nll": value} for rule, value in nll.items()])
    assert (found["spread"], found["spread_without_minmax"], found["analytic_regret"]) == (6, 1, 0.5)


def test_calibration_size(study):
    rows = study("calibration-size", "--bits", 2, "--rule", "analytic", "--rotate", "none").rows
    assert [row["samples"] for row in rows] == ["1", "2", "4", "8"]
    assert len({row["nll"] for row in rows}) == 4


def test_gaussian_rows_are_about_as_sensitive_as_the_theory_says(study, tmp_path):
    rows = study("local-sensitivity", "--bits", 2, "--bits", 4, "--repeats", 1).rows
    rows = [row for row in rows if row["rotate"] == "none"]
    assert (tmp_path / "out/local-sensitivity-hip.png").read_bytes().startswith(b"\x89PNG")
    for bits in (2, 4):
        found = sorted(float(row["c_sym"]) for row in rows if (row["bits"], row["delta"]) == (str(bits), "0.1"))
        assert len(found) == 14 * 32
        assert 0.3 < found[len(found) // 2] / theory.curvature(theory.largest_code(bits)) < 10
    gaps = sorted(float(row["scale_gap"]) for row in rows)
    assert 0 < gaps[len(gaps) // 2] < 0.3


def test_ratios_pair_rows_and_skip_negative_ones():
    shared = {"model": "m", "bits": 3, "seed": 0, "layer": "l", "delta": 0.05}
    values = {(0, "none"): 2, (0, "hadamard"): 1, (1, "none"): -1, (1, "hadamard"): 5}
    rows = [shared | {"row": row, "rotate": rotate, "c_sym": value} for (row, rotate), value in values.items()]
    assert paired_ratios(rows) == [{"model": "m", "bits": 3, "pairs": 1, "ratio": 0.5}]


def test_a_gaussian_rows_landscape_has_its_minimum_near_the_analytic_scale(study):
    rows = study("landscape", "--bits", 3, "--rotate", "none", "--layer", "down_proj").rows
    best = {e: min((float(r["loss"]), float(r["scale"])) for r in rows if r["engine"] == e) for e in ("rtn", "gptq")}
    assert abs(math.log(best["rtn"][1])) < 0.4
    assert best["gptq"][0] < best["rtn"][0] < 1.5


def test_preprocessing_compares_the_same_row_in_four_bases(study):
    repeated = study("preprocessing", "--repeats", 2).rows
    assert repeated[0]["loss"] == repeated[4]["loss"]  # with no rotation, the seed changes nothing
    assert repeated[1]["loss"] != repeated[5]["loss"]
    rows = [row for row in repeated if row["seed"] == "0"]
    assert [row["rotate"] for row in rows] == 2 * ["none", "hadamard", "diagonal", "whiten"]
    assert len({(row["layer"], row["row"]) for row in rows}) == 2
    rotated, whitened = (sum(float(row["loss"]) for row in rows[first::4]) for first in (1, 3))
    assert whitened > rotated  # whitening leaves GPTQ nothing to exploit
    plain, rotated, _, whitened = (float(row["effective_rank"]) for row in rows[:4])
    assert plain == pytest.approx(rotated, rel=1e-3)
    assert whitened > 2 * plain


@needs.package("lm_eval")
def test_zero_shot(study, tmp_path):
    rows = [{"goal": "the grid", "sol1": "scale", "sol2": "row", "label": label} for label in (0, 1)]
    (tmp_path / "piqa.jsonl").write_text("\n".join(map(json.dumps, rows)))
    setting = ("--bits", 3, "--rule", "wmse", "--engine", "gptq", "--rotate", "none")
    done = study("zero-shot", "--tasks", tmp_path / "piqa.jsonl", *setting)
    assert [(row["bits"], row["score"]) for row in done.rows if row["task"]] == [("", "0.5"), ("3", "0.5")]


@needs.package("ray")
def test_ray_gives_the_same_rows(study, tmp_path, monkeypatch):
    options = ("--bits", 3, "--bits", 4, "--rotate", "none")
    alone = study("landscape", *options).rows
    shutil.rmtree(tmp_path / "out")
    # One worker takes both runs, since each worker spends most of its time on imports.
    monkeypatch.setenv("RAY_OVERRIDE_RESOURCES", '{"CPU": 1}')
    on_ray = study("landscape", *options, "--ray", "local").rows
    assert [float(row["loss"]) for row in on_ray] == pytest.approx([float(row["loss"]) for row in alone], rel=1e-3)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["sprad"], "Did you mean spread?"),
        (["spread", "--bits", 1], "--bits must be"),
        (["spread", "--calibration", "absent.txt"], "No such file: absent.txt"),
        (["spread", "--repeats", 0], "--repeats must be at least 1"),
        (["spread", "--repeats", 10**9], "--repeats must be at most"),
        (["landscape", "--samples", 10**9], "--samples must be at most"),
        (["perturbation", "--engine", "rtn", "--rule", "minmax"], "has no use for --rule, --engine"),
        (["landscape", "--rotate", "fused"], "cannot apply --rotate fused"),
        (["local-sensitivity", "--rotate", "auto"], "cannot apply --rotate auto"),
        (["preprocessing", "--row", 0], "has no use for --row"),
        (["stored-scales", "--revision", "v1"], "--revision needs a --model that is a hub name"),
        (["gaussian"], "has no use for --model"),
    ],
)
def test_a_mistake_is_named_before_any_run(command, tmp_path, llama, words, message):
    done = command("study", *words, "--model", llama, "-o", tmp_path / "out")
    assert (done.status, list(tmp_path.iterdir())) == (2, [])
    assert message in done.err


@pytest.mark.parametrize(
    ("words", "warned", "mixed"),
    [(("--candidates", 16, "--bits", 2), 1, False), (("--candidates", 128, "--mixed-precision"), 0, True)],
)
def test_a_coarser_search_is_warned_of_once_and_calibration_is_in_fp32_unless_asked(
    study, tmp_path, words, warned, mixed
):
    done = study("landscape", "--bits", 3, "--rotate", "none", *words)
    assert done.err.count("where the paper has 128") == warned
    assert len(json.loads((tmp_path / "out/landscape.json").read_text())["warnings"]) == warned
    runs = [json.loads(run.read_text()) for run in (tmp_path / "out/runs").glob("*.json")]
    assert {run["arguments"]["recipe"]["mixed_precision"] for run in runs} == {mixed}


def test_the_spread_does_not_need_the_analytic_rule(tmp_path):
    lab = Lab("spread", tmp_path, Settings(rules=list(paper.HEURISTICS), engines=["gptq"]))
    spread.runs_of(lab)
    assert lab.warnings == []


def test_the_spread_runs_the_other_engines_as_the_paper_does(tmp_path):
    runs = spread.runs_of(lab := Lab("spread", tmp_path, Settings()))
    others = [(model, recipe) for model, recipe in runs if recipe["engine"] != "gptq"]
    assert (len(runs), len(others), lab.warnings) == (752, 152, [])
    assert {model for model, _ in others} == {paper.MODELS["Llama-1B"], paper.MODELS["Llama-8B"]}
    assert {recipe["bits"] for _, recipe in others} == {2, 4, 8}
    crossed = {(recipe["engine"], recipe["bits"]) for _, recipe in runs if recipe["rule"] == "rtnh-cross"}
    assert crossed == {("rescomp", 2), ("qronos", 2)}


def test_options_that_are_given_hold_for_every_engine(tmp_path):
    settings = Settings(models=["owner/a"], bits=[3], group_sizes=[64], rotations=["none"])
    runs = spread.runs_of(Lab("spread", tmp_path, settings))
    assert {(model, recipe["bits"], recipe["group_size"]) for model, recipe in runs} == {("owner/a", 3, 64)}
    assert Counter(recipe["engine"] for _, recipe in runs) == {"gptq": 6, "rescomp": 7, "qronos": 7}


def test_the_table_across_engines_gives_all_of_them_the_narrower_window(tmp_path):
    runs = zero_shot.runs_of(Lab("zero-shot", tmp_path, Settings()))
    narrow = [(model, recipe) for model, recipe in runs if recipe and recipe.get("search_window") == (-1, 0.1)]
    assert Counter(recipe["engine"] for _, recipe in narrow) == {"gptq": 4, "rescomp": 4, "qronos": 4}
    assert {model for model, _ in narrow} == {paper.MODELS["Llama-8B"], paper.MODELS["Qwen3-8B"]}


@pytest.mark.parametrize("name", ["Q2_K", "Q3_K", "Q4_K"])
def test_the_curvature_predicts_what_a_stored_scale_costs_gaussian_groups(name):
    torch.manual_seed(0)
    weight = (torch.randn(4096, 32) * torch.rand(4096, 1).add(0.2)).view(-1, 256)
    found = stored_scales.costs(weight, name, 16)
    assert found["predicted"] == pytest.approx(found["limit"], rel=0.4)
    assert found["predicted"] < 0.02 < stored_scales.costs(weight[:32], "MXFP4", 16)["rounded"]


def test_stored_scales_are_judged_on_the_types_that_fit(study, tmp_path):
    rows = study("stored-scales").rows
    assert {row["type"] for row in rows} == {"MXFP4", "NVFP4"}
    assert len(rows) == 28 and all(float(row["searched"]) > 0 for row in rows if row["type"] == "MXFP4")
    assert (tmp_path / "out/stored-scales.png").read_bytes().startswith(b"\x89PNG")
