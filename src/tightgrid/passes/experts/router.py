"""Refitting a router, so that on the quantized model's inputs it chooses experts as the source does."""

from dataclasses import replace

from tightgrid.model.structure import Layer
from tightgrid.passes.solved import SolvedLayers, substitute_router
from tightgrid.passes.statistics import stage_statistics, stage_weight
from tightgrid.recipe import Recipe
from tightgrid.runtime.streams import Streams
from tightgrid.solver.drift import corrected


def refit_router(router: Layer, streams: Streams, recipe: Recipe) -> SolvedLayers:
    """A ridge fit to the float router's logits. Held-out tokens decide how much of it is kept. It stays in float."""
    solved = SolvedLayers({}, {})
    if not recipe.drift:
        return solved
    plain = replace(recipe, engine="gptq", fisher=False, activations=False)
    statistics = stage_statistics([router], streams, plain, {})
    if statistics.cross_covariance is not None:
        weight = corrected(
            stage_weight([router]), statistics.hessian, statistics.cross_covariance, 1, statistics.held_out
        )
        name = f"{router.name}.weight"
        # Rounding may differ between ranks, and all must route alike.
        solved.tensors[name] = streams.sharing.largest(weight).to("cpu", streams.model.residency.stored[name].dtype)
        substitute_router(streams, solved)
    return solved
