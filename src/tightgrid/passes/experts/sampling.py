"""The few experts that stand for a stack when it is priced."""

from bisect import bisect
from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from tightgrid.model.structure import Experts, Layer
from tightgrid.passes.experts.inputs import expert_inputs
from tightgrid.passes.experts.statistics import ExpertStatistics, StackStatistics
from tightgrid.passes.sensitivity import Sensitivities
from tightgrid.recipe import Recipe
from tightgrid.runtime.streams import Streams


class Sampled(NamedTuple):
    """One batch of a stack's sample."""

    stack: list[Layer]
    statistics: ExpertStatistics
    test_hessians: Tensor  # on which to judge a sweep: those of the held-out windows, if there are any
    costs: Tensor  # [experts, rows], each output's mean squared gradient over all tokens
    counts: Tensor  # [experts], how many times each one's damage counts in the stack's


def draw_experts(worth: Tensor, draws: int) -> dict[int, float]:
    """Draw experts at even steps through their total `worth`, and return how many times each one counts.

    One that is worth a whole step is always drawn and counts once, so a few that dominate are priced exactly.
    """
    left = sorted(((each, expert) for expert, each in enumerate(worth.tolist())), reverse=True)
    if len(left) <= draws:
        return dict.fromkeys(range(len(left)), 1.0)
    drawn = dict[int, float]()
    while len(drawn) < draws - 1 and left[0][0] * (draws - len(drawn)) >= sum(each for each, _ in left):
        drawn[left.pop(0)[1]] = 1.0
    ends, steps = list(accumulate(each for each, _ in left)), draws - len(drawn)
    for step in range(steps if ends[-1] > 0 else 0):
        each, expert = left[bisect(ends, (step + 0.5) * ends[-1] / steps)]
        drawn[expert] = drawn.get(expert, 0.0) + ends[-1] / steps / each
    return dict(sorted(drawn.items()))


def sampled_experts(
    experts: Experts, streams: Streams, recipe: Recipe, sensitivities: Sensitivities, draws: int
) -> Iterator[Sampled]:
    """An expert's worth is the energy of the gradients at its outputs. `streams` are inside the float block."""
    plain = replace(recipe, shrinkage=False, fisher=False)
    with expert_inputs(experts, streams, recipe, sensitivities) as inputs:
        for stack in experts.stacks:
            costs, gathered = sensitivities[stack[0].name].rows, StackStatistics(stack, inputs, recipe)
            drawn = draw_experts(costs.sum(1), draws)
            for batch in gathered.in_batches(list(drawn)):
                statistics = gathered.of(batch)
                if streams.held_out:
                    with streams.showing_held_out(), expert_inputs(experts, streams, plain, {}) as unseen:
                        tests = StackStatistics(stack, unseen, plain).of(batch).as_with_more_text(torch.inf)
                else:
                    tests = statistics.as_with_more_text(streams.stride)
                yield Sampled(stack, statistics, tests, costs[batch], costs.new_tensor([drawn[each] for each in batch]))
                del statistics, tests  # before the next batch's are gathered
