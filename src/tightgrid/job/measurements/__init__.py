"""What is learned of the float model before anything is quantized. It belongs to no size and no format.

Each part is read from the workspace's store, or measured on first use and added to it. All ranks make the same calls.
"""

from collections.abc import Sequence
from functools import partial

from torch import Tensor

from tightgrid.job.goals import Goal
from tightgrid.job.measurements.keys import PartNames
from tightgrid.job.measurements.sensitivities import as_entry, fisher_bytes, from_entry
from tightgrid.job.measurements.strides import Strides, strides_for
from tightgrid.job.measurements.text import CalibrationText
from tightgrid.kernels.precision import pick_precision
from tightgrid.model.float_model import FloatModel
from tightgrid.model.structure import Block
from tightgrid.model.vocabulary import Table
from tightgrid.passes.allocation import Damages
from tightgrid.passes.damage import measure_damage
from tightgrid.passes.prices import Prices, Sweeps, damages_of, lacking, sweeps_for
from tightgrid.passes.sensitivity import Sensitivities, measure_sensitivity
from tightgrid.passes.table_statistics import TableStatistics
from tightgrid.passes.tables import table_losses
from tightgrid.progress import track
from tightgrid.recipe import Recipe
from tightgrid.runtime.journal import Entry
from tightgrid.runtime.memory import MemoryPlan
from tightgrid.runtime.streams import Streams
from tightgrid.runtime.workspace import Workspace


class Measurements:
    """The sensitivities, the tables' Hessians and the damages of one model on one text.

    `goals` are those that will ask for them. One pass measures what any of them lacks, and no value depends on what
    else is measured with it. Damage is judged on the windows `tested_on`, if there are any.
    """

    def __init__(
        self,
        model: FloatModel,
        recipe: Recipe,
        text: CalibrationText,
        memory: MemoryPlan,
        workspace: Workspace,
        *,
        goals: Sequence[Goal] = (),
        strides: Strides | None = None,
        tested_on: Sequence[Tensor] = (),
    ) -> None:
        self.model, self.text, self.windows = model, text, text.fitted + text.teachers
        self._recipe, self._memory, self._goals, self._tested_on = recipe, memory, goals, tested_on
        self._workspace, self._store, self._ranks = workspace, workspace.measured, workspace.ranks
        self._precision = pick_precision(model.device, recipe.mixed_precision)
        self._strides = strides or strides_for(recipe, len(self.windows), self._ranks.count)
        self._names = PartNames(model, recipe, self.windows, self._strides, tested_on)
        # Measurements that outlast the run get every table and every grid, so that later sizes need no further pass.
        self._is_kept = self._store is not workspace.journal
        tables = [table for goal in goals for table in goal.tables] + (model.tables if self._is_kept else [])
        self._tables = list({table.name: table for table in tables}.values())
        self._has_run_backwards = False
        self._on_device: dict[str, Sensitivities] = {}  # by block, where there is room to leave them there

    def sensitivities(self, block: Block, with_fisher: bool = True) -> Sensitivities:
        """Those of one block. They are read anew each time, so that memory need not hold the whole model's."""
        self.run_backwards()
        if block.name in self._on_device:
            return self._on_device[block.name]
        entry = self._read(self._names.sensitivity(block))
        return from_entry(entry, self.windows, self._ranks, self.model.device, with_fisher)

    def table_hessian(self, table: Table) -> Tensor:
        self.run_backwards()
        hessian = self._read(self._names.hessian(table)).tensors["hessian"]
        return hessian.to(self.model.device, copy=True)

    def damages(self, goal: Goal, means: Sequence[float] = ()) -> Damages:
        """A type far from all the `means`, in bits a weight, is extrapolated. By default that is the goal's own."""
        if not goal.recipe.chooses_grids:
            return {}
        recipe, pricing, means = goal.recipe, self._names.pricing, means or [goal.mean_bits]
        if lacking([needed := sweeps_for(goal.choices, means)], prices := self._prices(recipe)):
            self.run_backwards()
            choosing = (each for each in self._goals if each.recipe.chooses_grids)
            others = [each for each in choosing if pricing(each.recipe) == pricing(recipe)]
            wanted = [needed, *(sweeps_for(each.choices, [each.mean_bits]) for each in others)]
            wanted += [sweeps_for(each.choices, []) for each in others if self._is_kept]
            with self._workspace.measuring(), self._workspace.timed("allocation"):
                self._price(recipe, lacking(wanted, self._prices(recipe)))
            prices = self._prices(recipe)
        return {choice.names[0]: damages_of(choice, means, prices) for choice in goal.choices}

    def run_backwards(self) -> None:
        """Measure the sensitivities and the tables' Hessians, unless they are there. Call it while no block is open."""
        if self._has_run_backwards:
            return
        names = self._names.of_backward_pass(self._tables)
        if not self._has(*names):
            with self._workspace.measuring():
                if not self._has(*names):  # another run may have measured them meanwhile
                    with self._workspace.timed("sensitivity"):
                        self._run_backwards()
        self._has_run_backwards = True

    def _has(self, *names: str) -> bool:
        return self._ranks.from_leader(lambda: all(map(self._store.find, names)))

    def _read(self, name: str) -> Entry:
        return self._ranks.from_leader(partial(self._store.load, name))

    def _add(self, name: str, entry: Entry) -> bool:
        """A part that is there stays as it is, since other runs may be using it. Returns whether this one was new."""
        if is_new := not self._has(name):
            self._ranks.from_leader(partial(self._store.save, name, entry))
        return is_new

    def _run_backwards(self) -> None:
        model, recipe, memory, ranks = self.model, self._recipe, self._memory, self._ranks
        tables, stride = TableStatistics(model, self._tables), self._strides.backward
        # Leaving them on a device saves sending them back. The plan leaves a third of `paused_bytes` unused.
        has_room = model.device.type != "cpu" and fisher_bytes(model, recipe) < memory.paused_bytes // 6

        def deliver(block: Block, found: Sensitivities) -> None:
            if self._add(self._names.sensitivity(block), as_entry(found, ranks)) and has_room:
                self._on_device[block.name] = found

        measure_sensitivity(
            model,
            self.windows,
            self._precision,
            recipe,
            memory,
            deliver,
            sharing=ranks,
            scratch=self._workspace.journal.folder,
            tables=tables,
            stride=stride,
        )
        for table, hessian in tables.hessians(len(self.windows[::stride]), ranks).items():
            self._add(self._names.hessian(table), Entry({"hessian": hessian}, None))

    def _prices(self, recipe: Recipe) -> Prices:
        """Rounding may differ between ranks and all must choose the same grids, so all get the first rank's."""
        return self._ranks.from_leader(partial(self._names.prices_in, self._store, recipe, self._tables))

    def _add_prices(self, recipe: Recipe, owner: Block | Table, new: Prices) -> None:
        def add() -> None:
            entry = self._store.find(part := self._names.damage(recipe, owner))
            old = {} if entry is None else entry.facts
            self._store.save(part, Entry({}, {name: old.get(name, {}) | new.get(name, {}) for name in old | new}))

        self._ranks.from_leader(add)

    def _price(self, recipe: Recipe, sweeps: Sweeps) -> None:
        model = self.model
        if pending := [block for block in model.blocks if any(layer.name in sweeps for layer in block.layers)]:
            with Streams(
                model,
                self.windows,
                memory=self._memory,
                precision=self._precision,
                sharing=self._ranks,
                scratch=self._workspace.journal.folder,
                stride=self._strides.pricing,
                held_out=self._tested_on,
            ) as streams:
                for block in track(model.blocks, "Measuring damage"):
                    with streams.through(block):
                        if block in pending:
                            found = self.sensitivities(block, with_fisher=False)
                            self._add_prices(recipe, block, measure_damage(block, streams, recipe, sweeps, found))
        for table in (table for table in self._tables if table.name in sweeps):
            losses = table_losses(model, table, self.table_hessian(table), recipe, sweeps[table.name], self.windows)
            self._add_prices(recipe, table, {table.name: losses})
