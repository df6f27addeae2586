"""Planning: refuse all that can be refused, settle what was left open, and change nothing."""

from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.formats.base import Target
from tightgrid.formats.gguf.source import format_for, open_float
from tightgrid.job.collection import check_names_free
from tightgrid.job.disk import disk_bytes_for
from tightgrid.job.earlier import finished_outputs, result_in_the_way
from tightgrid.job.finishing import finishing_bytes
from tightgrid.job.goals import Goal, goals_of
from tightgrid.job.identity import Identity, identity_of
from tightgrid.job.measurements.origin import Origin, check_place, kept_text, text_origin
from tightgrid.job.measurements.sensitivities import fisher_bytes
from tightgrid.job.names import names_for
from tightgrid.job.projector import check_one_projector
from tightgrid.job.request import Request
from tightgrid.job.settling import amount_for
from tightgrid.job.summary import Summary
from tightgrid.kernels.precision import Precision, pick_precision
from tightgrid.machine import free_memory
from tightgrid.model.finite import check_finite
from tightgrid.model.float_model import FloatModel
from tightgrid.model.running.backward import check_differentiable
from tightgrid.model.sketch import Sketch
from tightgrid.model.source import Source
from tightgrid.passes.fusing import check_family, check_fusable
from tightgrid.passes.text import long_length, missing_windows, read_windows, window_count, with_enough_text
from tightgrid.progress import muted
from tightgrid.recipe import Recipe
from tightgrid.runtime.kept import KeptStore
from tightgrid.runtime.memory import MemoryPlan, opening_limits, plan_memory
from tightgrid.runtime.ranks import Ranks
from tightgrid.solver.matrix import engine_of, reads_float_inputs, rule_of
from tightgrid.text.windows import Drawn


@dataclass(frozen=True)
class Plan:
    request: Request
    target: Target
    goals: list[Goal]  # one for each output
    model: FloatModel
    windows: list[Tensor]  # of the user's text; the model writes what is missing
    memory: MemoryPlan
    disk_bytes: int  # at the fullest, the result included
    identity: Identity = field(default_factory=Identity)
    job: dict[str, Any] = field(default_factory=dict)  # all that decides the quantized weights
    spare: list[Tensor] = field(default_factory=list)  # windows of the user's text that the run does not use
    finished: dict[str, Summary] = field(default_factory=dict)  # the outputs that are there already, by label

    @property
    def recipe(self) -> Recipe:
        """For the options that all outputs share. What follows from a size or a type is in each goal's own."""
        return self.goals[0].recipe

    @property
    def origin(self) -> Origin:
        return Origin(self.identity.source, text_origin(self.recipe, self.windows))

    @cached_property
    def names(self) -> dict[str, str]:
        """Each goal's name in a folder of several outputs, by label."""
        collection, labels = self.request.collection, [goal.label for goal in self.goals]
        others = collection.first_names(but=labels).values() if collection else ()
        return names_for(self.target, self.model.source.stem, self.goals, others)

    def check_inputs(self) -> None:
        self.request.check_unchanged(self.model.source)

    @property
    def precision(self) -> Precision:
        return pick_precision(self.model.device, self.recipe.mixed_precision)


def make_plan(request: Request, ranks: Ranks) -> Plan:
    """The cheap checks come first, and all that config.json can tell is judged before any weights are downloaded."""
    _import_rules_and_engines(request)
    earlier = ranks.from_leader(lambda: result_in_the_way(request))
    store = None if request.measurements is None else KeptStore(request.measurements)
    if store is not None:
        ranks.from_leader(lambda: check_place(store, request.destination))

    # From config.json and the tokenizer.
    source = open_float(request.model, request.revision, request.trust_remote_code)
    is_fused = any(recipe.rotate == "fused" for recipe in request.recipes.values())
    request = replace(request, format=format_for(source, request.format, is_fused))
    recipes = _settled_recipes(request, source)
    recipe = next(iter(recipes.values()))
    # With --bits, a layer that fits no block of a GGUF is refused: the user chose its grid, and may choose another.
    if recipe.size or recipe.type or not request.format.holds_only_gguf_types:
        request = replace(request, ignore=[*request.ignore, *request.format.unfit_layers(source)])
    windows, spare = _read_text(request, source, recipe, store, ranks)
    long_len = long_length(recipe, windows, source.context)
    recipes = {label: replace(each, long_len=long_len) for label, each in recipes.items()}
    held_out = 1 if recipe.distill else 0
    if ranks.count > 1 and window_count(windows, replace(recipe, long_len=long_len)) - held_out < ranks.count:
        raise TightgridError(f"There are too few calibration windows for {ranks.count} ranks; raise --samples.")
    free = min(ranks.gather(free_memory(request.device, request.max_memory)))
    plan_for = partial(_plan_for, request, recipes, windows, ranks.count, free)

    # From the model's shapes alone, while its weights are still on the hub.
    if _can_be_sketched(request, source, ranks):
        with nullcontext() if request.dry_run else muted():  # the real plan will give the same warnings
            sketched = plan_for(Sketch(source, request.device, request.ignore))
            _check_room(sketched, ranks)
        if request.dry_run:
            return sketched

    # From the weights.
    with request.watching(source):
        identity = ranks.from_leader(lambda: identity_of(request, source, recipes, windows, ranks.count))
        finished = ranks.from_leader(lambda: finished_outputs(request, earlier, identity))
        if store is not None:
            origin = Origin(identity.source, text_origin(recipe, windows))
            ranks.from_leader(lambda: origin.check(store, store.header()))
        plan = plan_for(FloatModel(source, request.device, request.ignore, opening_limits(free)))
        plan.model.residency.limit(plan.memory.limits)
    budgets = {"the bytes left for weights": [goal.budget for goal in plan.goals]}
    plan = replace(plan, identity=identity, job=identity.job | budgets, spare=spare, finished=finished)

    if new := [goal for goal in plan.goals if goal.label not in finished]:
        if request.destination.adds:
            ranks.from_leader(lambda: check_names_free(replace(plan, goals=new).names.values(), request.destination))
            ranks.from_leader(lambda: check_one_projector(plan))
        plan = replace(plan, disk_bytes=disk_bytes_for(request, plan.model, new, plan.memory))
        _check_model(plan, ranks)
        _check_room(plan, ranks)
    return plan


def _import_rules_and_engines(request: Request) -> None:
    """A user's own may fail to import."""
    for recipe in request.recipes.values():
        rule_of(recipe)
        engine_of(recipe)


def _settled_recipes(request: Request, source: Source) -> dict[str, Recipe]:
    """Check the source, and settle each output's text. No output's recipe depends on which others are asked for."""
    first = next(iter(request.recipes.values()))
    source.check_quantizable()
    request.format.check_source(source)
    if first.rotate == "fused":
        check_family(source)
    asked = first.seq_len if "seq_len" in request.explicit else None
    first = replace(first, seq_len=source.window_length(asked, first.seq_len))
    if first.tokens_per_column:
        first = with_enough_text(first, source, Sketch(source, request.device, request.ignore).layers)
    return {
        label: replace(own, seq_len=first.seq_len, samples=first.samples, amount=amount_for(own.amount, source))
        for label, own in request.recipes.items()
    }


def _read_text(request: Request, source: Source, recipe: Recipe, store: KeptStore | None, ranks: Ranks) -> Drawn:
    """The windows of the user's text that the run uses, and the spare ones."""

    def read() -> Drawn:
        drawn = read_windows(source, request.texts, recipe, "samples" in request.explicit)
        return drawn if store is None else kept_text(store, recipe, drawn)

    return ranks.from_leader(read)


def _can_be_sketched(request: Request, source: Source, ranks: Ranks) -> bool:
    """Whether a plan from shapes alone is both possible and useful. A template is matched by the weights' values."""
    if all(ranks.gather(source.is_downloaded)):
        return False
    if request.format.template and request.dry_run:
        raise TightgridError(
            f"--template is matched with the weights of {source.name}, which --dry-run does not fetch."
        )
    return not request.format.template


def _plan_for(
    request: Request, recipes: dict[str, Recipe], windows: list[Tensor], ranks: int, free: int, model: FloatModel
) -> Plan:
    """Fit the recipes to the model's layers, the results to the format, and the run to the `free` bytes of memory."""
    if any(recipe.rotate == "fused" for recipe in recipes.values()):
        check_fusable(model)
    target = request.format.target(model.source, model)
    recipes = {label: target.writer.with_rotation(recipe, model) for label, recipe in recipes.items()}
    goals = goals_of(target, recipes, model, request.explicit)
    # One plan serves all outputs: that of the one that needs most.
    recipe = max((goal.recipe for goal in goals), key=lambda each: (each.tunes_codes, each.runs_backwards))
    written = missing_windows(windows, recipe) + recipe.swept_teachers
    tokens = sum(map(len, windows)) + written * recipe.seq_len
    finishing = finishing_bytes(model, request.format, goals)
    memory = plan_memory(model, recipe, tokens // ranks, reads_float_inputs(recipe), free, finishing)
    return Plan(request, target, goals, model, windows, memory, disk_bytes_for(request, model, goals, memory))


def _check_model(plan: Plan, ranks: Ranks) -> None:
    """Refuse a model on which the run would fail late, or of which it would lose a file."""
    format, source = plan.request.format, plan.model.source
    if source.draft_head_files and not format.holds_draft_heads:
        raise TightgridError(
            f"--format {format.name} would lose the draft head in {source.draft_head_files[0]}. To go on without it, "
            "give a folder without that file."
        )
    # Opening the model ran it once, but that read only a few rows of each table.
    if format.is_file or any(goal.tables for goal in plan.goals):
        matrices = {name: tensor for name, tensor in plan.model.float_tensors().items() if tensor.ndim == 2}
        ranks.from_leader(lambda: check_finite(matrices))
    if any(goal.recipe.runs_backwards for goal in plan.goals):
        check_differentiable(plan.model, "Use --preset fast, with whole --bits and float tables")


def _check_room(plan: Plan, ranks: Ranks) -> None:
    advice = " Without --rotate fused, no copy of the source is made." if plan.recipe.rotate == "fused" else ""
    ranks.from_leader(lambda: plan.request.destination.check_room(plan.disk_bytes, advice))
    if (kept := plan.request.measurements) is not None:
        ranks.from_leader(lambda: KeptStore(kept).check_room(fisher_bytes(plan.model, plan.recipe)))
