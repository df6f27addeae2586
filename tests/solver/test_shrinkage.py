import pytest
import tiny
import torch

import tightgrid
from tightgrid.solver.drift import corrected
from tightgrid.solver.shrinkage import HELD_OUT_TOKENS, LastRows, held_out_rows, shrinkage


def added(x):
    return shrinkage(x.T @ x, held_out_rows(x[-HELD_OUT_TOKENS:], len(x)), len(x), flat=0.3)


def strength(x):
    return float(added(x).sum() / x.square().sum())


def inputs(tokens, columns=96):
    """As activations are: a few directions that all share, and a spectrum that falls slowly."""
    torch.manual_seed(0)
    basis = torch.linalg.qr(torch.randn(columns, columns)).Q
    return torch.randn(tokens, columns) * torch.arange(1, columns + 1) ** -0.4 @ basis


def test_the_less_a_sample_shows_the_more_it_is_shrunk():
    x = inputs(6000)
    strengths = [strength(x[:tokens]) for tokens in (48, 400, 6000)]
    assert strengths[0] > 2 * strengths[1] > 4 * strengths[2]
    assert strength(torch.randn(400, 96)) > 5 * strengths[1]  # inputs that are independent have nothing to show


def test_a_shrunk_hessian_loses_less_on_other_tokens():
    x = inputs(3000)
    weight = torch.randn(64, 96)
    seen, other = x[:96], x[96:]

    def loss(hessian):
        return ((tightgrid.quantize_matrix(weight, hessian, bits=4).dequantize(x.dtype) - weight) @ other.T).norm()

    assert loss(seen.T @ seen + added(seen).diag()) < 0.85 * loss(seen.T @ seen)


@pytest.mark.parametrize(("real", "low", "high"), [(True, 0.95, 1), (False, 0, 0.2)])
def test_a_drift_is_corrected_only_if_it_holds_on_tokens_that_were_left_out(real, low, high):
    weight, x = tiny.layer_problem(rows=40, columns=40, tokens=150)
    missing = x @ torch.randn_like(weight).T if real else torch.randn(150, 40, dtype=x.dtype)
    whole, validated = (corrected(weight, x.T @ x, missing.T @ x, 1, j) for j in (None, (x[-50:], missing[-50:])))
    assert low - 1e-6 <= (validated - weight).norm() / (whole - weight).norm() <= high + 1e-6


def test_the_last_rows_of_a_stream():
    rows, last = torch.randn(HELD_OUT_TOKENS + 70, 3), LastRows(3, torch.device("cpu"))
    for part in rows.split(100):
        last.add(part)
    assert torch.equal(last.padded(True), rows[-HELD_OUT_TOKENS:])
    assert not last.padded(False).any()


def test_with_plenty_of_text_nothing_is_shrunk_and_with_little_it_pays(tmp_path, llama, text):
    def run(name, **options):
        tiny.quantize(llama, tmp_path / name, preset="balanced", bits=3, calibration=text, **options)
        return tmp_path / name

    on, off = (tiny.files(run(f"plenty-{each}", samples=128, shrinkage=each)) for each in (True, False))
    assert on["model.safetensors"] == off["model.safetensors"]
    on, off = (
        tightgrid.evaluate(run(f"little-{each}", samples=1, shrinkage=each), reference=llama, seq_len=64)["kl"]
        for each in (True, False)
    )
    assert on < 0.9 * off
