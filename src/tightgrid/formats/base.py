"""The formats by name, and what each must be able to say and do."""

import json
import math
import os
import pkgutil
import shlex
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tightgrid.amounts import byte_count
from tightgrid.errors import TightgridError, unknown
from tightgrid.formats.files import copy_companions, write_json
from tightgrid.formats.native import Checkpoint, Contents
from tightgrid.formats.parts import disk_bytes
from tightgrid.grids import Grid
from tightgrid.model.float_model import FloatModel
from tightgrid.model.packed import Scheme
from tightgrid.model.source import Source
from tightgrid.model.source.companions import companions
from tightgrid.model.vocabulary import Table
from tightgrid.recipe import FORMATS

_FOR_PROSE = 8000  # bytes of a folder: the recipe, the summary's notes and the model card


@dataclass(frozen=True)
class Outline:
    """A quantized model without its numbers, which is known before the work."""

    source: Source
    contents: Contents
    floats: dict[str, Tensor] = field(compare=False)  # the tensors that are not quantized, still in their files

    @classmethod
    def of(cls, checkpoint: Checkpoint, source: Source) -> "Outline":
        return cls(source, checkpoint.contents, dict(checkpoint.float_tensors()))

    @property
    def float_bytes(self) -> int:
        return sum(tensor.nbytes for tensor in self.floats.values())

    @property
    def is_mixed(self) -> bool:
        """Whether its layers may differ in width."""
        return bool(self.contents.recipe["bits"] % 1 or self.contents.recipe.get("size"))

    @property
    def weights(self) -> int:
        return sum(scheme.rows * scheme.columns for scheme in self.contents.schemes.values())

    @property
    def stored_bits(self) -> int:
        return sum(scheme.stored_bits for scheme in self.contents.schemes.values())


class Stored(NamedTuple):
    type: str
    bytes: int


class Written(NamedTuple):
    bytes: int  # of all tensors
    stored_bits: int  # of the quantized layers' codes and scales, as this format holds them


class Remarks(NamedTuple):
    """For the summary."""

    notes: list[str]
    warnings: list[str]


class Reading(NamedTuple):
    """What a reader computed from a written result."""

    reader: str  # its name, for the summary
    ids: Tensor  # [tokens], the window that it read
    # [n, vocabulary], on the CPU: its predictions of that window's last n tokens, n < tokens. None from a reader that
    # ran nothing, but found every tensor to be the native model's.
    logits: Tensor | None
    tolerance: float = 0.25  # the `drift` that its rounding may cause; this much suits 8-bit activations
    chat: "Reading | None" = None  # of a chat that the consumer laid out itself. Logits that it does not give are -inf
    warning: str | None = None  # for the summary, such as why the real consumer was passed over


class Format:
    """The native format, which holds every recipe. The others override what differs."""

    is_file = False
    widths: tuple[int, ...] = (2, 3, 4, 5, 6, 7, 8)  # those that it stores without widening
    moves_columns = False  # whether it stores some layers' columns in llama.cpp's order
    holds_types = True  # llama.cpp's, beside integers with fp16 scales
    shrinks_input_table = True  # to reach a size, unasked
    max_memory: int | None = None  # that a reader may take
    shard_size: int | None = None  # bytes
    template: Any = None  # the user's file, if that gives the layout

    def use_template(self, location: str | os.PathLike[str]) -> None:
        raise TightgridError("--template is for GGUF only: give -o NAME.gguf, or --format gguf.")

    def round_tables(self, bits: int) -> None:
        """Have `write` round the tables that a checkpoint holds as floats."""
        raise TightgridError(
            "For an export, --embedding-bits can only be 8, and only with --format gguf. Other tables need "
            "calibration text: give the option to `tightgrid quantize`."
        )

    def table_objection(self, source: Source, table: Table) -> str | None:
        """Why this table must stay float, if it must."""
        return None

    def table_grids(self, grids: list[Grid]) -> list[Grid]:
        """Of a layer's choices, those that a table has."""
        return grids

    def check_source(self, source: Source) -> None:
        """Refuse what can be refused from config.json and the tokenizer, before any weights are fetched."""

    def unfit_layers(self, source: Source) -> list[str]:
        """The layers and stacks of experts that fit none of the types among which it chooses, and so stay float."""
        return []

    def study(self, model: FloatModel | Checkpoint) -> None:
        """Refuse what takes the weights' values to see. It follows `check_source`."""

    def joined_layers(self) -> list[set[str]]:
        """Those that it stores as one tensor of one type, beyond the experts of one kind."""
        return []

    def check(self, outline: Outline) -> None:
        """Refuse what the format cannot hold, naming the nearest recipe that it can."""

    def packed(self, source: Source, scheme: Scheme) -> Stored:
        return Stored(
            scheme.type_name, sum(math.prod(shape) * dtype.itemsize for shape, dtype in scheme.layout().values())
        )

    def tensors(self, outline: Outline) -> dict[str, Stored]:
        """A quantized matrix counts as one, under its weight's name."""
        floats = {name: Stored(dtype_name(tensor.dtype), tensor.nbytes) for name, tensor in outline.floats.items()}
        packed = outline.contents.packed.items()
        return floats | {f"{name}.weight": self.packed(outline.source, scheme) for name, scheme in packed}

    def expected_bytes(self, outline: Outline) -> int:
        """Of all tensors."""
        return sum(stored.bytes for stored in self.tensors(outline).values())

    def most_bytes(self, outline: Outline) -> int:
        """Of the whole output. With other grids it changes by what `packed` does, and no more."""
        source, packed = outline.source, outline.contents.packed
        # A name stands in a shard's header and the index for each tensor, and in the configuration and the manifest.
        described = sum(4 * len(name) + 260 for name in outline.floats) + sum(16 * len(name) + 1000 for name in packed)
        copied = sum(map(disk_bytes, companions(source.folder).values())) + len(json.dumps(source.raw_config, indent=2))
        return self.expected_bytes(outline) + described + copied + _FOR_PROSE

    def write(self, checkpoint: Checkpoint, source: Source, path: Path) -> Written:
        """Fill the folder `path`, or write that file."""
        size = checkpoint.copy_weights(path)
        copy_companions(checkpoint.folder, path)
        write_json(path / "config.json", checkpoint.config)
        return Written(size, Outline.of(checkpoint, source).stored_bits)

    def read_back(self, path: Path, native: Source, ids: Tensor, device: torch.device) -> Reading | None:
        """Open what `write` made from `native`, and run it on the window `ids`. None if there is nothing to open."""
        return None

    def remarks(self, outline: Outline) -> Remarks:
        """Where the format's consumer will differ from the source."""
        return Remarks([], [])

    def commands(self, outline: Outline, path: str) -> dict[str, str]:
        """What will load the result, and how."""
        needs_trust = outline.source.trust_remote_code and "auto_map" in outline.source.raw_config
        flag, option = (" --trust-remote-code", ", trust_remote_code=True") if needs_trust else ("", "")
        return {
            "try it": f'tightgrid generate {shlex.quote(path)} "Once upon a time"{flag}',
            "transformers": f"import tightgrid; model = tightgrid.load({path!r}{option})",
        }


def dtype_name(dtype: torch.dtype) -> str:
    return {torch.float32: "F32", torch.float16: "F16", torch.bfloat16: "BF16"}.get(
        dtype, str(dtype).rpartition(".")[2]
    )


def format_named(
    name: str,
    max_memory: int | None = None,
    template: str | os.PathLike[str] | None = None,
    shard_size: int | str | None = None,
) -> Format:
    if name not in FORMATS:
        raise unknown("--format", name, FORMATS)
    target = pkgutil.resolve_name(FORMATS[name])()
    target.max_memory = max_memory
    if shard_size is not None:
        if not target.is_file:
            raise TightgridError("--shard-size is for GGUF only: give -o NAME.gguf, or --format gguf.")
        target.shard_size = byte_count(shard_size, "shard_size")
    if template is not None:
        target.use_template(template)
    return target
