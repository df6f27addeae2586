"""What is learned of the float model before anything is quantized. It belongs to no size and no format.

Each part is read from the workspace's store, or measured on first use and added to it. All ranks make the same calls.
"""

from collections.abc import Sequence
from functools import partial

from torch import Tensor

from tightgrid.job.goals import Goal
from tightgrid.job.measurements.keys import Key, backward_key, damage_key, part_name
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
        self._key = backward_key(model, recipe, self.windows, self._strides.backward)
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
        entry = self._read(part_name("sensitivity", self._key, block.name))
        return from_entry(entry, self.windows, self._ranks, self.model.device, with_fisher)

    def table_hessian(self, table: Table) -> Tensor:
        self.run_backwards()
        hessian = self._read(part_name("hessian", self._key, table.name)).tensors["hessian"]
        return hessian.to(self.model.device, copy=True)

    def damages(self, goal: Goal, means: Sequence[float] = ()) -> Damages:
        """A type far from all the `means`, in bits a weight, is extrapolated. By default that is the goal's own."""
        if not goal.recipe.chooses_grids:
            return {}
        key, means = self._damage_key(goal), means or [goal.mean_bits]
        if lacking([needed := sweeps_for(goal.choices, means)], prices := self._prices(key)):
            self.run_backwards()
            others = [each for each in self._goals if each.recipe.chooses_grids and self._damage_key(each) == key]
            wanted = [needed, *(sweeps_for(each.choices, [each.mean_bits]) for each in others)]
            wanted += [sweeps_for(each.choices, []) for each in others if self._is_kept]
            with self._workspace.measuring(), self._workspace.timed("allocation"):
                self._price(key, goal.recipe, lacking(wanted, self._prices(key)))
            prices = self._prices(key)
        return {choice.names[0]: damages_of(choice, means, prices) for choice in goal.choices}

    def run_backwards(self) -> None:
        """Measure the sensitivities and the tables' Hessians, unless they are there. Call it while no block is open."""
        if self._has_run_backwards:
            return
        names = [part_name("sensitivity", self._key, block.name) for block in self.model.blocks]
        names += [part_name("hessian", self._key, table.name) for table in self._tables]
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
            if self._add(part_name("sensitivity", self._key, block.name), as_entry(found, ranks)) and has_room:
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
        for name, hessian in tables.hessians(len(self.windows[::stride]), ranks).items():
            self._add(part_name("hessian", self._key, name), Entry({"hessian": hessian}, None))

    def _damage_key(self, goal: Goal) -> Key:
        return damage_key(self._key, goal.recipe, self._strides.pricing, self._tested_on)

    def _stored_prices(self, key: Key, owner: str) -> Prices:
        """Those of a block or a table."""
        entry = self._store.find(part_name("damage", key, owner))
        return {} if entry is None else entry.facts

    def _prices(self, key: Key) -> Prices:
        """Rounding may differ between ranks and all must choose the same grids, so all get the first rank's."""
        owners = [block.name for block in self.model.blocks] + [table.name for table in self._tables]
        return self._ranks.from_leader(
            lambda: {name: found for owner in owners for name, found in self._stored_prices(key, owner).items()}
        )

    def _add_prices(self, key: Key, owner: str, new: Prices) -> None:
        def add() -> None:
            old = self._stored_prices(key, owner)
            joined = {name: old.get(name, {}) | new.get(name, {}) for name in old | new}
            self._store.save(part_name("damage", key, owner), Entry({}, joined))

        self._ranks.from_leader(add)

    def _price(self, key: Key, recipe: Recipe, sweeps: Sweeps) -> None:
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
                            self._add_prices(key, block.name, measure_damage(block, streams, recipe, sweeps, found))
        for table in (table for table in self._tables if table.name in sweeps):
            losses = table_losses(model, table, self.table_hessian(table), recipe, sweeps[table.name], self.windows)
            self._add_prices(key, table.name, {table.name: losses})
