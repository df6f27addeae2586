"""The block loop: each layer is calibrated on the outputs of what is already quantized."""

import itertools
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace

import torch
from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.grid import QuantizedMatrix
from tightgrid.model.float_model import FloatModel
from tightgrid.model.packed import Scheme, packed_tensors
from tightgrid.model.structure import Block, Layer
from tightgrid.pipeline.fisher import Sensitivity
from tightgrid.pipeline.ranks import Ranks
from tightgrid.pipeline.statistics import Statistics
from tightgrid.pipeline.streams import Sample, Streams
from tightgrid.pipeline.work import Piece
from tightgrid.recipe import Recipe
from tightgrid.solver.drift import corrected
from tightgrid.solver.matrix import Solver, engine_of

_REPORT_ROWS = 64


def relative_loss(weight: Tensor, quantized: Tensor, hessian: Tensor) -> float:
    """‖ΔX‖² / ‖WX‖², on a spread of rows."""
    step = max(1, len(weight) // _REPORT_ROWS)
    error, size = ((rows @ hessian).mul_(rows).sum() for rows in (weight[::step] - quantized[::step], weight[::step]))
    return float(error / size) if size > 0 else 0.0


@dataclass
class BlockLoop:
    subject: FloatModel
    recipe: Recipe
    streams: Streams
    windows: int  # on all ranks
    spare_memory: int
    ranks: Ranks = Ranks()
    widths: dict[str, int] = field(default_factory=dict)  # by layer, under a budget
    sensitivities: dict[str, Sensitivity] = field(default_factory=dict)  # by a stage's first layer

    def quantize(self, block: Block) -> Piece:
        piece = Piece({}, {})
        with self.streams.through(block):
            for stage, statistics in self.statistics(block):
                try:
                    self._quantize_stage(stage, statistics, piece)
                except TightgridError as error:
                    raise TightgridError(f"{stage[0].name}: {error}") from error
        return piece

    def replay(self, block: Block, piece: Piece) -> None:
        """Take the streams through a block that an earlier run finished."""
        with self.streams.through(block):
            for layer in block.layers:
                scheme, device = Scheme(**piece.facts[layer.name]["scheme"]), self.subject.device
                parts = {part: piece.tensors[f"{layer.name}.{part}"].to(device) for part in scheme.layout()}
                self.streams.substitute(layer, scheme.matrix(parts).dequantize())

    def statistics(self, block: Block) -> Iterator[tuple[list[Layer], Statistics]]:
        """Each stage's, gathered when it is asked for, so after whatever the caller has substituted."""
        device, clip, paired = self.subject.device, self.recipe.clip_tokens, engine_of(self.recipe).paired
        for stage in block.stages:
            weight = torch.cat([layer.weight for layer in stage]) if self.recipe.drift and not paired else None
            statistics = Statistics(stage[0].name, stage[0].columns, device, clip, weight)
            sensitivity = self.sensitivities.get(stage[0].name)
            importance, start = sensitivity.tokens if sensitivity is not None and self.recipe.fisher else None, 0
            for sample in self.streams.samples(stage):
                stop = start + len(sample.inputs)
                statistics.add(sample, None if importance is None else importance[start:stop], paired)
                start = stop
            statistics.finish(self.ranks, self.windows)
            yield stage, statistics
        largest = max((4 * layer.columns**2 for layer in block.experts), default=1)
        together = max(1, min(self.ranks.gather(self.spare_memory)) // 3 // largest) if block.experts else 1
        for start in range(0, len(block.experts), together):
            experts = block.experts[start : start + together]
            gathered = {layer: Statistics(layer.name, layer.columns, device, clip) for layer in experts}

            def observe(layer: Layer, x: Tensor, gathered: dict[Layer, Statistics] = gathered) -> None:
                if layer in gathered:  # some models run every expert on every token, zeroed where it is not wanted
                    gathered[layer].add(Sample(x[x.any(1)], None, None))

            self.streams.observe(observe)
            for layer in experts:
                gathered[layer].finish(self.ranks, self.windows)
                yield [layer], gathered.pop(layer)

    def _quantize_stage(self, stage: list[Layer], statistics: Statistics, piece: Piece) -> None:
        first, hessian, drift = stage[0], statistics.hessian, statistics.drift
        target = torch.cat([layer.weight for layer in stage])
        if statistics.pull is not None:
            target = corrected(target, hessian, statistics.pull, self.recipe.drift)
        solver = Solver(hessian, self.recipe, drift, first.name)
        whole = self._solve(solver, target, self.widths.get(first.name, int(self.recipe.bits)), first)
        starts = itertools.accumulate((layer.rows for layer in stage), initial=0)
        for layer, start in zip(stage, starts, strict=False):
            rows = slice(start, start + layer.rows)
            matrix = replace(whole, codes=whole.codes[rows], scales=whole.scales[rows].clone())
            weight = matrix.dequantize()
            piece.facts[layer.name] = {
                "scheme": asdict(Scheme.of(matrix, layer.transposed)),
                "loss": relative_loss(layer.weight, weight, statistics.hessian),
                "damping": solver.factor.damping,
                "tokens": statistics.tokens,
            }
            piece.tensors.update({f"{layer.name}.{part}": t for part, t in packed_tensors(matrix).items()})
            self.streams.substitute(layer, weight)

    def _solve(self, solver: Solver, target: Tensor, bits: int, first: Layer) -> QuantizedMatrix:
        """Each rank takes some of the rows."""
        split = len(target) >= self.ranks.count > 1
        rows = self.ranks.span(len(target)) if split else slice(0, len(target))
        sensitivity = self.sensitivities.get(first.name)
        fisher = sensitivity.among(rows) if sensitivity is not None and self.recipe.fisher else None
        ours = solver.solve(target[rows], bits, fisher=fisher)
        if not split:
            return ours
        parts = zip(*self.ranks.gather((ours.codes.cpu(), ours.scales.cpu())), strict=True)
        codes, scales = (torch.cat(part).to(target.device) for part in parts)
        return replace(ours, codes=codes, scales=scales)
