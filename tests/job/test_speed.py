"""A GGUF's types are chosen within the time of llama-quantize's file too."""

import itertools

import numpy as np
import pytest
import tiny
import torch

from tightgrid.formats.gguf.format import Gguf
from tightgrid.formats.gguf.rates import PICOSECONDS
from tightgrid.grids import TYPES
from tightgrid.job.goals import goals_of
from tightgrid.job.request import recipes_for
from tightgrid.model.float_model import FloatModel
from tightgrid.model.source import Source
from tightgrid.passes.allocation import allocate, spend
from tightgrid.passes.pacing import LEEWAY, Pace, spend_at_pace


def opened(folder, family="llama", **changes):
    return FloatModel(Source(tiny.save(folder, family, **changes)), torch.device("cpu"))


@pytest.fixture(scope="module")
def narrow(tmp_path_factory):
    """As in SmolLM2, 256 does not divide its rows, and its tied table is large."""
    return opened(tmp_path_factory.mktemp("narrow"), num_hidden_layers=4, vocab_size=1280, tie_word_embeddings=True)


def goal_for(model, **options):
    format = Gguf()
    return goals_of(format.target(model.source, model), recipes_for(format, options), model, options)[0]


def types_for(model, **options):
    """The chosen types where the table matters little, gate layers a lot, and each bit takes off three quarters."""
    goal = goal_for(model, **options)

    def damages(choice):
        weight = sum(0.01 if choice.is_table else 30 if "gate" in name else 1 for name in choice.names)
        return [weight * 4 ** -(grid.stored_bits(1, 256) / 256) for grid in choice.grids]

    found = {choice.names[0]: damages(choice) for choice in goal.choices}
    return {name: grid.name for name, grid in allocate(goal.choices, found, goal.budget, True, goal.pace).items()}


def prompt_time(model, types):
    return sum(layer.rows * layer.columns * PICOSECONDS[types[layer.name]][0] for layer in model.layers)


def test_every_type_on_offer_has_a_rate():
    assert TYPES.keys() <= PICOSECONDS.keys()


def test_slow_types_get_only_the_time_that_llama_quantizes_file_leaves(narrow):
    theirs = prompt_time(narrow, {layer.name: "IQ4_NL" for layer in narrow.layers})
    size = goal_for(narrow, type="IQ4_XS").limit
    for amount in ({"type": "IQ4_XS"}, {"size": size - 100}):
        assert prompt_time(narrow, types_for(narrow, **amount)) <= (1 + LEEWAY) * theirs
        assert prompt_time(narrow, types_for(narrow, allow_slower=True, **amount)) > 1.3 * theirs


def test_gate_and_up_share_a_type_unless_the_user_parts_them(narrow):
    def pairs(**options):
        types = types_for(narrow, type="Q4_K_M", **options)
        return {tuple(types[f"model.layers.{i}.mlp.{part}_proj"] for part in ("gate", "up")) for i in range(4)}

    assert all(gate == up for gate, up in pairs())
    assert any(gate != up for gate, up in pairs(allow_slower=True))
    assert pairs(tensor_type="ffn_gate=Q4_0") == {("Q4_0", "Q4_0")}
    assert pairs(tensor_type=["ffn_gate=Q4_0", "ffn_up=Q5_0"]) == {("Q4_0", "Q5_0")}


def test_the_other_tensors_need_not_make_up_for_a_slow_type_that_the_user_fixed(narrow):
    goal = goal_for(narrow, type="IQ4_XS", tensor_type="attn_q=Q5_1")
    usual = ["Q8_0" if choice.is_table else "Q5_1" if len(choice.grids) == 1 else "IQ4_NL" for choice in goal.choices]
    picks = [choice.grids.index(TYPES[name]) for choice, name in zip(goal.choices, usual, strict=True)]
    assert goal.pace.taken(picks) == pytest.approx(1)


def test_an_expert_takes_time_only_for_its_share_of_the_tokens(tmp_path):
    model = opened(tmp_path, "mixtral", num_hidden_layers=1, num_local_experts=4, num_experts_per_tok=1)
    goal = goal_for(model, type="Q4_K_M")
    shares = {choice.names[0]: each[0] for choice, each in zip(goal.choices, goal.pace.shares, strict=True)}
    # A token meets one down layer of 64 × 128 weights, and the q layer has 64 × 64.
    assert shares["model.layers.0.mlp.experts.down_proj.0"] == pytest.approx(2 * shares[model.layers[0].name])
    assert not shares["model.embed_tokens"].any()


@pytest.mark.parametrize(
    ("damage", "time", "is_taken"), [(0.9, 1.02, True), (0.97, 1.02, False), (0.5, 1.06, False), (0.99, 1, True)]
)
def test_a_slower_type_must_earn_its_time(damage, time, is_taken):
    damages, sizes, pace = [{0: 1, 1: damage}], [{0: 4, 1: 5}], Pace([np.array([[1.0], [time]])], 5)
    assert spend_at_pace([damages], sizes, 5, pace, [1]) == [is_taken]


def test_where_nothing_is_fast_enough_the_fastest_sets_the_pace():
    damages, sizes = [{0: 1, 1: 0.5, 2: 0.4}], [{0: 4, 1: 5, 2: 6}]
    assert spend_at_pace([damages], sizes, 6, Pace([np.array([[2.0], [2.02], [3.0]])], 6), [2]) == [1]


@pytest.mark.parametrize("seed", range(6))
def test_the_picks_are_near_the_best_of_all_that_fit(seed):
    random, units = np.random.default_rng(seed), 7
    sizes = [dict(enumerate(random.integers(50, 100) * np.array([3, 4, 6]))) for _ in range(units)]
    damages = [dict(enumerate(random.lognormal() * np.array([64, 16, 1]))) for _ in range(units)]
    shares, budget = random.uniform(0.5, 2, (units, 3, 2)), sum(size[1] for size in sizes)
    pace = Pace(list(shares / shares[:, 1].sum(0)), budget)

    def total(values, picks):
        return sum(each[pick] for each, pick in zip(values, picks, strict=True))

    picks = spend_at_pace([damages], sizes, budget, pace, spend(damages, sizes, budget))
    fitting = [each for each in itertools.product(range(3), repeat=units) if total(sizes, each) <= budget]
    best = min(total(damages, each) for each in fitting if pace.taken(each).max() <= 1)
    assert total(sizes, picks) <= budget and pace.taken(picks).max() <= 1.01 + LEEWAY
    assert total(damages, picks) <= 1.05 * best
