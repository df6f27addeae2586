"""Planning: refuse all that can be refused, settle what was left open, and change nothing."""

from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.formats.base import Target
from tightgrid.job.finished import EarlierResult, check_whole, earlier_result
from tightgrid.job.goals import Goal, goals_of
from tightgrid.job.identity import job_of, result_fingerprint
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
    target: Target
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

    def check_inputs(self) -> None:
        self.request.check_unchanged(self.model.source)

    @property
    def precision(self) -> Precision:
        return pick_precision(self.model.device, self.recipe.mixed_precision)


def make_plan(request: Request, ranks: Ranks) -> Plan:
    """The cheap checks come first, and all that config.json can tell is judged before any weights are downloaded."""
    _import_rules_and_engines(request)
    earlier = ranks.from_leader(lambda: earlier_result(request.destination))

    # From config.json and the tokenizer.
    source = Source(request.model, request.revision, request.trust_remote_code)
    recipe = _shared_recipe(request, source)
    # With --bits, a layer that fits no block of a GGUF is refused: the user chose its grid, and may choose another.
    if recipe.size or recipe.type or not request.format.holds_only_gguf_types:
        request = replace(request, ignore=[*request.ignore, *request.format.unfit_layers(source)])
    windows, spare = _read_text(request, source, recipe, ranks)
    free = min(ranks.gather(free_memory(request.device, request.max_memory)))
    plan_for = partial(_plan_for, request, recipe, windows, ranks.count, free)

    # From the model's shapes alone, while its weights are still on the hub.
    if _can_be_sketched(request, source, ranks):
        with nullcontext() if request.dry_run else muted():  # the real plan will give the same warnings
            sketched = plan_for(Sketch(source, request.device, request.ignore))
            _check_room(sketched, ranks)
        if request.dry_run:
            return sketched

    # From the weights.
    with request.watching(source):
        job = ranks.from_leader(lambda: job_of(request, source, recipe, windows, ranks.count))
        fingerprint = ranks.from_leader(lambda: result_fingerprint(job, request, source))
        _check_same_job(earlier, fingerprint, request)
        plan = plan_for(FloatModel(source, request.device, request.ignore))
    budgets = {"the bytes left for weights": [goal.budget for goal in plan.goals]}
    plan = replace(plan, job=job | budgets, fingerprint=fingerprint, spare=spare)

    if earlier is not None:
        ranks.from_leader(lambda: check_whole(earlier, request.destination))
        log.info("%s already holds the result of this very command.", request.destination.name)
        return replace(plan, finished=earlier.summaries)
    _check_model(plan, ranks)
    _check_room(plan, ranks)
    return plan


def _import_rules_and_engines(request: Request) -> None:
    """A user's own may fail to import."""
    for recipe in request.recipes.values():
        rule_of(recipe)
        engine_of(recipe)


def _shared_recipe(request: Request, source: Source) -> Recipe:
    """Check the source, and settle the options that all outputs share.

    `best` distills below 4 bits and reads more text above. With several outputs, the smallest decides that for all.
    """
    recipe = min(request.recipes.values(), key=lambda each: (each.size, each.bits))
    source.check_quantizable()
    request.format.check_source(source)
    if recipe.rotate == "fused":
        check_family(source)
    asked = recipe.seq_len if "seq_len" in request.explicit else None
    recipe = replace(recipe, seq_len=source.window_length(asked, recipe.seq_len))
    if recipe.size:
        recipe = with_amount(recipe, amount_for(recipe.amount, source), request.explicit)
    if recipe.tokens_per_column:
        recipe = with_enough_text(recipe, source, Sketch(source, request.device, request.ignore).layers)
    return recipe


def _read_text(request: Request, source: Source, recipe: Recipe, ranks: Ranks) -> tuple[list[Tensor], list[Tensor]]:
    """The windows of the user's text that the run uses, and the spare ones."""
    is_exact = "samples" in request.explicit
    windows, spare = ranks.from_leader(lambda: read_windows(source, request.texts, recipe, is_exact))
    held_out = 1 if recipe.distill else 0
    if ranks.count > 1 and len(windows) + missing_windows(windows, recipe) - held_out < ranks.count:
        raise TightgridError(f"There are too few calibration windows for {ranks.count} ranks; raise --samples.")
    return windows, spare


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
    request: Request, recipe: Recipe, windows: list[Tensor], ranks: int, free: int, model: FloatModel
) -> Plan:
    """Fit the recipe to the model's layers, the results to the format, and the run to the `free` bytes of memory."""
    if recipe.rotate == "fused":
        check_fusable(model)
    target = request.format.target(model.source, model)
    recipes = {label: replace(recipe, amount=own.amount) for label, own in request.recipes.items()}
    goals = goals_of(target, recipes, model, request.explicit)
    tokens = sum(map(len, windows)) + (missing_windows(windows, recipe) + recipe.teacher_samples) * recipe.seq_len
    memory = plan_memory(model, goals[0].recipe, tokens // ranks, reads_float_inputs(recipe), free)
    exported = sum(goal.bytes for goal in goals) if request.format.is_export else 0
    return Plan(request, target, goals, model, windows, memory, _work_bytes(model, goals, memory) + exported)


def _check_same_job(earlier: EarlierResult | None, fingerprint: str, request: Request) -> None:
    if earlier is not None and earlier.job != fingerprint:
        raise TightgridError(
            f"{request.destination.name} already holds something else: the result of another command, or of this "
            "one before its source, text or code changed. Nothing is overwritten. Choose another -o, or remove it."
        )


def _check_model(plan: Plan, ranks: Ranks) -> None:
    """Refuse a model on which the run would fail late, or of which it would lose a file."""
    format, source = plan.request.format, plan.model.source
    is_fused = plan.recipe.rotate == "fused"
    if source.draft_head_files and (is_fused or not (format.holds_draft_heads or format.template)):
        raise TightgridError(
            f"{'--rotate fused' if is_fused else f'--format {format.name}'} would lose the draft head in "
            f"{source.draft_head_files[0]}. To go on without it, give a folder without that file."
        )
    # Opening the model ran it once, but that read only a few rows of each table.
    if format.is_file or plan.goals[0].tables:
        matrices = {name: tensor for name, tensor in plan.model.float_tensors().items() if tensor.ndim == 2}
        ranks.from_leader(lambda: check_finite(matrices))
    if plan.recipe.runs_backwards:
        check_differentiable(plan.model, "Use --preset fast, with whole --bits and float tables")


def _check_room(plan: Plan, ranks: Ranks) -> None:
    advice = " Without --rotate fused, no copy of the source is made." if plan.recipe.rotate == "fused" else ""
    ranks.from_leader(lambda: plan.request.destination.check_room(plan.disk_bytes, advice))


def _packed_bytes(goal: Goal) -> int:
    bits = sum(scheme.stored_bits for scheme in goal.outline.contents.packed.values())
    if goal.recipe.chooses_grids:  # the chosen grids may take a bit a weight more than the likely ones
        bits += goal.outline.weights
    return bits // 8


def _work_bytes(model: FloatModel, goals: list[Goal], memory: MemoryPlan) -> int:
    """The most that the journal and the native checkpoint take on disk."""
    recipe, outline, packed = goals[0].recipe, goals[0].outline, sum(map(_packed_bytes, goals))
    needed = 2 * packed + outline.float_bytes + memory.spilled_bytes
    if recipe.rotate == "fused":
        needed += model.stored_bytes + second_table_bytes(model)
    if recipe.distill:
        needed += 4 * (recipe.samples + recipe.teacher_samples) * recipe.seq_len * model.structure.width
        if memory.tunes_codes:  # each output's snapshot, and one more while a snapshot is replaced
            needed += (1 + len(goals)) * 12 * outline.weights + packed
    return needed
