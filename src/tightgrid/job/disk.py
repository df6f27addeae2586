"""How much disk a run takes where its output goes."""

from tightgrid.job.goals import Goal
from tightgrid.job.measurements.sensitivities import fisher_bytes
from tightgrid.job.projector import projector_bytes
from tightgrid.job.request import Request
from tightgrid.model.float_model import FloatModel
from tightgrid.passes.fusing import second_table_bytes
from tightgrid.passes.sensitivity import scratch_bytes
from tightgrid.runtime.memory import MemoryPlan


def _packed_bytes(goal: Goal) -> int:
    bits = sum(scheme.stored_bits for scheme in goal.outline.contents.packed.values())
    if goal.recipe.chooses_grids:  # the chosen grids may take a bit a weight more than the likely ones
        bits += goal.outline.weights
    if goal.recipe.among:  # its types may lie further apart
        bits = max(bits, min(goal.budget or 0, sum(max(choice.sizes) for choice in goal.choices)))
    return bits // 8


def disk_bytes_for(request: Request, model: FloatModel, goals: list[Goal], memory: MemoryPlan) -> int:
    """The most that the journal, the native checkpoint and the results take on the destination's disk."""
    recipe, outline, packed = goals[0].recipe, goals[0].outline, sum(map(_packed_bytes, goals))
    needed = 2 * packed + outline.float_bytes
    tokens = (recipe.samples + recipe.swept_teachers) * recipe.seq_len
    backward = [scratch_bytes(model, goal.recipe, memory, tokens) for goal in goals if goal.recipe.needs_sensitivity]
    needed += max([memory.spilled_bytes, *backward])  # of activations, for one pass at a time
    if request.format.is_export:
        needed += sum(goal.bytes for goal in goals) + projector_bytes(request.format, outline)
    if request.measurements is None:
        needed += fisher_bytes(model, recipe)
    if recipe.rotate == "fused":
        needed += model.stored_bytes + second_table_bytes(model)
    if recipe.distill:
        # The teacher's states, which wait on a shelf until they are saved.
        needed += 2 * 4 * (recipe.samples + recipe.teacher_samples) * recipe.seq_len * model.structure.width
        # Each output's snapshot, one more while a snapshot is replaced, and the state itself if it waits on disk.
        snapshots = [12 if goal.recipe.tunes_codes else 1 for goal in goals]  # bytes for each weight
        state = 0 if memory.tunes_in_memory else max(snapshots) + 3
        needed += (sum(snapshots) + max(snapshots) + state) * outline.weights + packed
    return needed
