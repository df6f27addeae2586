"""Quantizing the tables and the blocks for one output. Each is a step of the journal."""

from dataclasses import dataclass
from functools import partial

from tightgrid.grids import UNQUANTIZED, Grid
from tightgrid.job.goals import Goal
from tightgrid.job.measurements import Measurements
from tightgrid.job.measurements.text import CalibrationText
from tightgrid.job.plan import Plan
from tightgrid.job.remarks import block_error_line
from tightgrid.model.float_model import FloatModel
from tightgrid.model.structure import Block
from tightgrid.passes.allocation import allocate
from tightgrid.passes.kv_cache import cache_scales
from tightgrid.passes.reordering import solving_order
from tightgrid.passes.solved import SolvedLayers, substitute_packed
from tightgrid.passes.sweep import sweep_block
from tightgrid.passes.tables import solve_table
from tightgrid.progress import log, track
from tightgrid.runtime.streams import Streams
from tightgrid.runtime.workspace import Workspace
from tightgrid.solver.matrix import engine_of, reads_float_inputs


@dataclass(frozen=True)
class Quantized:
    goal: Goal
    model: FloatModel  # with the rotation fused, if it is
    text: CalibrationText
    layers: SolvedLayers  # memory-mapped, and with the floats that were tuned
    tables: SolvedLayers
    notes: list[str]


def step_name(plan: Plan, goal: Goal, name: str) -> str:
    return f"{name}-of-{goal.label}" if plan.request.is_several else name


def _block_steps(plan: Plan, goal: Goal) -> list[str]:
    return [step_name(plan, goal, f"block-{index}") for index in range(len(plan.model.blocks))]


def _table_steps(plan: Plan, goal: Goal) -> list[str]:
    return [step_name(plan, goal, f"table-{index}") for index in range(len(goal.tables))]


def is_solved(plan: Plan, workspace: Workspace, goal: Goal) -> bool:
    return workspace.finished(_block_steps(plan, goal) + _table_steps(plan, goal))


def read_solved(plan: Plan, workspace: Workspace, goal: Goal, model: FloatModel, text: CalibrationText) -> Quantized:
    layers = SolvedLayers(*workspace.journal.merged(_block_steps(plan, goal)))
    tables = SolvedLayers(*workspace.journal.merged(_table_steps(plan, goal)))
    return Quantized(goal, model.quantizing(layers.facts), text, layers, tables, [])


def solve(plan: Plan, workspace: Workspace, measured: Measurements, goal: Goal) -> None:
    if goal.recipe.needs_sensitivity:
        measured.run_backwards()
    grids = allocate(goal.choices, measured.damages(goal), goal.budget, bool(goal.tables), goal.pace)
    for step, table in zip(_table_steps(plan, goal), goal.tables, strict=True):
        if (grid := grids[table.name]) == UNQUANTIZED:
            workspace.jointly(step, lambda: SolvedLayers({}, {}))
            continue
        problem = measured.model, table, measured.table_hessian(table), goal.recipe.for_grids([grid]), grid
        with workspace.timed("tables"):
            workspace.jointly(step, partial(solve_table, *problem, workspace.ranks))
    with workspace.timed("blocks"):
        _solve_blocks(plan, workspace, measured, goal, grids)


def _solve_blocks(plan: Plan, workspace: Workspace, measured: Measurements, goal: Goal, grids: dict[str, Grid]) -> None:
    model, recipe = measured.model, goal.recipe
    title = f"Quantizing blocks for {goal.label}" if plan.request.is_several else "Quantizing blocks"
    moves_columns = plan.target.format.moves_columns
    orders = {layer.name: solving_order(layer, recipe, grids[layer.name], moves_columns) for layer in model.layers}
    with Streams(
        model,
        measured.windows,
        memory=plan.memory,
        precision=plan.precision,
        with_float_twin=reads_float_inputs(recipe),
        restarts_from_float=engine_of(recipe).reset,
        sharing=workspace.ranks,
        scratch=workspace.journal.folder,
    ) as streams:

        def sweep(block: Block) -> SolvedLayers:
            sensitivities = measured.sensitivities(block) if recipe.fisher else {}
            solved = sweep_block(streams, recipe, grids, sensitivities, orders)
            if recipe.kv_cache:
                solved.tensors.update(cache_scales(streams))
            return solved

        for step, block in zip(_block_steps(plan, goal), track(model.blocks, title), strict=True):
            with streams.through(block):
                solved = SolvedLayers(*workspace.jointly(step, partial(sweep, block)))
                substitute_packed(block.layers, streams, solved)
            log.info("%s", block_error_line(block.name, solved.facts))
