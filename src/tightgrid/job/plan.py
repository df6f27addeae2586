"""Planning: refuse all that can be refused, settle what was left open, and change nothing."""

from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from tightgrid.amounts import Amount, Size
from tightgrid.errors import TightgridError
from tightgrid.formats.base import Format
from tightgrid.job.finished import check_whole, earlier_result
from tightgrid.job.goals import Goal, goal_of
from tightgrid.job.identity import job_of, result_fingerprint
from tightgrid.job.request import Request, check_own_class
from tightgrid.job.summary import Summary
from tightgrid.kernels.precision import product_dtype
from tightgrid.machine import free_memory
from tightgrid.model.finite import check_finite
from tightgrid.model.float_model import FloatModel
from tightgrid.model.running.backward import check_differentiable
from tightgrid.model.sketch import Sketch
from tightgrid.model.source import Source
from tightgrid.passes.allocation import Choice
from tightgrid.passes.fusing import check_family, check_fusable, second_table_bytes
from tightgrid.passes.text import missing_windows, read_windows, with_enough_text
from tightgrid.progress import log, muted
from tightgrid.recipe import Recipe, with_amount
from tightgrid.runtime.memory import MemoryPlan, plan_memory
from tightgrid.runtime.ranks import Ranks
from tightgrid.solver.matrix import engine_of, reads_float_inputs, rule_of


@dataclass(frozen=True)
class Plan:
    request: Request
    goals: list[Goal]  # one for each output
    model: FloatModel
    windows: list[Tensor]  # of the user's text; the model writes what is missing
    memory: MemoryPlan
    disk_bytes: int  # at the fullest, the result included
    job: dict[str, Any] = field(default_factory=dict)  # all that decides the quantized weights
    fingerprint: str = ""  # of all that decides the result
    spare: list[Tensor] = field(default_factory=list)  # windows of the user's text that the run does not use
    finished: list[Summary] | None = None  # if this very job has written the output already

    @property
    def recipe(self) -> Recipe:
        """Every option, settled. The outputs differ only in their size or type."""
        return self.goals[0].recipe

    @property
    def target(self) -> Format:
        return self.request.target

    def check_inputs(self) -> None:
        self.request.check_unchanged(self.model.source)

    @property
    def dtype(self) -> torch.dtype:
        return product_dtype(self.model.device, self.recipe.mixed_precision)


def make_plan(request: Request, ranks: Ranks) -> Plan:
    """The cheap checks come first, and all that config.json can tell is judged before any weights are downloaded."""
    for recipe in request.recipes.values():
        rule_of(recipe), engine_of(recipe)  # a user's own may fail to import
    earlier = ranks.from_leader(lambda: earlier_result(request.destination))
    source = Source(request.model, request.revision, request.trust_remote_code)
    recipe = _judge_source(request, source)
    if recipe.size or recipe.type:
        request = replace(request, ignore=[*request.ignore, *request.target.unfit_layers(source)])
    exact = "samples" in request.explicit
    windows, spare = ranks.from_leader(lambda: read_windows(source, request.texts, recipe, exact))
    if len(windows) + missing_windows(windows, recipe) - bool(recipe.distill) < ranks.count > 1:
        raise TightgridError(f"There are too few calibration windows for {ranks.count} ranks; raise --samples.")
    memory = min(ranks.gather(free_memory(request.device, request.max_memory)))
    fit = partial(_fit, request, recipe, windows, ranks.count, memory)
    is_downloaded, template = all(ranks.gather(source.is_downloaded)), request.target.template
    if template and request.dry_run and not is_downloaded:
        raise TightgridError(
            f"--template is matched with the weights of {source.name}, which --dry-run does not fetch."
        )
    if not is_downloaded and not template:
        with nullcontext() if request.dry_run else muted():  # the real plan will say the same
            sketched = _with_room(fit(Sketch(source, request.device, request.ignore)), ranks)
        if request.dry_run:
            return sketched
    with request.watching(source):
        job = ranks.from_leader(lambda: job_of(request, source, recipe, windows, ranks.count))
        fingerprint = ranks.from_leader(lambda: result_fingerprint(job, request, source))
        if earlier is not None and earlier.job != fingerprint:
            raise TightgridError(
                f"{request.destination.name} already holds something else: the result of another command, or of this "
                "one before its source, text or code changed. Nothing is overwritten. Choose another -o, or remove it."
            )
        plan = fit(FloatModel(source, request.device, request.ignore))
    budgets = {"the bytes left for weights": [goal.budget for goal in plan.goals]}
    plan = replace(plan, job=job | budgets, fingerprint=fingerprint, spare=spare)
    if earlier is not None:
        ranks.from_leader(lambda: check_whole(earlier, request.destination))
        log.info("%s already holds the result of this very command.", request.destination.name)
        return replace(plan, finished=earlier.summaries)
    if plan.target.is_file or plan.goals[0].tables:  # the first pass has met only a few rows of a table
        ranks.from_leader(lambda: check_finite({k: t for k, t in plan.model.float_tensors().items() if t.ndim == 2}))
    if plan.recipe.runs_backwards:
        check_differentiable(plan.model, "Use --preset fast, with whole --bits and float tables")
    return _with_room(plan, ranks)


def _judge_source(request: Request, source: Source) -> Recipe:
    """What all outputs share. Where that depends on the width, the smallest decides."""
    recipe = min(request.recipes.values(), key=lambda each: (each.size, each.bits))
    source.check_quantizable()
    check_own_class(source, request.format, request.target)
    request.target.check_source(source)
    if recipe.rotate == "fused":
        check_family(source)
    asked = recipe.seq_len if "seq_len" in request.explicit else None
    recipe = replace(recipe, seq_len=source.window_length(asked, recipe.seq_len))
    if recipe.size:
        recipe = with_amount(recipe, _for_model(recipe.amount, source), request.explicit)
    if not recipe.tokens_per_column:
        return recipe
    return with_enough_text(recipe, source, Sketch(source, request.device, request.ignore).layers)


def _for_model(amount: Amount, source: Source) -> Amount:
    if not isinstance(amount, Size):
        return amount
    return replace(amount, weights=sum(parameter.numel() for parameter in source.skeleton().parameters()))


def _fit(request: Request, recipe: Recipe, windows: list[Tensor], ranks: int, free: int, model: FloatModel) -> Plan:
    """The recipe to the model's layers, the results to the format, and the run to the memory that is `free`."""
    if recipe.rotate == "fused":
        check_fusable(model)
    goals = goals_of(request, recipe, model)
    tokens = sum(map(len, windows)) + (missing_windows(windows, recipe) + recipe.teacher_samples) * recipe.seq_len
    memory = plan_memory(model, goals[0].recipe, tokens // ranks, reads_float_inputs(recipe), free)
    exported = 0 if request.format == "native" else sum(goal.bytes for goal in goals)
    return Plan(request, goals, model, windows, memory, _disk_bytes(model, goals, memory) + exported)


def goals_of(request: Request, recipe: Recipe, model: FloatModel) -> list[Goal]:
    """One for each output, all of which share `recipe` but for their size or type."""
    request.target.study(model)
    recipe = recipe.with_group_size(layer.columns for layer in model.layers)
    goals, joined = [], request.target.joined_layers()
    for label, own in request.recipes.items():
        goal = goal_of(label, replace(recipe, amount=_for_model(own.amount, model.source)), model, request)
        goals.append(replace(goal, choices=_joined(goal.choices, joined)))
    return goals


def _joined(choices: list[Choice], groups: list[set[str]]) -> list[Choice]:
    """With one choice for each group of layers. Those of a group are equally wide, and so have the same grids."""
    found = {name: choice for choice in choices for name in choice.names}
    for group in groups:
        if len(some := list({found[name].names: found[name] for name in sorted(group & found.keys())}.values())) > 1:
            names, sizes = sum((each.names for each in some), ()), zip(*(each.sizes for each in some), strict=True)
            found |= dict.fromkeys(names, replace(some[0], names=names, sizes=[*map(sum, sizes)]))
    return list({choice.names[0]: choice for choice in found.values()}.values())


def _with_room(plan: Plan, ranks: Ranks) -> Plan:
    advice = " Without --rotate fused, no copy of the source is made." if plan.recipe.rotate == "fused" else ""
    ranks.from_leader(lambda: plan.request.destination.check_room(plan.disk_bytes, advice))
    return plan


def _packed_bytes(goal: Goal) -> int:
    bits = sum(scheme.stored_bits for scheme in goal.outline.contents.packed.values())
    return (bits + goal.recipe.chooses_grids * goal.outline.weights) // 8


def _disk_bytes(model: FloatModel, goals: list[Goal], memory: MemoryPlan) -> int:
    """Of the journal and the native checkpoint."""
    recipe, outline, packed = goals[0].recipe, goals[0].outline, sum(map(_packed_bytes, goals))
    needed = 2 * packed + outline.float_bytes + memory.spilled_bytes
    if recipe.rotate == "fused":
        needed += model.stored_bytes + second_table_bytes(model)
    if recipe.distill:
        needed += 4 * (recipe.samples + recipe.teacher_samples) * recipe.seq_len * model.structure.width
        needed += memory.tunes_codes * (
            (1 + len(goals)) * 12 * outline.weights + packed
        )  # a snapshot, and the one to replace it
    return needed
