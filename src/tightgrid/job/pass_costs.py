"""The seconds that each pass takes, from a model's shapes and a machine's rates.

The factors count how often a pass does each kind of work. They were fitted to runs on one core, which
benchmarks/speed/forecast.py repeats.
"""

import re
import statistics
from collections.abc import Sequence
from typing import NamedTuple

from tightgrid.evaluation.check import CHECKED_TOKENS
from tightgrid.grids import UNQUANTIZED, Grid
from tightgrid.job.goals import Goal
from tightgrid.job.plan import Plan
from tightgrid.job.rates import Rates
from tightgrid.job.sample import SampleSize
from tightgrid.model.experts import routed_share
from tightgrid.model.running.sampling import PIECE, piece_bytes, piece_count, writing_batch
from tightgrid.model.sketch import Sketch
from tightgrid.model.structure import Block, Layer
from tightgrid.model.vocabulary import Table
from tightgrid.passes.damage import PRICED_EXPERTS, PRICED_ROWS, pricing_recipe
from tightgrid.passes.prices import Sweeps
from tightgrid.passes.sensitivity import WIDEST_BLOCK
from tightgrid.recipe import Recipe
from tightgrid.solver.coupling import WAVES
from tightgrid.solver.matrix import reads_float_inputs

_CALLS_IN_A_BLOCK = 220  # tiny operations that take as long as the Python of one call of a block
_NARROW = 1600  # columns, at which a factorization runs at half its full rate
_LIKELY_BITS = 0.8  # from an output's mean: the grids that its layers are likely to get


class _Stage(NamedTuple):
    """Layers that read one input, or a stack of experts."""

    layers: list[Layer]
    rows: int
    columns: int
    members: int  # inputs, each with its own Hessian
    share: float  # of the tokens, that each member meets


def _stages(block: Block, is_sketch: bool, share: float) -> list[_Stage]:
    """A sketch does not know which layers share an input. Those of one module and width do, but for its output's."""
    guessed: dict[tuple[str, int, bool], list[Layer]] = {}
    for layer in (layer for stage in block.stages for layer in stage):
        parent, _, name = layer.name.rpartition(".")
        guessed.setdefault((parent, layer.columns, bool(re.match("o_|out|c_proj|down|dense", name))), []).append(layer)
    dense = guessed.values() if is_sketch else block.stages
    return [_Stage(stage, sum(layer.rows for layer in stage), stage[0].columns, 1, 1) for stage in dense] + [
        _Stage(stack, stack[0].rows, stack[0].columns, len(stack), share) for stack in block.stacks
    ]


def _likely_grids(goal: Goal) -> dict[str, list[Grid]]:
    """By layer or table: those near the output's mean, or else the nearest."""
    likely: dict[str, list[Grid]] = {}
    for choice in goal.choices:
        grids = [grid for grid in choice.grids if grid != UNQUANTIZED]
        off = {grid: abs(grid.stored_bits(1, choice.columns) / choice.columns - goal.mean_bits) for grid in grids}
        near = [grid for grid in grids if off[grid] <= max(_LIKELY_BITS, min(off.values()))]
        likely |= dict.fromkeys(choice.names, near)
    return likely


class PassCosts:
    """A text is given as the lengths of its windows. `ranks` share the windows, and the rows of each matrix."""

    def __init__(self, plan: Plan, rates: Rates, ranks: int) -> None:
        self._plan, self._rates, self._ranks = plan, rates, ranks
        model, share = plan.model, routed_share(plan.model.source.config)
        self._by_block = [_stages(block, isinstance(model, Sketch), share) for block in model.blocks]
        self._stages = stages = [stage for block in self._by_block for stage in block]
        self._vocabulary, self._width = model.source.vocabulary, model.structure.width
        self._head = self._vocabulary * self._width
        self._weights = sum(s.members * s.rows * s.columns for s in stages)
        self._active = sum(s.members * s.share * s.rows * s.columns for s in stages)
        self._activations = sum(s.members * s.share * (s.rows + s.columns) for s in stages)
        self._calls = _CALLS_IN_A_BLOCK * len(model.blocks) * rates.call
        self._sending = model.source.dtype.itemsize * (self._weights + self._head) * rates.sent

    def _forwards(self, text: Sequence[int], product: float) -> float:
        """Through the blocks."""
        rates, attention = self._rates, sum(length**2 for length in text) * self._width * len(self._by_block)
        for_a_token = self._active * product + 20 * self._activations * rates.element
        return sum(text) * for_a_token + 0.5 * attention * rates.exact + len(text) * self._calls

    def _logits(self, tokens: float, product: float, passes: float) -> float:
        return tokens * (self._head * product + passes * self._vocabulary * self._rates.element)

    def _reading(self, times: float = 1) -> float:
        """Bringing all weights to the device, and widening them."""
        return times * (self._sending + 3 * (self._weights + self._head) * self._rates.memory)

    def _hessians(self, stages: Sequence[_Stage], tokens: float, recipe: Recipe) -> float:
        """Gathering, shrinking and factorizing them."""
        rates, total, factorizations = self._rates, 0.0, 1 + 3 * recipe.shrinkage + bool(recipe.drift)
        for stage in stages:
            gathered = tokens * stage.share * stage.columns * (stage.columns / 2 * rates.gram + 4 * rates.element)
            cubes = 0.3 * factorizations * (stage.columns + _NARROW) * stage.columns**2
            total += stage.members * (gathered + cubes * rates.exact)
        return total

    def _solving(self, recipe: Recipe, grids: Sequence[Grid], rows: float, columns: int, waves: int = 1) -> float:
        if not grids:
            return 0.0
        swept = statistics.fmean(waves * self._rates.sweep(recipe, grid, rows / waves, columns) for grid in grids)
        return 1.5 * swept + 0.6 * rows * columns**2 * self._rates.exact

    def fusing(self) -> float:
        return self._reading(4) + (self._weights + 2 * self._head) * self._width * 2 * self._rates.exact

    def _written(self, pieces: int, length: int, product: float) -> float:
        source, memory, rates = self._plan.model.source, self._plan.memory, self._rates
        steps = length * -(-pieces // writing_batch(source, memory.least + memory.spare))
        stays = source.dtype.itemsize * (self._weights + self._head) < 0.7 * memory.spare
        streamed = 2 * (self._weights + self._head) * rates.memory
        step = self._calls + streamed + (0 if stays else self._reading())
        cache = piece_bytes(source).cache * length / PIECE * rates.memory
        tokens = pieces * length
        return steps * step + tokens * (self._active * product + cache) + self._logits(tokens, product, 12)

    def writing_text(self, windows: int, length: int) -> float:
        return self._reading(2) + self._written(piece_count(windows, length), min(length, PIECE), self._rates.product)

    def _backwards(self, text: Sequence[int]) -> float:
        product = self._rates.product
        again = 0 if self._plan.memory.fits_whole else 1  # each block is replayed
        return (2 + again) * self._forwards(text, product) + self._logits(sum(text), 2 * product, 4)

    def sensitivity(self, recipe: Recipe, text: Sequence[int]) -> float:
        rates, total = self._rates, self._backwards(text)
        for stage in self._stages if recipe.fisher else ():
            side = stage.rows / -(-stage.rows // WIDEST_BLOCK)
            total += sum(text) * stage.rows * (side / 2 * rates.gram + 4 * rates.element)
        return self._reading(2) + total / self._ranks

    def allocation(self, recipe: Recipe, text: Sequence[int], sweeps: Sweeps, tables: Sequence[Table]) -> float:
        recipe = pricing_recipe(recipe)
        stages = [stage for stage in self._stages if any(layer.name in sweeps for layer in stage.layers)]
        priced = [stage._replace(members=min(stage.members, PRICED_EXPERTS)) for stage in stages]
        total = self._reading() + self._forwards(text, self._rates.product) / self._ranks
        total += self._hessians(priced, sum(text) / self._ranks, recipe)
        for stage in priced:
            layers = stage.layers if stage.members == 1 else stage.layers[:1]
            rows = PRICED_ROWS / len(layers) if stage.members == 1 else stage.members * PRICED_ROWS / 2
            for grid in (grid for layer in layers for grid in sweeps.get(layer.name, ())):
                total += self._solving(recipe, [grid], rows, stage.columns)
        for table in tables:
            grids = sweeps.get(table.name, [])
            total += len(grids) * self._solving(recipe, grids, PRICED_ROWS, table.columns)
        return total

    def table(self, goal: Goal, table: Table) -> float:
        return self._solving(goal.recipe, _likely_grids(goal)[table.name], table.rows / self._ranks, table.columns)

    def blocks(self, goal: Goal, text: Sequence[int], solved: int) -> float:
        """The first `solved` blocks are only run again."""
        recipe, rates, memory, tokens = goal.recipe, self._rates, self._plan.memory, sum(text) / self._ranks
        streams, likely = 1 + reads_float_inputs(recipe), _likely_grids(goal)
        runs = 0.7 * streams * (2.5 if memory.spilled_bytes else 1)  # from disk, a block runs anew for each stage
        total = self._reading(4) + runs * self._forwards(text, rates.product) / self._ranks
        stages = [stage for block in self._by_block[solved:] for stage in block]
        total += self._hessians(stages, tokens, recipe)
        for stage in stages:
            rows, is_coupled = stage.members * stage.rows, recipe.fisher and stage.members == 1
            grids = likely.get(stage.layers[0].name, [])
            total += self._solving(recipe, grids, rows / self._ranks, stage.columns, WAVES if is_coupled else 1)
            if streams > 1:  # the drift is gathered, and the weights are corrected for it
                total += 1.2 * tokens * stage.share * rows * stage.columns * rates.gram
                total += 1.8 * rows * stage.columns**2 * rates.exact
            if is_coupled:  # the Fisher blocks are factorized, and carry errors from wave to wave
                side = min(rows, WIDEST_BLOCK)
                total += 1.7 * rows * side * (side + stage.columns) * rates.exact
        return total

    def teacher(self, text: Sequence[int]) -> float:
        return self._reading() + self._forwards(text, self._rates.product)

    def distillation(self, steps: Sequence[int], recipe: Recipe) -> float:
        """`steps` are the lengths of the windows that are still to be tuned on."""
        from_disk = 0 if self._plan.memory.tunes_in_memory else self._reading(len(steps))
        updates = len(steps) * (20 if recipe.tunes_codes else 10) * self._weights * self._rates.memory
        return 0.85 * self._backwards(steps) + updates + from_disk

    def writing_result(self) -> float:
        """The host does this, at about the rate of one core whatever the device."""
        return 6e-9 * (self._weights + self._head)

    def _compared(self, text: Sequence[int], scored: int, batches: int) -> float:
        """The source and the result, in fp32."""
        exact = self._rates.exact
        return 2 * (self._forwards(text, exact) + self._logits(scored, exact, 3)) + self._reading(2 * batches)

    def checking(self) -> float:
        runs = 2 if self._plan.target.format.is_export else 1  # a consumer reads it too
        windows = [CHECKED_TOKENS // 3] * 2
        return runs * (0.9 * self._compared(windows, sum(windows), 1) + 1e5 * self._rates.call)

    def writing_sample(self, size: SampleSize) -> float:
        return self._reading(2) + self._written(4 * size.windows, size.length, self._rates.exact)

    def scoring(self, size: SampleSize) -> float:
        text = [size.length] * 4 * size.windows + [size.long_length] * -(-size.windows // 2)
        return self._compared(text, 4 * size.windows * size.length + size.long_length // 8, 2 + size.windows)
