"""What `balanced` and `best` add to the sweep."""

import itertools
import random

import pytest
import tiny
import torch

import tightgrid
from tightgrid.formats.native import Checkpoint
from tightgrid.grids import grid_named
from tightgrid.kernels.precision import FP32, INT16
from tightgrid.kernels.tuning import bias_corrected, step_codes
from tightgrid.model.float_model import FloatModel
from tightgrid.model.source import Source
from tightgrid.passes import student
from tightgrid.passes.allocation import spend
from tightgrid.passes.distill import rate_factor
from tightgrid.passes.row_costs import row_costs
from tightgrid.passes.sensitivity import measure_sensitivity
from tightgrid.recipe import resolve
from tightgrid.runtime.memory import plan_memory
from tightgrid.solver.coupling import remaining_shares, solve_in_waves

CPU = torch.device("cpu")


def divergence(folder, source):
    return tightgrid.evaluate(folder, reference=source, windows=8)["kl"]


def sensitivities(*arguments, **options):
    found = {}
    measure_sensitivity(*arguments, lambda block, more: found.update(more), **options)
    return found


def test_sensitivity_predicts_the_divergence(llama):
    """Noise of variance v on a layer's outputs, a fifth of which a window's tokens share, costs v·Σ rows/2."""
    float_model, name = FloatModel(Source(llama), CPU), "model.layers.0.mlp.down_proj"
    windows = torch.randint(tiny.VOCABULARY, (64, 64), generator=torch.Generator().manual_seed(0))
    memory = plan_memory(float_model, resolve("fast"), 4096, False, 10**10)
    found = sensitivities(float_model, list(windows), FP32, resolve("fast"), memory)[name]
    model = tiny.plain(llama).requires_grad_(False)
    clean = model(windows).logits.log_softmax(-1)
    own, shared = torch.randn(64, 65, 64, generator=torch.Generator().manual_seed(1)).split(64, 1)
    noise = 0.8**0.5 * own + 0.2**0.5 * shared
    model.get_submodule(name).register_forward_hook(lambda _, x, y: y + 0.02 * noise)
    measured = (clean.exp() * (clean - model(windows).logits.log_softmax(-1))).sum(-1).mean()
    assert float(found.rows.sum() * 0.02**2 / 2) == pytest.approx(float(measured), rel=0.1)


def test_a_sink_does_not_decide_the_costs_and_tokens_that_pull_one_way_add_to_them():
    gradients = torch.randn(512, 256, generator=torch.Generator().manual_seed(0))

    def cost(gradients):
        return float(row_costs(gradients, gradients.square()).mean()) / 512

    assert cost(gradients) == pytest.approx(1, rel=0.05)
    assert cost(torch.cat([1000 * gradients[:1], gradients[1:]])) == pytest.approx(1 + 64 / 512, rel=0.05)
    assert cost(gradients + 0.1) == pytest.approx(1 + 0.2 * 512 * 0.1**2, rel=0.1)
    assert cost(torch.cat([gradients, torch.zeros(1024, 256)])) == pytest.approx(cost(gradients))
    assert cost(torch.zeros(4, 256)) == 0


def test_a_row_costs_only_what_later_rows_cannot_make_up_for():
    random = torch.Generator().manual_seed(0)
    mixing, weights = torch.randn(128, 4, generator=random), torch.randn(512, 128, generator=random)
    fisher, solved = mixing @ mixing.T + 4 * torch.eye(128), torch.empty_like(weights)

    def solve(rows, targets):
        solved[:, rows] = (8 * targets).round() / 8
        return solved[:, rows]

    solve_in_waves(weights, [fisher], solve)
    coupled, alone = ((each - weights) for each in (solved, (8 * weights).round() / 8))
    measured = float((coupled @ fisher * coupled).sum() / (alone @ fisher * alone).sum())
    assert measured < 0.7
    predicted = float(remaining_shares(fisher) @ fisher.diagonal() / fisher.trace())
    assert measured < predicted < 1.25 * measured  # it allows for a sample's noise, which this block lacks
    assert remaining_shares(torch.tensor([3.0, 0.0, 1.0]).diag()).tolist() == pytest.approx([1, 1, 1])


def test_integer_products_measure_the_sensitivity_that_floats_do(tmp_path):
    source = tiny.save(tmp_path / "wide", hidden_size=128, intermediate_size=160)
    float_model, recipe = FloatModel(Source(source), CPU), resolve("balanced", shrinkage=False)
    windows = list(torch.randint(tiny.VOCABULARY, (3, 128), generator=torch.Generator().manual_seed(0)))
    memory = plan_memory(float_model, recipe, 384, False, 10**10)
    found, exact = (sensitivities(float_model, windows, each, recipe, memory) for each in (INT16, FP32))
    for name, sensitivity in exact.items():
        for ours, theirs in (found[name].tokens, sensitivity.tokens), (found[name].fisher[0], sensitivity.fisher[0]):
            assert 1e-6 < (ours - theirs).norm() / theirs.norm() < 0.01


def test_windows_that_are_not_run_backwards_get_the_mean_weights_of_their_places(llama):
    float_model, recipe = FloatModel(Source(llama), CPU), resolve("balanced")
    lengths, random = [40, 24, 32, 16, 8], torch.Generator().manual_seed(0)
    windows = [torch.randint(tiny.VOCABULARY, (length,), generator=random) for length in lengths]
    shared = FP32, recipe, plan_memory(float_model, recipe, 1024, False, 10**10)
    thinned = sensitivities(float_model, windows, *shared, stride=2)
    for name, alone in sensitivities(float_model, windows[::2], *shared).items():
        by_window = thinned[name].tokens.split(lengths)
        assert torch.cat(by_window[::2]).equal(alone.tokens)
        early = torch.stack([each[:8] for each in by_window[::2]]).mean(0)
        later = torch.cat([each[8:] for each in by_window[::2]]).mean()
        for each in by_window[1::2]:
            torch.testing.assert_close(each, torch.cat([early, later.expand(len(each) - 8)]))
        assert thinned[name].fisher[0].equal(alone.fisher[0])


@pytest.mark.parametrize(
    "options",
    [{"drift": 0.5}, {"fisher": True}, {"distill": 3}, {"distill": 3, "rotate": "hadamard", "grid": "narrow"}],
    ids=str,
)
def test_an_ingredient_lowers_the_divergence_on_other_text(tmp_path, llama, options):
    shared = {"bits": 3, "samples": 32, "group_size": -1, "rotate": "none"} | options
    tiny.quantize(llama, tmp_path / "with", **shared)
    tiny.quantize(llama, tmp_path / "without", **shared | {"drift": 0, "fisher": False, "distill": 0})
    assert divergence(tmp_path / "with", llama) < 0.98 * divergence(tmp_path / "without", llama)


def test_the_models_own_text_helps_the_sweep(tmp_path, llama):
    for count in (0, 32):
        tiny.quantize(llama, tmp_path / str(count), bits=3, samples=2, teacher_samples=count, shrinkage=False)
    assert divergence(tmp_path / "32", llama) < 0.9 * divergence(tmp_path / "0", llama)


def test_best_sweeps_only_some_of_its_text_and_writes_less_for_few_samples():
    whole, quick, untuned = resolve("best"), resolve("best", samples=4), resolve("best", distill=0)
    assert (whole.samples + whole.teacher_samples, whole.samples + whole.swept_teachers) == (1024, 256)
    assert (quick.teacher_samples, quick.swept_teachers, untuned.swept_teachers) == (124, 124, 992)


@pytest.mark.parametrize("options", [{"bits": 4, "group_size": 32}, {"type": "IQ4_NL", "pure": True}], ids=str)
def test_from_four_bits_up_tuning_pays_and_leaves_the_codes(tmp_path, llama, options, monkeypatch):
    monkeypatch.setattr("tightgrid.recipe._MOST_SWEPT_TOKENS", 0)
    shared = options | {"samples": 8, "distill": 1, "format": "native"}
    tiny.quantize(llama, tmp_path / "tuned", teacher_samples=120, **shared)
    monkeypatch.setattr(student, "FINE_SCALE_SHARE", 0)
    monkeypatch.setattr(student, "FINE_NORM_SHARE", 0)
    tiny.quantize(llama, tmp_path / "untuned", **shared)
    assert divergence(tmp_path / "tuned", llama) < 0.98 * divergence(tmp_path / "untuned", llama)
    tuned, untuned = (Checkpoint(tmp_path / name) for name in ("tuned", "untuned"))
    assert all(tuned.matrix(name).codes.equal(untuned.matrix(name).codes) for name in tuned.schemes)


def test_tuning_that_does_harm_is_thrown_away(tmp_path, llama, text, monkeypatch):
    monkeypatch.setattr(student, "SCALE_RATE", 5.0)
    summary = tiny.quantize(llama, tmp_path / "out", bits=4, distill=1, calibration=text)
    assert "untuned model was kept" in summary.notes[-1]
    assert summary.check["kl"] < 0.1


@pytest.mark.parametrize("bits", [2.3, 3.25, 4.75, 7.9])
def test_a_budget_is_nearly_spent_never_exceeded_and_fused_layers_share_a_width(tmp_path, llama, text, bits):
    summary = tiny.quantize(llama, tmp_path / "out", bits=bits, calibration=text)
    assert bits - 0.1 < summary.bits_per_weight <= bits
    widths = {name: scheme.bits for name, scheme in Checkpoint(tmp_path / "out").schemes.items()}
    for name, width in widths.items():
        assert width == widths[name.replace("k_proj", "q_proj").replace("v_proj", "q_proj").replace("up_", "gate_")]


def test_a_budget_goes_to_the_layers_that_matter(tmp_path, text):
    source = tiny.save(tmp_path / "source")
    tiny.edit_tensors(source, lambda tensors: tensors["model.layers.1.mlp.down_proj.weight"].mul_(0.01))
    for name, bits in (("uniform", 3), ("budget", 3.25)):
        tiny.quantize(source, tmp_path / name, bits=bits, calibration=text)
    assert Checkpoint(tmp_path / "budget").schemes["model.layers.1.mlp.up_proj"].bits == 2
    assert divergence(tmp_path / "budget", source) < 0.7 * divergence(tmp_path / "uniform", source)


@pytest.mark.parametrize("seed", range(5))
def test_spending_is_close_to_the_best_possible(seed):
    draw, widths = random.Random(seed), (2, 3, 4)
    sizes = [{bits: size * bits for bits in widths} for size in draw.choices([2, 3], k=7)]
    damages = [{bits: harm / 4**bits for bits in widths} for harm in (draw.uniform(1, 9) for _ in sizes)]

    def total(tables, chosen):
        return sum(table[bits] for table, bits in zip(tables, chosen, strict=True))

    budget = total(sizes, [3] * 7) + 4
    best = min(total(damages, c) for c in itertools.product(widths, repeat=7) if total(sizes, c) <= budget)
    assert total(sizes, spend(damages, sizes, budget)) <= budget
    assert total(damages, spend(damages, sizes, budget)) <= 1.1 * best


def test_noise_alone_flips_few_codes_however_long_the_run():
    flipped = []
    for steps in (64, 1024):
        state, codes = torch.zeros(3, 64, 1, 64), torch.zeros(64, 1, 64, dtype=torch.int8)
        noise = torch.Generator().manual_seed(0)
        for step in range(steps):
            rate = bias_corrected(student.CODE_RATE * rate_factor(step, steps), step + 1)
            step_codes(
                torch.randn(codes.shape, generator=noise),
                torch.ones(64, 1),
                state,
                codes,
                grid_named("narrow", 3),
                rate,
            )
        flipped.append(float(codes.ne(0).float().mean()))
    assert max(flipped) < 0.01
