"""A model that does not fit is run block by block, and gives what it gives whole."""

from collections import Counter
from dataclasses import replace

import pytest
import tiny
import torch

from tightgrid.kernels.precision import FP32, INT16
from tightgrid.model.float_model import FloatModel
from tightgrid.model.residency import Residency
from tightgrid.model.running import forward, head
from tightgrid.model.running.backward import check_differentiable
from tightgrid.model.running.shelf import Shelf
from tightgrid.model.source import Source
from tightgrid.passes import text
from tightgrid.passes.sensitivity import measure_sensitivity
from tightgrid.passes.table_statistics import TableStatistics
from tightgrid.recipe import resolve
from tightgrid.runtime.memory import plan_memory
from tightgrid.runtime.needs import PROGRAM_BYTES
from tightgrid.runtime.sharing import ALONE

CPU = torch.device("cpu")
RECIPE = resolve("balanced", seq_len=32)


def memory_of(model, fits):
    memory = plan_memory(model, RECIPE, 128, False, 10**10)
    return memory if fits else replace(memory, spare=0, backward_room=0, fits_whole=False)


def measured(model, fits, scratch, precision=FP32, lengths=(32, 20, 32)):
    """All that the backward pass finds, by name."""
    random, found, order = torch.Generator().manual_seed(0), {}, []
    windows = [torch.randint(3, 256, (length,), generator=random) for length in lengths]

    def deliver(block, sensitivities):
        order.append(block)
        found.update({name: [each.rows, each.tokens, each.fisher] for name, each in sensitivities.items()})

    tables, memory = TableStatistics(model, model.tables), memory_of(model, fits)
    measure_sensitivity(model, windows, precision, RECIPE, memory, deliver, scratch=scratch, tables=tables)
    assert order == model.blocks[::-1]
    return found | tables.hessians(len(windows), ALONE)


@pytest.fixture
def loads(monkeypatch):
    """How often each module was brought to the device."""
    counts, resident = Counter(), Residency.resident

    def counted(self, *units, **options):
        counts.update(unit for unit in units if unit not in self._present)
        return resident(self, *units, **options)

    monkeypatch.setattr(Residency, "resident", counted)
    return counts


@pytest.mark.parametrize("family", ["llama", "gemma2", "mixtral"])
def test_block_by_block_finds_the_same_bits_and_loads_each_block_twice(tmp_path, family, loads):
    model = FloatModel(Source(tiny.save(tmp_path / "source", family, torch.bfloat16)), CPU)
    whole = measured(model, True, tmp_path)
    loads.clear()
    torch.testing.assert_close(measured(model, False, tmp_path), whole, rtol=0, atol=0)
    # Gemma 2 caps its logits, and finding out how takes one token through the model.
    assert {loads[block.module] for block in model.blocks} == {3 if family == "gemma2" else 2}
    assert [path.name for path in tmp_path.iterdir()] == ["source"]


def test_windows_that_do_not_fit_side_by_side_go_forwards_in_turns(tmp_path, llama, loads, monkeypatch):
    model = FloatModel(Source(llama), CPU)
    whole = measured(model, True, tmp_path)
    loads.clear()
    monkeypatch.setattr(forward, "_LEAST_ROOM", 30_000)  # two windows
    torch.testing.assert_close(measured(model, False, tmp_path), whole, rtol=0, atol=0)
    assert loads[model.blocks[0].module] == 2 + 1


def test_gradients_reach_shared_keys_and_values_and_a_table_that_feeds_every_block(tmp_path):
    blocks = {
        "num_hidden_layers": 4,
        "num_kv_shared_layers": 2,
        "layer_types": ["sliding_attention", "full_attention"] * 2,
    }
    sizes = {"vocab_size_per_layer_input": tiny.VOCABULARY, "hidden_size_per_layer_input": 16, "global_head_dim": 16}
    model = FloatModel(Source(tiny.save(tmp_path / "source", "gemma4_text", **blocks | sizes)), CPU)
    assert len(model.tables) > 1
    assert not hasattr(model.blocks[-1].module.self_attn, "k_proj")
    check_differentiable(model, "")
    found, whole = (measured(model, fits, tmp_path) for fits in (False, True))
    assert_near(found, whole, 1e-4)


def assert_near(found, expected, tolerance):
    leaves = (torch.utils._pytree.tree_leaves(each) for each in (found, expected))
    for ours, theirs in zip(*leaves, strict=True):
        assert ours is theirs is None or (ours - theirs).norm() <= tolerance * theirs.norm()


@pytest.mark.parametrize(("family", "precision"), [("gpt2", FP32), ("gemma2", FP32), ("llama", INT16)])
def test_a_head_in_pieces_gives_the_gradient_of_the_models_own_logits(tmp_path, family, precision, monkeypatch):
    source = tiny.save(tmp_path / "source", family, hidden_size=128)
    plain, ids, seen = tiny.plain(source), torch.arange(100)[None], []
    plain.get_output_embeddings().register_forward_pre_hook(lambda _, x: seen.append(x[0]))
    targets = torch.randn(100, tiny.VOCABULARY).softmax(-1)
    loss = torch.nn.functional.cross_entropy(plain(ids).logits[0], targets, reduction="sum")
    monkeypatch.setattr(head, "_PIECE", 128 * 100)
    model = FloatModel(Source(source), CPU)
    with model.residency.runnable(whole=False):
        pieces = head.Head(model, precision, room=0)
        found, _ = pieces.gradient(head.head_inputs(model, ids), lambda z, span: z.softmax(-1) - targets[span])
    assert (len(pieces.pieces), len(pieces.spans(100))) == (4, 2)
    assert tiny.distance(found, torch.autograd.grad(loss, seen[0])[0][0]) < (1e-5 if precision is FP32 else 5e-3)


@pytest.mark.parametrize(("family", "changes"), [("llama", {}), ("gemma2", {"sliding_window": 4})])
def test_all_windows_are_written_side_by_side_with_the_cache_on_disk(tmp_path, family, changes, loads, monkeypatch):
    model = FloatModel(Source(tiny.save(tmp_path / "source", family, **changes)), CPU)
    recipe, memory = resolve("fast", seq_len=12, mixed_precision=False, varied=False), memory_of(model, True)
    whole = text.own_windows(model, recipe, memory, 5, 0)
    loads.clear()
    shelves = []
    monkeypatch.setattr(text, "Shelf", lambda folder, room: shelves.append(Shelf(folder, 0)) or shelves[-1])
    tight = replace(memory, least=PROGRAM_BYTES, spare=0)
    assert torch.stack(text.own_windows(model, recipe, tight, 5, 0, scratch=tmp_path)).equal(torch.stack(whole))
    assert loads[model.blocks[0].module] == 11  # once for each token after the first
    assert sum(size * len(gaps) for size, gaps in shelves[0].gaps.items()) == 11 * 5 * 2 * (2 * 32 * 4)


def test_the_host_writes_only_a_few_pieces_and_only_with_many_threads(tmp_path):
    model = FloatModel(Source(tiny.save(tmp_path / "source", dtype=torch.bfloat16, intermediate_size=4096)), CPU)
    cases = (4, 32), (4, 2), (448, 32)
    assert [text.host_is_faster(model, pieces, threads) for pieces, threads in cases] == [True, False, False]


def test_the_check_loads_one_block_of_a_kind(llama, loads):
    model = FloatModel(Source(llama), CPU)
    loads.clear()
    check_differentiable(model, "")
    assert loads == {model.blocks[0].module: 1}


def test_a_shelf_fills_its_room_then_its_file_and_uses_freed_space_again(tmp_path):
    tensors = torch.randn(4, 5, 3).bfloat16().transpose(1, 2)
    with Shelf(tmp_path, room=40) as shelf:
        kept = [shelf.put(tensor) for tensor in tensors[:3]]
        del kept[1]
        kept.append(shelf.put(tensors[3]))
        assert (shelf.room, shelf.file.seek(0, 2)) == (10, 60)
        assert torch.stack([each.get() for each in kept]).equal(tensors[[0, 2, 3]])
