"""What the memory plan counts, and that none of its choices changes a result."""

from dataclasses import replace

import pytest
import tiny
import torch
import transformers

from tightgrid import TightgridError
from tightgrid.kernels.precision import BF16, FP32, INT16
from tightgrid.model.float_model import FloatModel
from tightgrid.model.residency import Limits
from tightgrid.model.sketch import Sketch
from tightgrid.model.source import Source
from tightgrid.passes.sweep import sweep_block
from tightgrid.passes.text import _stays, own_windows
from tightgrid.recipe import resolve
from tightgrid.runtime.memory import plan_memory
from tightgrid.runtime.needs import GPU_BUILD_BYTES
from tightgrid.runtime.streams import Streams

CPU, GB = torch.device("cpu"), 10**9
LLAMA_8B = {"hidden_size": 4096, "intermediate_size": 14336, "vocab_size": 128256, "num_key_value_heads": 8}


def sketch(folder, family, device=CPU, **shape):
    transformers.AutoConfig.for_model(family, dtype="bfloat16", **shape).save_pretrained(folder)
    (folder / "model.safetensors").touch()
    return Sketch(Source(folder), device)


def test_the_least_memory_does_not_grow_with_the_text_and_8b_stays_on_80_gb(tmp_path):
    model, recipe = sketch(tmp_path, "llama", **LLAMA_8B), resolve(type="Q4_K_M")
    little, much = (plan_memory(model, recipe, tokens, True, 6 * GB) for tokens in (8 * 512, 10**6))
    assert little.least == much.least
    assert not little.fits_whole and much.spilled_bytes and not much.paused_bytes
    model.device = torch.device("cuda")
    plan = plan_memory(model, recipe, 57344, True, 80 * GB)
    assert not plan.spilled_bytes
    assert plan.kept_bytes == pytest.approx(15 * GB, rel=0.01)


def test_a_30b_mixture_keeps_its_experts_unpacked_on_8_gb_and_writes_its_text_on_80(tmp_path, monkeypatch):
    monkeypatch.setattr("tightgrid.runtime.memory.pick_precision", lambda device, mixed: BF16)
    model = sketch(tmp_path, "qwen3_moe", num_hidden_layers=48, head_dim=128)
    model.device = torch.device("cuda")
    assert model.residency.stored_bytes() == pytest.approx(60.4 * GB, rel=0.01)
    assert plan_memory(model, resolve(type="Q4_K_M"), 2**17, True, 8 * GB).widens_block
    assert (_stays(model, 80 * GB), _stays(model, 64 * GB)) == (True, False)


def test_writing_text_leaves_the_program_all_the_memory_that_the_plan_counts_for_it(llama, monkeypatch):
    model, recipe, rooms = FloatModel(Source(llama), CPU), resolve("fast", seq_len=8), []
    monkeypatch.setattr("tightgrid.passes.text._stays", lambda model, room: rooms.append(room) or True)
    own_windows(model, recipe, plan_memory(model, recipe, 8, False, 2 * GB), 1, 0)
    assert 0 < max(rooms) <= 2 * GB - 0.85 * GB


def test_eager_attention_counts_with_long_windows(tmp_path):
    model = FloatModel(Source(tiny.save(tmp_path, "gemma2")), CPU)
    cap = GB + GPU_BUILD_BYTES
    assert plan_memory(model, resolve("fast", seq_len=256), 10240, False, cap).spare > 0
    with pytest.raises(TightgridError, match="Too little memory.*lower --seq-len"):
        plan_memory(model, resolve("fast", seq_len=5120), 10240, False, cap)


def swept(model, recipe, memory, precision, scratch):
    windows, tensors = list(torch.randint(256, (4, 32), generator=torch.Generator().manual_seed(0))), {}
    model.residency.limit(memory.limits)
    with Streams(model, windows, memory=memory, precision=precision, with_float_twin=True, scratch=scratch) as streams:
        for block in model.blocks:
            with streams.through(block):
                tensors |= sweep_block(streams, recipe, {}, {}).tensors
    return tensors


@pytest.mark.parametrize(
    ("family", "precision"), [("llama", INT16), ("gpt2", FP32), ("gemma2", BF16)], ids=["llama", "gpt2", "gemma2"]
)
def test_a_block_that_is_taken_a_stage_at_a_time_gives_the_same_tensors(tmp_path, family, precision):
    model = FloatModel(Source(tiny.save(tmp_path / "source", family, torch.bfloat16, hidden_size=96)), CPU)
    recipe = resolve("fast", drift=0.5, group_size=32, candidates=4)
    roomy = plan_memory(model, recipe, 128, True, 10 * GB)
    assert roomy.holds_block and roomy.widens_block and roomy.paused_bytes
    expected, narrow = (
        swept(model, recipe, roomy, precision, None),
        replace(roomy, holds_block=False, widens_block=False),
    )
    for memory in (narrow, replace(narrow, paused_bytes=0, spilled_bytes=1)):
        torch.testing.assert_close(swept(model, recipe, memory, precision, tmp_path), expected, rtol=0, atol=0)


def test_experts_are_the_first_to_stay_in_their_files(tmp_path):
    model, ids = FloatModel(Source(tiny.save(tmp_path, "mixtral", torch.bfloat16)), CPU), torch.arange(16)[None]
    residency, block = model.residency, model.blocks[0]
    experts = residency.stored_bytes(layer.module for layer in block.experts)
    residency.limit(Limits(unit=residency.stored_bytes([block.module]) - experts))
    with residency.resident(block.module):
        assert all(layer.weight.in_file == layer.is_expert for layer in block.layers)
        assert {layer.weight.stored.dtype for layer in block.layers} == {torch.bfloat16}
    with residency.streaming():
        found = model.module(input_ids=ids).logits
    with residency.runnable(whole=True, widened=True):
        assert torch.equal(found, model.module(input_ids=ids).logits)
