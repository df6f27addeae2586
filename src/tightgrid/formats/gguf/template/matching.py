"""Finds each of the template's tensors in the model, a block at a time. Values decide, and names only break ties.

No weight is copied from the template. Each is made from the model's own tensors, or the template is refused.
"""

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
from tightgrid.formats.gguf.reading.rows import DTYPES, all_values, row_count, row_values
from tightgrid.formats.gguf.template.changes import known_change
from tightgrid.formats.gguf.template.file import ROTARY, TemplateFile, spans
from tightgrid.formats.gguf.template.rows import Pool, sketch
from tightgrid.formats.gguf.template.weights import DRAFT, OUTSIDE, Weights, rounding
from tightgrid.formats.placement import Change, Origin, Place, Run
from tightgrid.model.packed.scheme import PIECE
from tightgrid.model.pages import release_pages
from tightgrid.progress import track

# What a converter may store for a vector w: itself, a norm's gain of 1 + w, or a decay whose logarithm is w.
_FORMS: tuple[Callable[[Tensor], Tensor], ...] = (lambda w: w, lambda w: w + 1, lambda w: -w.exp())
_MAX_TUNING = 0.2  # Distillation may have moved a norm or a bias by this share of its length.


@dataclass
class Match:
    matrices: dict[str, Place] = field(default_factory=dict)
    vectors: dict[str, Place] = field(default_factory=dict)
    unclear: list[str] = field(default_factory=list)  # The model's floats that fit the same place equally well.
    left_out: list[str] = field(default_factory=list)  # The model's floats that have no place.


def _within_rounding(ours: Tensor, theirs: Tensor, sizes: Tensor, dtypes: list[torch.dtype]) -> bool:
    """Whether every element agrees to within the rounding of the coarsest of `dtypes`.

    `sizes` are the magnitudes that were rounded. They exceed the values where terms of a sum nearly cancel.
    """
    sizes = sizes.abs().add_(sizes.square().mean(-1, keepdim=True).sqrt_().nan_to_num_(0, 0) / 8)
    types = [torch.finfo(dtype) for dtype in dtypes]
    allowed = sizes.mul_(max(4e-6, *(each.eps for each in types))).add_(max(each.tiny * each.eps for each in types))
    return bool((((ours - theirs).abs_() <= allowed) | (ours == theirs)).all())


def _is_in_order(run: Run) -> bool:
    return isinstance(run.rows, range) or len(run.rows.diff().unique()) == 1


def _name_guesser(file: TemplateFile) -> Callable[[str], str | None]:
    """The gguf package's guess at the file's name for a tensor. For an unknown family, it guesses as for Llama."""
    known = {name: key for key, name in gguf.MODEL_ARCH_NAMES.items()}
    names: Any = gguf.get_tensor_name_map(known.get(file.architecture, gguf.MODEL_ARCH.LLAMA), file.blocks)
    return lambda name: names.get_name(name.replace("language_model.", ""), (".weight", ".bias"))


class _Block:
    """The matching of one block. `name` is always a tensor of the template's, and `ours` one of the model's."""

    def __init__(self, file: TemplateFile, weights: Weights, block: int, match: Match, guess_name: Any) -> None:
        self.file, self.weights, self.block, self.match, self.guess_name = file, weights, block, match, guess_name
        # The template's tensors that have not been found yet.
        self.wanted = {
            name: t for name, t in file.tensors.items() if weights.block(name) == block and name not in ROTARY
        }
        self.floats = {name: tensor for name, tensor in weights.floats.items() if weights.block(name) == block}
        self.packed = {name: each for name, each in weights.packed.items() if weights.block(name) == block}
        self.unused = dict(self.floats)
        self.candidates = weights.matrices(block)
        self.guesses = {each.origin.tensor: guess_name(each.origin.tensor) for each in self.candidates}
        self.pools: dict[int, Pool] = {}  # The model's rows that are still free, by their width.
        self.placed: dict[str, Place] = {}
        self.taken = Counter[str]()  # How many values of each of the model's tensors have been placed.

    def _other_values(self, name: str, ours: str) -> TightgridError:
        return self.file.mismatch(f"its {name} holds other values than {ours}")

    def _find(self, name: str, change: Change) -> list[Run] | None:
        """The model's rows that make up a matrix, or None. Each member of a stack is looked for separately."""
        tensor = self.wanted[name]
        height, columns = tensor.shape[-2:]
        width = height if change.transposed else columns
        if not (candidates := [each for each in self.candidates if each.shape[1] == width]):
            return None
        if width not in self.pools:
            self.pools[width] = Pool(candidates)

        def take(pool: Pool) -> list[Run] | None:
            members = (spans(range(start, start + height), columns) for start in range(0, row_count(tensor), height))
            values = ((change.undone(row_values(tensor, rows), rows.start) for rows in member) for member in members)
            named = {ours for ours, guess in self.guesses.items() if guess == name}
            stack, error = (sketch(member, pool.width) for member in values), rounding(DTYPES[tensor.type.name])
            return pool.take(stack, error, named, may_move=self.block != OUTSIDE)

        runs = take(self.pools[width])
        # A tied head and a draft head may hold a tensor that has been placed already.
        if runs is None and (name == "output.weight" or self.block == DRAFT):
            runs = take(Pool(candidates))
        return runs

    def _check_matrix(self, name: str, tensor: Stored, matrix: Place) -> None:
        """Checks the order and every value. The search compared only a few sums of each row."""
        first = matrix.runs[0]
        if self.block == OUTSIDE and first.rows[0] or ".ffn_" in name and not all(map(_is_in_order, matrix.runs)):
            raise self._other_values(name, first.origin.tensor)
        exact = self.weights.floats | self.weights.layers
        if not all(run.origin.tensor in exact for run in matrix.runs):
            return
        sources, start = [exact[run.origin.tensor] for run in matrix.runs], 0
        dtypes = [DTYPES[tensor.type.name], *{source.dtype for source in sources}]
        for ours in matrix.float_rows(exact):
            theirs = row_values(tensor, range(start, start + len(ours)))
            start += len(ours)
            if not _within_rounding(ours, theirs, ours, dtypes):
                raise self._other_values(name, first.origin.tensor)
            release_pages(sources[:1])
        release_pages(sources)

    def place_matrices(self, transposed: bool = False) -> None:
        for name in sorted(self.wanted, key=lambda name: name == "output.weight"):
            tensor = self.wanted[name]
            if not tensor.shape[1:] or transposed and math.prod(tensor.shape[-2:]) > PIECE:
                continue
            change = (
                Change(transposed=True) if transposed else known_change(self.weights.source.config, name, tensor.shape)
            )
            runs = self._find(name, change)
            if runs is None or transposed and len(runs) != math.prod(tensor.shape[:-2]):
                continue
            self._check_matrix(name, tensor, matrix := Place(tensor.shape, runs, change))
            self.placed[name] = self.match.matrices[name] = matrix
            del self.wanted[name]
            for run in runs:
                self.taken[run.origin.tensor] += len(run.rows) * tensor.shape[-2 if transposed else -1]
                self.unused.pop(run.origin.tensor, None)

    def _error(self, name: str, vector: Place) -> float | None:
        """How far this candidate is from the template's tensor, or None if it is too far to be the same."""
        tensor, first = self.wanted[name], vector.first.tensor
        theirs, form = all_values(tensor), vector.change.function or _FORMS[0]
        elements = torch.cat(list(Place(vector.shape, vector.runs).float_rows(self.floats))).flatten()
        if len(ours := form(elements)) != len(theirs):
            return None
        if self.weights.is_tuned(first):
            # Tuning may change a small bias beyond recognition, but its layer's rows have shown where it belongs.
            follows_rows = name.removesuffix("bias") + "weight" in self.placed and self.guess_name(first) in (
                name,
                None,
            )
            error = float((ours - theirs).norm())
            return error if error <= _MAX_TUNING * theirs.norm() or follows_rows and math.isfinite(error) else None
        sizes = ours.abs()
        if form is not _FORMS[0]:  # The rounding of the elements passes through the form, times its slope.
            sizes += (form(elements * 1.001) - ours).abs() * 1000
        fits = _within_rounding(ours, theirs, sizes, [DTYPES[tensor.type.name], self.floats[first].dtype])
        return float((ours - theirs).nan_to_num().norm()) if fits else None

    def _place_vector(self, name: str, choices: list[list[Run]], by_name: bool = False) -> None:
        """Takes the choice that fits best. With `by_name`, it must have the right name and fit about as well."""
        vectors = [Place(self.wanted[name].shape, runs, Change(function=form)) for runs in choices for form in _FORMS]
        fitting = [(error, vector) for vector in vectors if (error := self._error(name, vector)) is not None]
        fitting.sort(key=lambda each: each[0])
        close = [vector for error, vector in fitting if error <= 2 * fitting[0][0]]
        close = [vector for vector in close if not by_name or self.guess_name(vector.first.tensor) == name]
        if not close:
            return
        self.match.vectors[name] = close[0]
        del self.wanted[name]
        if len(rivals := {vector.first.tensor for vector in close}) > 1 and self.block != DRAFT:
            self.match.unclear += sorted(rivals)
        for run in close[0].runs:
            self.unused.pop(run.origin.tensor, None)

    def _orders(self, count: int) -> list[range | Tensor]:
        """A vector's elements stay in place, or move as the rows of one of the block's matrices do."""
        rows = (run.rows for matrix in self.placed.values() for run in matrix.runs)
        moved = {tuple(each.tolist()): each for each in rows if isinstance(each, Tensor) and len(each) == count}
        return [range(count), *(each for each in moved.values() if each.max() < count)]

    def place_vectors(self) -> None:
        for name in [name for name in self.wanted if name.endswith(".bias")]:  # A bias moves with its layer's rows.
            rows = matrix.runs if (matrix := self.placed.get(name.removesuffix("bias") + "weight")) else []
            runs = [Run(Origin(run.origin.tensor.removesuffix("weight") + "bias", flat=True), run.rows) for run in rows]
            biases = [self.floats.get(run.origin.tensor) for run in runs]
            if runs and all(b is not None and b.numel() > max(r.rows) for b, r in zip(biases, runs, strict=True)):
                self._place_vector(name, [runs])
                if name in self.wanted:
                    raise self._other_values(name, runs[0].origin.tensor)
        for by_name in (True, False):
            for name, tensor in list(self.wanted.items()):
                if (count := math.prod(tensor.shape)) <= PIECE:
                    pool = self.floats if self.block == DRAFT else self.unused
                    alike = [Origin(ours, flat=True) for ours, values in pool.items() if values.numel() == count]
                    orders = [range(count)] if "_norm." in name else self._orders(count)
                    self._place_vector(name, [[Run(ours, order)] for ours in alike for order in orders], by_name)

    def check_numbers_in_keys(self) -> None:
        """Apertus's activations have learned numbers, which the template lists by block under the same names."""
        lists = {
            k: v for k, v in self.file.header.keys.items() if isinstance(v, memoryview) and 0 <= self.block < len(v)
        }
        for ours, values in list(self.unused.items()):
            key = next((key for key in lists if key.endswith("." + ours.rpartition(".")[2])), None)
            if key and values.numel() == 1:
                number, theirs = values.float().flatten(), torch.tensor([float(lists[key][self.block])])
                if not _within_rounding(number, theirs, number, [values.dtype]):
                    raise self._other_values(key, ours)
                del self.unused[ours]

    def check_template_is_used_up(self) -> None:
        for name, tensor in sorted(self.wanted.items(), key=lambda item: item[0].endswith(".bias")):
            sizes = {ours: math.prod(each.shape) for ours, each in self.packed.items() if not self.taken[ours]}
            sizes |= {ours: values.numel() for ours, values in self.unused.items()}
            named = (ours for ours in sizes if self.guess_name(ours) == name)
            alike = (ours for ours, size in sizes.items() if size == math.prod(tensor.shape))
            unknown = f"any of the model's tensors that could give its shape, {tensor.shape}"
            raise self._other_values(name, next(named, None) or next(alike, unknown))

    def check_places(self) -> None:
        """Refuses two tensors that have been swapped. Each was found, but under the other's name."""
        found: dict[str, Place] = {**self.placed, **self.match.vectors}
        origins = {name: each.first.tensor for name, each in found.items()}
        for name, ours in origins.items():
            if (
                (other := self.guess_name(ours)) != name
                and other in origins
                and self.guess_name(origins[other]) == name
            ):
                raise self._other_values(name, origins[other])

    def check_model_is_used_up(self) -> None:
        """Refuses a template that lacks some of the model's rows. Only a table may lose some: those that pad it."""
        sizes = {name: math.prod(each.shape) for name, each in self.packed.items()}
        sizes |= {name: values.numel() for name, values in self.floats.items() if self.taken[name]}
        for ours, size in sizes.items():
            if self.taken[ours] < (1 if self.block == OUTSIDE else size):
                raise self.file.mismatch(f"no tensor has the rows of {ours}")
        for ours, values in self.unused.items():
            name = self.guess_name(ours)
            if name and name not in self.file.tensors and self.block != DRAFT and values.any():
                raise self.file.mismatch(f"it lacks {name}, which is the model's {ours}")
        self.match.left_out += self.unused


def _check_quantizable(file: TemplateFile, weights: Weights, match: Match) -> None:
    """Refuses a quantized layer that is transposed. Its advice is right only once all else has matched."""
    for name, place in match.matrices.items():
        if place.change.transposed and (ours := place.first.tensor) in weights.packed:
            pattern = re.sub(r"(\.\d+)?\.weight$", "", ours).rpartition(".")[2]
            raise TightgridError(
                f"{file.name} holds {ours} transposed, as {name}, so that layer cannot be quantized. Quantize with "
                f"--ignore {pattern}."
            )


def match_template(file: TemplateFile, weights: Weights) -> Match:
    """Refuses a template that is of another model, or has no place for a quantized layer."""
    match, guess_name = Match(), _name_guesser(file)
    blocks = {*map(weights.block, weights.packed), *map(weights.block, file.tensors)}
    for number in track(sorted(blocks, key=lambda block: (block < 0, block)), "Matching the template"):
        block = _Block(file, weights, number, match, guess_name)
        block.place_matrices()
        block.place_vectors()
        block.place_matrices(transposed=True)
        block.check_numbers_in_keys()
        block.check_template_is_used_up()
        block.check_places()
        block.check_model_is_used_up()
    match.left_out += [*weights.foreign, *(name for name in weights.floats if weights.block(name) not in blocks)]
    if missing := next(weights.needed(match.left_out), None):
        raise file.mismatch(f"no tensor has the values of {missing}")
    _check_quantizable(file, weights, match)
    return match
