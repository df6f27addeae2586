"""Drift correction for a mixture's down layers, which together make up for what the block's output lacks.

Each expert fits its share of that alone. Experts that fit the same part would overshoot together, and those that fit
different parts would fall short, so one factor for the whole stack is chosen on tokens that no fit has seen.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch

from tightgrid.model.running.shelf import Shelf
from tightgrid.passes.experts.inputs import RoutedInputs
from tightgrid.passes.experts.statistics import ExpertStatistics, StackStatistics
from tightgrid.solver.drift import corrected


def with_corrections(gathered: StackStatistics) -> Iterator[ExpertStatistics]:
    """The statistics of each batch of a stack. Those with corrections wait on disk until the factor is known."""
    inputs, batches = gathered.inputs, gathered.in_batches(range(len(gathered.stack)))
    if not (isinstance(inputs, RoutedInputs) and inputs.corrects(gathered.stack)):
        yield from map(gathered.of, batches)
        return
    waiting, predicted = [], torch.zeros_like(inputs.held_out)
    with Shelf(inputs.streams.scratch, math.inf if len(batches) == 1 else 0) as shelf:
        for batch in batches:
            statistics = gathered.of(batch)
            hessians, covariances, nothing = statistics.hessians, statistics.cross_covariances, predicted.new_zeros(())
            assert covariances is not None
            corrections = corrected(nothing, hessians, covariances, 1)
            inputs.predict_held_out(batch, corrections, predicted)
            rest = replace(statistics, hessians=nothing, cross_covariances=None)
            waiting.append((rest, shelf.put(hessians), shelf.put(corrections)))
            del statistics, hessians, covariances, corrections  # before the next batch's are gathered
        # The usual strength of a half stands for all that the held-out tokens confirm.
        factor = min(2 * gathered.recipe.drift, 1) * inputs.best_factor(predicted)
        while waiting:
            rest, *shelved = waiting.pop(0)
            yield replace(rest, hessians=shelved.pop(0).get(), corrections=shelved.pop().get().mul_(factor))
