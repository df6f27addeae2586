"""What a quantized model holds, without its codes and scales."""

from dataclasses import dataclass, field

from torch import Tensor

from tightgrid.formats.native import Checkpoint, Contents
from tightgrid.model.source import Source


@dataclass(frozen=True)
class Outline:
    """The plan makes one before the work, so that sizes and refusals need no quantizing."""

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
        """The number of quantized weights in the blocks."""
        return sum(scheme.rows * scheme.columns for scheme in self.contents.schemes.values())

    @property
    def stored_bits(self) -> int:
        return sum(scheme.stored_bits for scheme in self.contents.schemes.values())
