"""What the solver needs to know about a layer's inputs, summed over the calibration windows."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.kernels.precision import pick_precision
from tightgrid.model.structure import Layer
from tightgrid.passes.inputs import round_inputs
from tightgrid.passes.sensitivity import Sensitivities
from tightgrid.passes.token_weights import DRIFT_CLIP, clipping, flat_prior, token_factors
from tightgrid.recipe import Recipe
from tightgrid.runtime.streams import Sample, Streams
from tightgrid.solver.hessian import Gram
from tightgrid.solver.matrix import engine_of
from tightgrid.solver.shrinkage import HELD_OUT_TOKENS, LastRows, held_out_rows, shrinkage

_ENOUGH_TOKENS = 64  # for each column, from which a Hessian is not shrunk. At 16, a tenth of the loss is overfitting
SINK_SHARE = 0.25  # of the Hessian's trace, added along the direction that the windows' first tokens share
MEAN_SHARE = 0.3  # of the mean in the diagonal that a Hessian is shrunk towards, since that too is only a sample


class Statistics:
    """The sums over a stage's tokens that the solver needs. X̃ are our inputs and X the float model's.

    `hessian` is c·X̃ᵀX̃. From a float twin come `drift`, c·(X - X̃)ᵀX̃, for the engines that want it, or else
    `cross_covariance`, c·(the float model's output - ours)ᵀX̃. The factor c is 2 over the number of windows.
    """

    def __init__(self, layer: Layer, device: torch.device, recipe: Recipe, weight: Tensor | None = None) -> None:
        """With `weight` [out, in], the cross-covariance is gathered too."""
        self.name, self.recipe, self.weight = layer.name, recipe, weight
        self.precision = pick_precision(device, recipe.mixed_precision)
        self.gram = Gram(layer.columns, device, self.precision)
        self.drift: Tensor | None = None
        self.cross_covariance: Tensor | None = None
        self.held_out: tuple[Tensor, Tensor] | None = None  # with little text, some tokens' inputs and output errors
        self.input_scale: Tensor | None = None  # under which its inputs were rounded
        self._added: Tensor | None = None  # to the diagonal, by shrinkage or the prior
        self._sink = torch.zeros(layer.columns, device=device)  # the direction of the windows' first inputs
        self._trace = self._sink.new_zeros(())  # of the Hessian, before anything is added to it
        self._includes_our_output = False  # whether our own output has yet to be subtracted
        self._widths = [layer.columns]  # of what is kept of the last tokens: their inputs,
        if weight is not None:
            self._widths.append(layer.columns)  # their inputs' drift,
            if layer.writes_residual:
                self._widths.append(layer.rows)  # and their residual's drift
        self._last = LastRows(sum(self._widths), device)

    def add(self, sample: Sample, importance: Tensor | None = None, with_drift: bool = False) -> None:
        x = sample.inputs.float()
        if not len(x):
            return
        factors = token_factors(x, importance) if self.recipe.clip_tokens or importance is not None else None
        scaled = x if factors is None else x * factors
        self.gram.add(scaled)
        if self.recipe.clip_tokens and sample.window:
            self._sink += torch.nn.functional.normalize(x[:: sample.window], dim=1).sum(0)
        if self.recipe.shrinkage and self.gram.tokens < _ENOUGH_TOKENS * x.shape[1]:
            self._keep_last(sample, scaled, factors)
        if sample.float_inputs is None:
            return
        scaled = scaled if factors is None else scaled.mul_(factors)
        if self.weight is not None and (with_drift or sample.residual_drift is not None):
            self._includes_our_output = sample.float_outputs is not None
            if (missing := sample.float_outputs) is None:
                missing = self.precision.product(sample.float_inputs - x, self.weight.T)
            if (drift := sample.residual_drift) is not None:
                missing = missing.addcmul(drift, clipping(drift, DRIFT_CLIP)[:, None])
            self.cross_covariance = self.precision.product(missing.T, scaled, self.cross_covariance)
        if with_drift or (self.weight is not None and self.cross_covariance is None):
            self.drift = self.precision.product((sample.float_inputs - x).T, scaled, self.drift)

    def _keep_last(self, sample: Sample, scaled: Tensor, factors: Tensor | None) -> None:
        last, drifts = slice(-HELD_OUT_TOKENS, None), []
        if self.weight is not None and sample.float_inputs is not None:
            drifts.append(sample.float_inputs[last] - sample.inputs[last])
            if (drift := sample.residual_drift) is not None:
                drifts.append(drift[last] * clipping(drift, DRIFT_CLIP)[last, None])
        self._last.add(torch.cat([scaled[last], *(d if factors is None else d * factors[last] for d in drifts)], 1))

    def finish(self, streams: Streams) -> None:
        for total in (self.gram.lower, self.drift, self.cross_covariance):
            if total is not None:
                streams.sharing.total(total).mul_(2 / streams.window_count)
        self.tokens = int(streams.sharing.total(torch.tensor(self.gram.tokens, device=self.gram.lower.device)))
        self.hessian = self.gram.matrix()
        diagonal = self.hessian.diagonal()
        if not diagonal.isfinite().all():
            raise TightgridError(f"The activations at {self.name} hold NaN or infinity, or overflow fp32.")
        if self.weight is not None and self.cross_covariance is None and self.drift is not None:
            self.cross_covariance, self.drift = self.weight @ self.drift, None
        if self.weight is not None and self.cross_covariance is not None and self._includes_our_output:
            self.cross_covariance.addmm_(self.weight, self.hessian, alpha=-1)  # cheaper than our output for every token
        self._trace = diagonal.sum()
        if not self.tokens or not diagonal.any():
            diagonal.fill_(1)  # nothing is known of the inputs, so all count alike
        elif self.recipe.shrinkage and self.tokens < _ENOUGH_TOKENS * len(diagonal):
            self._shrink(streams)
        elif self.recipe.clip_tokens:
            self._added = flat_prior(diagonal, self.tokens)
            diagonal += self._added
        if self.recipe.clip_tokens:
            # Every token attends to the first, so an error in its keys and values reaches all of them alike. It is
            # nearly one vector in all windows, and keeping one direction exact costs the others almost nothing.
            streams.sharing.total(self._sink).mul_((SINK_SHARE * diagonal.sum()).sqrt() / streams.window_count)
            self.hessian.addr_(self._sink, self._sink)
        self.weight = None

    def _shrink(self, streams: Streams) -> None:
        last = streams.sharing.total(self._last.padded(streams.sharing.has_last(streams.window_count)))
        held_out = held_out_rows(last, self.tokens) * (2 / streams.window_count) ** 0.5
        inputs, *drifts = held_out.split(self._widths, 1)
        self._added = shrinkage(self.hessian, inputs, self.tokens, MEAN_SHARE)
        self.hessian.diagonal().add_(self._added)
        if self.weight is not None:
            self.held_out = inputs, sum(drifts[1:], drifts[0] @ self.weight.T)

    def as_with_more_text(self, times: float) -> Tensor:
        """The Hessian to expect of unseen inputs, had `times` as many tokens been read.

        Shrinking spreads the inputs' energy and adds none, so the trace is the sample's.
        """
        if self._added is None and not self.recipe.clip_tokens:
            return self.hessian
        expected = self.hessian.addr(self._sink, self._sink, alpha=-1)
        if self._added is not None:
            expected.diagonal().sub_(self._added, alpha=1 - 1 / times)
            expected *= self._trace / expected.trace()
        return expected


def stage_statistics(stage: list[Layer], streams: Streams, recipe: Recipe, sensitivities: Sensitivities) -> Statistics:
    """They reflect the weights that were substituted until now."""
    paired = engine_of(recipe).paired
    corrects = bool(recipe.drift) and not paired
    statistics = Statistics(stage[0], streams.model.device, recipe, stage_weight(stage) if corrects else None)
    statistics.input_scale = round_inputs(stage, (each.inputs for each in streams.samples(stage)), streams, recipe)
    importance, start = sensitivities[stage[0].name].tokens if recipe.fisher else None, 0
    importance = None if importance is None else streams.of_our_tokens(importance).to(streams.model.device)
    for sample in streams.samples(stage, with_outputs=corrects):
        stop = start + len(sample.inputs)
        statistics.add(sample, None if importance is None else importance[start:stop], paired)
        start = stop
        del sample  # before the next batch runs
    statistics.finish(streams)
    return statistics


def stage_weight(stage: list[Layer]) -> Tensor:
    """The layers' weights in fp32, one under the other. They are widened one at a time."""
    joined = torch.empty(sum(layer.rows for layer in stage), stage[0].columns, device=stage[0].weight.device)
    for layer, rows in zip(stage, joined.split([layer.rows for layer in stage]), strict=True):
        rows.copy_(layer.weight)
    return joined


def with_test_hessian(
    stage: list[Layer], streams: Streams, recipe: Recipe, sensitivities: Sensitivities
) -> tuple[Statistics, Tensor]:
    """A stage's statistics, and a Hessian on which to test a sweep: that of the held-out windows, if there are any."""
    statistics = stage_statistics(stage, streams, recipe, sensitivities)
    if not streams.held_out:
        return statistics, statistics.as_with_more_text(streams.stride)
    with streams.showing_held_out():
        unseen = stage_statistics(stage, streams, replace(recipe, shrinkage=False, fisher=False), sensitivities)
    return statistics, unseen.as_with_more_text(math.inf)
