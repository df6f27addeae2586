"""What the exports share that keep their layers packed: compressed-tensors, gptq and mlx."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import torch
from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.formats.base import Format
from tightgrid.formats.consumers.base import Draft, Reading
from tightgrid.formats.files import write_json
from tightgrid.formats.folders import tokens
from tightgrid.formats.folders.declaring import Declaration, Width
from tightgrid.formats.folders.folder import FolderWriter
from tightgrid.formats.folders.layout import Layout
from tightgrid.formats.folders.names import Names
from tightgrid.formats.limits import refuse, tables_of
from tightgrid.formats.native import Checkpoint
from tightgrid.formats.outline import Outline
from tightgrid.formats.reader import Reader
from tightgrid.formats.safetensors_files import Releasing, write_shards
from tightgrid.formats.writer import Remarks, Written
from tightgrid.grids import FLOAT_TYPES, TYPES, Grid
from tightgrid.grids.scales import FP16, FP16_AND_BF16
from tightgrid.kernels.packing import packed_words
from tightgrid.model.packed import Scheme
from tightgrid.model.packed.scheme import PIECE
from tightgrid.model.source import Source
from tightgrid.model.source.folder import read_json, read_tensors, weight_files

_ALIGNED_ROWS = 128  # so many rows start a tile of scales, and a word of packed zero points


class PackedFormat(Format):
    types: ClassVar[tuple[str, ...]] = ()

    def served_grid(self, grid: Grid, source: Source) -> Grid:
        """Its consumers cast the scales to the model's dtype."""
        return replace(grid, scale=FP16_AND_BF16) if grid.scale == FP16 and source.dtype == torch.bfloat16 else grid

    def check(self, outline: Outline) -> None:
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
                raise self.table_refusal(table.name, grid.bits)


class PackedWriter(FolderWriter):
    """A subclass is the format's codec: it encodes one matrix, and describes all of them in config.json."""

    key = "quantization_config"  # of that description
    _last: tuple[Layout, Declaration] | None = None  # a cache: with many experts, laying out takes seconds

    @abstractmethod
    def names(self, source: Source) -> Names:
        """The names that the model's tensors are stored under."""

    @abstractmethod
    def encode(self, scheme: Scheme, native: dict[str, Tensor]) -> dict[str, Tensor]:
        """The format's tensors for a native layer's. Both are keyed by the last part of their names."""

    @abstractmethod
    def describe(self, layout: Layout, declaration: Declaration) -> dict[str, Any]:
        """What config.json says under `key`."""

    def stored_width(self, scheme: Scheme) -> Width:
        return scheme.bits

    def stored_bits(self, outline: Outline) -> int:
        return outline.stored_bits

    def home(self, module: str) -> tuple[str, int | None]:
        """The name that a matrix is stored under, and its index if it is stacked with others."""
        return module, None

    def served_tensors(self, layout: Layout, module: str, checkpoint: Checkpoint) -> dict[str, Tensor]:
        """A stored matrix as a native layer's tensors, with the scales that its consumers will hold."""
        native = layout.placement[module].packed_tensors(checkpoint)
        if layout.outline.source.dtype != torch.bfloat16 or native["scales"].dtype != torch.float16:
            return native
        return native | {"scales": FP16_AND_BF16.nearest(native["scales"].float()).bfloat16()}

    def float_tensors(self, layout: Layout, checkpoint: Checkpoint) -> Iterator[tuple[str, Tensor]]:
        return layout.float_tensors(checkpoint)

    def config(self, outline: Outline) -> dict[str, Any]:
        """What it adds to the source's config.json."""
        return {self.key: self.describe(*self.laid_out(outline))}

    def laid_out(self, outline: Outline) -> tuple[Layout, Declaration]:
        if self._last is None or self._last[0].outline != outline:
            # The layout keeps only shapes, so that no file stays mapped.
            shapes = {name: torch.empty(t.shape, dtype=t.dtype, device="meta") for name, t in outline.floats.items()}
            layout = Layout(self.format.name, replace(outline, floats=shapes), self.names(outline.source))
            widths = {module: self.stored_width(scheme) for module, scheme in layout.matrices.items()}
            self._last = layout, Declaration(layout, widths)
        return self._last

    def check(self, outline: Outline) -> None:
        self.laid_out(outline)

    def write(self, checkpoint: Checkpoint, source: Source, path: Path) -> Written:
        outline = Outline.of(checkpoint, source)
        size = write_shards(path, self._encoded(self.laid_out(outline)[0], checkpoint), self.tensor_bytes(outline))
        tokens.copy_for_readers(source, path)
        write_json(path / "config.json", checkpoint.float_config() | self.config(outline))
        return Written(size, self.stored_bits(outline))

    def _encoded(self, layout: Layout, checkpoint: Checkpoint) -> Iterator[tuple[str, Tensor]]:
        yield from self.float_tensors(layout, checkpoint)
        homes: dict[str, dict[int | None, str]] = {}
        for module in layout.matrices:
            name, index = self.home(module)
            homes.setdefault(name, {})[index] = module
        read = checkpoint.releasing()
        for name, modules in homes.items():
            encoded = {
                index: self.encode(layout.matrices[module], self.served_tensors(layout, module, checkpoint))
                for index, module in modules.items()
            }
            read(sum(layout.matrices[module].stored_bits // 8 for module in modules.values()))
            for part in next(iter(encoded.values())):
                if None in encoded:
                    yield f"{name}.{part}", encoded[None][part]
                else:
                    yield f"{name}.{part}", torch.stack([encoded[index][part] for index in range(len(encoded))])

    def remarks(self, outline: Outline) -> Remarks:
        return Remarks(tokens.notes(outline.source), [])


class PackedReader(Reader):
    """Decodes every tensor before any consumer runs. Unlike a run on one window, that reaches every expert."""

    writer: PackedWriter

    @abstractmethod
    def decode(self, description: dict[str, Any], module: str, tensors: dict[str, Tensor], rows: slice) -> Tensor:
        """Those rows of the matrix, fp32 [rows, in], as a consumer would find them from the export alone."""

    def read_back(self, draft: Draft, ids: Tensor, device: torch.device) -> list[Reading]:
        self._compare(draft.path, draft.checkpoint, self.writer.laid_out(draft.outline)[0])
        return super().read_back(draft, ids, device)

    def own_reading(self, draft: Draft, ids: Tensor, device: torch.device) -> Reading:
        return Reading("tightgrid, tensor by tensor", ids, None)

    def _compare(self, path: Path, checkpoint: Checkpoint, layout: Layout) -> None:
        description = read_json(path / "config.json")[self.writer.key]
        files = read_tensors(weight_files(path))
        read_export, read_native = Releasing(files.values()), checkpoint.releasing()
        modules: dict[str, list[str]] = {}
        for name in files:
            modules.setdefault(name.rpartition(".")[0], []).append(name)
        for name, tensor in self.writer.float_tensors(layout, checkpoint):
            if name not in files or files[name].nbytes != tensor.nbytes:
                raise _unfaithful(name)
            for found, expected in zip(_bytes(files[name]).split(PIECE), _bytes(tensor).split(PIECE), strict=True):
                if not torch.equal(found, expected):
                    raise _unfaithful(name)
                read_export(len(found))
                read_native(len(found))
        for module, scheme in layout.matrices.items():
            home, index = self.writer.home(module)
            tensors = {name.rpartition(".")[2]: files[name] for name in modules.get(home, ())}
            served = self.writer.served_tensors(layout, module, checkpoint)
            for rows in _aligned_pieces(scheme):
                try:
                    own = tensors if index is None else {part: stack[index] for part, stack in tensors.items()}
                    found = self.decode(description, home, own, rows)
                except (LookupError, RuntimeError, ValueError) as error:
                    raise _unfaithful(module) from error
                if not torch.equal(found, scheme.matrix(served, rows).dequantize()):
                    raise _unfaithful(module)
                read_export(found.numel())  # a weight's code takes at most a byte
                read_native(found.numel())


def _aligned_pieces(scheme: Scheme) -> list[slice]:
    """Slices of few enough rows to decode at once. The last has no end, so that it finds any surplus rows."""
    starts = range(0, scheme.rows, max(1, PIECE // 2 // scheme.columns // _ALIGNED_ROWS) * _ALIGNED_ROWS)
    return [slice(start, stop) for start, stop in zip(starts, [*starts[1:], None], strict=True)]


def words_of_rows(rows: slice, bits: int) -> slice:
    """Where an aligned piece of rows is, among values that are packed along the rows."""
    return slice(packed_words(rows.start, bits), rows.stop and packed_words(rows.stop, bits))


def _bytes(tensor: Tensor) -> Tensor:
    return tensor.contiguous().flatten().view(torch.uint8)


def _unfaithful(name: str) -> TightgridError:
    return TightgridError(
        f"The export does not compute what the quantized model does: {name} reads back as something else. "
        "It was not kept. Use another --format, such as native, and report this model."
    )
