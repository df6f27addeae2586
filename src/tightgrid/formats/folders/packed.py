"""What the packed exports share: the source's layout, their readers' objections, and being read back."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from tightgrid.errors import TightgridError, first_line, is_out_of_memory
from tightgrid.formats.base import Format, Outline, Reading, Remarks, Written
from tightgrid.formats.files import write_json
from tightgrid.formats.folders import readers, tokens
from tightgrid.formats.folders.declaring import Declaration, Width
from tightgrid.formats.folders.layout import Layout
from tightgrid.formats.folders.names import Names
from tightgrid.formats.limits import refuse, table_refusal, tables_of
from tightgrid.formats.native import Checkpoint
from tightgrid.formats.safetensors_files import write_shards
from tightgrid.grids import FLOAT_TYPES, TYPES, Grid
from tightgrid.grids.scales import FP16, FP16_AND_BF16
from tightgrid.local_paths import without_paths
from tightgrid.model.packed import Scheme
from tightgrid.model.pages import release_pages
from tightgrid.model.source import Source
from tightgrid.model.source.folder import open_tensors, read_json, weight_files

OWN_READER = "tightgrid, tensor by tensor"


class PackedFolder(Format, ABC):
    name: str
    library: str  # the reader that the check runs, by its key in `commands`
    holds_types = False
    types: tuple[str, ...] = ()  # those that it holds, beside plain integers
    key = "quantization_config"  # of its description in config.json
    tested: dict[str, str]  # the oldest version of each of that reader's packages that is known to read all we write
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

    def check_readable(self, layout: Layout, declaration: Declaration) -> None:
        if all((objections := self.objections(layout, declaration)).values()):
            causes = " ".join(_not_for(objections))
            raise refuse(self.name, "this model so that anything reads it", f"{causes} Or use --format native or dense")

    def names(self, source: Source) -> Names:
        return Names(source)

    def served_grid(self, grid: Grid, source: Source) -> Grid:
        """With scales that its readers hold exactly. They cast them to the model's dtype."""
        return replace(grid, scale=FP16_AND_BF16) if grid.scale == FP16 and source.dtype == torch.bfloat16 else grid

    def served_tensors(self, layout: Layout, module: str, native: dict[str, Tensor]) -> dict[str, Tensor]:
        """A native layer's tensors, with the values that its readers will hold."""
        if layout.outline.source.dtype != torch.bfloat16 or native["scales"].dtype != torch.float16:
            return native
        return native | {"scales": FP16_AND_BF16.nearest(native["scales"].float()).bfloat16()}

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
    def is_installed(self) -> bool:
        """Whether `library` is."""

    @abstractmethod
    def run(self, path: Path, native: Source, ids: Tensor) -> Reading:
        """By `library`, in the files' own types."""

    def check_tokens(self, path: Path, native: Source) -> None:
        """vLLM and GPTQModel leave the tokenizer and the stop tokens to transformers."""
        tokens.check_in_transformers(path, native)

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
            layout = Layout(self.name, replace(outline, floats=shapes), self.names(outline.source))
            widths = {module: self.stored_width(matrix.scheme) for module, matrix in layout.matrices.items()}
            self._last = layout, Declaration(layout, widths)
        return self._last

    def write(self, checkpoint: Checkpoint, source: Source, path: Path) -> Written:
        outline = Outline.of(checkpoint, source)
        self.check_readable(*self.laid_out(outline))  # again, now that each layer's width is known
        layout, places = self.laid_out(outline)[0], dict[str, dict[int | None, str]]()
        for module in layout.matrices:
            name, index = self.place(layout, module)
            places.setdefault(name, {})[index] = module

        def encode(module: str) -> dict[str, Tensor]:
            matrix = layout.matrices[module]
            return self.encode(matrix.scheme, self.served_tensors(layout, module, matrix.tensors(checkpoint)))

        def tensors() -> Iterator[tuple[str, Tensor]]:
            yield from self.float_tensors(layout, checkpoint)
            for name, modules in places.items():
                encoded = {index: encode(module) for index, module in modules.items()}
                for part, tensor in next(iter(encoded.values())).items():
                    stack = [] if None in encoded else [encoded[index][part] for index in range(len(encoded))]
                    yield f"{name}.{part}", torch.stack(stack) if stack else tensor

        size = write_shards(path, tensors(), self.expected_bytes(outline))
        tokens.copy_for_readers(source, path)
        write_json(path / "config.json", readers.float_config(checkpoint, source) | self.config(outline))
        return Written(size, self.stored_bits(outline))

    def remarks(self, outline: Outline) -> Remarks:
        return Remarks(_not_for(self.objections(*self.laid_out(outline))) + tokens.notes(outline.source), [])

    def read_back(self, path: Path, native: Source, ids: Tensor, device: torch.device) -> Reading:
        checkpoint = Checkpoint(native.folder)
        layout, declaration = self.laid_out(Outline.of(checkpoint, native))
        self._compare(path, checkpoint, layout)
        objection = self.objections(layout, declaration)[self.library]
        fits = readers.fits_whole(layout.names.skeleton, self.max_memory)
        runs = fits and not objection and self.is_installed()
        old = None if runs or objection or not fits else readers.outdated(self.tested)
        try:
            with readers.silenced():
                if native.tokenizer is not None:
                    self.check_tokens(path, native)
                if runs:
                    return self.run(path, native, ids.cpu())
        except tokens.OtherTokens:
            raise
        except Exception as error:  # another library may raise anything
            if is_out_of_memory(error):
                raise
            if not (old := readers.outdated(self.tested)):
                raise TightgridError(
                    f"{self.library} cannot run the result, so it was not kept: {cause_of(error)}. "
                    "Use another --format, such as native, and report this model."
                ) from error
        warning = f"{old} is too old for this folder, so our own decoder checked it. Upgrade it." if old else None
        return Reading(OWN_READER, ids, None, warning=warning)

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
            served = self.served_tensors(layout, module, matrix.tensors(checkpoint))
            if not torch.equal(found, matrix.scheme.matrix(served).dequantize()):
                raise _unfaithful(module)


def cause_of(error: BaseException) -> str:
    """A library's message, without the paths in it. mlx-lm lists the tensors at fault on the lines that follow."""
    error = error.__cause__ or error
    said, *rest = str(error).strip().splitlines() or [""]
    return without_paths(
        f"{said.strip()} {rest[0].strip(' ,.')}" if said.strip().endswith(":") and rest else first_line(error)
    )


def _not_for(objections: dict[str, str | None]) -> list[str]:
    return [f"Not for {reader}: {cause}." for reader, cause in objections.items() if cause]


def _bytes(tensor: Tensor) -> Tensor:
    return tensor.contiguous().flatten().view(torch.uint8)


def _unfaithful(name: str) -> TightgridError:
    return TightgridError(
        f"The export does not compute what the quantized model does: {name} reads back as something else. "
        "It was not kept. Use another --format, such as native, and report this model."
    )
