"""Where each of the template's tensors comes from. Values decide, a block at a time; names only break ties."""

import math
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import gguf
import torch
from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.formats.gguf.reading.header import Stored
from tightgrid.formats.gguf.template.file import DTYPES, REMAKE, TemplateFile, row_count, row_values, spans
from tightgrid.formats.gguf.template.rows import Origin, Pool, Run, sketch
from tightgrid.formats.gguf.template.weights import OUTSIDE, Weights, block_of, rounding
from tightgrid.progress import track

_MOST_SORTED = 2**26
_SHIFTS = (0.0, 1.0)  # some norms multiply by 1 + w, and llama.cpp's by w


@dataclass
class Match:
    matrices: dict[str, list[Run]] = field(default_factory=dict)  # the rows of each
    vectors: dict[str, tuple[list[Run], float]] = field(default_factory=dict)  # the elements, and what is added
    copied: list[str] = field(default_factory=list)  # the converter has computed them from floats or from settings
    unplaced: list[str] = field(default_factory=list)  # the model's floats that those may come from
    left_out: list[str] = field(default_factory=list)  # its other floats that have no place


def vector_of(runs: list[Run], floats: dict[str, Tensor]) -> Tensor:
    return torch.cat([floats[run.origin.tensor].float()[rows] for run in runs for rows in run.pieces(1)])


def _whole(tensor: Stored) -> Tensor:
    return row_values(tensor, range(row_count(tensor))).flatten()


def _namer(file: TemplateFile) -> Callable[[str], str | None]:
    """The gguf package's guess at a tensor's name. For a family that it does not know, it guesses as for Llama."""
    known = {name: key for key, name in gguf.MODEL_ARCH_NAMES.items()}
    names: Any = gguf.get_tensor_name_map(known.get(file.architecture, gguf.MODEL_ARCH.LLAMA), file.blocks)
    return lambda name: names.get_name(name.replace("language_model.", ""), (".weight", ".bias"))


class _Block:
    def __init__(self, file: TemplateFile, weights: Weights, block: int, match: Match, namer: Any) -> None:
        self.file, self.weights, self.block, self.match, self.namer = file, weights, block, match, namer
        self.wanted = {name: tensor for name, tensor in file.tensors.items() if block_of(name) == block}
        self.floats = {name: tensor for name, tensor in weights.floats.items() if block_of(name) == block}
        self.unused = dict(self.floats)
        self.candidates = weights.matrices(block)
        self.taken = Counter[str]()  # numbers, by tensor

    def _refuse(self, what: str, remedy: str = REMAKE) -> TightgridError:
        return TightgridError(f"{self.file.name} is no template for this model: {what}. {remedy}.")

    def _rows(self, tensor: Stored, pool: Pool) -> list[Run] | None:
        """Each expert of a stack is looked for alone."""
        height, columns = tensor.shape[-2:]
        members = (spans(range(start, start + height), columns) for start in range(0, row_count(tensor), height))
        stack = (sketch((row_values(tensor, rows) for rows in member), pool.width) for member in members)
        return pool.take(stack, rounding(DTYPES[tensor.type.name]))

    def place_matrices(self) -> None:
        for columns in sorted({tensor.shape[-1] for tensor in self.wanted.values() if tensor.shape[1:]}):
            if not (candidates := [each for each in self.candidates if each.shape[1] == columns]):
                continue
            pool = Pool(candidates)
            names = [name for name, t in self.wanted.items() if t.shape[1:] and t.shape[-1] == columns]
            for name in sorted(names, key=lambda name: name == "output.weight"):
                runs = self._rows(self.wanted[name], pool)
                if runs is None and name == "output.weight":  # a tied table may be there twice
                    runs = self._rows(self.wanted[name], Pool(candidates))
                if runs is not None:
                    self.match.matrices[name] = runs
                    del self.wanted[name]
            for origin, count in pool.taken().items():
                self.taken[origin.tensor] += count * columns
        self.unused = {name: tensor for name, tensor in self.unused.items() if not self.taken[name]}

    def check_layers(self) -> None:
        """A table may have lost the rows that only pad it."""
        packed = {name: each for name, each in self.weights.packed.items() if block_of(name) == self.block}
        needed = {name: 1 if self.block == OUTSIDE else math.prod(each.shape) for name, each in packed.items()}
        if not (missing := [name for name, count in needed.items() if self.taken[name] < count]):
            return
        others = [name for name, tensor in self.wanted.items() if tensor.shape[1:]]
        other = next((name for name in others if name == self.namer(missing[0])), next(iter(others), None))
        what = f"no tensor has the rows of {missing[0]}" + (f", and its {other} holds other values" if other else "")
        if len(missing) == len(packed):
            raise self._refuse(what)
        pattern = re.sub(r"(\.\d+)?\.weight$", "", missing[0]).rpartition(".")[2]
        remedy = (
            f"{REMAKE}. If it is, llama.cpp moves or changes that layer's columns: quantize with --ignore {pattern}"
        )
        raise self._refuse(what, remedy)

    def _fits(self, name: str, runs: list[Run]) -> float | None:
        """The shift under which it does."""
        theirs, ours = _whole(self.wanted[name]), vector_of(runs, self.weights.floats)
        dtypes = DTYPES[self.wanted[name].type.name], self.weights.floats[runs[0].origin.tensor].dtype
        tolerance = max(*map(rounding, dtypes), self.weights.tuning) * theirs.norm()
        shifts = _SHIFTS if len(ours) == len(theirs) else ()
        return next((shift for shift in shifts if (ours + shift - theirs).norm() <= tolerance), None)

    def _place_vector(self, name: str, choices: list[list[Run]]) -> None:
        """Unless several fit equally, since tuning would then change the wrong one."""
        fitting = [(runs, shift) for runs in choices if (shift := self._fits(name, runs)) is not None]
        if len(fitting := [each for each in fitting if not each[1]] or fitting) == 1:
            self.match.vectors[name] = fitting[0]
            del self.wanted[name]
            for run in fitting[0][0]:
                self.unused.pop(run.origin.tensor, None)

    def place_vectors(self) -> None:
        for name in [name for name in self.wanted if name.endswith(".bias")]:  # it moves with its layer's rows
            rows = self.match.matrices.get(name.removesuffix("bias") + "weight", [])
            runs = [Run(Origin(run.origin.tensor.removesuffix("weight") + "bias"), run.rows) for run in rows]
            biases = [self.weights.floats.get(run.origin.tensor) for run in runs]
            if runs and all(
                b is not None and b.ndim == 1 and len(b) > max(r.rows) for b, r in zip(biases, runs, strict=True)
            ):
                self._place_vector(name, [runs])
        for by_name in (True, False):
            for name, tensor in list(self.wanted.items()):
                alike = [ours for ours, t in self.unused.items() if t.shape == (math.prod(tensor.shape),)]
                alike = [ours for ours in alike if not by_name or self.namer(ours) == name]
                self._place_vector(name, [[Run(Origin(ours), range(len(self.unused[ours])))] for ours in alike])

    def _is_computed(self, tensor: Stored, ours: Tensor) -> bool:
        """Whether it holds our values in any order: as they are, shifted, or as a state space's -exp."""
        if ours.numel() > _MOST_SORTED:
            return False
        theirs, values = _whole(tensor).sort().values, ours.float().flatten().sort().values
        tolerance = max(rounding(ours.dtype), rounding(DTYPES[tensor.type.name])) * theirs.norm()
        forms = (values + (theirs - values).median(), -values.flip(0).exp())
        return any((form - theirs).norm() <= tolerance for form in forms)

    def copy_the_rest(self) -> None:
        """What is left must be made of floats that are left, or it is another model's."""
        begun = (
            max(0, self.floats[name].numel() - count)
            for name, count in self.taken.items()
            if count and name in self.floats
        )
        room, sources = sum(begun) + sum(tensor.numel() for tensor in self.unused.values()), False
        for name, tensor in self.wanted.items():
            if not (self.block == OUTSIDE and name.startswith("rope_")):
                size, sources = math.prod(tensor.shape), True
                alike = [ours for ours, each in self.unused.items() if each.numel() == size]
                if alike and not any(self._is_computed(tensor, self.unused[ours]) for ours in alike):
                    ours = next((ours for ours in alike if self.namer(ours) == name), alike[0])
                    raise self._refuse(f"its {name} holds other values than {ours}")
                if (room := room - size) < 0:
                    raise self._refuse(f"its {name}, of the shape {tensor.shape}, is none of the model's tensors")
            self.match.copied.append(name)
        for ours, values in self.unused.items():
            name = self.namer(ours)
            if not sources and name and name not in self.file.tensors and values.any():
                raise self._refuse(f"it lacks {name}, which is the model's {ours}")
        (self.match.unplaced if sources else self.match.left_out).extend(self.unused)


def match_template(file: TemplateFile, weights: Weights) -> Match:
    """Refuses one that is of another model, or has no place for a quantized layer."""
    match, namer, drafts = Match(), _namer(file), range(file.blocks - file.draft_blocks, file.blocks)
    blocks = {*map(block_of, weights.packed), *(b for b in map(block_of, file.tensors) if b not in drafts)}
    for number in track(sorted(blocks, key=lambda block: (block == OUTSIDE, block)), "Matching the template"):
        block = _Block(file, weights, number, match, namer)
        block.place_matrices()
        block.check_layers()
        block.place_vectors()
        block.copy_the_rest()
    match.copied += [name for name in file.tensors if block_of(name) not in blocks]
    match.left_out += weights.foreign
    return match
