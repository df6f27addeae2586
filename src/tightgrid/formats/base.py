"""What a format can hold, and the formats by name. Code outside this package asks these, and compares no names."""

import os
import pkgutil
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

from tightgrid.amounts import byte_count
from tightgrid.errors import TightgridError, unknown
from tightgrid.formats.consumers import consumers_of
from tightgrid.formats.limits import refuse
from tightgrid.formats.native import Checkpoint
from tightgrid.formats.outline import Outline
from tightgrid.formats.reader import Reader
from tightgrid.formats.writer import Remarks, Writer, Written
from tightgrid.grids import AFFINE, FLOAT_TYPES, Grid, grid_named
from tightgrid.model.float_model import FloatModel
from tightgrid.model.source import Source
from tightgrid.model.structure import Layer
from tightgrid.model.vocabulary import Table
from tightgrid.recipe import FORMATS, Recipe

if TYPE_CHECKING:
    from tightgrid.formats.gguf.template.file import TemplateFile

MIN_TYPED_TABLE_BITS = 6  # for the tables of a model whose layers all have one type, as llama-quantize gives a head


@dataclass(frozen=True)
class Format(ABC):
    """What a format can hold, with the user's options for it. No method changes what another answers."""

    name: ClassVar[str]
    suffix: ClassVar[str] = ""  # of a format that is one file. The others are folders
    widths: ClassVar[tuple[int, ...]] = (2, 3, 4, 5, 6, 7, 8)  # the widths that it stores without widening them
    types: ClassVar[tuple[str, ...]] = (*FLOAT_TYPES, *AFFINE)  # beside plain integers and llama.cpp's types
    default_type: ClassVar[str | None] = None  # the --type of a run that names no amount and no grid
    is_export: ClassVar[bool] = True  # it is converted from the native checkpoint
    stores_codes: ClassVar[bool] = True  # and not the floats that they stand for
    holds_gguf_types: ClassVar[bool] = False  # llama.cpp's block types, such as Q4_K
    holds_only_gguf_types: ClassVar[bool] = False
    holds_rotations: ClassVar[bool] = False  # the paper's, which are applied at run time
    holds_cache_scales: ClassVar[bool] = False  # those of --kv-cache
    holds_own_code: ClassVar[bool] = True  # its consumers run a model's own code
    holds_draft_heads: ClassVar[bool] = True
    moves_columns: ClassVar[bool] = False  # it stores some layers' columns in llama.cpp's order
    shrinks_input_table: ClassVar[bool] = True  # --size may quantize the embedding table unasked

    max_memory: int | None = None  # the bytes that a consumer may take in the check
    # Only a GGUF takes these.
    template: "TemplateFile | None" = None  # the user's float file, which gives the layout
    shard_size: int | None = None  # bytes
    rounds_tables: bool = False  # `export` rounds float tables to 8 bits
    draft_head: bool = True  # whether the source's is kept
    text_only: bool = False  # a vision or audio part is left out

    @property
    def is_file(self) -> bool:
        return bool(self.suffix)

    @property
    def input_files(self) -> list[Path]:
        """The user's files that it reads, other than the model's."""
        return self.template.paths if self.template else []

    def check_source(self, source: Source) -> None:
        """Refuse what config.json and the tokenizer show, before any weights are fetched."""
        if not (self.holds_own_code or self.template) and (kind := source.own_class):
            raise TightgridError(
                f"{source.name} is a {kind}, which runs its own code, and readers of {self.name} would compute the "
                "plain family's model instead. Use --format native or compressed-tensors."
            )
        for consumer in consumers_of(self.name):
            consumer.check_source(self, source)

    def unfit_layers(self, source: Source) -> list[str]:
        """The layers and stacks of experts that stay float, because the format or its consumers cannot take them."""
        return []

    def settled(self, recipe: Recipe, model: FloatModel, explicit: Collection[str]) -> Recipe:
        """The recipe with this format's own defaults for the options that are not `explicit`."""
        return recipe

    def name_words(self, recipe: Recipe) -> list[str]:
        """The words that any name which we choose for the result must have, since not every consumer can run it."""
        return []

    def widths_for(self, model: FloatModel) -> tuple[int, ...]:
        """The widths among which a budget chooses."""
        return self.widths

    def fuses_layers(self, source: Source) -> bool:
        """Whether consumers fuse the layers that share an input, which must then share a grid."""
        return True

    def served_grid(self, grid: Grid, source: Source) -> Grid:
        """The grid with scales that its consumers hold exactly."""
        return grid

    def grid_objection(self, layers: Sequence[Layer], grid: Grid, recipe: Recipe) -> str | None:
        """Why its consumers would not run these layers, which share a grid, on this one."""
        return None

    def default_table_bits(self, recipe: Recipe) -> int | None:
        """The width of the tables where the recipe leaves them float. None if they do stay float."""
        return None

    def table_objection(self, source: Source, table: Table) -> str | None:
        """Why this table must stay float, if it must."""
        return None

    def table_grids(self, grids: list[Grid]) -> list[Grid]:
        """The grids that a table may get, given those that a layer may."""
        return grids

    def table_refusal(self, table: str, bits: int) -> TightgridError:
        *some, last = (str(each) for each in range(2, 9) if self.table_grids([grid_named("full", each)]))
        return refuse(self.name, f"{table} at {bits} bits", f"Give --embedding-bits {', '.join(some)} or {last}")

    def check(self, outline: Outline) -> None:  # noqa: B027
        """Refuse the grids that it cannot hold, naming the nearest recipe that it can."""

    @abstractmethod
    def target(self, source: Source, weights: FloatModel | Checkpoint) -> "Target":
        """Its writer and its reader for one model. A template is matched with the `weights` here."""


@dataclass(frozen=True)
class Target:
    """A format with its writer and its reader for one model. A run makes one, in its plan."""

    format: Format
    writer: Writer
    reader: Reader

    def table_objection(self, source: Source, table: Table) -> str | None:
        return self.format.table_objection(source, table) or self.writer.table_objection(table.name)

    def check(self, outline: Outline) -> None:
        """Refuse a result that cannot be held, placed or run."""
        self.format.check(outline)
        self.writer.check(outline)
        self.reader.check(outline)

    def remarks(self, outline: Outline) -> Remarks:
        notes, warnings = self.writer.remarks(outline)
        return Remarks(self.reader.objections(outline) + notes + self.reader.notes(outline), warnings)

    def most_bytes(self, outline: Outline) -> int:
        """A bound on the size of the whole output, with the notes that it will carry."""
        notes, warnings = self.remarks(outline)
        return self.writer.most_bytes(outline, outline.source.notes + notes + warnings)

    def write(self, checkpoint: Checkpoint, source: Source, path: Path) -> Written:
        # The plan checked an outline in which each layer had a likely width. Now the true widths are known.
        self.reader.check(Outline.of(checkpoint, source))
        return self.writer.write(checkpoint, source, path)


def implied_format(output: str | os.PathLike[str], is_several: bool = False) -> str | None:
    """The format that the name of the output implies. Several sizes or types are GGUFs in a folder."""
    is_named = Path(output).name.lower().endswith(".gguf")
    if is_several and is_named:
        raise TightgridError(f"Several sizes or types make several files: give -o a folder, not {os.fspath(output)}.")
    return "gguf" if is_several or is_named else None


def format_named(
    name: str,
    *,
    max_memory: int | None = None,
    template: str | os.PathLike[str] | None = None,
    shard_size: int | str | None = None,
    rounded_table_bits: int | None = None,
    draft_head: bool = True,
    text_only: bool = False,
) -> Format:
    """`rounded_table_bits` is the --embedding-bits of `export`, which has no text to solve a table on."""
    from tightgrid.formats.gguf.template.file import TemplateFile

    if name not in FORMATS:
        raise unknown("--format", name, FORMATS)
    kind: type[Format] = pkgutil.resolve_name(FORMATS[name])
    gguf_options = {"--shard-size": shard_size, "--template": template, "--no-draft-head": None if draft_head else True}
    for option, value in gguf_options.items():
        if value is not None and not kind.suffix:
            raise TightgridError(f"{option} is for GGUF only: give -o NAME.gguf, or --format gguf.")
    if rounded_table_bits is not None and not (rounded_table_bits == 8 and kind.suffix):
        raise TightgridError(
            "For an export, --embedding-bits can only be 8, and only with --format gguf. Other tables need "
            "calibration text: give the option to `tightgrid quantize`."
        )
    if text_only and not kind.suffix:
        raise TightgridError(f"--text-only is for GGUF only: --format {name} keeps a vision or audio part as it is.")
    return kind(
        max_memory=max_memory,
        shard_size=None if shard_size is None else byte_count(shard_size, "shard_size"),
        template=None if template is None else TemplateFile(template),
        rounds_tables=rounded_table_bits is not None,
        draft_head=draft_head,
        text_only=text_only,
    )
