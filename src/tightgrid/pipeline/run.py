"""The steps from a float model to quantized tensors. Each keeps its result, and is skipped when that is found."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from torch import Tensor

from tightgrid.model.float_model import FloatModel
from tightgrid.model.packed import Scheme
from tightgrid.model.precision import product_dtype
from tightgrid.pipeline.allocation import allocate
from tightgrid.pipeline.blocks import BlockLoop
from tightgrid.pipeline.calibration import own_windows
from tightgrid.pipeline.distill import distill, keep_targets, schedule, split_held_out
from tightgrid.pipeline.fisher import Sensitivity, measure_sensitivity
from tightgrid.pipeline.ranks import Ranks
from tightgrid.pipeline.resources import BATCH_TOKENS, Resources
from tightgrid.pipeline.spill import Spill
from tightgrid.pipeline.streams import Streams
from tightgrid.pipeline.student import Student
from tightgrid.pipeline.work import Piece, Work
from tightgrid.progress import task
from tightgrid.recipe import Recipe
from tightgrid.solver.matrix import engine_of
from tightgrid.text.windows import batches


def is_paired(recipe: Recipe) -> bool:
    """Whether the float model's activations are needed beside ours."""
    return bool(recipe.drift) or engine_of(recipe).paired or recipe.rule == "rtnh-cross"


@dataclass
class Result:
    tensors: dict[str, Tensor]  # the packed layers, and the floats that changed; memory-mapped
    facts: dict[str, Any]  # by layer
    notes: list[str]

    @property
    def schemes(self) -> dict[str, Scheme]:
        return {name: Scheme(**fact["scheme"]) for name, fact in self.facts.items()}


@dataclass
class Run:
    subject: FloatModel
    recipe: Recipe
    resources: Resources
    work: Work
    ranks: Ranks = Ranks()
    phases: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.dtype = product_dtype(self.subject.device, self.recipe.mixed_precision)

    @contextmanager
    def timed(self, phase: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.phases[phase] = self.phases.get(phase, 0) + time.perf_counter() - start

    def _kept(self, name: str, make: Callable[[], Piece]) -> Piece:
        if self.work.find(name) is None:
            self.work.save(name, make())
        return self.work.load(name)

    def written_text(self, name: str, count: int, seed: int, like: Sequence[Tensor] = ()) -> list[Tensor]:
        def write() -> Piece:
            windows = own_windows(self.subject, self.recipe, self.resources, count, seed, like)
            return Piece({str(index): window for index, window in enumerate(windows)}, None)

        with self.timed("writing text"):
            kept = self._kept(name, write).tensors
        return [kept[str(index)].clone() for index in range(count)]

    def quantize(self, windows: list[Tensor], widths: Sequence[int]) -> Result | None:
        """None on all ranks but the first."""
        recipe, held = self.recipe, list[Tensor]()
        if recipe.distill:
            windows, held = split_held_out(windows)
        written = self._teacher_text(windows)
        self._sweep(windows + written, widths)
        if not self.ranks.leads:
            return None
        result = Result({}, {}, [])
        for index in range(len(self.subject.blocks)):
            piece = self.work.load(f"block-{index}")
            result.tensors |= piece.tensors
            result.facts |= piece.facts
        if held:
            self._distill(result, windows, written, held)
        elif recipe.distill:
            result.notes.append("Distillation was skipped: it needs two windows, one of them to check itself on.")
        return result

    def _teacher_text(self, like: list[Tensor]) -> list[Tensor]:
        """More windows to calibrate on: a sweep fits its Hessians so closely that their sampling error limits it."""
        count, seed = self.recipe.teacher_samples, self.recipe.seed + 1
        return self.ranks.from_leader(lambda: self.written_text("teacher-text", count, seed, like)) if count else []

    @contextmanager
    def _loop(self, recipe: Recipe, windows: Sequence[Tensor], found: dict[str, Sensitivity]) -> Iterator[BlockLoop]:
        resources, paired = self.resources, is_paired(recipe)
        spill = Spill(self.work.folder) if resources.spilled_bytes else None
        ours = batches(self.ranks.part(windows), BATCH_TOKENS)
        with Streams(self.subject, ours, self.dtype, paired, engine_of(recipe).reset, resources.held, spill) as streams:
            yield BlockLoop(self.subject, recipe, streams, len(windows), resources.spare, self.ranks, {}, found)

    def _sweep(self, windows: list[Tensor], widths: Sequence[int]) -> None:
        subject, recipe, ranks = self.subject, self.recipe, self.ranks
        if ranks.from_leader(lambda: all(self.work.find(f"block-{index}") for index in range(len(subject.blocks)))):
            return
        found: dict[str, Sensitivity] = {}
        if recipe.fisher or recipe.is_budget:
            with self.timed("sensitivity"):
                found = self._sensitivity(windows)
        with self.timed("allocation"):
            chosen = self._allocate(windows, widths, found) if recipe.is_budget else {}
        with (
            self.timed("blocks"),
            self._loop(recipe, windows, found) as loop,
            task("Quantizing blocks", len(subject.blocks)) as advance,
        ):
            loop.widths = chosen
            for index, block in enumerate(subject.blocks):
                if (piece := ranks.from_leader(partial(self.work.find, f"block-{index}"))) is not None:
                    loop.replay(block, piece)
                else:
                    piece = loop.quantize(block)
                    if ranks.leads:
                        self.work.save(f"block-{index}", piece)
                advance()

    def _sensitivity(self, windows: list[Tensor]) -> dict[str, Sensitivity]:
        recipe, resources, ranks = self.recipe, self.resources, self.ranks
        states = list[Tensor]() if recipe.distill and ranks.leads and not resources.spilled_bytes else None
        ours = ranks.part(windows)
        found = measure_sensitivity(self.subject, ours, self.dtype, recipe.seed, resources, ranks, states)
        if states:
            keep_targets(self.work, states)
        return found

    def _allocate(self, windows: list[Tensor], widths: Sequence[int], found: dict[str, Sensitivity]) -> dict[str, int]:
        if (piece := self.ranks.from_leader(partial(self.work.find, "widths"))) is None:
            plain = replace(self.recipe, drift=0, engine="gptq", rule="proxy-static")
            with self._loop(plain, windows, found) as loop:
                piece = Piece({}, allocate(loop, widths))
            if self.ranks.leads:
                self.work.save("widths", piece)
        return self.ranks.from_leader(lambda: piece.facts)

    def _distill(self, result: Result, windows: list[Tensor], written: list[Tensor], held: list[Tensor]) -> None:
        subject, recipe, resources = self.subject, self.recipe, self.resources

        def tune() -> Piece:
            full = recipe.grid == "full"
            student = Student(subject, result.tensors, result.schemes, full, resources.tunes_codes, self.dtype)
            order = schedule(recipe.distill, len(windows), len(written), recipe.seed)
            return distill(subject, student, windows + written, order, held, resources.fits_whole, self.work)

        with self.timed("distillation"):
            tuned = self._kept("tuned", tune)
        result.tensors |= tuned.tensors
        before, after = tuned.facts["before"], tuned.facts["after"]
        change = f"from {before:.4g} to {math.nan if after is None else after:.4g}"
        verdict = "" if tuned.tensors else ", so the untuned model was kept"
        result.notes.append(f"Distillation took the KL on held-out windows {change}{verdict}.")
        if not resources.tunes_codes:
            result.notes.append("Memory allowed tuning only the scales and norms, not the codes.")
