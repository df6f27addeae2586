"""What a GGUF can hold."""

from collections.abc import Collection
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from tightgrid.errors import TightgridError
from tightgrid.formats.base import MIN_TYPED_TABLE_BITS, Format, Target
from tightgrid.formats.consumers.base import Draft, Reading
from tightgrid.formats.gguf import families
from tightgrid.formats.gguf.conversion import ByFamily
from tightgrid.formats.gguf.drafting import with_draft_head
from tightgrid.formats.gguf.metadata import Metadata, metadata_of
from tightgrid.formats.gguf.projector.file import Projector, other_parts
from tightgrid.formats.gguf.template.conversion import ByTemplate, check_template
from tightgrid.formats.gguf.writer import GgufWriter
from tightgrid.formats.limits import check_groups, refuse
from tightgrid.formats.native import Checkpoint
from tightgrid.formats.outline import Outline
from tightgrid.formats.reader import Reader
from tightgrid.grids import FLOAT_TYPES
from tightgrid.model.draft_head import draft_head, draft_tensors
from tightgrid.model.experts import stacked_experts
from tightgrid.model.float_model import FloatModel
from tightgrid.model.source import Source
from tightgrid.model.vocabulary import Table
from tightgrid.recipe import Recipe


@dataclass(frozen=True)
class Gguf(Format):
    name, suffix = "gguf", ".gguf"
    widths = (4, 5, 8)
    default_type = "Q4_K_M"
    holds_gguf_types = holds_only_gguf_types = moves_columns = True
    holds_own_code = False

    # Converting a tokenizer takes seconds, so each source's metadata is worked out only once.
    _known: list[tuple[Source, Metadata]] = field(default_factory=list, init=False, repr=False, compare=False)

    def metadata(self, source: Source) -> Metadata:
        """This refuses a family, a setting, a tokenizer or a template that does not fit."""
        for known, metadata in self._known:
            if known is source:
                return metadata
        if self.template:
            check_template(self.template, source)
        metadata = metadata_of(source, self.template)
        self._known.append((source, metadata))
        return metadata

    def check_source(self, source: Source) -> None:
        super().check_source(source)
        self.metadata(source)
        self._projector(source)

    def _projector(self, source: Source) -> Projector | None:
        return Projector(source) if not self.text_only and other_parts(source) else None

    def unfit_layers(self, source: Source) -> list[str]:
        """As in llama-quantize, layers whose width is no multiple of 32 stay float. So do a family's `float_layers`.

        If the model's own width is no such multiple, nearly all would. None is then listed, and `check` refuses it.
        """
        model = source.skeleton()
        if model.get_input_embeddings().weight.shape[1] % 32:
            return []
        widths = {name: layer.in_features for name, layer in model.named_modules() if isinstance(layer, nn.Linear)}
        widths |= {name: layer.nx for name, layer in model.named_modules() if isinstance(layer, Conv1D)}
        for name, is_transposed in stacked_experts(model).items():
            widths[name] = model.get_parameter(name).shape[1 if is_transposed else 2]
        transposed = () if self.template else families.family_of(source.config).float_layers
        return [name for name, width in widths.items() if width % 32 or name.endswith(transposed)]

    def settled(self, recipe: Recipe, model: FloatModel, explicit: Collection[str]) -> Recipe:
        if recipe.grid == "affine":
            remedy = "Its types Q4_1, Q5_1 and Q4_K have offsets: give one as --type, with --pure"
            raise refuse(self.name, "--grid affine", remedy)
        return recipe

    def name_words(self, recipe: Recipe) -> list[str]:
        return ["hadamard"] if recipe.rotate == "hadamard" else []

    def default_table_bits(self, recipe: Recipe) -> int | None:
        return MIN_TYPED_TABLE_BITS if recipe.type in FLOAT_TYPES else None

    def table_objection(self, source: Source, table: Table) -> str | None:
        return "its width is no multiple of 32" if table.columns % 32 else None

    def check(self, outline: Outline) -> None:
        for name, scheme in outline.contents.packed.items():
            if scheme.columns % 32:
                what = f"{name}, whose width of {scheme.columns} is no multiple of 32"
                raise refuse(self.name, what, "Leave it float with --ignore, or use --format compressed-tensors")
        check_groups(self.name, outline, lambda size: size % 32 == 0)
        if self.rounds_tables and outline.source.config.get_text_config().hidden_size % 32:
            raise refuse(self.name, "an 8-bit table whose width is no multiple of 32", "Leave out --embedding-bits")

    def writer(self, source: Source, weights: FloatModel | Checkpoint) -> GgufWriter:
        metadata = self.metadata(source)
        if self.template:
            return GgufWriter(self, source.name, metadata, ByTemplate(self.template, source, weights))
        head = draft_head(source) if self.draft_head else {}
        return GgufWriter(self, source.name, with_draft_head(metadata) if head else metadata, ByFamily(source, head))

    def target(self, source: Source, weights: FloatModel | Checkpoint) -> Target:
        if self.template and self.template.draft_blocks and not self.draft_head:
            raise TightgridError(
                f"--no-draft-head cannot take the head out of the layout of {self.template.name}. Convert the model "
                "with --no-mtp."
            )
        is_lost = self.draft_head and not self.template and draft_tensors(source) and not draft_head(source)
        if is_lost and (files := source.draft_head_files):
            what = f"the draft head in {files[0]}, which is not laid out as those of Qwen or GLM are"
            raise refuse(self.name, what, "To go on without it, give --no-draft-head")
        writer = self.writer(source, weights)
        writer.projector = self._projector(source)
        return Target(self, writer, GgufReader(writer))


class GgufReader(Reader):
    writer: GgufWriter

    def own_reading(self, draft: Draft, ids: Tensor, device: torch.device) -> Reading:
        return self.writer.conversion.read_without_llama_cpp(draft, ids, device)


def gguf_writer(target: Target, model: FloatModel) -> GgufWriter:
    """The target's own writer, or one that only measures. In every format, a --type stands for a GGUF's size."""
    if isinstance(target.writer, GgufWriter):
        return target.writer
    return Gguf().writer(model.source, model)
