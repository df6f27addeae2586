"""PEFT on the packed model, against PEFT on its dense export."""

import peft
import pytest
import tiny
import torch

import tightgrid
from tightgrid import TightgridError


@pytest.fixture(scope="module", params=["llama", "gpt2"])
def folder(request, tmp_path_factory, text):
    folder = tmp_path_factory.mktemp(request.param)
    tiny.quantize(tiny.save(folder / "source", request.param), folder / "packed", calibration=text, rotate="hadamard")
    tightgrid.export(folder / "packed", folder / "dense", format="dense")
    return folder


def adapted(model, **options):
    torch.manual_seed(0)
    settings = {"target_modules": "all-linear", "fan_in_fan_out": model.config.model_type == "gpt2"}
    return peft.get_peft_model(model, peft.LoraConfig(r=4, task_type="CAUSAL_LM", **settings | options))


@pytest.mark.parametrize("dora", [False, True])
def test_an_adapter_made_for_the_source_applies(folder, tmp_path, dora):
    adapted(tiny.plain(folder / "source"), init_lora_weights=False, use_dora=dora).save_pretrained(tmp_path)
    ours, theirs = (peft.PeftModel.from_pretrained(tightgrid.load(folder / n), tmp_path) for n in ("packed", "dense"))
    assert tiny.distance(tiny.logits(ours), tiny.logits(theirs)) < 1e-4
    assert tiny.distance(tiny.logits(ours), tiny.logits(tightgrid.load(folder / "packed"))) > 0.02
    with pytest.raises(TightgridError, match="quantize the adapter's folder"):
        ours.merge_and_unload()


def test_an_adapter_trains_as_on_floats_and_no_float_weight_is_held(folder, tmp_path):
    ids, losses, saved = torch.arange(40)[None], [], []
    for name in ("dense", "packed"):
        model = adapted(tightgrid.load(folder / name))
        optimizer = torch.optim.Adam([p for p in model.parameters() if p.requires_grad], 0.01)
        losses.append([])
        saved.append(shapes := set())
        for _ in range(5):
            with torch.autograd.graph.saved_tensors_hooks(lambda t, s=shapes: s.add(t.shape) or t, lambda t: t):
                loss = model(input_ids=ids, labels=ids).loss
            loss.backward()
            optimizer.step()
            optimizer.zero_grad()
            losses[-1].append(loss.item())
    assert losses[1] == pytest.approx(losses[0], rel=1e-3)
    assert losses[1][-1] < 0.9 * losses[1][0]
    assert [(128, 64) in shapes for shapes in saved] == [True, False]
    model.save_pretrained(tmp_path)
    again = peft.PeftModel.from_pretrained(tightgrid.load(folder / "packed"), tmp_path)
    assert torch.equal(tiny.logits(again), tiny.logits(model))


def test_an_adapter_on_rotated_weights_is_warned_of(tmp_path, llama, text):
    tiny.quantize(llama, tmp_path, calibration=text, rotate="fused")
    with pytest.warns(UserWarning, match="only an adapter that was trained on this very model"):
        adapted(tightgrid.load(tmp_path))


def test_a_change_to_a_weight_is_kept_or_refused_and_never_lost(quantized):
    layer, x = tightgrid.load(quantized).model.layers[0].mlp.up_proj, torch.randn(3, 64)
    before = layer(x)
    layer.weight.div_(4)
    torch.testing.assert_close(layer(x), before / 4)
    torch.testing.assert_close(x @ layer.weight.T, before / 4)
    for change in (lambda w: w.data.add_(1), lambda w: w.__setitem__(0, 1), lambda w: setattr(w, "data", w + 1)):
        with pytest.raises(TightgridError, match="cannot be changed"):
            change(layer.weight)


def test_a_mixture_of_experts_takes_adapters_outside_its_experts(tmp_path, text):
    tiny.quantize(tiny.save(tmp_path / "source", "mixtral"), tmp_path / "packed", calibration=text)
    model = adapted(tightgrid.load(tmp_path / "packed"))
    model(input_ids=(ids := torch.arange(40)[None]), labels=ids).loss.backward()
    trained = {name.split(".")[-4] for name, p in model.named_parameters() if p.grad is not None and p.grad.any()}
    assert trained >= {"q_proj", "k_proj", "v_proj", "o_proj"}
