"""What the packed exports share: the source's layout, their readers' objections, and being read back."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from tightgrid.errors import TightgridError, first_line
from tightgrid.formats.base import Format, Outline, Reading, Remarks, Written
from tightgrid.formats.files import copy_companions, write_json, write_shards
from tightgrid.formats.folders import readers
from tightgrid.formats.folders.declaring import Declaration, Width
from tightgrid.formats.folders.layout import Layout, Matrix
from tightgrid.formats.limits import refuse, table_refusal, tables_of
from tightgrid.formats.native import Checkpoint
from tightgrid.grids import FLOAT_TYPES, TYPES
from tightgrid.model.packed import Scheme
from tightgrid.model.pages import release_pages
from tightgrid.model.source import Source
from tightgrid.model.source.folder import open_tensors, read_json, weight_files


class PackedFolder(Format, ABC):
    name: str
    library: str  # the reader that the check runs, by its key in `commands`
    holds_types = False
    types: tuple[str, ...] = ()  # those that it holds, beside plain integers
    key = "quantization_config"  # of its description in config.json
    prefixed = False  # as `Names` takes it
    _last: tuple[Layout, Declaration] | None = None  # with many experts it takes seconds, and is asked for often

    def check_held(self, outline: Outline) -> None:
        """Refuse the types and the tables of a checkpoint that was not made for this format."""
        contents, again = outline.contents, f"Quantize with --format {self.name}, which chooses among what it holds"
        for name, scheme in contents.packed.items():
            if scheme.type and scheme.type not in self.types:
                other = "; or use --format gguf" if scheme.type in TYPES else ""
                remedy = "Use --format compressed-tensors" if scheme.type in FLOAT_TYPES else again + other
                raise refuse(self.name, f"{scheme.type_name}, which {name} is", remedy)
        for table in tables_of(outline):
            if cause := self.table_objection(outline.source, table):
                raise refuse(self.name, f"a quantized {table.name}: {cause}", again)
            if (grid := contents.tables[table.name].grid).name and self.table_grids([grid]) != [grid]:
                raise refuse(self.name, f"{table.name} in {contents.tables[table.name].type_name}", again)
            if not self.table_grids([grid]):
                raise table_refusal(self, self.name, table.name, grid.bits)

    def stored_width(self, scheme: Scheme) -> Width:
        return scheme.bits

    def stored_bits(self, outline: Outline) -> int:
        return outline.stored_bits

    @abstractmethod
    def encode(self, scheme: Scheme, native: dict[str, Tensor]) -> dict[str, Tensor]:
        """One matrix's tensors, by the last part of their names."""

    @abstractmethod
    def decode(self, description: dict[str, Any], module: str, tensors: dict[str, Tensor]) -> Tensor:
        """The matrix, fp32 [out, in], as a reader would find it from the export alone."""

    @abstractmethod
    def describe(self, layout: Layout, declaration: Declaration) -> dict[str, Any]:
        """What config.json says under `key`."""

    @abstractmethod
    def objections(self, layout: Layout, declaration: Declaration) -> dict[str, str | None]:
        """Each of the format's readers, and why it would not run the result."""

    @abstractmethod
    def run(self, path: Path, native: Source, ids: Tensor) -> Reading | None:
        """By `library`, on the CPU. None if that is not installed."""

    def place(self, layout: Layout, module: str) -> tuple[str, int | None]:
        """The name that a matrix is stored under, and its index if it is stacked with others."""
        return module, None

    def float_tensors(self, layout: Layout, checkpoint: Checkpoint) -> Iterator[tuple[str, Tensor]]:
        return layout.float_tensors(checkpoint)

    def config(self, outline: Outline) -> dict[str, Any]:
        """What it adds to the source's config.json."""
        return {self.key: self.describe(*self.laid_out(outline))}

    def laid_out(self, outline: Outline) -> tuple[Layout, Declaration]:
        if self._last is None or self._last[0].outline != outline:
            # Shapes alone, so that no file stays mapped.
            shapes = {name: torch.empty(t.shape, dtype=t.dtype, device="meta") for name, t in outline.floats.items()}
            layout = Layout(self.name, replace(outline, floats=shapes), self.prefixed)
            widths = {module: self.stored_width(matrix.scheme) for module, matrix in layout.matrices.items()}
            self._last = layout, Declaration(layout, widths)
        return self._last

    def unreadable(self, layout: Layout, declaration: Declaration) -> str | None:
        """Why, if none of its readers would run the result."""
        objections = self.objections(layout, declaration)
        return " ".join(_not_for(objections)) if all(objections.values()) else None

    def write(self, checkpoint: Checkpoint, source: Source, path: Path) -> Written:
        outline = Outline.of(checkpoint, source)
        layout, places = self.laid_out(outline)[0], dict[str, dict[int | None, Matrix]]()
        for module, matrix in layout.matrices.items():
            name, index = self.place(layout, module)
            places.setdefault(name, {})[index] = matrix

        def tensors() -> Iterator[tuple[str, Tensor]]:
            yield from self.float_tensors(layout, checkpoint)
            for name, matrices in places.items():
                encoded = {index: self.encode(m.scheme, m.tensors(checkpoint)) for index, m in matrices.items()}
                for part, tensor in next(iter(encoded.values())).items():
                    stack = [] if None in encoded else [encoded[index][part] for index in range(len(encoded))]
                    yield f"{name}.{part}", torch.stack(stack) if stack else tensor

        size = write_shards(path, tensors(), self.expected_bytes(outline))
        copy_companions(checkpoint.folder, path)
        write_json(path / "config.json", checkpoint.float_config() | self.config(outline))
        return Written(size, self.stored_bits(outline))

    def remarks(self, outline: Outline) -> Remarks:
        objections = self.objections(*self.laid_out(outline))
        return Remarks([], _not_for(objections)) if all(objections.values()) else Remarks(_not_for(objections), [])

    def read_back(self, path: Path, native: Source, ids: Tensor, device: torch.device) -> Reading:
        checkpoint = Checkpoint(native.folder)
        layout, declaration = self.laid_out(Outline.of(checkpoint, native))
        self._compare(path, checkpoint, layout)
        ours, objections = Reading("tightgrid, tensor by tensor", ids, None), self.objections(layout, declaration)
        if objections[self.library] or not readers.fits_whole(layout.names.skeleton, self.max_memory):
            return ours
        try:
            return self.run(path, native, ids.cpu()) or ours
        except Exception as error:  # another library may raise anything
            cause = first_line(error.__cause__ or error).replace(str(path), "OUTPUT")
            return ours._replace(failures=((self.library, cause),))

    def _compare(self, path: Path, checkpoint: Checkpoint, layout: Layout) -> None:
        """Every tensor, one at a time. Unlike a run on one window, this reaches every expert."""
        description = read_json(path / "config.json")[self.key]
        files = {name: file for file in map(open_tensors, weight_files(path)) for name in file.keys()}  # noqa: SIM118
        modules: dict[str, list[str]] = {}
        for name in files:
            modules.setdefault(name.rpartition(".")[0], []).append(name)
        for name, tensor in self.float_tensors(layout, checkpoint):
            if name not in files or not torch.equal(_bytes(found := files[name].get_tensor(name)), _bytes(tensor)):
                raise _unfaithful(name)
            release_pages([found, tensor] if tensor.nbytes > 2**24 else [])
        for module, matrix in layout.matrices.items():
            home, index = self.place(layout, module)
            tensors = {name.rpartition(".")[2]: files[name].get_tensor(name) for name in modules.get(home, ())}
            try:
                own = tensors if index is None else {part: stack[index] for part, stack in tensors.items()}
                found = self.decode(description, home, own)
            except (LookupError, RuntimeError, ValueError) as error:
                raise _unfaithful(module) from error
            if not torch.equal(found, matrix.scheme.matrix(matrix.tensors(checkpoint)).dequantize()):
                raise _unfaithful(module)


def _not_for(objections: dict[str, str | None]) -> list[str]:
    return [f"Not for {reader}: {cause}." for reader, cause in objections.items() if cause]


def _bytes(tensor: Tensor) -> Tensor:
    return tensor.contiguous().flatten().view(torch.uint8)


def _unfaithful(name: str) -> TightgridError:
    return TightgridError(
        f"The export does not compute what the quantized model does: {name} reads back as something else. "
        "It was not kept. Use another --format, such as native, and report this model."
    )
